"""Tests of a link against the families around it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.links.families import FAMILIES
from ivsmooth.results.formatting import probability
from ivsmooth.results.testing.report import P_VALUE, TAIL, HypothesisTest, verdict
from ivsmooth.system.link_likelihood import LinkLikelihood

# What is tested, by which test; then the statistic, its degrees of freedom, and the p-value.
Row = tuple[str, str, float, float, float]

BENT = "the link is more skewed, or has other tails"
HEAVY = "the link has heavier tails"


@dataclass(frozen=True, eq=False, repr=False)
class LinkTest(HypothesisTest):
    """The main test of a link, with any others beside it.

    Attributes
    ----------
    table : pandas.DataFrame
        The ``statistic``, ``df`` and ``pvalue`` of every test, indexed by its ``null`` and kind of ``test``.
    """

    table: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        others = (
            f"Also, {null} by {test}: {statistic:.2f}, {self.pvalue_kind} {probability(p, self._resolution)}"
            for (null, test), statistic, _, p in self.table[1:].itertuples()
        )
        return "\n".join([super().__repr__(), *others])


def link_test(
    rows: list[Row], finding: str, statistic_name: str = "chi2", draws: int | None = None
) -> LinkTest:
    """Collect tests, the main one first. `finding` is what its rejection shows."""
    table = pd.DataFrame(rows, columns=["null", "test", "statistic", "df", "pvalue"]).set_index(
        ["null", "test"]
    )
    null, test, statistic, df, pvalue = rows[0]
    kind = P_VALUE if draws is None else TAIL
    return LinkTest(
        name=f"Test of the link, by {test}",
        null=f"the link is {null}",
        statistic=float(statistic),
        pvalue=float(pvalue),
        pvalue_kind=kind,
        statistic_name=statistic_name,
        reading=verdict(pvalue, kind, finding),
        df=int(df) if draws is None else None,
        _resolution=0.0 if draws is None else 2 / draws,
        table=table,
    )


def chi2_row(null: str, test: str, statistic: float, df: int) -> Row:
    """Refer a statistic to the chi-squared law."""
    statistic = max(statistic, 0.0)
    return null, test, statistic, df, special.chdtrc(df, statistic) if df else np.nan


@dataclass(frozen=True)
class Score:
    """Pregibon's score test of a fitted link, and one step of Fisher's scoring in (alpha, delta) from zero.

    `df` is below 2, and the step is NaN, if the index takes too few values to show both shapes.
    """

    statistic: float
    df: int
    step: Array
    cov: Array


def _bends(log_odds: Array) -> Array:
    """Return the derivatives of the log odds in alpha and delta, at the logit."""
    return -FAMILIES["pregibon"].law(log_odds, (0.0, 0.0))[3:]


def refit_with_bends(logit: LinkLikelihood, columns: Array, coefs: Array) -> tuple[Array, Array]:
    """Add Pregibon's two constructed regressors to a logit; return their coefficients and covariance."""
    from scipy import optimize

    log_odds, counts = logit.location + logit.scale * (coefs @ columns), logit.counts
    bends = _bends(log_odds)
    sizes = bends.std(axis=1)
    wider = np.vstack([columns, bends / sizes[:, None]])

    def loss(change: Array) -> tuple[float, Array]:
        law = FAMILIES["logit"].law(log_odds + change @ wider)
        values = counts.log_likelihood(law)
        return -values.sum(), -wider @ counts.slope(law, values)

    def information(change: Array) -> Array:
        return wider * counts.information(FAMILIES["logit"].law(log_odds + change @ wider)) @ wider.T

    best = optimize.minimize(
        loss, np.zeros(len(wider)), jac=True, hess=information, method="trust-exact", tol=1e-7
    ).x
    return best[-2:] / sizes, np.linalg.pinv(information(best))[-2:, -2:] / np.outer(sizes, sizes)


def goodness_of_link(likelihood: LinkLikelihood, columns: Array, coefs: Array) -> Score:
    """Test whether the fitted probabilities would gain by being bent as alpha and delta bend the logit's.

    Parameters
    ----------
    likelihood : LinkLikelihood
        With no shape to estimate.
    columns : (p, rows)
    coefs : (p,)
        Its maximum.
    """
    counts = likelihood.counts
    law = likelihood.law(coefs @ columns, np.empty(0))[0]
    sd = np.sqrt(counts.trials) * np.exp((law[0] + law[1]) / 2)
    used = sd > 1e-100
    law, sd = law[:, used], sd[used]
    residuals = (counts.successes[used] * np.exp(law[1]) - counts.failures[used] * np.exp(law[0])) / sd
    fitted = (columns[:, used] * np.sqrt(counts.information(law, used))).T
    bends = (_bends(law[0] - law[1]) * sd).T
    left = bends - fitted @ np.linalg.lstsq(fitted, bends)[0]
    vectors, sizes, rotation = np.linalg.svd(left, full_matrices=False)
    shown = sizes > 1e-6 * np.linalg.norm(bends)
    scores = residuals @ vectors[:, shown]
    root = rotation.T / sizes if shown.sum() == 2 else np.full((2, shown.sum()), np.nan)
    step = root @ scores if shown.any() else np.full(2, np.nan)
    return Score(
        float(scores @ scores), int(shown.sum()), step, root @ root.T if shown.any() else np.diag(step)
    )
