"""Weights that join a normal approximation to the posterior through laws between the two (Neal, 2001).

Thousands of group effects can each be slightly non-normal, or tied to another term's. The two laws then have
no draws in common, and plain weights say nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.evidence.approximation import ConditionalNormal
from ivsmooth.estimators.mcmc.state import accepts

# Up to this distance between the two laws' typical log weights, plain weights are the cheaper.
_NEAR = 5.0
_MOST_RUNGS = 400
_TURN, _LEAPS, _ACCEPTANCE = 1.2, (1, 2, 3, 4, 6, 9, 14), 0.65
_FEWEST_PATHS = 48


@dataclass(frozen=True)
class Ladder:
    """A path of `rungs` equal steps in the power of the weight, with a move of `leaps` gradients at each."""

    rungs: int = 1
    leaps: int = 1

    @classmethod
    def tuned(cls, points: Sequence[tuple[ConditionalNormal, Array]], rng: np.random.Generator) -> "Ladder":
        """Choose the path, given posterior draws of the effects with the approximation at each."""
        gaps = [normal.log_weight(at)[0] - normal.log_weight(normal.draw(rng))[0] for normal, at in points]
        gap = min(float(np.median(gaps)), 2.0 * _MOST_RUNGS)
        if not gap > _NEAR:
            return cls()
        for leaps in _LEAPS:
            ladder = cls(math.ceil(gap / 2) + 2, leaps)
            moved = [
                ladder.move(normal, at, normal.log_weight(at), 1.0, rng)[0] is not at for normal, at in points
            ]
            if np.mean(moved) >= _ACCEPTANCE:
                break
        return ladder

    def plan(self, draws: int) -> tuple[int, int]:
        """Return how many paths stand in for some plain weights, and the sweeps between their starts."""
        paths = min(draws, max(2 * draws // self.rungs, _FEWEST_PATHS))
        return paths, draws // paths

    def up(self, normal: ConditionalNormal, rng: np.random.Generator) -> float:
        """Return the log weight of a path that starts from the approximation."""
        return self._walk(normal, normal.draw(rng), range(1, self.rungs), rng)

    def down(self, normal: ConditionalNormal, effects: Array, rng: np.random.Generator) -> float:
        """Return the log weight of a path that ends at a posterior draw, by walking it backwards."""
        return self._walk(normal, effects, range(self.rungs - 1, 0, -1), rng)

    def _walk(
        self, normal: ConditionalNormal, effects: Array, rungs: range, rng: np.random.Generator
    ) -> float:
        weight = normal.log_weight(effects)
        total = weight[0]
        for rung in rungs if total > -math.inf else ():
            effects, weight = self.move(normal, effects, weight, rung / self.rungs, rng)
            total += weight[0]
        return total / self.rungs

    def move(
        self,
        normal: ConditionalNormal,
        effects: Array,
        weight: tuple[float, Array],
        power: float,
        rng: np.random.Generator,
    ) -> tuple[Array, tuple[float, Array]]:
        """Make a Hamiltonian move that keeps the approximation times a power of the weight.

        Turns keep the approximation's energy, so only the kicks' is counted, and no precision is needed.
        """
        angle = _TURN / self.leaps * rng.uniform(0.8, 1.2)
        cos, sin, half = math.cos(angle), math.sin(angle), 0.5 * angle * power
        position, velocity = effects - normal.mean, normal.covariance.noise(rng)
        (value, gradient), energy = weight, 0.0
        for leap in range(self.leaps + 1):
            if leap:
                position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
                value, gradient = normal.log_weight(normal.mean + position)
                if not value > -math.inf:
                    return effects, weight
            force = (2 * half if 0 < leap < self.leaps else half) * gradient
            kick = normal.covariance.times(force)
            energy += float(force @ (velocity + 0.5 * kick))
            velocity = velocity + kick
        if accepts(power * (value - weight[0]) - energy, rng):
            return normal.mean + position, (value, gradient)
        return effects, weight
