"""The likelihood of a system of equations with normal or t errors.

A row contributes the density of the latent values that it shows, times the conditional probability of the
intervals that hold the others (Chib, Greenberg and Jeliazkov, 2009; for t errors, Chib, 2007).
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family
from ivsmooth.families.ordered import GAP_MEAN, GAP_SD, gap_log_prior
from ivsmooth.kernels.normal import FAR
from ivsmooth.system.covariance import Covariance
from ivsmooth.system.errors import ErrorLaw, NormalErrors, StudentT, fixed_df
from ivsmooth.system.likelihood import Evaluation, Likelihood
from ivsmooth.system.observations import ABSENT, SEEN, Derivatives, Observations
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.predictor import Predictor

DF_NAME = "nu(errors)"
_START_CORRELATION = 0.65
_MAX_STARTS = 9


class AuxPrior(NamedTuple):
    """The auxiliary parameters' log prior with its gradient, and the covariance with its Jacobian."""

    value: float
    gradient: Array
    cov: Array
    jacobian: Array


class JointLikelihood(Likelihood):
    """The observed-data likelihood of latent values with jointly normal or t errors.

    The auxiliary parameters are the covariance's coordinates; the log gaps between each ordered equation's cut
    points, the first of which is zero; and last, if it is estimated, the log of the degrees of freedom less one.

    Attributes
    ----------
    absorbed : int
        The number of fixed effects that were taken out of every equation. Integrating them out under flat priors
        leaves that many rows fewer to inform the covariance.
    is_augmented : bool
        Whether samplers may draw latent values and scales for the rows, which weights can rule out.
    """

    has_gibbs = True

    def __init__(
        self,
        predictors: Sequence[Predictor],
        responses: Sequence[Family],
        observations: Observations,
        covariance: Covariance,
        law: ErrorLaw,
    ) -> None:
        self.names = [predictor.name for predictor in predictors]
        self.locations = np.array([predictor.location for predictor in predictors])
        self.units = np.array([predictor.scale for predictor in predictors])
        self.responses = responses
        self.observations = observations
        self.covariance = covariance
        self.law = law
        self.absorbed, self.is_augmented = 0, True
        self.tractable = observations.most_hidden <= 2
        self.is_normal = law == NormalErrors()
        self.is_linear_normal = self.is_normal and not observations.most_hidden
        self.has_row_variables = not self.is_linear_normal
        self.known_df = fixed_df(law)
        self.scales: Array | None = None
        self._edges = np.full(
            (len(responses), max(2, *(r.n_cuts or len(r.thresholds()) for r in responses)) + 2), FAR
        )
        self._edges[:, 0] = -FAR
        self.gaps: dict[int, slice] = {}
        self.n_aux = covariance.size
        for j, response in enumerate(responses):
            known = np.clip((response.thresholds() - self.locations[j]) / self.units[j], -FAR, FAR)
            self._edges[j, 1 : 1 + len(known)] = known
            if response.n_cuts:
                self._edges[j, 1] = 0
                self.gaps[j] = slice(self.n_aux, self.n_aux + response.n_cuts - 1)
                self.n_aux = self.gaps[j].stop
        self.estimates_df = self.known_df is None
        self.n_aux += self.estimates_df

    @cached_property
    def _log_jacobian(self) -> Array:
        return -np.log(self.units) @ (self.observations.codes == SEEN)

    def observe(self, observations: Observations) -> None:
        """Take other rows."""
        self.observations = observations
        vars(self).pop("_log_jacobian", None)

    @property
    def has_scales(self) -> bool:
        """Whether samplers draw a scale for each row."""
        return self.is_augmented and isinstance(self.law, StudentT)

    def edges(self, aux: Array) -> Array:
        """Return the working edges of each equation's intervals."""
        edges = self._edges.copy() if self.gaps else self._edges
        for j, at in self.gaps.items():
            edges[j, 2 : 2 + at.stop - at.start] = np.cumsum(np.exp(aux[at]))
        return edges

    def bounded_sides(self, j: int) -> Array:
        """See `Likelihood.bounded_sides`."""
        codes, edges = self.observations.codes[j], self.edges(np.zeros(self.n_aux))[j]
        codes = codes[codes != ABSENT]
        return (codes == SEEN) | (np.abs(edges[[codes, codes + 1]]) < FAR)

    def df(self, aux: Array) -> float:
        """Return the degrees of freedom, which are infinite for normal errors."""
        return 1 + math.exp(min(aux[-1], 14.0)) if self.known_df is None else self.known_df

    def df_log_prior(self, coordinate: float) -> tuple[float, float]:
        """Return the log prior of the degrees of freedom's coordinate, and its derivative."""
        assert isinstance(self.law, StudentT)
        shape, scaled = self.law.df_prior.shape, self.law.df_prior.rate * np.exp(coordinate)
        return shape * (coordinate + math.log(self.law.df_prior.rate)) - scaled - math.lgamma(
            shape
        ), shape - scaled

    def given_scales(self, scales: Array | None) -> "JointLikelihood":
        """Return the normal likelihood in which each row's precision is multiplied by its scale."""
        if not self.has_scales:
            return self
        normal = copy.copy(self)
        normal.known_df, normal.scales, normal.estimates_df = math.inf, scales, False
        normal.n_aux = self.n_aux - self.estimates_df
        return normal

    def aux_prior(self, aux: Array) -> AuxPrior:
        """Return the auxiliary parameters' log prior, and the covariance that is found on the way."""
        size, gradient = self.covariance.size, np.empty(self.n_aux)
        cov, jacobian, value, gradient[:size] = self.covariance.differentiate(aux)
        if self.absorbed and np.isfinite(cov).all():
            value += 0.5 * self.absorbed * np.linalg.slogdet(cov)[1]
            gradient[:size] += 0.5 * self.absorbed * jacobian @ np.linalg.pinv(cov).ravel()
        for at in self.gaps.values():
            value += gap_log_prior(aux[at])
            gradient[at] = (GAP_MEAN - aux[at]) / GAP_SD**2
        if self.estimates_df:
            more, gradient[-1] = self.df_log_prior(aux[-1])
            value += more
        return AuxPrior(value, gradient, cov, jacobian)

    def evaluate(self, index: Array, aux: Array) -> Evaluation:
        """Evaluate the likelihood and the prior, with their derivatives."""
        log_prior, d_prior, cov, jacobian = self.aux_prior(aux)
        edges, df, d_aux = self.edges(aux), self.df(aux), np.empty(self.n_aux)
        total = Derivatives(
            np.zeros(index.shape), np.zeros(cov.shape), np.zeros(edges.shape) if self.gaps else None
        )
        rows = self.observations.log_likelihood(index, cov, edges, df, self.scales, total)
        d_aux[: self.covariance.size] = jacobian @ total.d_cov.ravel()
        for j, at in self.gaps.items():
            assert total.d_edges is not None
            d_cuts = total.d_edges[j, 2 : 2 + at.stop - at.start]
            d_aux[at] = np.exp(aux[at]) * np.cumsum(d_cuts[::-1])[::-1]
        if self.estimates_df:
            # The t distribution function has no closed derivative in its degrees of freedom.
            step = 1e-3
            up, down = (
                self.observations.log_likelihood(index, cov, edges, 1 + (df - 1) * math.exp(shift)).sum()
                for shift in (step, -step)
            )
            d_aux[-1] = (up - down) / (2 * step)
        weights = self.observations.weights
        rows += self._log_jacobian if weights is None else weights * self._log_jacobian
        return Evaluation(rows, total.d_index, d_aux, log_prior, d_prior)

    def log_density(self, index: Array, aux: Array) -> float:
        """See `Likelihood.log_density`."""
        if type(self).evaluate is not JointLikelihood.evaluate:
            return super().log_density(index, aux)
        prior, weights = self.aux_prior(aux), self.observations.weights
        rows = self.observations.log_likelihood(index, prior.cov, self.edges(aux), self.df(aux), self.scales)
        return (
            prior.value
            + rows.sum()
            + (self._log_jacobian.sum() if weights is None else weights @ self._log_jacobian)
        )

    def starts(self) -> list[Array]:
        """Start from zero correlations and, where latent values are hidden, from strong ones of each sign."""
        aux = np.zeros(self.n_aux)
        for j, at in self.gaps.items():
            codes = self.observations.codes[j]
            shares = np.cumsum(np.bincount(codes[codes >= 0]))[:-1] / np.count_nonzero(codes >= 0)
            aux[at] = np.log(np.diff(special.ndtri(shares)))
        if self.estimates_df:
            aux[-1] = math.log(9)
        free = self.covariance.recursion.free
        limited = self.observations.codes.max(axis=1) >= 0
        delicate = free & (limited[:, None] | limited)
        count = int(delicate.sum())
        patterns = [np.zeros(count)]
        if count:
            alternating = (-1.0) ** np.arange(count)
            signs = [np.ones(count), alternating, *(1 - 2 * np.eye(count))]
            patterns += list({tuple(s * sign): s * sign for sign in signs for s in (1, -1)}.values())
        starts = []
        for pattern in patterns[:_MAX_STARTS]:
            correlations = np.zeros(free.shape)
            correlations[delicate] = _START_CORRELATION * pattern
            starts.append(np.concatenate([self.covariance.start(correlations), aux[self.covariance.size :]]))
        return starts

    def describe(self, coefs: tuple[Array, ...], intercepts: list[Array | None], aux: Array) -> Parameters:
        """Return the parameters on the data's scale."""
        cov = np.array([self.covariance.unpack(point)[0] for point in aux]) * np.outer(self.units, self.units)
        parent = self.covariance.recursion.parent
        cov[:, ~(parent | parent.T | np.eye(len(parent), dtype=bool))] = np.nan
        cuts = [np.empty((len(aux), 0))] * len(coefs)
        for j, at in self.gaps.items():
            intercept = intercepts[j]
            assert intercept is not None
            cuts[j] = np.cumsum(np.column_stack([-intercept, np.exp(aux[:, at])]), axis=1)
        df = np.array([self.df(point) for point in aux]) if isinstance(self.law, StudentT) else None
        return Parameters(coefs, tuple(cuts), cov, df)

    def named(self, parameters: Parameters) -> dict[str, Array]:
        """Return the error scales, the correlations and the degrees of freedom."""
        sds = np.sqrt(np.einsum("sjj->sj", parameters.cov))
        named = {
            f"sigma({name})": sds[:, j]
            for j, name in enumerate(self.names)
            if not self.responses[j].has_levels
        }
        free = self.covariance.recursion.free
        for j, k in combinations(range(len(free)), 2):
            if free[j, k] or free[k, j]:
                named[f"rho({self.names[j]},{self.names[k]})"] = parameters.cov[:, j, k] / (
                    sds[:, j] * sds[:, k]
                )
        if self.estimates_df and parameters.df is not None:
            named[DF_NAME] = parameters.df
        return named

    def row_values(self, index: Array, parameters: Parameters, rows: slice) -> Array:
        """Return the rows' log likelihoods at each point."""
        window = self.observations.window(rows)
        index = (index - self.locations[:, None]) / self.units[:, None]
        covs = np.nan_to_num(parameters.cov / np.outer(self.units, self.units))
        values, edges = np.empty((len(index), index.shape[2])), self._edges.copy()
        for s in range(len(index)):
            for j in self.gaps:
                edges[j, 1 : 1 + self.responses[j].n_cuts] = parameters.cuts[j][s]
            df = math.inf if parameters.df is None else float(parameters.df[s])
            values[s] = window.log_likelihood(index[s], covs[s], edges, df)
        return values + self._log_jacobian[rows]

    def boundary_notes(self, parameters: Parameters) -> list[str]:
        """Point out correlations near one, and degrees of freedom at either end."""
        notes = []
        for name, values in self.named(parameters).items():
            if name.startswith("rho(") and abs(values[0]) > 0.995:
                notes.append(
                    f"{name} is at its bound ({values[0]:.4f}), where standard errors do not hold. Check the "
                    "instruments, or use fit(method='mcmc'), whose prior keeps it inside."
                )
            elif name == DF_NAME and not 1.01 < values[0] < 500:
                advice = (
                    "the errors look normal: use errors='normal'"
                    if values[0] > 2
                    else "look for wild outliers"
                )
                notes.append(
                    f"{name} ran to its bound ({values[0]:.4g}), where its standard error does not hold; {advice}."
                )
        return notes


class SimulatedLikelihood(JointLikelihood):
    """A likelihood that hides more than two values in a row, by simulation. It is too slow to sample or maximise."""

    def row_terms(self, index: Array, aux: Array) -> Array:
        """See `Likelihood.row_terms`."""
        return self.observations.log_likelihood(
            index, self.covariance.unpack(aux)[0], self.edges(aux), self.df(aux)
        )

    def evaluate(self, index: Array, aux: Array) -> Evaluation:
        """Evaluate the likelihood, with derivatives by differences and without its constants or a prior."""
        step = 1e-3
        d_index = [
            self.row_terms(index + h, aux) - self.row_terms(index - h, aux)
            for h in step * np.eye(len(index))[:, :, None]
        ]
        d_aux = [
            (self.row_terms(index, aux + h) - self.row_terms(index, aux - h)).sum()
            for h in step * np.eye(len(aux))
        ]
        return Evaluation(
            self.row_terms(index, aux),
            np.array(d_index) / (2 * step),
            np.array(d_aux) / (2 * step),
            0.0,
            0 * aux,
        )
