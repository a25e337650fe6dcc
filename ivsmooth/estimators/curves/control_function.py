"""One first stage's control function, as columns of the outcome's regression.

With u the first stage's error, r that error over its scale, and v the normal score of r, the function is
``h = a v + bend(v) + b r + c u``. The line in v has no prior. The last two terms have one that holds them near
zero unless the data ask for them: they are what confounding along a straight line in the error looks like when
that error is not normal, or when its spread varies.
"""

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.first_stage import FirstStage
from ivsmooth.estimators.curves.ranks import Ranks
from ivsmooth.estimators.curves.regression import Piece
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.terms.pspline import PSpline

_SIZE = 14
_SCORE_STEP = 0.25


class ControlFunction:
    """The columns of one control function. Its coefficients are the spline's, then those of 1, v, r and u.

    Attributes
    ----------
    pieces : list of Piece
    scores : (rows,)
        The normal scores v.
    errors : (knots,)
        The first stage's errors, at its typical scale, at which `at_errors` gives the function.
    knots : (knots,)
        Their normal scores.
    """

    def __init__(self, stage: FirstStage, sample: Sample) -> None:
        self._stage, self._sample, r = stage, sample, stage.standardised
        ranks = Ranks.of(r, sample.weights)
        # Scores that are linear between quantiles have a derivative, through which the first stage acts.
        low, high = special.ndtri(ranks.shares[[0, -1]])
        inner = np.arange(-24, 25) * _SCORE_STEP
        self.knots = np.array([low, *inner[(inner > low + _SCORE_STEP) & (inner < high - _SCORE_STEP)], high])
        self._quantiles = np.interp(special.ndtr(self.knots), ranks.shares, ranks.values)
        self.scores = np.interp(r, self._quantiles, self.knots)
        self._spline = PSpline("the control function", [np.linspace(low, high, 2 * _SIZE)], _SIZE)
        self._units = np.sqrt([sample.mean(r**2), sample.mean(stage.errors**2)])
        typical = float(sample.mean(stage.scales))
        self.errors = typical * self._quantiles

        basis, lines = self._spline.basis([self.scores]), self._lines(self.scores, r, stage.errors)
        shares = sample.weights / sample.weights.sum()
        line = lines[:, :2] * shares[:, None]
        to_line = np.linalg.inv(line.T @ lines[:, :2])
        # The B-splines' coefficients of 1 and of v.
        straight = np.column_stack(
            [np.ones(_SIZE), np.linspace(-1, _SIZE - 2, _SIZE) * (high - low) / (_SIZE - 3) + low]
        )
        root = np.linalg.pinv(np.diff(np.eye(_SIZE), 2, axis=0))
        root -= straight @ to_line @ (basis.T @ line).T @ root
        name, beyond = f"control({stage.equation.name})", np.eye(4)[:, 2:]
        beyond[:2] -= to_line @ line.T @ lines[:, 2:]
        slope = np.array([[-sample.mean(self.scores)], [1.0], [0.0], [0.0]])
        # Under a constant spread, u - r is only the fitted scale's noise, which would soak up other faults.
        roots = (beyond[:, :1], beyond[:, 1:] - beyond[:, :1])[: 1 + stage.spread_varies]
        self.pieces = [
            Piece(name, basis, root[:, :0], (root,)),
            Piece(name, lines, slope, roots, rescaled=False),
        ]

    def _lines(self, v: Array, r: Array, u: Array) -> Array:
        return np.column_stack([np.ones(len(v)), v, r / self._units[0], u / self._units[1]])

    def at_errors(self) -> Array:
        """Return the (knots, coefficients) basis at `errors`."""
        spline = self._spline.basis([self.knots]).toarray()
        return np.hstack([spline, self._lines(self.knots, self._quantiles, self.errors)])

    def derivatives(self, coefs: Array) -> tuple[Array, Array]:
        """Return how each row's value moves with its first-stage mean, and with its log scale."""
        r, (_, of_v, of_r, of_u) = self._stage.standardised, coefs[_SIZE:]
        segment = np.clip(np.searchsorted(self._quantiles, r) - 1, 0, len(self.knots) - 2)
        rises = np.diff(self._spline.basis([self.knots]) @ coefs[:_SIZE] + of_v * self.knots)
        gaps = np.maximum(np.diff(self._quantiles), 1e-9 * self._units[0])
        slopes = (rises / gaps)[segment] + of_r / self._units[0]
        return -slopes / self._stage.scales - of_u / self._units[1], -slopes * r

    def probes(self) -> Array:
        """Return (rows, 3) columns that would matter if the function changed with the first stage's fitted mean."""
        fitted = self._stage.equation.y - self._stage.errors
        fitted = fitted - self._sample.mean(fitted)
        place, v = np.tanh(fitted / (2 * np.sqrt(self._sample.mean(fitted**2)) or 1.0)), self.scores
        return np.column_stack([v * place, v * (place**2 - self._sample.mean(place**2)), (v**2 - 1) * place])
