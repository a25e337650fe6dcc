"""How long a user waits: whole processes beside a statsmodels script, and two chains on one core and on two.

python -m benchmarks.waiting [--write docs/tables/waiting.md]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.command import command_line, write_table

OLS = """
import numpy as np, pandas as pd, statsmodels.formula.api as smf
data = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 2)), columns=["y", "x"])
print(smf.ols("y ~ x", data).fit().summary())
"""
EXAMPLE = """
import ivsmooth as ivs
wages = ivs.datasets.load("wage2")
res = ivs.iv("lwage ~ s(educ) + s(exper) | educ ~ meduc + s(exper)", wages).fit(seed=1)
print(res.summary())
res.smooth("s(educ)").plot()
"""
TWO_CHAINS = """
import sys, time, warnings, ivsmooth as ivs
warnings.simplefilter("ignore")
model = ivs.iv("lwage ~ college + s(exper) + black | college ~ nearc4 + .", ivs.datasets.load("card"))
model.fit(draws=10, warmup=10, seed=0)
began = time.perf_counter()
model.fit(draws=20_000, chains=2, seed=1, n_jobs=int(sys.argv[1]))
print(time.perf_counter() - began)
"""


def run(script: str, *arguments: str, **environment: str) -> tuple[float, str]:
    """Return a new process's seconds and output."""
    began = time.perf_counter()
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )
    return time.perf_counter() - began, done.stdout


def main() -> None:
    """Measure, and print the table."""
    parser = command_line(__doc__, writes=True)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        first = run(EXAMPLE, NUMBA_CACHE_DIR=cache)[0]
        pairs = [(run(OLS)[0], run(EXAMPLE, NUMBA_CACHE_DIR=cache)[0]) for _ in range(5)]
    ols, example = (statistics.median(times) for times in zip(*pairs, strict=True))
    one, two = (float(run(TWO_CHAINS, jobs)[1]) for jobs in "12")
    rows = [
        ("The README's example, in a new process", example, "An OLS script", ols),
        ("The same, the first time, with compilation", first, "An OLS script", ols),
        ("Two long chains on two cores", two, "On one core", one),
    ]
    lines = ["| Case | Seconds | Against | Seconds | Ratio |", "|---|--:|---|--:|--:|"]
    lines += [f"| {case} | {a:.1f} | {rival} | {b:.1f} | **{a / b:.2f}** |" for case, a, rival, b in rows]
    print(*lines, sep="\n")
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
