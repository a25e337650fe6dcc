"""A penalised GLM by iteratively reweighted least squares.

Each iteration absorbs the fixed effects under the working weights, updates the smoothing variances from the
quadratic approximation (Gu, 1992), and searches along Newton's step.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import GLMResponse, RowDerivatives, TobitResponse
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
    converged : bool
        False if the coefficients did not settle, as when some terms predict the response perfectly.
    """

    design: PenalisedDesign
    response: GLMResponse
    smoothing: SmoothingPosterior
    coefs: Array
    index: Array
    residuals: Array
    curvature: Array
    dispersion: float
    converged: bool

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
    jacobian, curves = _Jacobian(response, design, coefs), _leading_curves(design)
    rows, working, weighted_by = response.derivatives(index), design, None
    is_settled = not response.can_separate

    def objective(step: Array, change: Array, penalty: Array, length: float) -> tuple[float, RowDerivatives]:
        trial, moved = coefs + length * step, response.derivatives(index + length * change)
        return _penalised(weights, moved, jacobian, trial, penalty), moved

    for _ in range(_ITERATIONS):
        if isinstance(rows.curvature, np.ndarray) and rows.curvature is not weighted_by:
            working, weighted_by = design.reweighted(weights * rows.curvature), rows.curvature
        # A curvature that is the same on all rows only rescales the cross-products.
        common = float(rows.curvature) if weighted_by is None else 1.0
        working_residuals = rows.residuals / rows.curvature
        information, gradient = common * working.gram, common * working.project(working_residuals)
        jacobian.add_derivatives(coefs, gradient, information)
        dispersion = _dispersion(response, design, rows, smoothing)
        smoothing = SmoothingPosterior(
            information / dispersion,
            (information @ coefs + gradient) / dispersion,
            design.blocks,
            response.unit * jacobian.rescaling(coefs),
            smoothing,
            [sample.design_effect(each * rows.residuals[:, None]) for each in curves],
        )
        penalty = dispersion * smoothing.penalty
        step = smoothing.covariance @ (gradient - penalty * coefs) / dispersion
        change = working.fitted(step, working_residuals)
        gain = (weights * rows.curvature) @ change**2 / dispersion
        if response.can_separate:
            # The effect of a group whose responses are all alike runs off by itself, and does no harm.
            moved = working.times(step) if design.fixed_effects else change
            is_settled = bool(np.abs(moved / (1 + np.abs(index))).max() < _STILL_MOVING)
        if gain < (_CLOSE if design.blocks and is_settled else _EXACT):
            coefs, index = coefs + step, index + change
            rows = response.derivatives(index)
            break
        value = _penalised(weights, rows, jacobian, coefs, penalty)
        if (found := line_search(partial(objective, step, change, penalty), value, 0.0)) is None:
            break
        length, _, rows = found
        coefs, index = coefs + length * step, index + length * change
    assert smoothing is not None
    curvature = np.broadcast_to(rows.curvature, len(index))
    return GLMFit(
        working, response, smoothing, coefs, index, rows.residuals, curvature, dispersion, is_settled
    )


class _Jacobian:
    """A Tobit's term ``n_uncensored * log(inverse scale)``, which is no function of the index. Otherwise nothing."""

    def __init__(self, response: GLMResponse, design: PenalisedDesign, start: Array) -> None:
        self._at, self._count, self._start = None, 0.0, start
        if isinstance(response, TobitResponse):
            self._at, self._count = response.column(design), design.sample.weights @ response.uncensored

    def value(self, coefs: Array) -> float:
        if self._at is None:
            return 0.0
        return self._count * np.log(coefs[self._at]) if coefs[self._at] > 0 else -np.inf

    def add_derivatives(self, coefs: Array, gradient: Array, information: Array) -> None:
        if self._at is not None:
            gradient[self._at] += self._count / coefs[self._at]
            information[self._at, self._at] += self._count / coefs[self._at] ** 2

    def rescaling(self, coefs: Array) -> float:
        """Return how many times the index's scale has grown since the start, where it was least squares'."""
        return 1.0 if self._at is None else float(coefs[self._at] / self._start[self._at])


def _penalised(
    weights: Array, rows: RowDerivatives, jacobian: _Jacobian, coefs: Array, penalty: Array
) -> float:
    return float(weights @ rows.log_likelihood + jacobian.value(coefs) - penalty @ coefs**2 / 2)


def _dispersion(
    response: GLMResponse,
    design: PenalisedDesign,
    rows: RowDerivatives,
    smoothing: SmoothingPosterior | None,
) -> float:
    """Return Pearson's estimate or, if the likelihood fixes the dispersion, only the sampling weights' factor."""
    if response.least_dispersion is None:
        return design.sample.dispersion(1.0)
    # A curve that is fitted to whole clusters uses up as many rows as its design effect.
    edf = design.n_unpenalised if smoothing is None else smoothing.edf @ smoothing.design_effects
    pearson = design.sample.dispersion(rows.residuals**2 / rows.curvature, edf + design.n_effects)
    return max(pearson, response.least_dispersion)


def _leading_curves(design: PenalisedDesign) -> list[Array]:
    """Return each block's largest curves, less the unpenalised columns' fit. Independent rows need none."""
    if not design.sample.is_dependent:
        return []
    free, directions = slice(design.n_unpenalised), np.eye(design.size)
    directions[free] -= np.linalg.solve(design.gram[free, free], design.gram[free])
    return [
        np.column_stack([design.times(each) for each in directions.T[block.columns][:_LEADING]])
        for block in design.blocks
    ]
