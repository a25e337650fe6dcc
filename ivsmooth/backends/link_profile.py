"""The likelihood of a binary model, maximised over the coefficients at given shapes."""

import math
from dataclasses import replace

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.newton import Mode, find_mode
from ivsmooth.links.choice import LOGIT, Link
from ivsmooth.links.families import Shapes
from ivsmooth.links.priors import DEFAULTS
from ivsmooth.system.link_likelihood import LinkLikelihood
from ivsmooth.system.link_system import LinkSystem

# The shapes over which the likelihood is maximised. At the upper limit of nu the link is the probit.
LIMITS = {"nu": (0.1, 1e6), "alpha": (-5.0, 5.0), "delta": (-5.0, 5.0)}
_TOLERANCE, _ITERATIONS = 1e-9, 50
# Enough for the many fits along a profile.
_ROUGH = 1e-5
# Below this nu the coefficients often have several maxima, so a second start is worth its cost.
_RUGGED_NU = 1.0


def limited(likelihood: LinkLikelihood) -> LinkLikelihood:
    """Return the likelihood over log nu, or alpha and delta, within their limits, whatever their priors."""
    names = likelihood.link.estimated
    limits = np.array([LIMITS[name] for name in names]) if names else None
    return replace(likelihood, priors=tuple(DEFAULTS[name] for name in names), limits=limits)


def fit_held(
    system: LinkSystem, likelihood: LinkLikelihood, start: Array, tolerance: float = _TOLERANCE
) -> Mode:
    """Maximise a likelihood that has no shape to estimate.

    Under a bounded support the start may make the data impossible. It is then drawn towards a constant index.
    """
    density, constant = system.density(likelihood=likelihood), system.predictors[0].constant
    flat = np.zeros(len(start))
    if constant is not None:
        median = likelihood.link.family.quantiles(np.array(0.5), likelihood.link.fixed)[0]
        flat = constant * (median - likelihood.location) / likelihood.scale
    for _ in range(60):
        if density.value_and_gradient(start)[0] > -math.inf:
            break
        start = flat + 0.7 * (start - flat)
    return find_mode(density, start, tolerance, _ITERATIONS)


class ShapeProfile:
    """Remembers every shape that it has fitted, and starts each new fit from the nearest of them.

    Heavy tails give the coefficients several maxima, so it also starts from the logit's coefficients.

    Parameters
    ----------
    system : LinkSystem
    """

    def __init__(self, system: LinkSystem) -> None:
        self.system, self.likelihood = system, limited(system.likelihood)
        self.limits = np.array([LIMITS[name] for name in self.likelihood.link.estimated])
        self.logit = fit_held(system, self.likelihood.held(LOGIT), system.start)
        self._points: list[Array] = []
        self._coefs: list[Array] = []

    def remember(self, x: Array) -> None:
        """Keep coefficients and auxiliary parameters as a start."""
        self._coefs.append(x[: self.system.n_coefs])
        self._points.append(x[self.system.n_coefs :])

    def fit(self, shapes: Shapes, thorough: bool = True) -> Mode:
        """Return the best coefficients at some shapes."""
        point = self.likelihood.auxiliary(np.asarray(shapes, dtype=float))
        held = self.likelihood.held(Link(self.likelihood.link.family, tuple(map(float, shapes))))
        starts = [self.logit.x] if thorough or not self._points else []
        if self._points:
            starts.append(self._coefs[int(np.square(np.array(self._points) - point).sum(axis=1).argmin())])
        tolerance = _TOLERANCE if thorough else _ROUGH
        best = max(
            (fit_held(self.system, held, start, tolerance) for start in starts), key=lambda mode: mode.value
        )
        self.remember(np.concatenate([best.x, point]))
        return best

    def over_the_other(self, at: int, value: float, guess: float) -> tuple[float, float]:
        """With one of two shapes at `value`, return the highest likelihood and the other shape there."""
        from scipy import optimize

        def loss(other: float) -> float:
            return -self.fit([value, other] if at == 0 else [other, value], thorough=False).value

        low, high = self.limits[1 - at]
        for _ in range(20):  # The window follows the maximum until that is inside it.
            ends = max(guess - 0.4, low), min(guess + 0.4, high)
            found = optimize.minimize_scalar(loss, bounds=ends, method="bounded", options={"xatol": 3e-3})
            guess = found.x
            if min(abs(guess - end) for end in ends) > 0.02 or min(guess - low, high - guess) < 0.02:
                break
        return -found.fun, guess

    def interval(self, at: int, best: Array, peak: float, z: float, se: float) -> tuple[float, float]:
        """Return where one shape's profile, walked outwards from the `best` shapes, falls by z**2 / 2.

        `peak` is the log likelihood there, and `se` the rough standard error of log nu, alpha or delta. An
        end that is not reached within the limits is that of the shape's whole range.
        """
        prior = self.likelihood.priors[at]
        ends = (self._crossing(at, best, peak, z, se, limit) for limit in prior._free(self.limits[at]))
        lower, upper = (float(prior._shape(end)[0]) for end in ends)
        return lower, upper

    def _crossing(self, at: int, best: Array, peak: float, z: float, se: float, limit: float) -> float:
        from scipy import optimize

        other = float(best[1 - at]) if len(best) == 2 else math.nan
        inside = float(self.likelihood.auxiliary(best)[at])
        known = {inside: peak}

        def excess(free: float) -> float:
            """Compare the likelihood ratio's root, which is nearly linear in the shape, with z."""
            nonlocal other
            if free not in known and len(best) == 1:
                known[free] = self.fit([math.exp(free)], thorough=free < math.log(_RUGGED_NU)).value
            elif free not in known:
                known[free], other = self.over_the_other(at, free, other)
            return math.sqrt(2 * max(peak - known[free], 0.0)) - z

        direction, step = math.copysign(1, limit), min(1.2 * z * se, 0.5)
        while direction * (limit - inside) > 1e-9:
            trial = inside + direction * min(step, abs(limit - inside))
            if excess(trial) > 0:
                return optimize.brentq(excess, inside, trial, xtol=step * (2e-4 if len(best) == 1 else 2e-3))
            # Towards small nu the steps stay short, so that each fit starts near its maximum.
            inside, step = trial, max(0.25, 0.3 * trial) if len(best) == 1 and direction < 0 else 1.5 * step
        return direction * math.inf
