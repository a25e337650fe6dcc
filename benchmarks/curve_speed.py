"""The time of ``fit("control")`` and ``fit("moments")`` over the default fit's, and their peak memory.

python -m benchmarks.curve_speed [--rows 2000] [--repeats 5]
"""

import resource
import time
import warnings

import numpy as np

import ivsmooth as ivs
from benchmarks.command import command_line
from benchmarks.curve_worlds import WORLDS


def main() -> None:
    """Time each method on one core. The default goes last, so that the peaks before it are the others' own."""
    parser = command_line(__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments, world = parser.parse_args(), WORLDS["textbook"]
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    model = ivs.iv(world.formula, world.sample(np.random.default_rng(0), arguments.rows))
    small = ivs.iv(world.formula, world.sample(np.random.default_rng(0), 200))
    seconds, peaks = {}, {}
    for method, options in {"moments": {}, "control": {}, "mcmc": {"n_jobs": 1}}.items():
        small.fit(method, draws=20, **options)  # Imports and compilation are not timed.
        times = []
        for seed in range(arguments.repeats):
            start = time.process_time()
            model.fit(method, seed=seed, **options)
            times.append(time.process_time() - start)
        seconds[method] = float(np.median(times))
        peaks[method] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    for method, taken in seconds.items():
        print(
            f"{method}: {taken:.2f} s, {taken / seconds['mcmc']:.2f} of the default; peak so far {peaks[method]:.2f} GB"
        )


if __name__ == "__main__":
    main()
