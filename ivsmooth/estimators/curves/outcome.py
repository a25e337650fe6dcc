"""The outcome's regression on its own terms and the control functions.

A continuous outcome is fitted by least squares. A binary or censored one is a probit or a tobit, in Olsen's (1978)
concave form: every coefficient is over the error's scale, and the inverse of that scale is the coefficient of one
more column, the response with its sign changed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.regression import Piece, Regression, free_response, least_squares
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.curves.smoothing import Smoothing
from ivsmooth.exceptions import DataError
from ivsmooth.formula.equation import Equation

_MOST_STEPS = 40


@dataclass(frozen=True)
class OutcomeFit:
    """The outcome's regression at its estimate.

    Attributes
    ----------
    regression : Regression
    smoothing : Smoothing
    factors : (rows,)
        Each row's score in the index.
    curvature, variances : (rows,)
        How fast that falls as the index rises, and its variance under the model.
    inverse_scale : int or None
        The working column whose coefficient is one over the scale of a tobit's error.
    own_scores : (rows,) or None
        What that coefficient adds to its score beyond the index.
    """

    regression: Regression
    smoothing: Smoothing
    factors: Array
    curvature: Array
    variances: Array
    inverse_scale: int | None = None
    own_scores: Array | None = None

    @property
    def scale_piece(self) -> int | None:
        """The piece that holds the `inverse_scale`."""
        return None if self.inverse_scale is None else int(self.regression.owners[self.inverse_scale])


def fit_outcome(equation: Equation, pieces: list[Piece], sample: Sample) -> OutcomeFit:
    """Regress the outcome on some pieces."""
    y = equation.y if equation.response.has_levels else free_response(equation, sample)
    if equation.response.limited:
        return _fit_limited(equation, y, pieces, sample)
    regression = Regression.of(pieces, sample, sample.absorber(equation))
    y = regression.within(y)
    spread = regression.spread(y, sample, equation.name)
    smoothing, residuals, dispersion = least_squares(regression, y, sample, spread)
    curvature = np.full(len(y), 1 / dispersion)
    variances = curvature**2 * sample.mean(residuals**2)
    return OutcomeFit(regression, smoothing, residuals / dispersion, curvature, variances)


def _fit_limited(equation: Equation, y: Array, pieces: list[Piece], sample: Sample) -> OutcomeFit:
    """Take Newton's steps, and update the smoothing variances from each one's quadratic."""
    intervals, weights = equation.response.intervals(equation.y), sample.weights
    seen, signs, at = intervals < 0, np.where(intervals == 0, -1.0, 1.0), None
    if not equation.response.has_levels:
        pieces = [*pieces, Piece("", -y[:, None], np.eye(1))]
    regression = Regression.of(pieces, sample)
    coefs, size = np.zeros(regression.size), 1.0
    if not equation.response.has_levels:
        at, free = int(np.argmax(regression.owners == len(pieces) - 1)), slice(regression.n_free)
        column = np.linalg.inv(regression.gram()[free, free])[at]
        coefs[free] = column / np.sqrt(column[at] / weights.sum())
    # Sampling weights leave less information than their sum.
    effect, n_seen = weights.sum() / sample.effective_size, weights @ seen

    def objective(coefs: Array, index: Array, penalty: Array) -> float:
        if at is not None and coefs[at] <= 0:
            return -np.inf
        logs = weights @ np.where(seen, -(index**2) / 2, special.log_ndtr(signs * index))
        return float(
            (logs + (0 if at is None else n_seen * np.log(coefs[at]))) / effect - penalty @ coefs**2 / 2
        )

    index, smoothing, first = regression.times(coefs), None, coefs
    for _ in range(_MOST_STEPS):
        mills = np.sqrt(2 / np.pi) / special.erfcx(-signs * index / np.sqrt(2))
        factors = np.where(seen, -index, signs * mills) / effect
        curvature = np.where(seen, 1.0, np.clip(mills * (mills + signs * index), 1e-12, 1)) / effect
        precision, gradient = regression.gram(weights * curvature), regression.project(weights * factors)
        if at is not None:
            precision[at, at] += n_seen / effect / coefs[at] ** 2
            gradient[at] += n_seen / effect / coefs[at]
            size = coefs[at] / first[at]
        try:
            smoothing = Smoothing(precision, precision @ coefs + gradient, regression.bends, size, smoothing)
        except np.linalg.LinAlgError:
            break
        step = smoothing.mode - coefs
        change = regression.times(step)
        if np.abs(change / (1 + np.abs(index))).max() < 1e-3:
            own = None if at is None else seen / effect / coefs[at]
            return OutcomeFit(regression, smoothing, factors, curvature, curvature / effect, at, own)
        least, share = objective(coefs, index, smoothing.penalty), 1.0
        while (
            share > 1e-3
            and objective(coefs + share * step, index + share * change, smoothing.penalty) < least
        ):
            share /= 2
        coefs, index = coefs + share * step, index + share * change
    raise DataError(
        f"Some terms predict {equation.name!r} perfectly on some rows, so their coefficients have no finite "
        "estimate. Look for a category in which it never varies, and drop its rows or merge it with another."
    )
