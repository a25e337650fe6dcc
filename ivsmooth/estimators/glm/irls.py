"""A penalised GLM by iteratively reweighted least squares.

Each iteration absorbs the fixed effects under the working weights, updates the smoothing variances from the
quadratic approximation (Gu, 1992), and searches along Newton's step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import GLMResponse, IndexDerivatives, TobitResponse
from ivsmooth.estimators.glm.smoothing import SmoothingPosterior
from ivsmooth.system.newton import line_search

_ITERATIONS = 100
# Squared lengths of the last step, in standard errors. A penalised fit may stop at the larger, since its smoothing
# variances are far less certain than that and converge slowly.
_EXACT, _CLOSE = 1e-10, 1e-2
# Under separation the likelihood stops rising while some rows' index still moves by more than this share.
_STILL_MOVING = 1e-3
# A separated direction is given this much information, which keeps its variance within reach of the delta method.
_LEAST_INFORMATION = 1e-4
# Under a log link, one unlikely event in a spline's tail can promise a gain that the likelihood does not have, and
# penalty and step then chase each other. So the penalties fall gradually, and in the end they may not rise.
_MOST_FALL, _PATIENCE = 5.0, 15
# A block's design effect is measured on this many of its largest curves.
_LEADING = 3


@dataclass(frozen=True, eq=False)
class GLMFit:
    """A fitted GLM. Its estimating equations are ``X' diag(weights) residuals / dispersion = penalty * coefs``.

    Attributes
    ----------
    design : PenalisedDesign
        With the fixed effects absorbed under the last working weights.
    response : GLMResponse
    smoothing : SmoothingPosterior
    coefs : (k,)
    index : (rows,)
        The linear predictor, with the offset and the fixed effects.
    residuals, curvature : (rows,)
        Each row's score in its index, and minus that score's derivative.
    dispersion : float
        The scores' variance over their derivative. It includes the loss from unequal sampling weights.
    diverging : (rows,) of bool
        The rows whose index the coefficients were still moving at the end, as they do under separation.
    """

    design: PenalisedDesign
    response: GLMResponse
    smoothing: SmoothingPosterior
    coefs: Array
    index: Array
    residuals: Array
    curvature: Array
    dispersion: float
    diverging: Array

    @property
    def converged(self) -> bool:
        """Whether the coefficients have settled."""
        return not self.diverging.any()

    @cached_property
    def bread(self) -> Array:
        """The (k, k) map from a change in the sum of the weighted scores to that in the coefficients."""
        precision = self.smoothing.precision + np.diag(self.smoothing.penalty + self._ridge / self.dispersion)
        return linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision))) / self.dispersion

    @property
    def prior_noise(self) -> Array:
        """The variance that the prior adds to the sum of each coefficient's weighted scores."""
        return self.dispersion**2 * self.smoothing.prior_noise + self._ridge

    @property
    def _ridge(self) -> float:
        return 0.0 if self.converged else _LEAST_INFORMATION

    @property
    def scale_score(self) -> tuple[int, Array] | None:
        """A Tobit's column for the inverse scale, and what the Jacobian adds to each row's score in it."""
        if not isinstance(self.response, TobitResponse):
            return None
        at = self.response.column(self.design)
        return at, self.response.uncensored / self.coefs[at]

    def scores(self) -> Array:
        """Return the rows' (rows, k) scores, without their weights. `stack_scores` sums them in less memory."""
        design = self.design
        scores = design.columns.rows(slice(0, len(self.index))) @ design.transform * self.residuals[:, None]
        if self.scale_score is not None:
            scores[:, self.scale_score[0]] += self.scale_score[1]
        return scores


def fit_glm(
    design: PenalisedDesign, response: GLMResponse, offset: Array | float = 0.0, start: GLMFit | None = None
) -> GLMFit:
    """Maximise a response's penalised likelihood over a design's coefficients and fixed effects.

    Parameters
    ----------
    design : PenalisedDesign
    response : GLMResponse
    offset : (rows,) or float
        The part of the index whose coefficients are known.
    start : GLMFit, optional
        A fit of the same terms and offset to a similar response.
    """
    sample, weights = design.sample, design.sample.weights
    if start is None:
        (coefs, index), smoothing = response.start(design, offset), None
        index = index + offset
    else:
        coefs, index, smoothing = start.coefs, start.index, start.smoothing
    rows, working, weighted_by = response.derivatives(index), design, None
    curves, diverging = _leading_curves(design), np.zeros(len(index), dtype=bool)

    # A Tobit's likelihood also has the Jacobian ``n_uncensored * log(coefs[scale])``. For the others this is empty.
    scale, n_uncensored, first = [], 0.0, coefs
    if isinstance(response, TobitResponse):
        scale, n_uncensored = [response.column(design)], weights @ response.uncensored

    def value(coefs: Array, rows: IndexDerivatives) -> float:
        jacobian = n_uncensored * np.log(coefs[scale]).sum() if (coefs[scale] > 0).all() else -np.inf
        return float(weights @ rows.log_likelihood + jacobian - penalty @ coefs**2 / 2)

    def along_step(length: float) -> tuple[float, IndexDerivatives]:
        moved = response.derivatives(index + length * change)
        return value(coefs + length * step, moved), moved

    for iteration in range(_ITERATIONS):
        if isinstance(rows.curvature, np.ndarray) and rows.curvature is not weighted_by:
            working, weighted_by = design.reweighted(weights * rows.curvature), rows.curvature
        # A curvature that is the same on all rows only rescales the cross-products.
        common = float(rows.curvature) if weighted_by is None else 1.0
        working_residuals = rows.residuals / rows.curvature
        information, gradient = common * working.gram, common * working.project(working_residuals)
        information -= response.profiled_information(working.columns, working.transform, index)
        gradient[scale] += n_uncensored / coefs[scale]
        information[scale, scale] += n_uncensored / coefs[scale] ** 2
        dispersion = _dispersion(response, design, rows, smoothing)
        smoothing = SmoothingPosterior(
            information / dispersion,
            (information @ coefs + gradient) / dispersion,
            design.blocks,
            response.unit * np.prod(coefs[scale] / first[scale]),
            smoothing,
            [sample.design_effect(each * rows.residuals[:, None]) for each in curves],
            (1 / _MOST_FALL, np.inf if iteration < _PATIENCE else 1.0)
            if response.has_log_link
            else (0.0, np.inf),
        )
        penalty = dispersion * smoothing.penalty
        step = smoothing.covariance @ (gradient - penalty * coefs) / dispersion
        change = working.fitted(step, working_residuals)
        gain = (weights * rows.curvature) @ change**2 / dispersion
        if response.can_separate:
            # The effect of a group whose responses are all alike runs off by itself, and does no harm.
            moved = working.times(step) if design.fixed_effects else change
            diverging = np.abs(moved) > _STILL_MOVING * (1 + np.abs(index))
        if gain < (_CLOSE if design.blocks and not diverging.any() else _EXACT) and not smoothing.is_held:
            coefs, index = coefs + step, index + change
            rows = response.derivatives(index)
            break
        if (found := line_search(along_step, value(coefs, rows), 0.0)) is None:
            break
        length, _, rows = found
        coefs, index = coefs + length * step, index + length * change
    assert smoothing is not None
    curvature = np.broadcast_to(rows.curvature, len(index))
    return GLMFit(
        working, response, smoothing, coefs, index, rows.residuals, curvature, dispersion, diverging
    )


def _dispersion(
    response: GLMResponse,
    design: PenalisedDesign,
    rows: IndexDerivatives,
    smoothing: SmoothingPosterior | None,
) -> float:
    """Return Pearson's estimate or, if the likelihood fixes the dispersion, only the sampling weights' factor."""
    if response.least_dispersion is None:
        return design.sample.dispersion(1.0)
    edf = float(design.n_unpenalised)
    if smoothing is not None:
        # In a curve that is fitted to whole clusters, each degree of freedom uses up as many rows as its design
        # effect. So do its level and its slope, which are among the unpenalised columns.
        edf = smoothing.edf @ smoothing.design_effects + 2 * (smoothing.design_effects.max() - 1)
    pearson = design.sample.dispersion(rows.residuals**2 / rows.curvature, edf + design.n_effects)
    return max(pearson, response.least_dispersion)


def _leading_curves(design: PenalisedDesign) -> list[Array]:
    """Return each block's largest curves, less the unpenalised columns' fit. Independent rows need none."""
    if not design.sample.is_dependent:
        return []
    directions = design.partialling(design.gram)
    return [
        np.column_stack([design.times(each) for each in directions.T[block.columns][:_LEADING]])
        for block in design.blocks
    ]
