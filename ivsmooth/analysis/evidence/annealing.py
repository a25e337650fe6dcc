"""Annealed importance sampling from a normal approximation to the posterior (Neal, 2001).

Thousands of group effects can each be slightly non-normal, or correlated with another term's. The two distributions
then have no draws in common, and plain importance weights say nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.evidence.approximation import ConditionalNormal
from ivsmooth.estimators.mcmc.integrator import PhasePoint, split_leapfrog
from ivsmooth.estimators.mcmc.state import accepts

# Up to this distance between the two distributions' typical log weights, plain weights are the cheaper.
_NEAR = 5.0
_MOST_TEMPERATURES = 400
# A trajectory turns through about this angle, in the first of these numbers of steps that is accepted this often.
_ANGLE, _STEPS, _ACCEPTANCE = 1.2, (1, 2, 3, 4, 6, 9, 14), 0.65
_FEWEST_PATHS = 48


@dataclass(frozen=True)
class AnnealingSchedule:
    """Equally spaced powers of the importance weight, with a Hamiltonian move of `steps` gradients at each."""

    temperatures: int = 1
    steps: int = 1

    @classmethod
    def tuned(
        cls, points: Sequence[tuple[ConditionalNormal, Array]], rng: np.random.Generator
    ) -> "AnnealingSchedule":
        """Choose the schedule, given posterior draws of the effects with the approximation at each."""
        gaps = [normal.log_weight(at)[0] - normal.log_weight(normal.draw(rng))[0] for normal, at in points]
        gap = min(float(np.median(gaps)), 2.0 * _MOST_TEMPERATURES)
        if not gap > _NEAR:
            return cls()
        starts = [(normal, phase_point(normal, effects)) for normal, effects in points]
        for steps in _STEPS:
            schedule = cls(math.ceil(gap / 2) + 2, steps)
            if (
                np.mean([schedule.move(normal, at, 1.0, rng) is not at for normal, at in starts])
                >= _ACCEPTANCE
            ):
                break
        return schedule

    def plan(self, draws: int) -> tuple[int, int]:
        """Return how many paths replace some plain weights, and the sweeps between their starts."""
        paths = min(draws, max(2 * draws // self.temperatures, _FEWEST_PATHS))
        return paths, draws // paths

    def forward_weight(self, normal: ConditionalNormal, rng: np.random.Generator) -> float:
        """Return the log weight of a path that starts from the approximation."""
        return self._anneal(normal, normal.draw(rng), range(1, self.temperatures), rng)

    def reverse_weight(self, normal: ConditionalNormal, effects: Array, rng: np.random.Generator) -> float:
        """Return the log weight of a path that ends at a posterior draw, by running it backwards."""
        return self._anneal(normal, effects, range(self.temperatures - 1, 0, -1), rng)

    def _anneal(
        self, normal: ConditionalNormal, effects: Array, stages: range, rng: np.random.Generator
    ) -> float:
        point = phase_point(normal, effects)
        total = point.log_weight
        for stage in stages if total > -math.inf else ():
            point = self.move(normal, point, stage / self.temperatures, rng)
            total += point.log_weight
        return total / self.temperatures

    def move(
        self, normal: ConditionalNormal, start: PhasePoint, power: float, rng: np.random.Generator
    ) -> PhasePoint:
        """Make a Hamiltonian move that leaves the approximation times a power of the weight invariant."""
        angle, velocity = _ANGLE / self.steps * rng.uniform(0.8, 1.2), normal.cholesky.draw(rng)
        end, log_ratio = split_leapfrog(
            start, velocity, partial(_at_deviation, normal), angle, self.steps, normal.times_covariance, power
        )
        return end if accepts(log_ratio, rng) else start


def phase_point(normal: ConditionalNormal, effects: Array) -> PhasePoint:
    """Return some effects as a deviation from the approximation's mean. The point keeps the effects too."""
    return PhasePoint(effects - normal.mean, *normal.log_weight(effects), effects)


def _at_deviation(normal: ConditionalNormal, deviation: Array) -> PhasePoint:
    return phase_point(normal, normal.mean + deviation)
