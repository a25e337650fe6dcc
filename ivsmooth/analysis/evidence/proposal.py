"""A proposal density that is fitted to draws of a few parameters, and follows their skewness and their modes."""

import math
from bisect import bisect

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array

# Each margin is a piecewise linear map from these normal scores to the draws' quantiles.
_SCORES = np.array([-2.0, -1.2, -0.45, 0.45, 1.2, 2.0])
_WIDENING = 1.05
_MOST_REGIONS, _FEWEST_MEMBERS, _EM_STEPS = 4, 30, 25


class _PiecewiseLinear:
    """Maps each of (d,) numbers through its own column of knots."""

    def __init__(self, knots: Array, values: Array) -> None:
        slopes = np.diff(values, axis=0) / np.diff(knots, axis=0)
        self._inner, self._columns = knots[1:-1], np.arange(knots.shape[1])
        self._pieces = np.stack([knots[:-1], values[:-1], slopes])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the values and the slopes."""
        knots, values, slopes = self._pieces[:, (x > self._inner).sum(axis=0), self._columns]
        return values + slopes * (x - knots), slopes


class GaussianCopula:
    """Normal dependence between margins that are read off (S, d) draws."""

    def __init__(self, draws: Array) -> None:
        count, size = draws.shape
        self.centre = np.median(draws, axis=0)
        levels = np.repeat(_SCORES[:, None], size, axis=1)
        # The normal share keeps the knots apart where a chain stood still.
        normal = self.centre + levels * np.maximum(draws.std(axis=0), 1e-8)
        knots = 0.8 * np.quantile(draws, special.ndtr(_SCORES), axis=0) + 0.2 * normal
        self._to_scores, self._from_scores = _PiecewiseLinear(knots, levels), _PiecewiseLinear(levels, knots)
        scores = special.ndtri((draws.argsort(axis=0).argsort(axis=0) + 0.5) / count)
        cov = (scores.T @ scores + (size + 2) * np.eye(size)) / (count + size + 2)
        self._root = _WIDENING * np.linalg.cholesky(cov)
        self._whiten = np.linalg.inv(self._root)
        self._constant = -np.log(self._root.diagonal()).sum() - 0.5 * size * math.log(2 * math.pi)

    def log_density(self, x: Array) -> float:
        """Return the log density at one point."""
        scores, slopes = self._to_scores(x)
        white = self._whiten @ scores
        return float(self._constant - 0.5 * white @ white + np.log(slopes).sum())

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one point."""
        return self._from_scores(self._root @ rng.standard_normal(len(self._root)))[0]


class CopulaMixture:
    """A mixture of copulas, one for each label of the (S, d) draws.

    Attributes
    ----------
    centre : (d,)
        The median of the component with the largest share.
    """

    def __init__(self, draws: Array, labels: Array) -> None:
        self._shares = np.bincount(labels) / len(labels)
        self._parts = [GaussianCopula(draws[labels == k]) for k in range(len(self._shares))]
        self._cuts = np.cumsum(self._shares)[:-1].tolist()
        self.centre = self._parts[int(self._shares.argmax())].centre

    def _joint(self, x: Array) -> Array:
        return np.log(self._shares) + [part.log_density(x) for part in self._parts]

    def log_density(self, x: Array) -> float:
        """Return the log density at one point."""
        if len(self._parts) == 1:
            return self._parts[0].log_density(x)
        return float(np.logaddexp.reduce(self._joint(x)))

    def region(self, x: Array) -> int:
        """Return the label that explains a point best."""
        return int(self._joint(x).argmax()) if len(self._parts) > 1 else 0

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one point."""
        return self._parts[bisect(self._cuts, rng.random())].draw(rng)


def find_regions(draws: Array) -> Array:
    """Label (S, d) draws by the modes, or the parts of a curved ridge, that they lie in.

    A normal mixture gains a component, by splitting one, for as long as Schwarz's criterion improves.
    """
    count, size = draws.shape
    labels = np.zeros(count, dtype=int)
    if not size:
        return labels
    scores = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-8)
    penalty = 0.5 * (size + 1) * (size + 2) / 2 * math.log(count)
    best = _fit_mixture(scores, labels)[0]
    for new in range(1, _MOST_REGIONS):
        splits = (
            np.where((labels == old) & (column > column[labels == old].mean()), new, labels)
            for old in range(new)
            for column in scores.T[:8]
        )
        value, found = max((_fit_mixture(scores, split) for split in splits), key=lambda fit: fit[0])
        if not value > best + penalty or found.max() < new:
            break
        best, labels = value, found
    return labels


def _fit_mixture(scores: Array, labels: Array) -> tuple[float, Array]:
    """Run EM from some labels; return the log likelihood, less a constant, and the new labels."""
    members, size = np.eye(labels.max() + 1)[labels].T, scores.shape[1]
    fewest, value = _FEWEST_MEMBERS + 4 * size, -math.inf
    for _ in range(_EM_STEPS):
        if len(members) > 1 and members.sum(axis=1).min() < fewest:
            return -math.inf, labels
        for shares in members:
            total = shares.sum()
            centred = scores - shares @ scores / total
            root = np.linalg.cholesky((centred.T * shares) @ centred / total + 1e-6 * np.eye(size))
            white = linalg.solve_triangular(root, centred.T, lower=True, check_finite=False)
            shares[:] = math.log(total) - np.log(root.diagonal()).sum() - 0.5 * np.square(white).sum(axis=0)
        totals = np.logaddexp.reduce(members, axis=0)
        members, gain, value = np.exp(members - totals), totals.sum() - value, float(totals.sum())
        if gain < 0.3:
            break
    found = members.argmax(axis=0)
    is_thin = len(members) > 1 and np.bincount(found, minlength=len(members)).min() < fewest
    return (-math.inf, labels) if is_thin else (value, found)
