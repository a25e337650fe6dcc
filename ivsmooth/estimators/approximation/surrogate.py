"""A stand-in for the log likelihood that is quadratic in the effects, whatever the other parameters are.

Under it the effects are normal given the hyperparameters, whose own posterior is then known in closed form (Tierney
and Kadane, 1986; Rue, Martino and Chopin, 2009). Those are a coordinate along each trace, then the log variances.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.approximation.effects import Effects
from ivsmooth.estimators.approximation.ridges import Point, Trace, parts

# Curvatures with this many entries in all stay in the processor's cache.
_CELLS = 200_000
_FADING = 1.5


class Conditional(NamedTuple):
    """The effects' law at S values of the hyperparameters, with some draws from each.

    Attributes
    ----------
    log_marginal : (S,)
        The hyperparameters' log posterior, times the evidence.
    places : (S, 2 size + n_aux)
        The effects' means, their pulls, and the auxiliary parameters.
    draws : (S, copies, size)
    values : (S, copies)
        The stand-in there.
    """

    log_marginal: Array
    places: Array
    draws: Array
    values: Array


class Surrogate:
    """Expands the log likelihood about the sum of the traces' changes. Without traces it holds the centre's `aux`."""

    def __init__(self, target: Effects, centre: Point, traces: Sequence[Trace] = ()) -> None:
        self.target, self.centre, self.traces = target, centre, traces
        self._tilt: tuple[Array, Array] | None = None
        self._curvatures = np.vstack([centre.curvature, *(trace.curvatures for trace in traces)])

    def tilt(self, gradient: Array, log_variances: Array) -> None:
        """Add to the gradient in the effects what moves their mode to their mean at some variances."""
        self._tilt = gradient, log_variances

    def coordinates(self, aux: Array) -> Array:
        """Return the traces' coordinates of a point. Each trace moves only later axes, so the Jacobian is one."""
        left, found = aux - self.centre.aux, np.empty(len(self.traces))
        for at, trace in enumerate(self.traces):
            found[at] = trace.axis @ left
            left = left - trace(found[at : at + 1])[0][0, -1 - len(aux) : -1]
        return found

    def log_marginal(self, hyper: Array) -> Array:
        """Return that alone."""
        return self(hyper).log_marginal

    def __call__(
        self,
        hyper: Array,
        scores: Array | None = None,
        rng: np.random.Generator | None = None,
        given: Array | None = None,
    ) -> Conditional:
        """Evaluate at (S, d) points. See `Effects.solve` for `scores` and `rng`; `given` effects replace the draws."""
        step = max(_CELLS // self._curvatures.shape[1], 1)
        pieces = []
        for at in range(0, len(hyper), step):
            own_scores, own_given = (
                None if each is None else each[at : at + step] for each in (scores, given)
            )
            pieces.append(self._evaluate(hyper[at : at + step], own_scores, own_given, rng))
        return Conditional(*map(np.concatenate, zip(*pieces, strict=True)))

    def _evaluate(
        self, hyper: Array, scores: Array | None, given: Array | None, rng: np.random.Generator | None
    ) -> Conditional:
        target, log_variances = self.target, hyper[:, len(self.traces) :]
        ridge = np.tile(np.append(self.centre.place, self.centre.height), (len(hyper), 1))
        weights = [np.ones((len(hyper), 1))]
        for trace, values in zip(self.traces, hyper.T, strict=False):
            changes, own = trace(values)
            ridge += changes
            weights.append(own)
        curvatures = np.hstack(weights) @ self._curvatures
        effects, pull, aux = parts(ridge[:, :-1], target.size)
        # On the ridge the likelihood's gradient balances the prior's pull.
        value, gradient = ridge[:, -1] + 0.5 * _dots(pull, effects), pull
        if self._tilt is not None:
            # Where the likelihood is flat, a tilt would pay ever more for a wider prior. So it fades.
            tilt, found_at = self._tilt
            wider = (log_variances - found_at - _FADING).max(axis=1, initial=0.0)
            gradient = pull + np.outer(np.exp(-wider / 2), tilt)

        def solved(curvatures: Array, at: Array | slice) -> tuple[Array, Array, Array, Array]:
            linear = gradient[at] + target.times(curvatures, effects[at, None])[:, 0]
            own = None if scores is None else scores[at]
            solutions, log_det, deviations = target.solve(
                curvatures, log_variances[at], linear[:, None], own, rng
            )
            return linear, solutions[:, 0], log_det, deviations

        linear, means, log_det, deviations = found = solved(curvatures, slice(None))
        if len(failed := np.flatnonzero(np.isnan(log_det))):  # Interpolation has made a curvature indefinite.
            curvatures[failed] = self.centre.curvature
            for whole, part in zip(found, solved(curvatures[failed], failed), strict=True):
                whole[failed] = part
        log_marginal = value + 0.5 * (_dots(linear, means - effects) - _dots(gradient, effects) - log_det)
        for variance, values in zip(target.system.variances, log_variances.T, strict=True):
            log_marginal += [variance.log_prior(each) for each in values.tolist()]
        draws = means[:, None] + deviations if given is None else given
        gaps = np.concatenate((means[:, None], draws), axis=1) - effects[:, None]
        bent = target.times(curvatures, gaps)
        return Conditional(
            np.where(np.isfinite(log_marginal), log_marginal, -np.inf),
            np.hstack([means, gradient - bent[:, 0], aux]),
            draws,
            value[:, None] + _dots(gradient[:, None] - 0.5 * bent[:, 1:], gaps[:, 1:]),
        )


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("...p,...p->...", first, second)
