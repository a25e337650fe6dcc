"""One first stage's control function, as columns of the outcome's regression.

With u the first stage's error, r that error over its scale, and v the normal score of r, the function is
``h = a v + spline(v) + b r + c u``. The line in v has no prior. The last two terms have one that holds them near
zero unless the data ask for them: they are what confounding that is linear in the error looks like when that error
is not normal, or is heteroskedastic.
"""

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.first_stage import FirstStage
from ivsmooth.estimators.curves.ranks import Ranks
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.term_bases import TermBasis
from ivsmooth.terms.pspline import PSpline

_SIZE = 14
_KNOT_SPACING = 0.25


class ControlFunction:
    """The columns of one control function. Its coefficients are the spline's, then those of 1, v, r and u.

    Attributes
    ----------
    stage : FirstStage
    terms : list of TermBasis
        The spline, and the linear columns.
    normal_scores : (rows,)
    errors : (knots,)
        The first stage's errors, at its typical scale, at which `at_errors` gives the function.
    knots : (knots,)
        Their normal scores.
    """

    def __init__(self, stage: FirstStage, sample: EstimationSample) -> None:
        self.stage, self._sample, r = stage, sample, stage.standardised
        ranks = Ranks.of(r, sample.weights)
        # Normal scores that are linear between quantiles have a derivative, through which the first stage acts.
        low, high = special.ndtri(ranks.shares[[0, -1]])
        inner = np.arange(-24, 25) * _KNOT_SPACING
        inner = inner[(inner > low + _KNOT_SPACING) & (inner < high - _KNOT_SPACING)]
        self.knots = np.array([low, *inner, high])
        self._quantiles = np.interp(special.ndtr(self.knots), ranks.shares, ranks.values)
        self.normal_scores = v = np.interp(r, self._quantiles, self.knots)
        self._spline = PSpline("the control function", [np.linspace(low, high, 2 * _SIZE)], _SIZE)
        self._sds = np.sqrt([sample.mean(r**2), sample.mean(stage.errors**2)])
        self.errors = float(sample.mean(stage.scales)) * self._quantiles

        # Every penalised direction is made orthogonal to 1 and v, by regressing it on them.
        basis, linear = self._spline.basis([v]), self._linear(v, r, stage.errors)
        weighted = linear[:, :2] * (sample.weights / sample.weights.sum())[:, None]
        inverse = np.linalg.inv(weighted.T @ linear[:, :2])
        # The B-splines' coefficients of 1 and of v.
        line = np.column_stack(
            [np.ones(_SIZE), np.linspace(-1, _SIZE - 2, _SIZE) * (high - low) / (_SIZE - 3) + low]
        )
        root = np.linalg.pinv(np.diff(np.eye(_SIZE), 2, axis=0))
        root -= line @ inverse @ (basis.T @ weighted).T @ root
        others = np.eye(4)[:, 2:]
        others[:2] -= inverse @ weighted.T @ linear[:, 2:]
        of_v, of_r, of_u = np.array([[-sample.mean(v)], [1.0], [0.0], [0.0]]), others[:, :1], others[:, 1:]
        # Under homoskedasticity, u - r is only the fitted scale's noise, which would soak up other faults.
        roots = (of_r, of_u - of_r) if stage.is_heteroskedastic else (of_r,)
        name = f"control({stage.equation.name})"
        self.terms = [
            TermBasis(name, basis, root[:, :0], (root,)),
            TermBasis(name, linear, of_v, roots, rescaled=False),
        ]

    def _linear(self, v: Array, r: Array, u: Array) -> Array:
        return np.column_stack([np.ones(len(v)), v, r / self._sds[0], u / self._sds[1]])

    def at_errors(self) -> Array:
        """Return the (knots, coefficients) basis at `errors`."""
        spline = self._spline.basis([self.knots]).toarray()
        return np.hstack([spline, self._linear(self.knots, self._quantiles, self.errors)])

    def derivatives(self, coefs: Array) -> tuple[Array, Array]:
        """Return the derivatives of each row's value in its first-stage mean, and in its log scale."""
        r, (_, of_v, of_r, of_u) = self.stage.standardised, coefs[_SIZE:]
        segment = np.clip(np.searchsorted(self._quantiles, r) - 1, 0, len(self.knots) - 2)
        rises = np.diff(self._spline.basis([self.knots]) @ coefs[:_SIZE] + of_v * self.knots)
        gaps = np.maximum(np.diff(self._quantiles), 1e-9 * self._sds[0])
        slopes = (rises / gaps)[segment] + of_r / self._sds[0]
        return -slopes / self.stage.scales - of_u / self._sds[1], -slopes * r

    def interactions(self) -> Array:
        """Return (rows, 3) columns that would matter if the function changed with the first stage's fitted mean."""
        mean, v = self._sample.mean, self.normal_scores
        fitted = self.stage.equation.y - self.stage.errors
        fitted = fitted - mean(fitted)
        bounded = np.tanh(fitted / (2 * np.sqrt(mean(fitted**2)) or 1.0))
        return np.column_stack([v * bounded, v * (bounded**2 - mean(bounded**2)), (v**2 - 1) * bounded])
