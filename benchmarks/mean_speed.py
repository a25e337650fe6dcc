"""Time and memory of average predictions, subgroups' effects and dose-response curves on a million rows.

    python -m benchmarks.mean_speed [--rows 1000000] [--write docs/tables/mean_speed.md]

Each result is computed from a fit that is already made, on one core, with the fit's 4,000 draws where it has any.
Memory is the most that its arrays took at once. One array of draws by rows would take 32,000 MB.
"""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.command import command_line, timed, write_table

Request = Callable[[ivs.Results], Any]
REQUESTS: dict[str, Request] = {
    "Mean": lambda res: res.average_prediction(at={"dose": 0.0}),
    "Means of 5 groups": lambda res: res.average_prediction(at={"dose": 0.0}, by="g"),
    "Ratios in 5 groups": lambda res: res.treatment_effect(levels=(0, 1), by="g", scale="ratio"),
    "Dose-response": lambda res: res.dose_response(reference=0, scale="ratio").to_frame(),
}
FITS = {
    "Amount, 2SLS": ("amount ~ x + w + [dose ~ z]", "2sls"),
    "Probit, ML": ("event ~ x + w + [dose ~ z]", "ml"),
    "Probit, Laplace": ("event ~ x + w + [dose ~ z]", "laplace"),
    "Probit with an interaction, Laplace": ("event ~ x + w + dose + dose:x | dose ~ z + x + w", "laplace"),
    "Probit with a curve, control function": ("event ~ x + w + [s(dose) ~ z]", "control"),
}


def simulate(rows: int) -> pd.DataFrame:
    """Return a confounded dose with a binary and a positive outcome. No two rows are alike."""
    rng = np.random.default_rng(0)
    z, x, w, u, e = rng.standard_normal((5, rows))
    dose = 0.6 * z + 0.2 * x + u
    latent = 0.3 * dose + 0.3 * x - 0.2 * w + 0.4 * u + e
    columns = {"dose": dose, "z": z, "x": x, "w": w, "g": rng.integers(0, 5, rows)}
    return pd.DataFrame(columns | {"event": 1 * (latent > 1), "amount": 10 + latent})


def measure(work: Callable[[], Any]) -> str:
    """Return the seconds and the peak megabytes of some work."""
    tracemalloc.start()
    seconds, peak = timed(work)[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.1f} s, {peak / 1e6:,.0f} MB"


def main() -> None:
    """Measure, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    data, lines = (
        simulate(options.rows),
        [f"| Fit | {' | '.join(REQUESTS)} |", "|---|" + "--:|" * len(REQUESTS)],
    )
    with threadpool_limits(1):
        for title, (formula, method) in FITS.items():
            seed = {"seed": 1} if method in ("laplace", "control") else {}
            res = ivs.iv(formula, data).fit(method, check=False, **seed)
            cells = (measure(partial(request, res)) for request in REQUESTS.values())
            lines.append(f"| {title} | {' | '.join(cells)} |")
            print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
