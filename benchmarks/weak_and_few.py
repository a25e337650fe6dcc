"""How often 5% tests reject a true null with few clusters, weak instruments or many of them.

    python -m benchmarks.weak_and_few [few_clusters|weak_instruments|many_instruments] [--share 1] [--write docs/tables]

Every sample has 400 rows, valid instruments, no effect, and errors whose correlation is 0.8. A test's power is how
often it rejects that the effect is 0.5.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ivsmooth as ivs
from benchmarks.command import command_line

ROWS, RHO, LEVEL, FALSE = 400, 0.8, 0.05, 0.5
Rejections = dict[str, bool]


class Design(NamedTuple):
    """A world, and the errors with which it is fitted.

    Attributes
    ----------
    instruments : int
    strength : float
        The standard deviation of the first stage's mean. Its error has one.
    clusters : int
    shared : float
        The share of an instrument's variance that lies between the clusters. For the errors it is 0.3.
    ratio : float
        The largest cluster's size over the smallest one's.
    treated : int
        If not zero, the instrument marks so many clusters.
    spread : float
        How fast the errors' log scale grows with the first instrument.
    controls : str
    """

    instruments: int = 1
    strength: float = 1.0
    clusters: int = 0
    shared: float = 0.5
    ratio: float = 1.0
    treated: int = 0
    spread: float = 0.0
    controls: str = "x"

    def model(self, rng: np.random.Generator) -> ivs.IVModel:
        """Draw a sample, and write its model."""
        columns, g = rng.normal(size=(ROWS, 3 + self.instruments)), np.arange(ROWS)
        if self.clusters:
            ends = np.cumsum(np.geomspace(1, self.ratio, self.clusters))
            g = np.searchsorted(ends / ends[-1], (g + 0.5) / ROWS)
            shared = np.r_[0.3, 0.3, 0.3, [self.shared] * self.instruments]
            between = rng.normal(size=(self.clusters, len(shared)))[g]
            columns = np.sqrt(1 - shared) * columns + np.sqrt(shared) * between
        (x, u, e), z = columns[:, :3].T, columns[:, 3:]
        if self.treated:
            z = 2.0 * (g < self.treated)[:, None]
        scale = np.exp(self.spread * z[:, 0] - self.spread**2)
        d = self.strength * z.sum(axis=1) / np.sqrt(self.instruments) + 0.5 * x + scale * u
        y = 0.5 * x + scale * (RHO * u + np.sqrt(1 - RHO**2) * e)
        names = [f"z{k}" for k in range(self.instruments)]
        data = pd.DataFrame({"y": y, "d": d, "x": x, "g": g} | dict(zip(names, z.T, strict=True)))
        return ivs.iv(f"y ~ {self.controls} + [d ~ {' + '.join(names)}]", data)

    @property
    def errors(self) -> dict[str, Any]:
        """The keywords of `fit` that suit the world."""
        if self.clusters:
            return {"cov_type": "cluster", "groups": "g"}
        return {"cov_type": "robust" if self.spread else "nonrobust"}


def few_clusters(design: Design, rng: np.random.Generator) -> Rejections:
    """Test by the usual t, by t with the finite-sample factors, and by the bootstrap."""
    model, seed = design.model(rng), int(rng.integers(2**32))
    plain, small = (model.fit("2sls", small=small, **design.errors) for small in (False, True))
    return {
        "t test": plain.pvalues["d"] < LEVEL,
        "With `small=True`": small.pvalues["d"] < LEVEL,
        "Wild bootstrap": plain.wild_bootstrap("d = 0", 399, seed).pvalue < LEVEL,
        "Its power": plain.wild_bootstrap(f"d = {FALSE}", 399, seed).pvalue < LEVEL,
    }


def weak_instruments(design: Design, rng: np.random.Generator) -> Rejections:
    """Ask which sets leave out the true effect, and which the false one."""
    res = design.model(rng).fit("2sls", **design.errors)
    tests = res.test_instruments()
    sets = {"Anderson-Rubin": tests.confidence_sets, "CLR": tests.clr_sets, "tF": tests.tf_intervals}
    found = {"t test": res.pvalues["d"] < LEVEL}
    found |= {name: 0 not in each["d"] for name, each in sets.items() if each}
    return found | {f"Power of {name}": FALSE not in each["d"] for name, each in sets.items() if each}


def many_instruments(design: Design, rng: np.random.Generator) -> Rejections:
    """Test by each estimator's t, and see whether 2SLS warns."""
    model = design.model(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ivs.WeakInstrumentWarning)
        found = {"2SLS": model.fit("2sls", **design.errors).pvalues["d"] < LEVEL}
    found |= {
        name: model.fit(name.lower(), **design.errors).pvalues["d"] < LEVEL for name in ("LIML", "JIVE")
    }
    return found | {
        "2SLS warns of many": any("many for their strength" in str(each.message) for each in caught)
    }


# Each table's experiment, its number of samples, and its designs.
TABLES: dict[str, tuple[Callable[[Design, np.random.Generator], Rejections], int, dict[str, Design]]] = {
    "few_clusters": (
        few_clusters,
        500,
        {
            "10 equal clusters": Design(clusters=10),
            "10, with the instrument constant in each": Design(clusters=10, shared=1),
            "10, with sizes 20 to 1 and unequal variances": Design(clusters=10, ratio=20, spread=0.4),
            "10, with three weak instruments": Design(3, 0.15, clusters=10),
            "6, with fixed effects": Design(clusters=6, controls="x + fe(g)"),
            "10, of which the instrument marks 2": Design(clusters=10, treated=2),
        },
    ),
    "weak_instruments": (
        weak_instruments,
        400,
        {
            "One instrument": Design(1, 0.07),
            "Five": Design(5, 0.13),
            "Five, unequal variances": Design(5, 0.13, spread=0.4),
            "Five, 40 clusters": Design(5, 0.2, clusters=40),
        },
    ),
    "many_instruments": (
        many_instruments,
        150,
        {"30 instruments, F near 4": Design(30, 0.5), "30 instruments, F near 14": Design(30, 1.0)},
    ),
}


def tabulate(name: str, share: float) -> str:
    """Simulate each design of a table."""
    experiment, count, designs = TABLES[name]
    count, rows = max(round(share * count), 1), {}
    for number, (title, design) in enumerate(designs.items()):
        rng = np.random.default_rng([list(TABLES).index(name), number])
        rows[title] = pd.DataFrame([experiment(design, rng) for _ in range(count)]).mean()
    table = pd.DataFrame(rows).T[list(max(rows.values(), key=len).index)]
    lines = [f"| Design | {' | '.join(table)} |", "|---|" + "--:|" * table.shape[1]]
    for title, row in table.iterrows():
        lines.append(f"| {title} | {' | '.join('' if np.isnan(cell) else f'{cell:.1%}' for cell in row)} |")
    error = np.sqrt(LEVEL * (1 - LEVEL) / count)
    return "\n".join(
        [
            *lines,
            "",
            f"Each share is of {count:,} samples, and near 5% has a standard error of {error:.1%}.",
            "",
        ]
    )


def main() -> None:
    """Print the tables."""
    parser = command_line(__doc__)
    parser.add_argument("table", nargs="?", choices=list(TABLES))
    parser.add_argument("--share", type=float, default=1.0, help="scales the number of samples")
    parser.add_argument("--write", type=Path, help="the folder for the tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    for name in [options.table] if options.table else TABLES:
        print(text := tabulate(name, options.share), flush=True)
        if options.write:
            (options.write / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
