"""The binomial likelihood under a link whose shape may be estimated (Koenker and Yoon, 2007).

A row has ``successes ~ Binomial(trials, F(index; shape))``. When the shape is estimated, the working
coefficients and the default priors are on the logit's scale. Priors that the user gives hold on the link's
own, so in working coordinates they depend on the shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.kernels.smoothing import INVERSE_GAMMA
from ivsmooth.links.link import Link, LogitMatch
from ivsmooth.links.priors import ShapePrior
from ivsmooth.system.likelihood import Evaluation, Likelihood, PriorShift
from ivsmooth.system.parameters import Parameters, Points
from ivsmooth.system.predictor import Predictor, Variance

_STARTS = {1: ([4.0], [1.0], [0.4]), 2: ([0.0, 0.0], [-0.7, 0.0])}
# The predictor holds each given coefficient prior this much wider, as a stand-in that `prior_shift` replaces.
WIDENING = 100.0


@dataclass(frozen=True)
class BinomialCounts:
    """Each row's successes and failures; for a 0/1 response, one of the two is 1. Both include `weights`."""

    successes: Array
    failures: Array
    weights: Array | None = None

    @cached_property
    def trials(self) -> Array:
        """Their sum."""
        return self.successes + self.failures

    @cached_property
    def _is_success(self) -> Array | None:
        return self.successes == 1 if self.weights is None and (self.trials == 1).all() else None

    @cached_property
    def _log_ways(self) -> Array:
        weights = 1.0 if self.weights is None else self.weights
        ways = special.gammaln(np.array([self.trials, self.successes, self.failures]) / weights + 1)
        return weights * (ways[0] - ways[1] - ways[2])

    def log_likelihood(self, log_terms: Array, rows: slice = slice(None)) -> Array:
        """Return the rows' log likelihoods, binomial coefficients included, given `LinkFamily.log_terms`."""
        if self._is_success is not None:
            return np.where(self._is_success[rows], log_terms[0], log_terms[1])
        # An impossible outcome that did not happen costs nothing.
        successes, failures = self.successes[rows], self.failures[rows]
        value = successes * np.where(successes > 0, log_terms[0], 0) + failures * np.where(
            failures > 0, log_terms[1], 0
        )
        return value + self._log_ways[rows]

    def slope(self, log_terms: Array, values: Array) -> Array:
        """Return the derivatives of the log likelihoods `values` in the index."""
        if self._is_success is not None:
            return (self.successes - self.failures) * np.exp(log_terms[2] - values)
        up = np.exp(np.where(self.successes > 0, log_terms[2] - log_terms[0], 0))
        return self.successes * up - self.failures * np.exp(
            np.where(self.failures > 0, log_terms[2] - log_terms[1], 0)
        )

    def information(self, log_terms: Array, rows: Array | slice = slice(None)) -> Array:
        """Return each row's expected information for its index."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.trials[rows] * np.nan_to_num(
                np.exp(2 * log_terms[2] - log_terms[0] - log_terms[1]), posinf=0.0
            )


@dataclass(frozen=True)
class CoefficientPriors:
    """The m coefficients with a given normal prior.

    On the logit's scale they are ``matrix @ working + offset``, and `constant` is their share of the
    link's location.
    """

    matrix: Array
    offset: Array
    constant: Array
    mean: Array
    sd: Array


@dataclass(frozen=True)
class LinkLikelihood(Likelihood):
    """The auxiliary parameters stand for the estimated shapes, through their priors' own maps.

    Attributes
    ----------
    counts : BinomialCounts
    link : Link
    names : tuple of str
        The estimated shapes' public names.
    priors : tuple of ShapePrior
    location, scale : float
        Turn the working index into the predictor's.
    anchors : LogitMatch or None
        If given, the predictor's index is on the logit's scale, and these turn it into the link's.
    limits : (k, 2) or None
        Shapes outside them count as impossible, which keeps an optimiser inside.
    given : CoefficientPriors or None
        Set only if the shape is estimated.
    """

    counts: BinomialCounts
    link: Link
    names: tuple[str, ...]
    priors: tuple[ShapePrior, ...]
    location: float
    scale: float
    anchors: LogitMatch | None = None
    limits: Array | None = None
    given: CoefficientPriors | None = None
    has_link = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_aux", len(self.priors))

    def held(self, link: Link) -> "LinkLikelihood":
        """Return the likelihood of the same working index under a link that has no shape to estimate."""
        location, scale = (
            (0.0, 1.0) if self.anchors is None else self.anchors.line(link.family, link.fixed)[0]
        )
        return LinkLikelihood(self.counts, link, (), (), location + scale * self.location, scale * self.scale)

    def shapes(self, aux: Array) -> tuple[Array, Array]:
        """Return the shapes at (k,) or (S, k) auxiliary parameters, and their derivatives in them."""
        pairs = np.array([prior.shape_at(free) for prior, free in zip(self.priors, aux.T, strict=True)])
        return pairs[:, 0].T, pairs[:, 1].T

    def auxiliary(self, shapes: Array) -> Array:
        """Invert `shapes`."""
        return np.array(
            [prior.free_value(shape) for prior, shape in zip(self.priors, shapes.T, strict=True)]
        ).T

    def line(self, aux: Array) -> Array:
        """Return the (location, scale) from the predictor's index to the link's, then their derivatives."""
        assert self.anchors is not None
        shapes, slopes = self.shapes(aux)
        line = self.anchors.line(self.link.family, shapes)
        line[1:] *= slopes.T[..., None]
        return line

    def log_terms(self, index: Array, aux: Array) -> tuple[Array, float, Array]:
        """Return `LinkFamily.log_terms` at an (n,) working index, and how that and `aux` move the link's index.

        A change of shape counts as the move of the index that would change the probability as much.
        """
        index = self.location + self.scale * index
        if not self.priors:
            return self.link.family.log_terms(index, self.link.fixed), self.scale, np.empty((0, len(index)))
        assert self.anchors is not None
        shapes, slopes = self.shapes(aux)
        line = self.anchors.line(self.link.family, shapes)
        log_terms = self.link.family.log_terms(line[0, 0] + line[0, 1] * index, shapes)
        moves = (line[1:, :1] + line[1:, 1:] * index - log_terms[3:]) * slopes[:, None]
        if self.limits is not None and ((shapes < self.limits[:, 0]) | (shapes > self.limits[:, 1])).any():
            log_terms[:2] = -math.inf
        return log_terms, self.scale * line[0, 1], moves

    def evaluate(self, index: Array, aux: Array) -> Evaluation:
        """See `Likelihood.evaluate`."""
        with np.errstate(all="ignore"):
            log_terms, scale, moves = self.log_terms(index[0], aux)
            values = self.counts.log_likelihood(log_terms)
            slope = self.counts.slope(log_terms, values)
            terms = [prior.log_density(free) for prior, free in zip(self.priors, aux.tolist(), strict=True)]
            d_prior = np.array([term[1] for term in terms])
            return Evaluation(values, scale * slope[None], moves @ slope, sum(t[0] for t in terms), d_prior)

    def starts(self) -> list[Array]:
        """Return a link near the logit, then heavier tails, as far as the priors allow them."""
        if not self.priors:
            return [np.empty(0)]
        with np.errstate(all="ignore"):
            points = self.auxiliary(np.array(_STARTS[self.n_aux]))
        return list(np.where(np.isfinite(points), points, 0.0))

    def describe(self, coefs: tuple[Array, ...], intercepts: list[Array | None], aux: Array) -> Parameters:
        """Add the shapes. `complete` then puts the coefficients on the link's scale."""
        shapes = dict(zip(self.names, self.shapes(aux)[0].T, strict=True)) if self.priors else {}
        return Parameters(coefs, (np.empty((len(aux), 0)),), np.ones((len(aux), 1, 1)), scalars=shapes)

    def complete(self, parameters: Parameters, points: Points, predictors: Sequence[Predictor]) -> Parameters:
        """Move the coefficients and the smoothing variances from the logit's scale to the link's own."""
        if not self.n_aux:
            return parameters
        (predictor,), (coefs,) = predictors, parameters.coefs
        location, scale = self.line(points.aux)[0].T
        coefs *= scale[:, None]
        if predictor.constant is not None:
            predictor.shift(coefs, location)
        scaled = {
            v.name: parameters.scalars[v.name] * scale**2 for v in predictor.variances if _grows_with_scale(v)
        }
        return replace(parameters, scalars=parameters.scalars | scaled)

    def prior_shift(self, variances: Sequence[Variance], log_variances: Array) -> PriorShift | None:
        """Move the priors that the user gave to the link's own scale."""
        inverse_gammas = [
            (variance.prior[1], variance.prior[2] * math.exp(-value))
            for variance, value in zip(variances, log_variances, strict=True)
            if _grows_with_scale(variance) and variance.prior[0] == INVERSE_GAMMA
        ]
        return (
            partial(self._shift_to_link_scale, inverse_gammas)
            if self.n_aux and (inverse_gammas or self.given)
            else None
        )

    def _shift_to_link_scale(
        self, inverse_gammas: list[tuple[float, float]], x: Array
    ) -> tuple[float, Array, Array]:
        """See `PriorShift`. `inverse_gammas` holds each variance's shape, and its scale over its working value."""
        size, given = len(x) - self.n_aux, self.given
        line = self.line(x[size:])
        scale = line[0, 1]
        d_log_scale = np.concatenate([np.zeros(size), line[1:, 1] / scale])
        value, slope, roots = 0.0, 0.0, []
        for shape, rate in inverse_gammas:  # An inverse gamma prior on scale**2 times the working variance.
            value += rate * (1 - scale**-2) - 2 * shape * np.log(scale)
            slope += 2 * (rate * scale**-2 - shape)
            roots.append(2 * math.sqrt(shape) * d_log_scale)
        gradient = slope * d_log_scale
        if given is not None:
            plain = given.matrix @ x[:size] + given.offset
            values = line[:, :1] * given.constant + line[:, 1:] * plain
            score = (values[0] - given.mean) / given.sd
            stand_in = (plain - given.mean) / (WIDENING * given.sd)
            jacobian = np.hstack([scale * given.matrix, values[1:].T]) / given.sd[:, None]
            value += 0.5 * (stand_in @ stand_in - score @ score) + len(score) * np.log(WIDENING * scale)
            gradient += len(score) * d_log_scale - score @ jacobian
            gradient[:size] += (stand_in / (WIDENING * given.sd)) @ given.matrix
            roots += list(jacobian)
        return value, gradient, np.array(roots)

    def named(self, parameters: Parameters) -> dict[str, Array]:
        """Return the estimated shapes."""
        return {name: parameters.scalars[name] for name in self.names}

    def row_values(self, index: Array, parameters: Parameters, rows: slice) -> Array:
        """See `Likelihood.row_values`."""
        shapes = self.link.shapes(self.names, parameters.scalars, len(parameters))
        values = self.counts.log_likelihood(self.link.family.log_terms(index[:, 0], shapes), rows)
        return values if self.counts.weights is None else values / self.counts.weights[rows]


def _grows_with_scale(variance: Variance) -> bool:
    """Say whether a variance grows with the link's scale, as all but first steps do."""
    return variance.name.startswith("tau2(")
