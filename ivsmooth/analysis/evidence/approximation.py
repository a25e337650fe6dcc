"""The joint density of data and parameters, and a normal approximation to it in the effects.

The effects are all that has a normal prior. The approximation is that prior times a normal stand-in for the
likelihood, so it follows the smoothing variances down their funnels, and the prior's density, which near ties
make unsafe to compute, is never needed. Each large term keeps its own diagonal of the curvature. Its ties to
the dense coefficients are kept whole, and those to other large terms along their strongest few directions.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise, permutations

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.analysis.evidence.runs import Draw
from ivsmooth.estimators.mcmc.state import backward, cholesky, forward, log_diagonal
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.large_terms import row_curvature
from ivsmooth.system.system import System

_POINTS, _SHARED_DIRECTIONS, _POWER_STEPS = 12, 16, 3
_MOST_POINTS, _REMEMBERED = 200, 6


class JointDensity:
    """Everything in the joint density but the effects' normal prior, which proposals share and so cancel.

    Attributes
    ----------
    dense : slice
        The dense coefficients' place among the effects.
    spans : one slice for each large term
    equation_of : one int for each large term
    """

    def __init__(self, system: System) -> None:
        self.system = system
        ends = accumulate((system.n_coefs, *(term.field.size for term in system.large)), initial=0)
        self.dense, *self.spans = (slice(*pair) for pair in pairwise(ends))
        self.equation_of = [j for j, predictor in enumerate(system.predictors) for _ in predictor.large]
        self._recent: dict[bytes, tuple[float, Array]] = {}
        self._constants: dict[bytes, float] = {}

    def _density(self, draw: Draw) -> tuple[Density, Array]:
        fields = [draw.effects[span] for span in self.spans]
        density = Density(self.system, draw.log_variances, fields)
        return density, np.concatenate((self.system.prior_mean + draw.effects[self.dense], draw.aux))

    def value_and_gradient(self, draw: Draw) -> tuple[float, Array]:
        """Return the log density, with every constant, and its gradient in the effects."""
        # A move and each ordinate that reads its result ask for the same point.
        key = b"".join(part.tobytes() for part in draw)
        if key not in self._recent:
            if len(self._recent) == _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._evaluate(draw)
        return self._recent[key]

    def _evaluate(self, draw: Draw) -> tuple[float, Array]:
        system, coefs = self.system, draw.effects[self.dense]
        density, x = self._density(draw)
        value, gradient = density.value_and_gradient(x)
        if value == -math.inf:
            return value, np.zeros(len(draw.effects))
        precision = density.precision[self.dense]
        if (key := draw.log_variances.tobytes()) not in self._constants:
            priors = sum(v.log_prior(at) for v, at in zip(system.variances, draw.log_variances, strict=True))
            self._constants = {key: priors - 0.5 * np.log(precision / (2 * math.pi)).sum()}
        value += float(0.5 * precision @ np.square(coefs) + self._constants[key])
        scores = density.last.d_index
        levels = (
            term.totals(scores[j, system.predictors[j].rows])
            for term, j in zip(system.large, self.equation_of, strict=True)
        )
        return value, np.concatenate((gradient[self.dense] + precision * coefs, *levels))

    def dense_information(self, draw: Draw) -> Array:
        """Return minus the Hessian in the dense coefficients."""
        density, x = self._density(draw)
        return np.nan_to_num(density.information(x, central=True)[self.dense, self.dense], posinf=0, neginf=0)

    def row_information(self, draw: Draw) -> Array:
        """Return minus each row's Hessian in its indexes, with shape (J, J, n)."""
        density, x = self._density(draw)
        return row_curvature(self.system.likelihood, density.index(x), draw.aux)

    def field_variances(self, at: int, log_variances: Array) -> Array:
        """Return one large term's variances, given all the log variances."""
        own = log_variances[self.system.variances_of[self.equation_of[at]]]
        return self.system.large[at].field_variances(own)

    def gram(self, weights: Array) -> Array:
        """Return the cross-product of all dense columns under (J, J, n) row weights."""
        system = self.system
        gram = np.zeros((system.n_coefs, system.n_coefs))
        for j, (own, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
            for k, other in enumerate(system.predictors[: j + 1]):
                if rows := overlap(own.rows, other.rows):
                    gram[at, system.coefs_of[k]] = own.design.cross(other.design, weights[j, k, rows], rows)
        return np.tril(gram) + np.tril(gram, -1).T


class Curvature:
    """A positive semidefinite matrix: `dense` and the `diagonals`, plus `ties` between the summaries.

    The summaries of some effects are their dense part, then each large term's times its `loadings`.

    Attributes
    ----------
    dense : (p, p)
    diagonals : one (levels,) for each large term
    loadings : one (levels, r) for each large term
    ties : square, or None if there is no large term
    """

    def __init__(self, target: JointDensity, draws: Sequence[Draw], rng: np.random.Generator) -> None:
        self.target = target
        points = draws[:: -(-len(draws) // _POINTS)]
        centre = np.median([draw.log_variances for draw in draws], axis=0)
        precision = target.system.prior_precision(centre)
        information = reduce(np.add, map(target.dense_information, points)) / len(points)
        self.diagonals: list[Array] = []
        self.loadings: list[Array] = []
        self.ties: Array | None = None
        if not target.spans:
            self.dense = make_positive_definite(information, precision)
            return
        observed = reduce(np.add, map(target.row_information, points)) / len(points)
        weights = _semidefinite(observed)
        joint = self._tie_terms(information + target.gram(weights - observed), weights, centre, rng)
        units = np.sqrt(np.abs(joint.diagonal()) + np.pad(precision, (0, len(joint) - len(precision))))
        values, vectors = np.linalg.eigh(joint / np.outer(units, units))
        self._root = units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        joint = self._root @ self._root.T
        self.dense = joint[target.dense, target.dense]
        self.ties = joint - linalg.block_diag(self.dense, np.eye(len(joint) - len(self.dense)))

    def _tie_terms(self, dense: Array, weights: Array, centre: Array, rng: np.random.Generator) -> Array:
        """Choose the summaries, and return the whole curvature along them."""
        target, terms = self.target, range(len(self.target.spans))
        self.diagonals = [_between(target, weights, k, k).diagonal() for k in terms]
        crossed = {(j, k): _between(target, weights, j, k) for j, k in permutations(terms, 2)}

        def spread(k: int, columns: Array) -> Array:
            variances = target.field_variances(k, centre + 1)
            return target.system.large[k].field.solve(self.diagonals[k], columns, variances)[0]

        directions, with_dense = [], []
        for k, diagonal in enumerate(self.diagonals):
            root = np.sqrt(diagonal)[:, None]
            inverse = np.divide(1, root, out=np.zeros(root.shape), where=root > 1e-8)
            products = _with_dense(target, weights, k)
            shared = rng.standard_normal((len(root), _SHARED_DIRECTIONS if crossed else 0))
            for _ in range(_POWER_STEPS if crossed else 0):
                pulls = sum(crossed[k, j] @ spread(j, crossed[j, k] @ shared) for j in terms if j != k)
                shared = np.linalg.qr(spread(k, np.asarray(pulls)))[0]
            columns = np.hstack((inverse * products, root * shared))
            basis = linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6), rcond=1e-6)
            self.loadings.append(root * basis)
            directions.append(inverse * basis)
            with_dense.append(directions[k].T @ products)
        ends = accumulate((len(dense), *map(len, with_dense)), initial=0)
        first, *self._places = (slice(*pair) for pair in pairwise(ends))
        joint = linalg.block_diag(dense, np.eye(self._places[-1].stop - len(dense)))
        for at, block in zip(self._places, with_dense, strict=True):
            joint[at, first], joint[first, at] = block, block.T
        for (j, k), block in crossed.items():
            joint[self._places[j], self._places[k]] = directions[j].T @ (block @ directions[k])
        return joint

    def summarise(self, effects: Array) -> Array:
        """Return the summaries."""
        parts = (effects[span] @ part for span, part in zip(self.target.spans, self.loadings, strict=True))
        return np.concatenate((effects[self.target.dense], *parts))

    def expand(self, summaries: Array, loadings: Sequence[Array] | None = None) -> Array:
        """Multiply by the transpose of `summarise`, or of the same map with other loadings."""
        parts = (
            part @ summaries[at] for at, part in zip(self._places, loadings or self.loadings, strict=True)
        )
        return np.concatenate((summaries[self.target.dense], *parts))

    def times(self, effects: Array) -> Array:
        """Return the product with a vector."""
        own = (diagonal * effects[at] for at, diagonal in zip(self.target.spans, self.diagonals, strict=True))
        product = np.concatenate((self.dense @ effects[self.target.dense], *own))
        return product if self.ties is None else product + self.expand(self.ties @ self.summarise(effects))

    def noise(self, rng: np.random.Generator) -> Array:
        """Return a normal vector whose covariance is this matrix. There must be large terms."""
        summaries, own = self._root @ rng.standard_normal(len(self._root)), []
        for at, diagonal, loadings in zip(self._places, self.diagonals, self.loadings, strict=True):
            root, white = np.sqrt(diagonal), rng.standard_normal(len(diagonal))
            summaries[at] -= np.divide(white, root, out=np.zeros(len(root)), where=root > 0) @ loadings
            own.append(root * white)
        return self.expand(summaries) + np.concatenate((np.zeros(len(self.dense)), *own))


def _semidefinite(weights: Array) -> Array:
    """Drop the negative part of each row's (J, J) curvature, which outliers have under heavy tails."""
    values, vectors = np.linalg.eigh((weights + weights.transpose(1, 0, 2)).T / 2)
    return np.einsum("nja,na,nka->jkn", vectors, np.maximum(values, 0), vectors)


def _between(target: JointDensity, weights: Array, first: int, second: int) -> sparse.csr_array:
    """Return the curvature between two large terms' levels."""
    system, j, k = target.system, target.equation_of[first], target.equation_of[second]
    one, other = system.large[first], system.large[second]
    shape = (one.field.size, other.field.size)
    rows = overlap(system.predictors[j].rows, system.predictors[k].rows)
    if rows is None:
        return sparse.csr_array(shape)
    here, there = system.predictors[j].design.local(rows), system.predictors[k].design.local(rows)
    values = weights[j, k, rows] * one.multiplier[here] * other.multiplier[there]
    return sparse.csr_array((values, (one.level[here], other.level[there])), shape)


def _with_dense(target: JointDensity, weights: Array, at: int) -> Array:
    """Return the (levels, p) curvature between a large term and the dense coefficients."""
    system, j, term = target.system, target.equation_of[at], target.system.large[at]
    level, multiplier = np.zeros(system.n_rows, dtype=np.int64), np.zeros(system.n_rows)
    level[system.predictors[j].rows], multiplier[system.predictors[j].rows] = term.level, term.multiplier
    parts = [
        p.design.totals(level[p.rows], term.field.size, (weights[j, k] * multiplier)[None, p.rows])[:, 0]
        for k, p in enumerate(system.predictors)
    ]
    return np.hstack(parts)


class Quadratic:
    """``linear(aux) @ effects - effects @ curvature @ effects / 2``, fitted to some draws' gradients."""

    def __init__(self, target: JointDensity, draws: Sequence[Draw], rng: np.random.Generator) -> None:
        self.target, self.curvature = target, Curvature(target, draws, rng)
        draws = draws[:: -(-len(draws) // _MOST_POINTS)]
        terms = np.array([target.value_and_gradient(d)[1] + self.curvature.times(d.effects) for d in draws])
        aux = np.array([draw.aux for draw in draws])
        self._aux, self._level = aux.mean(axis=0), terms.mean(axis=0)
        self._slopes = np.zeros((aux.shape[1], terms.shape[1]))
        if (aux != aux[0]).any():
            self._slopes = np.linalg.lstsq(aux - self._aux, terms - self._level, rcond=1e-8)[0]

    def linear(self, aux: Array) -> Array:
        """Return the linear term."""
        return self._level + (aux - self._aux) @ self._slopes

    def covariance(self, log_variances: Array) -> "EffectsCovariance":
        """Return the approximation's covariance."""
        kind = EffectsCovariance if self.curvature.ties is None else TiedCovariance
        return kind(self.curvature, log_variances)


class EffectsCovariance:
    """The inverse of the prior's precision plus a curvature, where all the effects are dense.

    Attributes
    ----------
    log_det : float
        The log determinant of that sum over the prior's precision.
    """

    def __init__(self, curvature: Curvature, log_variances: Array) -> None:
        self.log_variances = log_variances
        self._precision = curvature.target.system.prior_precision(log_variances)
        self._factor = cholesky(curvature.dense + np.diag(self._precision))
        self.log_det = 2 * log_diagonal(self._factor) - float(np.log(self._precision).sum())

    def times(self, vector: Array) -> Array:
        """Return the product with a vector."""
        return backward(self._factor, forward(self._factor, vector))

    def noise(self, rng: np.random.Generator) -> Array:
        """Return a normal vector with this covariance."""
        return backward(self._factor, rng.standard_normal(len(self._factor)))


class TiedCovariance(EffectsCovariance):
    """The same with large terms: each is solved by itself, and Woodbury's identity adds their ties."""

    def __init__(self, curvature: Curvature, log_variances: Array) -> None:
        super().__init__(curvature, log_variances)
        self._curvature, target = curvature, curvature.target
        self._terms = [
            (term.field, diagonal, target.field_variances(at, log_variances))
            for at, (term, diagonal) in enumerate(zip(target.system.large, curvature.diagonals, strict=True))
        ]
        self._solved, blocks = [], [linalg.cho_solve((self._factor, True), np.eye(len(self._factor)))]
        for (field, diagonal, variances), loadings in zip(self._terms, curvature.loadings, strict=True):
            solved, log_det = field.solve(diagonal, loadings, variances)
            self._solved.append(solved)
            blocks.append(loadings.T @ solved)
            self.log_det += log_det
        inner = curvature.ties @ linalg.block_diag(*blocks)
        self._inner = linalg.lu_factor(inner + np.eye(len(inner)), check_finite=False)
        self.log_det += float(np.log(np.abs(self._inner[0].diagonal())).sum())

    def times(self, vector: Array) -> Array:
        """Return the product with a vector."""
        curvature, dense = self._curvature, self._curvature.target.dense
        parts = (
            field.solve(diagonal, vector[span, None], variances)[0][:, 0]
            for (field, diagonal, variances), span in zip(self._terms, curvature.target.spans, strict=True)
        )
        apart = np.concatenate((super().times(vector[dense]), *parts))
        pulls = linalg.lu_solve(self._inner, curvature.ties @ curvature.summarise(apart), check_finite=False)
        pulls[dense] = super().times(pulls[dense])
        return apart - curvature.expand(pulls, self._solved)

    def noise(self, rng: np.random.Generator) -> Array:
        """Draw from the prior, and correct the draw by data simulated from the curvature."""
        parts = [rng.standard_normal(len(self._precision)) / np.sqrt(self._precision)]
        for field, _, variances in self._terms:
            nothing, white = np.zeros((field.size, 1)), rng.standard_normal(field.size)
            parts.append(field.solve(nothing[:, 0], nothing, variances, white)[0][:, 0])
        prior = np.concatenate(parts)
        return prior + self.times(self._curvature.noise(rng) - self._curvature.times(prior))


class ConditionalNormal:
    """The approximation at one value of the auxiliary parameters and the smoothing variances."""

    def __init__(self, quadratic: Quadratic, covariance: EffectsCovariance, aux: Array) -> None:
        self._quadratic, self.covariance, self._aux = quadratic, covariance, aux
        self._linear = quadratic.linear(aux)
        self.mean = covariance.times(self._linear)
        self._log_mass = 0.5 * float(self._linear @ self.mean - covariance.log_det)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return effects."""
        return self.mean + self.covariance.noise(rng)

    def log_weight(self, effects: Array) -> tuple[float, Array]:
        """Return the log of the joint density of data and parameters over this law's, and its gradient."""
        draw = Draw(effects, self._aux, self.covariance.log_variances)
        value, gradient = self._quadratic.target.value_and_gradient(draw)
        pull = self._quadratic.curvature.times(effects)
        stand_in = float((self._linear - 0.5 * pull) @ effects)
        return value + self._log_mass - stand_in, gradient - self._linear + pull
