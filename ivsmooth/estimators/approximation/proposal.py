"""The approximation as a law: hyperparameters from their tables, and then nearly normal effects."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.approximation.effects import Effects
from ivsmooth.estimators.approximation.margins import Margins, find_peak
from ivsmooth.estimators.approximation.ridges import Point, Trace, climb, parts, principal_axes, volume_slope
from ivsmooth.estimators.approximation.skewness import Scores, measure_skewness
from ivsmooth.estimators.approximation.surrogate import Surrogate
from ivsmooth.system.newton import find_modes
from ivsmooth.system.normal_form import density_of
from ivsmooth.system.subsample import only_start

# The search for a centre ends when no hyperparameter would move by this many standard deviations.
_MOST_ROUNDS, _SETTLED = 12, 0.4
# A mode matters if its log mass is within the first figure of the best one's. It is missed if its log weight
# exceeds that one's by the second.
_RIVAL, _MISSED = 6.0, 2.5


class Draws(NamedTuple):
    """S points. A point's log importance weight is `log_ratio` plus its log likelihood less `stand_in`."""

    effects: Array
    aux: Array
    log_variances: Array
    log_ratio: Array
    stand_in: Array

    def take(self, points: Array | slice) -> "Draws":
        """Return some of the points."""
        return Draws(*(values[points] for values in self))


class Centre(NamedTuple):
    """A mode of the hyperparameters' posterior, the `tilt` that makes it one of the joint, and its log mass."""

    point: Point
    log_variances: Array
    tilt: Array
    scales: Array
    mass: float


def find_centre(target: Effects, x: Array) -> Centre | None:
    """Climb from a density's vector, with turns for the effects, the smoothing variances and the volume's slope.

    The joint mode will not do. It takes no account of the degrees of freedom that the effects use, so it understates
    the errors' variances, and overstates their correlations.
    """
    log_variances, size = target.start_variances, target.system.n_coefs
    place, tilt = np.zeros(2 * target.size + target.n_aux), np.zeros(target.n_aux)
    place[:size], place[2 * target.size :] = x[:size] - target.system.prior_mean, x[size:]
    place[target.size : target.size + size] = target.precision(log_variances) * place[:size]
    centre, scales, before, share = None, np.ones(len(log_variances)), 0 * tilt, 1.0
    # The variances that it starts from are only a guess, so the first climb need not be exact.
    tolerance = 1.0 if len(log_variances) else 0.01
    for _ in range(_MOST_ROUNDS):
        if (point := climb(target, place, log_variances, tilt, np.eye(target.n_aux), tolerance)) is None:
            break
        held, (axes, sds) = Surrogate(target, point), principal_axes(point)
        wanted, scales, value = find_peak(held.log_marginal, log_variances, scales)
        centre = Centre(point, log_variances, tilt, scales, value + np.log(sds).sum() + np.log(scales).sum())
        change = volume_slope(target, point, log_variances) - tilt
        moves = np.concatenate(((wanted - log_variances) / scales, sds * (change @ axes)))
        if np.abs(moves).max(initial=0.0) < _SETTLED and tolerance < 1:
            break
        share, before = share / 2 if change @ before < -0.25 * before @ before else share, change
        place, log_variances, tilt, tolerance = (
            held(wanted[None]).places[0],
            wanted,
            tilt + share * change,
            0.01,
        )
    return centre


class Proposal:
    """Draws from the approximation about the heaviest of some centres, and their weights.

    Attributes
    ----------
    target : Effects
    converged : bool
        Whether the climb reached that centre.
    mode : Draws
        The hyperparameters' peak, and the effects' centre there.
    missed : list of Centre
        The other modes that hold some of the posterior and that the draws do not reach.
    """

    def __init__(self, target: Effects, centres: Sequence[Centre]) -> None:
        centre, count = max(centres, key=lambda each: each.mass), target.n_aux
        self.target, self.converged = target, centre.point.converged
        traces = [Trace(target, centre.point, centre.log_variances, centre.tilt, at) for at in range(count)]
        surrogate = self._surrogate = Surrogate(target, centre.point, traces)
        middle = np.concatenate((np.zeros(count), centre.log_variances))
        skewness = measure_skewness(surrogate, middle)
        surrogate.tilt(skewness.tilt, centre.log_variances)
        target.prepare(*parts(centre.point.place, target.size)[::2])
        self._scores = Scores(surrogate, middle, skewness.directions)
        scales = np.concatenate(([trace.sd for trace in traces], centre.scales))
        peak, scales, _ = find_peak(surrogate.log_marginal, middle, scales)
        self._margins = Margins(surrogate.log_marginal, peak, scales)
        means, _, aux = parts(surrogate(peak[None]).places, target.size)
        self.mode = Draws(means, aux, peak[None, count:], np.zeros(1), np.zeros(1))
        rivals = [each for each in centres if each is not centre and each.mass > centre.mass - _RIVAL]
        self.missed = [
            each for each in rivals if not self._weight_at(each) < self._weight_at(centre) + _MISSED
        ]

    def _weight_at(self, centre: Centre) -> float:
        effects, _, aux = parts(centre.point.place[None], self.target.size)
        hyper = np.concatenate((self._surrogate.coordinates(aux[0]), centre.log_variances))[None]
        given = self._surrogate(hyper, given=effects[None])
        ratio = given.log_marginal - self._margins.log_density(hyper) - given.values[0]
        return float((ratio + self.target.values(effects, aux, centre.log_variances[None]))[0])

    def draw(self, rng: np.random.Generator, count: int, copies: int = 1) -> Draws:
        """Return `copies` points at each of `count` independent values of the hyperparameters."""
        hyper, scores = self._margins.draw(rng, count), self._scores.draw(rng, count * copies)
        with np.errstate(all="ignore"):
            given = self._surrogate(hyper, scores.reshape(count, copies, -1), rng)
        log_ratio = given.log_marginal - self._margins.log_density(hyper)
        return Draws(
            given.draws.reshape(-1, self.target.size),
            parts(given.places, self.target.size)[2].repeat(copies, axis=0),
            hyper[:, self.target.n_aux :].repeat(copies, axis=0),
            log_ratio.repeat(copies) - self._scores.over_normal(scores),
            given.values.ravel(),
        )

    def errors(self, draws: Draws) -> Array:
        """Return the log likelihood less its stand-in, which takes a pass over the rows."""
        errors = np.full(len(draws.aux), -np.inf)
        with np.errstate(all="ignore"):
            if (possible := np.isfinite(draws.log_ratio + draws.stand_in)).any():
                own = draws if possible.all() else draws.take(possible)
                errors[possible] = self.target.values(own.effects, own.aux, own.log_variances) - own.stand_in
        return errors


def approximate(target: Effects) -> Proposal | None:
    """Return the approximation, unless the posterior is zero at every starting point."""
    system, log_variances = target.system, target.start_variances
    with np.errstate(all="ignore"):
        if (near := only_start(system, log_variances)) is not None:
            starts = [near]
        else:
            modes = find_modes(density_of(system, log_variances))
            starts = [mode.x for mode in [mode for mode in modes if mode.converged] or modes[:1]]
        centres = [centre for x in starts if (centre := find_centre(target, x)) and centre.mass > -math.inf]
        return Proposal(target, centres) if centres else None
