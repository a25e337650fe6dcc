"""The posterior's ridges at given smoothing variances: Newton's climb to one, and the walk along it.

A trace holds one principal axis of the auxiliary parameters at a few values, and maximises over the later axes and
the effects (Bates and Watts, 1988). Splines through those points then give the best effects, the height and the
curvature anywhere along the axis, with no pass over the rows.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.estimators.approximation.effects import Effects

_ITERATIONS = 40
# A trace starts with steps of this many standard deviations, or this far in an auxiliary parameter's own units.
_STEP, _LONGEST_STEP = 2.1, 0.45
# It ends this far below its highest point, or after this many trials on a side.
_DEPTH, _MOST_TRIALS = 8.0, 16
# Falls that are this near to a normal law's are taken to go on as its would, for this many more steps.
_NEARLY_NORMAL, _NORMAL_REACH = 0.04, 2.5


@dataclass(frozen=True)
class Point:
    """A maximum over the effects.

    Attributes
    ----------
    place : array
        The effects; their product with the prior's precision, which large terms cannot compute; and the auxiliary
        parameters.
    height : float
        The log posterior, without the constant of the effects' prior.
    curvature : array
        The likelihood's in the effects.
    log_det : float
    measured : array
        The place at which those two were found, one short step away.
    tangents : (n_aux, len(place))
        How the place moves with each auxiliary parameter.
    information : (n_aux, n_aux)
        The curvature along those moves.
    """

    place: Array
    height: float
    curvature: Array
    log_det: float
    measured: Array
    tangents: Array
    information: Array
    converged: bool

    @property
    def aux(self) -> Array:
        """The auxiliary parameters."""
        return self.place[len(self.place) - len(self.information) :]

    @property
    def mass(self) -> float:
        """Laplace's approximation to the log posterior with the effects integrated out."""
        return self.height - 0.5 * self.log_det


def parts(place: Array, size: int) -> tuple[Array, Array, Array]:
    """Split one place or S into the effects, the prior's pull and the auxiliary parameters."""
    return place[..., :size], place[..., size : 2 * size], place[..., 2 * size :]


def _best_move(information: Array, gradient: Array, free: Array) -> Array:
    """Return Newton's step within the span of some orthonormal columns."""
    if not free.size:
        return np.zeros(len(gradient))
    return free @ np.linalg.solve(
        make_positive_definite(free.T @ information @ free, np.zeros(free.shape[1])), gradient @ free
    )


def climb(
    target: Effects, place: Array, log_variances: Array, tilt: Array, free: Array, tolerance: float = 0.01
) -> Point | None:
    """Maximise the log posterior plus ``tilt @ aux`` over the effects, and the auxiliary parameters along `free`."""
    size, point = target.size, None
    effects, pull, aux = parts(place, size)
    at = target.slopes(effects, aux, log_variances)
    for _ in range(_ITERATIONS if at.value > -math.inf else 0):
        curvature, height = target.curvature(effects, aux, log_variances), at.value - 0.5 * pull @ effects
        right = np.vstack([at.effects - pull, -curvature.mixed])[None]
        solved = target.solve(curvature.effects[None], log_variances[None], right)
        if not math.isfinite(solved.log_det[0]):
            break
        pulls = right - target.times(curvature.effects[None], solved.solutions)
        moves = np.hstack([solved.solutions[0], pulls[0], np.eye(1 + len(aux), len(aux), -1)])
        information = curvature.aux + moves[1:, :size] @ curvature.mixed.T
        slope = at.aux + tilt - curvature.mixed @ moves[0, :size]
        move = _best_move(information, slope, free)
        step, gain = moves[0] + move @ moves[1:], right[0, 0] @ moves[0, :size] + slope @ move
        is_there = bool(gain < 2 * tolerance)
        point = Point(
            place + step if is_there else place,
            height + (0.5 * gain - tilt @ move) * is_there,
            curvature.effects,
            solved.log_det[0],
            place,
            moves[1:],
            (information + information.T) / 2,
            is_there,
        )
        if is_there:
            break
        length = min(1.0, 1.5 / max(np.abs(move).max(initial=0.0), 1e-300))
        for _ in range(25):
            effects, pull, aux = parts(place + length * step, size)
            at = target.slopes(effects, aux, log_variances)
            if at.value - 0.5 * pull @ effects + length * tilt @ move >= height + 1e-4 * length * gain:
                break
            length /= 2
        else:
            break
        place = place + length * step
    return point


def principal_axes(point: Point) -> tuple[Array, Array]:
    """Return the auxiliary parameters' axes as columns, the widest first, and their standard deviations."""
    values, axes = np.linalg.eigh(point.information)
    return axes, 1 / np.sqrt(np.maximum(np.abs(values), 0.1))


def is_short(target: Effects, sd: float) -> bool:
    """Say whether an axis is too short for the curvature to change along it, or for its ridge to bend."""
    return bool((target.size * sd) ** 2 / 8 + target.system.sizes.max() * sd**4 < 0.1)


def volume_slope(target: Effects, point: Point, log_variances: Array) -> Array:
    """Return what integrating the effects out adds to the auxiliary parameters' gradient."""
    slope, (axes, sds) = np.zeros(len(point.aux)), principal_axes(point)
    for axis, sd in zip(axes.T, sds, strict=True):
        if is_short(target, sd):
            continue
        step = 0.2 * min(sd, 0.1)
        effects, _, aux = parts(point.measured + step * axis @ point.tangents, target.size)
        curvature = target.curvature(effects, aux, log_variances).effects
        there = target.solve(curvature[None], log_variances[None], effects[None, None]).log_det[0]
        slope -= 0.5 * axis * np.nan_to_num(there - point.log_det) / step
    return slope


class Trace:
    """The changes from a centre along one axis. Beyond its ends the place goes straight on, and the curvature stays.

    Attributes
    ----------
    axis : (n_aux,)
    sd : float
    curvatures : (knots, flat size)
        Their changes; none if the axis is short.
    """

    def __init__(
        self, target: Effects, centre: Point, log_variances: Array, tilt: Array, position: int
    ) -> None:
        axes, sds = principal_axes(centre)
        self.axis, self.sd = axes[:, position], float(sds[position])
        self._free, step = axes[:, position + 1 :], min(_STEP * self.sd, _LONGEST_STEP)
        points, reach = {0.0: centre}, _NORMAL_REACH
        for most in () if is_short(target, self.sd) else (1, _MOST_TRIALS):
            for side in (-step, step):
                self._walk(target, points, log_variances, tilt, side, most)
            falls = [centre.height - p.height - tilt @ (p.aux - centre.aux) for at, p in points.items() if at]
            if len(falls) == 2 and max(abs(fall - _STEP**2 / 2) for fall in falls) < _NEARLY_NORMAL:
                break
        if len(points) > 2 and min(points) < 0 < max(points):
            knots, reach = np.array(sorted(points)), reach if len(points) == 3 else 1.0
            self._changes = np.array(
                [
                    np.append(points[at].place - centre.place, points[at].height - centre.height)
                    for at in knots
                ]
            )
            self.curvatures = np.array([points[at].curvature - centre.curvature for at in knots if at])
        else:
            knots = np.array([-step, 0.0, step])
            heights = -0.5 * (knots / self.sd) ** 2 - knots * (tilt @ self.axis)
            self._changes = np.column_stack([np.outer(knots, self.axis @ centre.tangents), heights])
            self.curvatures = np.empty((0, len(centre.curvature)))
        self._spline, self._ends = CubicSpline(knots, np.eye(len(knots))), reach * knots[[0, -1]]
        self._is_curved = (knots != 0) & bool(len(self.curvatures))
        self._onward = self._spline(self._ends, 1) @ self._changes
        # An end that has not begun to fall is made to.
        least = 1 / np.ptp(self._ends)
        self._onward[:, -1] = max(self._onward[0, -1], least), min(self._onward[1, -1], -least)

    def _walk(
        self,
        target: Effects,
        points: dict[float, Point],
        log_variances: Array,
        tilt: Array,
        step: float,
        most: int,
    ) -> None:
        """Add points on one side. The steps lengthen where the ridge is flat, and shorten where it is lost."""
        at = max(points, key=lambda at: at * step)
        for _ in range(most):
            last = points[at]
            if last.mass < max(point.mass for point in points.values()) - _DEPTH:
                return
            onward = self.axis + _best_move(last.information, -last.information @ self.axis, self._free)
            point = climb(target, last.place + step * onward @ last.tangents, log_variances, tilt, self._free)
            if point is None or not point.converged or abs(last.mass - point.mass) > 2 * _DEPTH:
                step /= 2
                continue
            at += step
            points[at] = point
            step *= 1.5 if abs(last.mass - point.mass) < 1.0 else 1.0

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the changes in the place and, last, the height; and the weights of `curvatures`."""
        inside = np.clip(values, *self._ends)
        weights, beyond = self._spline(inside), values - inside
        changes = weights @ self._changes
        for at in np.flatnonzero(beyond):
            changes[at] += beyond[at] * self._onward[int(beyond[at] > 0)]
        return changes, weights[:, self._is_curved]
