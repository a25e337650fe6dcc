"""Split Hamiltonian dynamics, for a density that is a zero-mean normal one times a weight (Shahbaba and others, 2014).

The normal part's flow is a rotation of position and velocity, and is followed exactly. Only the weight needs
gradients, which kick the velocity. Rotations conserve the normal part's energy, and a kick changes it by an amount that
needs the covariance alone, so the precision is never used (Beskos and others, 2011).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ivsmooth._arrays import Array


class PhasePoint(NamedTuple):
    """A position with the log weight and its gradient there, and whatever else the caller wants to keep of it."""

    position: Array
    log_weight: float
    gradient: Array
    kept: Any = None


def split_leapfrog(
    start: PhasePoint,
    velocity: Array,
    evaluate: Callable[[Array], PhasePoint],
    angle: float,
    steps: int,
    covariance: Callable[[Array], Array] | None = None,
    power: float = 1.0,
) -> tuple[PhasePoint, float]:
    """Integrate a trajectory, and return its end with the log ratio by which Metropolis's rule accepts that.

    Parameters
    ----------
    start : PhasePoint
    velocity : array
        A draw from the normal distribution.
    evaluate : callable
        Evaluates the weight at a position. A log weight of minus infinity or NaN rejects the trajectory.
    angle : float
        The length of a step, as the angle of its rotation.
    steps : int
    covariance : callable, optional
        Multiplies a vector by the normal distribution's covariance, unless that is the identity.
    power : float
        The power to which the weight is raised, for tempering.
    """
    cos, sin, point, energy = math.cos(angle), math.sin(angle), start, 0.0
    for step in range(steps + 1):
        force = (power * angle if 0 < step < steps else power * angle / 2) * point.gradient
        kick = force if covariance is None else covariance(force)
        energy += force.dot(velocity) + force.dot(kick) / 2
        if step < steps:
            position, velocity = point.position, velocity + kick
            point, velocity = evaluate(cos * position + sin * velocity), cos * velocity - sin * position
            if not point.log_weight > -math.inf:
                return start, -math.inf
    return point, float(power * (point.log_weight - start.log_weight) - energy)


def equal_steps(length: float, longest: float, most: int) -> tuple[float, int]:
    """Return the angle and the number of steps that cover a length, or as much of it as the `most` steps can."""
    steps = min(math.ceil(length / longest), most)
    return min(length / steps, longest), steps
