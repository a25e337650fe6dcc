"""Where each response falls in the law that a fit gives it, knowing some of the other responses.

A row's place is an interval of probabilities, of no width if its latent value is seen. Any function of the normal
score, averaged over that interval, has a known mean if the model is true, whatever the family or the errors' law.
These are generalised residuals (Gourieroux, Monfort, Renault and Trognon, 1987).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ivsmooth._arrays import Array, chunks
from ivsmooth.analysis.checks.moments import NotCheckable, chosen_rows
from ivsmooth.analysis.effects.potential_outcomes import ErrorComponent
from ivsmooth.analysis.predict.counts import count_ranks
from ivsmooth.analysis.predict.latent import Latent, Truncation, pdf
from ivsmooth.analysis.predict.matrix import ModelMatrix, central_point
from ivsmooth.analysis.predict.row_errors import RowErrors
from ivsmooth.estimators.fit import Fit
from ivsmooth.spec.spec import Spec, remembered
from ivsmooth.system.intervals import MODERATE, bivariate_t_cdf, moderate_normal_cdf
from ivsmooth.system.mixture import typical_indices

_MIXTURE_DRAWS, _LEAST_WEIGHT = 12, 1e-3
_SCALE_STEP, _MOST_SCALES, _SCALE_TAIL = 0.8, 30, 1e-5
_NARROW, _FURTHEST_SCORE, _FAR = 1e-7, 5.0, 30.0


class NormalPieces(NamedTuple):
    """The errors' law as K normals, with (K,) weights, (K, J) means and (K, J, J) covariances."""

    weights: Array
    means: Array
    covs: Array


class _NormalTruncation(Truncation):
    """A truncation of normal errors whose pieces each have one correlation, which allows a far faster rule."""

    def _joint_tail(self, a: Array, b: Array) -> Array:
        a, b, rho = np.broadcast_arrays(np.clip(-a, -_FAR, _FAR), np.clip(-b, -_FAR, _FAR), self.rho)
        if np.abs(rho).max() > MODERATE or np.ptp(np.abs(rho), axis=1).any():
            return bivariate_t_cdf(a, b, rho, np.inf)
        return np.array([moderate_normal_cdf(*piece) for piece in zip(a, b, rho, strict=True)])


@remembered
def normal_pieces(fit: Fit) -> NormalPieces:
    """Return the fitted law: a t law by quadrature over its scale, and a mixture pooled over a few draws."""
    points, centre = fit.parameters, fit.uncertainty.centre
    if points.mixture is not None:
        some = fit.points(_MIXTURE_DRAWS)
        mixture = some.mixture
        assert mixture is not None
        means = mixture.means.copy()
        for j, equation in enumerate(fit.spec.equations):
            if len(equation.rows) < fit.spec.nobs or equation.response.limited:
                # The data fix the sum of the intercept and the seen errors' mean far better than either.
                predictor, coefs = fit.spec.system.predictors[j], some.coefs[j]
                weights = np.ones(predictor.rows.stop - predictor.rows.start)
                index = typical_indices(predictor, np.vstack([coefs, centre(points.coefs[j])]), weights, 8)
                means[:, :, j] += (index[:-1] - index[-1]).mean(axis=1, keepdims=True)
        used = mixture.weights > _LEAST_WEIGHT
        weights = mixture.weights[used]
        return NormalPieces(weights / weights.sum(), means[used], np.nan_to_num(mixture.covs[used]))
    cov, weights, precisions = np.nan_to_num(centre(points.cov)), np.ones(1), np.ones(1)
    if points.df is not None:
        half = 0.5 / float(centre(1 / points.df))
        low, high = np.log(special.gammaincinv(half, [_SCALE_TAIL, 1 - _SCALE_TAIL]) / half)
        logs = np.linspace(low, high, int(np.clip((high - low) / _SCALE_STEP + 2, 7, _MOST_SCALES)))
        precisions = np.exp(logs)
        weights = special.softmax(half * (logs - precisions))
    return NormalPieces(weights, np.zeros((len(weights), len(cov))), cov / precisions[:, None, None])


def correlation(fit: Fit, j: int, k: int) -> float:
    """Return the fitted correlation of two equations' errors."""
    cov = fit.uncertainty.centre(fit.parameters.cov)
    return float(cov[j, k] / np.sqrt(cov[j, j] * cov[k, k]))


@dataclass(frozen=True)
class Observed:
    """An equation on some of its rows: the response, the fitted index, and the bounds on the latent value."""

    y: Array
    index: Array
    lower: Array
    upper: Array
    positions: Array

    @property
    def is_seen(self) -> Array:
        """Whether each row's latent value is known."""
        return np.asarray(self.lower == self.upper)


def evaluated(fit: Fit, j: int, positions: Array) -> tuple[Array, Array]:
    """Return equation `j`'s linear columns and fitted index on some of its rows."""
    rows, linear, index = _on_chosen_rows(fit, j)
    at = np.searchsorted(rows, positions).clip(max=len(rows) - 1)
    return (linear[at], index[at]) if np.array_equal(rows[at], positions) else _evaluate(fit, j, positions)


@remembered
def _on_chosen_rows(fit: Fit, j: int) -> tuple[Array, Array, Array]:
    rows, own = np.unique(chosen_rows(fit)), fit.spec.equations[j].rows
    rows = rows if len(own) == fit.spec.nobs else rows[np.isin(rows, own)]
    return rows, *_evaluate(fit, j, rows)


def _evaluate(fit: Fit, j: int, positions: Array) -> tuple[Array, Array]:
    equation = fit.spec.equations[j]
    matrix = ModelMatrix(*equation.design(fit.spec.data[sorted(equation.variables)].iloc[positions]))
    return matrix.linear, matrix.index(fit.uncertainty.centre(fit.parameters.coefs[j])[None])[0]


def observed(fit: Fit, j: int, positions: Array) -> Observed:
    """Evaluate equation `j` at the estimate, on rows that it counts on."""
    equation = fit.spec.equations[j]
    y = equation.y[
        positions if len(equation.rows) == fit.spec.nobs else np.searchsorted(equation.rows, positions)
    ]
    index = evaluated(fit, j, positions)[1]
    if not equation.response.limited:
        return Observed(y, index, y, y, positions)
    codes, edges = equation.response.intervals(y), equation.response.edges(_cuts(fit, j))[0]
    lower, upper = (np.where(codes < 0, y, edges[codes + end]) for end in (0, 1))
    return Observed(y, index, lower, upper, positions)


def unshrunk(own: Observed, spec: Spec, j: int) -> Observed:
    """Give back to seen residuals the variance that their own group's fixed effect took from them."""
    equation = spec.equations[j]
    if not equation.fixed_effects or equation.response.limited:
        return own
    groups = max(equation.fixed_effects, key=lambda term: len(term.levels)).fitted
    counts = None if spec.rows.counts is None else spec.rows.counts[equation.rows]
    sizes = np.bincount(groups, counts)[groups[np.searchsorted(equation.rows, own.positions)]]
    return replace(own, index=own.y - (own.y - own.index) * np.sqrt(sizes / np.maximum(sizes - 1, 1)))


def _cuts(fit: Fit, j: int) -> Array:
    return np.asarray(fit.uncertainty.centre(fit.parameters.cuts[j]))[None]


@dataclass(frozen=True)
class Residuals:
    """The probabilities that the latent value lies `below` a row's own interval, and `upto` its end."""

    below: Array
    upto: Array

    @cached_property
    def _is_narrow(self) -> Array:
        return np.asarray(self.upto - self.below < _NARROW)

    @cached_property
    def _middle(self) -> Array:
        return np.clip(special.ndtri((self.below + self.upto) / 2), -_FURTHEST_SCORE, _FURTHEST_SCORE)

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The (2, rows) normal scores of the ends, and the density there over the interval's probability."""
        scores = np.clip(special.ndtri(np.array([self.below, self.upto])), -9, 9)
        return scores, pdf(scores, None) / np.maximum(self.upto - self.below, _NARROW)

    def hermite(self, order: int) -> Array:
        """Return the mean of a Hermite polynomial of the score: ``e``, ``e**2 - 1`` or ``e**3 - 3 * e``."""
        at_point = hermite_e.hermeval(self._middle, np.eye(order + 1)[order])
        if self._is_narrow.all():
            return np.asarray(at_point)
        scores, densities = self.ends
        terms = hermite_e.hermeval(scores, np.eye(order)[order - 1]) * densities
        return np.where(self._is_narrow, at_point, terms[0] - terms[1])

    def waves(self, count: int) -> Array:
        """Return the (rows, count) means of cosines of the probability, which no outlier can dominate."""
        turns = np.arange(1, count + 1)
        middle, width = (self.below + self.upto)[:, None] / 2, (self.upto - self.below)[:, None]
        at_middle = np.cos(np.pi * turns * middle)
        return np.asarray(at_middle * np.sinc(turns * width / 2) if width.any() else at_middle)


def residuals(fit: Fit, j: int, own: Observed, others: dict[int, Observed]) -> Residuals:
    """Place equation `j`'s responses in their law, given other equations' on the same rows."""
    below, upto = np.zeros((2, len(own.y)))
    for rows, weights, latent in _conditional_laws(fit, j, own, others):
        if fit.spec.equations[j].response.is_count:
            (below[rows],), (upto[rows],) = count_ranks(latent, own.y[rows])
            continue

        def share(edge: Array, weights: Array = weights, latent: Latent = latent) -> Array:
            if np.isinf(edge).all():
                return np.asarray(edge > 0, dtype=float)
            beyond = np.nan_to_num(latent.above(np.nan_to_num(edge, posinf=0.0, neginf=0.0)))
            return np.where(np.isinf(edge), edge > 0, 1 - (weights * beyond).sum(axis=0))

        below[rows] = share(own.lower[rows])
        upto[rows] = below[rows] if own.is_seen[rows].all() else share(own.upper[rows])
    return Residuals(np.clip(below, 0, 1), np.clip(np.maximum(upto, below), 0, 1))


def unexplained(fit: Fit, j: int, given: Sequence[int]) -> Array:
    """Return, on an equation's rows, its response less the mean given the responses of some others."""
    equation = fit.spec.equations[j]
    left = np.empty(len(equation.rows))
    for part in chunks(len(equation.rows), 30 * (len(normal_pieces(fit).weights) if given else 1)):
        own = observed(fit, j, equation.rows[part])
        mean = own.index.copy()
        if given or equation.response.limited:
            others = {k: observed(fit, k, equation.rows[part]) for k in given}
            for rows, weights, latent in _conditional_laws(fit, j, own, others):
                mean[rows] = (weights * np.nan_to_num(equation.response.mean(latent))).sum(axis=0)
        left[part] = equation.response.as_number(own.y) - mean
    return left


def influence(fit: Fit, j: int, errors: Array) -> Array:
    """Return the score of an equation's index under its error's own law. Heavy tails make it bounded."""
    weights, means, covs = normal_pieces(fit)
    gaps, variances = errors - means[:, j, None], covs[:, j, j, None]
    shares = special.softmax(
        np.log(weights[:, None] / np.sqrt(variances)) - 0.5 * gaps**2 / variances, axis=0
    )
    return np.asarray((shares * gaps / variances).sum(axis=0))


def _conditional_laws(
    fit: Fit, j: int, own: Observed, others: dict[int, Observed]
) -> Iterator[tuple[Array, Array, Latent]]:
    """Yield rows that hide the same responses, with the (K, rows) weights and the laws of their normal pieces."""
    if any(fit.spec.equations[k].response.is_count for k in others):
        raise NotCheckable("It would need the outcome's law given a count.")
    patterns = np.zeros(len(own.y), dtype=np.int64)
    for bit, other in enumerate(others.values()):
        patterns += (~other.is_seen).astype(np.int64) << bit
    for pattern in np.flatnonzero(np.bincount(patterns)):
        rows = np.flatnonzero(patterns == pattern)
        hidden = [k for bit, k in enumerate(others) if pattern >> bit & 1]
        if len(hidden) > 1:
            raise NotCheckable("It would need the outcome's law given two hidden latent values.")
        seen = {k: (other.lower - other.index)[rows] for k, other in others.items() if k not in hidden}
        if fit.spec.error_equations:
            log_weights, means, covs = _given_seen_by_row(fit, [j, *hidden], seen, own.positions[rows])
        else:
            log_weights, means, covs = _given_seen(normal_pieces(fit), [j, *hidden], seen, len(rows))
            covs = covs[..., None]
        spreads, truncation = np.sqrt(np.einsum("kaar->kar", covs)), None
        for k in hidden:
            centre = others[k].index[rows] + means[:, 1]
            lower, upper = (
                (end[rows] - centre) / spreads[:, 1] for end in (others[k].lower, others[k].upper)
            )
            truncation = _NormalTruncation(lower, upper, covs[:, 0, 1] / spreads.prod(axis=1), None)
            log_weights = log_weights + np.log(np.maximum(truncation.mass, 1e-300))
        cuts = np.repeat(_cuts(fit, j), len(covs), axis=0)
        latent = Latent(own.index[rows] + means[:, 0], spreads[:, 0], None, cuts, {}, truncation)
        yield rows, special.softmax(log_weights, axis=0) if len(covs) > 1 else np.ones((1, 1)), latent


def _given_seen(
    pieces: NormalPieces, wanted: list[int], seen: dict[int, Array], n_rows: int
) -> tuple[Array, Array, Array]:
    """Return the pieces' (K, rows) log weights, (K, wanted, rows) means and covariances, given some errors."""
    weights, means, covs = pieces
    log_weights, given = np.log(weights)[:, None] + np.zeros(n_rows), list(seen)
    mean, cov = means[:, wanted, None] + np.zeros(n_rows), covs[:, wanted][:, :, wanted]
    if not seen:
        return log_weights, mean, cov
    among, between = covs[:, given][:, :, given], covs[:, wanted][:, :, given]
    gaps, inverse = np.array(list(seen.values())) - means[:, given, None], np.linalg.inv(among)
    solved = inverse @ gaps
    log_weights -= 0.5 * (np.linalg.slogdet(among)[1][:, None] + (gaps * solved).sum(axis=1))
    return log_weights, mean + between @ solved, cov - between @ inverse @ between.swapaxes(1, 2)


def _given_seen_by_row(
    fit: Fit, wanted: list[int], seen: dict[int, Array], positions: Array
) -> tuple[Array, Array, Array]:
    """Return the same where scales or correlations have equations. The covariances gain a last axis of rows."""
    pieces, point, frame = normal_pieces(fit), central_point(fit), fit.spec.data.iloc[positions]
    widths = pieces.covs[:, 0, 0] / point.cov[0, 0, 0]
    cov = widths[:, None, None, None] * RowErrors.on(fit.spec, point, frame, [*wanted, *seen]).cov
    zeros = np.zeros((len(widths), len(positions)))
    law, log_weights = ErrorComponent((zeros,) * cov.shape[1], cov, None, 1 + zeros, zeros), zeros
    for k, errors in seen.items():
        log_weights = log_weights - law.standardise(k, errors) ** 2 / 2 - np.log(law.spread(k))
        law = law.given(k, errors)
    means = np.stack([law.means[k] for k in wanted], axis=1)
    return log_weights + np.log(pieces.weights)[:, None], means, law.cov[:, wanted][:, :, wanted]
