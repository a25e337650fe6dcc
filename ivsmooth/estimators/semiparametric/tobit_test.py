"""The test that what a control function leaves of a censored outcome's error is normal, with one variance.

Unlike least squares, a Tobit is biased otherwise (Arabmazar and Schmidt, 1982). The moments are the scores for a scale
that varies and for skewness, less their regression on the fit's own scores (Pagan and Vella, 1989).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from ivsmooth._arrays import Array
from ivsmooth._linalg import quadratic_form
from ivsmooth.estimators.glm.block_design import BlockDesign
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.glm.responses import TobitResponse
from ivsmooth.estimators.sandwich import definite_meat

# Tests of third moments reject too often in small samples, so the level is strict.
TOBIT_ALPHA = 0.001
# With less censoring the fit is nearly least squares, whatever the error.
_MATERIAL_SHARE = 0.1
_MOST_ROWS = 20_000


def tobit_test(outcome: GLMFit, variables: Sequence[Array]) -> tuple[float, bool] | None:
    """Return the p-value and whether the fit passes; None unless it is a Tobit, with rows or clusters enough.

    The scale may vary with the latent mean, or with any of some `variables`.
    """
    response, design, sample = outcome.response, outcome.design, outcome.design.sample
    if not isinstance(response, TobitResponse):
        return None
    rows, at = np.arange(0, len(sample), -(-len(sample) // _MOST_ROWS)), response.column(design)
    columns = BlockDesign(tuple(block[rows] for block in design.columns.blocks)).rows(slice(0, len(rows)))
    columns = columns @ design.transform
    index, residuals, uncensored = outcome.index[rows], outcome.residuals[rows], response.uncensored[rows]
    scores = columns * residuals[:, None]
    scores[:, at] += uncensored / outcome.coefs[at]
    mean = index - response.inverse_scale.basis[rows] @ (
        design.to_term(len(design.terms) - 1) @ outcome.coefs
    )
    weights = sample.weights[rows]
    # Rounded, so that rounding errors do not break the ties of a discrete variable.
    ranks = [
        stats.rankdata(np.round(each / (each.std() or 1), 9))
        for each in (mean, *(v[rows] for v in variables))
    ]
    of_scale = (residuals * index + uncensored)[:, None] * np.column_stack(ranks) / len(rows)
    moments = np.column_stack([of_scale, residuals * index**2 + 2 * index * uncensored])
    roots = np.sqrt(weights)[:, None]
    net = weights[:, None] * (moments - scores @ np.linalg.lstsq(roots * scores, roots * moments)[0])
    vcov = sample.vcov.on(rows)
    spare = 1 - design.size / (len(rows) if vcov.counts is None else vcov.counts.sum())
    statistic = spare * quadratic_form(net.sum(axis=0), definite_meat(vcov, net))
    if not statistic >= 0:
        return None
    pvalue = float(special.chdtrc(net.shape[1], statistic))
    return pvalue, bool(pvalue >= TOBIT_ALPHA or sample.mean(~response.uncensored) < _MATERIAL_SHARE)
