"""The likelihood of a system with equations for its errors' scales or correlations, or with a count.

Those equations are predictors like any other, after the responses' own. No latent value is ever drawn: samplers and
optimisers move on the observed-data likelihood.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family
from ivsmooth.kernels.normal import FAR
from ivsmooth.system.error_chain import Chain, Place, root_row, root_row_slopes
from ivsmooth.system.errors import ErrorLaw, StudentT, fixed_df
from ivsmooth.system.joint import DF_NAME, GAP_MEAN, GAP_SD, gap_log_prior
from ivsmooth.system.likelihood import Evaluation, Likelihood
from ivsmooth.system.observations import SEEN, Observations, Run
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.row_law import RowLaw, Shown

LOG_SCALE_SD = 2.0
"""The prior standard deviation of a log scale about its rough value."""
# A count's own innovation keeps this variance, so that the conditional laws stay defined when it has none.
_LEAST_VARIANCE = 1e-9
_START_ANGLE, _MOST_STARTS = 0.8, 9
_EDGE_RHO, _EDGE_ANGLE, _EDGE_SD = 0.995, 4.0, 3e-3


@dataclass(frozen=True)
class ErrorLayout:
    """Which of a chain's coordinates have equations, and which are zero. The others are constants.

    Attributes
    ----------
    chain : Chain
    varying : tuple of Place
        In the order of their predictors.
    zeros : frozenset of Place
    sds : (J,)
        Each error's rough scale on the working scale.
    """

    chain: Chain
    varying: tuple[Place, ...]
    zeros: frozenset[Place]
    sds: Array


class RowwiseLikelihood(Likelihood):
    """The observed-data likelihood when a row has at most two latent values hidden, of which one may be a count's.

    The auxiliary parameters are the constant coordinates, the log gaps between cut points, and the log of any
    estimated degrees of freedom less one. A count without such equations has other coordinates: its loadings on the
    earlier errors, and the log of that on its own. Without overdispersion only the last then runs to a bound.

    `observations` holds a count's own values, and the other responses' on the working scale.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        responses: Sequence[Family],
        observations: Observations,
        layout: ErrorLayout,
        law: ErrorLaw,
    ) -> None:
        self.predictors, self.responses, self.observations = predictors, responses, observations
        self.layout, self.law, self._known_df = layout, law, fixed_df(law)
        size, chain = len(responses), layout.chain
        self._locations = np.array([predictor.location for predictor in predictors])
        self._units = np.array([predictor.scale for predictor in predictors])
        self._predictor_at = {place: size + at for at, place in enumerate(layout.varying)}
        self._loaded = {
            j
            for j, response in enumerate(responses)
            if response.is_count and not any(place[0] == j for place in layout.varying)
        }
        constants = (
            (j, k)
            for j in range(size)
            for _, k in chain.places(j)
            if (j, k) not in {*layout.varying, *layout.zeros} and not (j == k and responses[j].has_levels)
        )
        self._aux_at = {place: at for at, place in enumerate(constants)}
        self._log_jacobian = -np.log(self._units[:size]) @ (observations.codes == SEEN)
        self._edges = np.full((size, max(r.n_cuts or len(r.thresholds()) for r in responses) + 2), FAR)
        self._edges[:, 0] = -FAR
        self._gaps: dict[int, slice] = {}
        self.n_aux = len(self._aux_at)
        for j, response in enumerate(responses):
            known = np.clip((response.thresholds() - self._locations[j]) / self._units[j], -FAR, FAR)
            self._edges[j, 1 : 1 + len(known)] = known
            if response.n_cuts:
                self._edges[j, 1] = 0
                self._gaps[j] = slice(self.n_aux, self.n_aux + response.n_cuts - 1)
                self.n_aux = self._gaps[j].stop
        self.n_aux += self._known_df is None

    def bounded_sides(self, j: int) -> Array:
        """See `Likelihood.bounded_sides`."""
        y = self.observations.values[j, self.predictors[j].rows]
        if self.responses[j].has_gibbs:
            codes, edges = (
                self.observations.codes[j, self.predictors[j].rows],
                self._edges_at(np.zeros(self.n_aux))[j],
            )
            return (codes == SEEN) | (np.abs(edges[[codes, codes + 1]]) < FAR)
        return self.responses[j].bounded_sides(y)

    def _df(self, aux: Array) -> float:
        return 1 + math.exp(min(aux[-1], 14.0)) if self._known_df is None else self._known_df

    def _constants(self, aux: Array) -> Array:
        """Return the (..., J, J) working coordinates that (..., n_aux) parameters hold, and zero at the others."""
        constants = np.zeros((*aux.shape[:-1], len(self.responses), len(self.responses)))
        for (j, k), at in self._aux_at.items():
            constants[..., j, k] = aux[..., at] + (math.log(self.layout.sds[j]) if j == k else 0.0)
        return constants

    def _coordinate(self, place: Place, index: Array) -> Array:
        """Return a working coordinate, given its predictor's working index."""
        at, (j, k) = self._predictor_at[place], place
        return self._locations[at] + self._units[at] * index - (math.log(self._units[j]) if j == k else 0.0)

    def _row_law(
        self,
        observations: Observations,
        run: Run,
        index: Array,
        entries: Mapping[Place, Any],
        edges: Array,
        df: float,
    ) -> tuple[RowLaw, list[int], Array]:
        """Return a run's law, with its equations in that law's order and the root of their covariance."""
        counts = [j for j in run.hidden.tolist() if self.responses[j].is_count]
        bounded = [j for j in run.hidden.tolist() if j not in counts]
        own, rows = [*run.seen.tolist(), *counts, *bounded], run.rows
        root = np.zeros((len(own), len(own), max(map(np.size, entries.values()))))
        for (j, k), entry in entries.items():
            root[own.index(j), own.index(k)] = entry
        ends = np.empty((2, len(bounded), rows.stop - rows.start))
        for at, j in enumerate(bounded):
            codes = observations.codes[j, rows]
            ends[0, at], ends[1, at] = edges[j, codes] - index[j, rows], edges[j, 1:][codes] - index[j, rows]
        count = next(
            ((observations.values[j, rows], self._locations[j] + index[j, rows]) for j in counts), None
        )
        shown = Shown(observations.values[run.seen, rows] - index[run.seen, rows], count, ends)
        return RowLaw(shown, np.einsum("akn,bkn->abn", root, root), df), own, root

    def _coordinates(self, run: Run, index: Array, constants: Array) -> dict[int, list[Any]]:
        """Return the coordinates of each error on a run's rows."""
        return {
            j: [
                self._coordinate(place, index[self._predictor_at[place], run.rows])
                if place in self._predictor_at
                else constants[place]
                for place in self.layout.chain.places(j)
            ]
            for j in [*run.seen.tolist(), *run.hidden.tolist()]
        }

    def _entries(self, coordinates: Mapping[int, list[Any]], loaded: set[int]) -> dict[Place, Any]:
        """Return the root's entries. The coordinates of the `loaded` errors are their loadings."""
        entries: dict[Place, Any] = {}
        for j, own in coordinates.items():
            row = (
                [*own[:-1], np.sqrt(np.exp(2 * own[-1]) + _LEAST_VARIANCE)] if j in loaded else root_row(own)
            )
            entries |= dict(zip(self.layout.chain.places(j), row, strict=True))
        return entries

    def _values(
        self,
        observations: Observations,
        index: Array,
        constants: Array,
        edges: Array,
        df: float,
        loaded: set[int],
    ) -> Array:
        values = np.empty(index.shape[1])
        for run in observations.runs:
            entries = self._entries(self._coordinates(run, index, constants), loaded)
            values[run.rows] = self._row_law(observations, run, index, entries, edges, df)[0].values
        return values if observations.weights is None else values * observations.weights

    def _edges_at(self, aux: Array) -> Array:
        edges = self._edges.copy() if self._gaps else self._edges
        for j, at in self._gaps.items():
            edges[j, 2 : 2 + at.stop - at.start] = np.cumsum(np.exp(aux[at]))
        return edges

    def row_terms(self, index: Array, aux: Array) -> Array:
        """See `Likelihood.row_terms`."""
        return self._values(
            self.observations, index, self._constants(aux), self._edges_at(aux), self._df(aux), self._loaded
        )

    def evaluate(self, index: Array, aux: Array) -> Evaluation:
        """Evaluate the likelihood and the prior, with their derivatives."""
        observations, constants, edges = self.observations, self._constants(aux), self._edges_at(aux)
        rows, d_index, d_aux = np.empty(index.shape[1]), np.zeros(index.shape), np.zeros(self.n_aux)
        for run in observations.runs:
            coordinates = self._coordinates(run, index, constants)
            entries = self._entries(coordinates, self._loaded)
            law, own, root = self._row_law(observations, run, index, entries, edges, self._df(aux))
            rows[run.rows], slopes = law.values, law.slopes()
            for part in slopes if observations.weights is not None else ():
                part *= observations.weights[run.rows]  # type: ignore[index]
            d_index[own, run.rows] = slopes.d_index
            d_cov = slopes.d_cov if root.shape[2] > 1 else slopes.d_cov.sum(axis=2, keepdims=True)
            d_root = 2 * np.einsum("abn,bkn->akn", d_cov, root)
            for j, values in coordinates.items():
                places = self.layout.chain.places(j)
                d_row = [d_root[own.index(j), own.index(k)] for _, k in places]
                if j in self._loaded:
                    d_values = [*d_row[:-1], d_row[-1] * np.exp(2 * values[-1]) / entries[j, j]]
                else:
                    d_values = root_row_slopes(values, [entries[place] for place in places], d_row)
                for place, slope in zip(places, d_values, strict=True):
                    if (at := self._predictor_at.get(place)) is not None:
                        d_index[at, run.rows] = self._units[at] * slope
                    elif place in self._aux_at:
                        d_aux[self._aux_at[place]] += slope.sum()
            for j, d_lower, d_upper in zip(own[::-1], *slopes.d_ends[:, ::-1], strict=False):
                if (gaps := self._gaps.get(j)) is not None:
                    codes, size = observations.codes[j, run.rows], edges.shape[1]
                    d_edges = np.bincount(codes, d_lower, size) + np.bincount(codes + 1, d_upper, size)
                    d_aux[gaps] += (
                        np.exp(aux[gaps]) * np.cumsum(d_edges[1 + gaps.stop - gaps.start : 1 : -1])[::-1]
                    )
        if self._known_df is None:
            # The t distribution function has no closed derivative in its degrees of freedom.
            step = 1e-3 * np.eye(self.n_aux)[-1]
            d_aux[-1] = (self.row_terms(index, aux + step) - self.row_terms(index, aux - step)).sum() / 2e-3
        rows += self._log_jacobian
        return Evaluation(
            rows if observations.weights is None else rows * observations.weights,
            d_index,
            d_aux,
            *self._log_prior(aux),
        )

    def log_density(self, index: Array, aux: Array) -> float:
        """See `Likelihood.log_density`."""
        weights = self.observations.weights
        constant = self._log_jacobian.sum() if weights is None else weights @ self._log_jacobian
        return self.row_terms(index, aux).sum() + constant + self._log_prior(aux)[0]

    def _log_prior(self, aux: Array) -> tuple[float, Array]:
        """Every correlation is uniform. So a count's loadings are standard normal, and its own is Rayleigh."""
        value, gradient = 0.0, np.empty(self.n_aux)
        for (j, k), at in self._aux_at.items():
            x = aux[at]
            if j in self._loaded and j == k:
                variance = np.exp(2 * x) * self.layout.sds[j] ** 2
                own, gradient[at] = np.log(variance) - variance / 2, 2 - variance
            elif j in self._loaded or j == k:
                sd = LOG_SCALE_SD if j == k else 1.0
                own, gradient[at] = -0.5 * (x / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi)), -x / sd**2
            else:
                own, gradient[at] = math.log(2) - 2 * np.logaddexp(x, -x), -2 * np.tanh(x)
            value += own
        for gaps in self._gaps.values():
            value += gap_log_prior(aux[gaps])
            gradient[gaps] = (GAP_MEAN - aux[gaps]) / GAP_SD**2
        if isinstance(self.law, StudentT) and self._known_df is None:
            shape, log_scaled = self.law.df_prior.shape, aux[-1] + math.log(self.law.df_prior.rate)
            value += shape * log_scaled - np.exp(log_scaled) - math.lgamma(shape)
            gradient[-1] = shape - np.exp(log_scaled)
        return float(value), gradient

    def _is_delicate(self, place: Place) -> bool:
        """Say whether a place is a correlation with a hidden error, in which a likelihood can have several maxima."""
        return place[0] != place[1] and any(self.responses[j].limited for j in place)

    def starts(self) -> list[Array]:
        """Start from zero correlations and, one at a time, from strong ones of each sign."""
        aux = np.zeros(self.n_aux)
        for j, at in self._gaps.items():
            codes = self.observations.codes[j]
            shares = np.cumsum(np.bincount(codes[codes >= 0]))[:-1] / np.count_nonzero(codes >= 0)
            aux[at] = np.log(np.diff(special.ndtri(shares)))
        if self._known_df is None:
            aux[-1] = math.log(9)
        moves = [
            np.eye(self.n_aux)[at] * (self.layout.sds[j] if j in self._loaded else _START_ANGLE)
            for (j, k), at in self._aux_at.items()
            if self._is_delicate((j, k))
            and any(self.responses[m].limited and m not in self._loaded for m in (j, k))
        ]
        return [aux, *(aux + sign * move for move in moves for sign in (1, -1))][:_MOST_STARTS]

    def coef_starts(self) -> list[tuple[int, Array]]:
        """Start each correlation's equation from a strong effect of each of its first columns, of each sign."""
        starts = [
            (at, sign * _START_ANGLE / self._units[at] * direction)
            for column in range(_MOST_STARTS // 2)
            for place, at in self._predictor_at.items()
            if self._is_delicate(place) and column < (design := self.predictors[at].design).n_fixed
            for direction in np.eye(1, design.size, column)
            for sign in (1, -1)
        ]
        return starts[: _MOST_STARTS - 1]

    @cached_property
    def _mean_rows(self) -> list[tuple[Array, float]]:
        return [self.predictors[at].mean_row(self.observations.weights) for at in self._predictor_at.values()]

    def describe(self, coefs: tuple[Array, ...], intercepts: list[Array | None], aux: Array) -> Parameters:
        """Return the parameters on the data's scale, with the covariance of a row whose indexes are the mean ones."""
        size, chain, constants = len(self.responses), self.layout.chain, self._constants(aux)
        for (j, k), own, (row, offset) in zip(
            self.layout.varying, coefs[size:], self._mean_rows, strict=True
        ):
            constants[:, j, k] = own @ row + offset - (math.log(self._units[j]) if j == k else 0.0)
        coordinates = {j: [constants[:, j, k] for _, k in chain.places(j)] for j in range(size)}
        root, together = np.zeros(constants.shape), np.zeros((size, size), dtype=bool)
        for (j, k), entry in self._entries(coordinates, self._loaded).items():
            root[:, j, k], together[j, k], together[k, j] = self._units[j] * entry, True, True
        cuts = [np.empty((len(aux), 0))] * size
        for j, at in self._gaps.items():
            intercept = intercepts[j]
            assert intercept is not None
            cuts[j] = np.cumsum(np.column_stack([-intercept, np.exp(aux[:, at])]), axis=1)
        df = np.array([self._df(point) for point in aux]) if isinstance(self.law, StudentT) else None
        cov = np.where(together, root @ root.swapaxes(1, 2), np.nan)
        return Parameters(coefs[:size], tuple(cuts), cov, df, error_coefs=coefs[size:])

    def _is_partial(self, place: Place) -> bool:
        """Say whether a constant angle's plain correlation varies by row."""
        return not set(self.layout.varying).isdisjoint(self.layout.chain.behind(place))

    def _rho_name(self, place: Place) -> str:
        groups = [place, *[self.layout.chain.given(place)] * self._is_partial(place)]
        return f"rho({'|'.join(','.join(self.predictors[j].name for j in sorted(each)) for each in groups)})"

    def named(self, parameters: Parameters) -> dict[str, Array]:
        """Return the constant scales and correlations. One whose plain form varies is given as the partial one."""
        cov, sds = parameters.cov, np.sqrt(np.einsum("sjj->sj", parameters.cov))
        named = {f"sigma({self.predictors[j].name})": sds[:, j] for j, k in self._aux_at if j == k}
        for j, k in sorted((place for place in self._aux_at if place[0] != place[1]), key=sorted):
            named[self._rho_name((j, k))] = (
                np.tanh(self.layout.chain.coordinates(cov)[:, j, k])
                if self._is_partial((j, k))
                else cov[:, j, k] / (sds[:, j] * sds[:, k])
            )
        if self._known_df is None and parameters.df is not None:
            named[DF_NAME] = parameters.df
        return named

    def row_values(self, index: Array, parameters: Parameters, rows: slice) -> Array:
        """Return the rows' log likelihoods at each point."""
        window, units = self.observations.window(rows), self._units[: len(self.responses)]
        index = (index - self._locations[:, None]) / self._units[:, None]
        constants = self.layout.chain.coordinates(parameters.cov / np.outer(units, units))
        values, edges = np.empty((len(index), index.shape[2])), self._edges.copy()
        for s in range(len(index)):
            for j in self._gaps:
                edges[j, 1 : 1 + self.responses[j].n_cuts] = parameters.cuts[j][s]
            df = math.inf if parameters.df is None else float(parameters.df[s])
            values[s] = self._values(window, index[s], constants[s], edges, df, set())
        return values + self._log_jacobian[rows]

    def _bound_count(self, point: Parameters) -> int | None:
        """Return the count whose error has no variance of its own at a point, if there is one."""
        chain, coordinates = self.layout.chain, self.layout.chain.coordinates(point.cov)[0]
        counts = (j for j, response in enumerate(self.responses) if response.is_count)
        return next(
            (j for j in counts if root_row([coordinates[at] for at in chain.places(j)])[-1] < _EDGE_SD), None
        )

    def at_bound(self, parameters: Parameters) -> list[str]:
        """Return the scale and the correlations of a count without overdispersion."""
        point = parameters.take(slice(1))
        if (j := self._bound_count(point)) is None:
            return []
        own = (
            f"sigma({self.predictors[j].name})",
            *(self._rho_name(place) for place in self._aux_at if place[0] == j),
        )
        return [name for name in self.named(point) if name in own]

    def boundary_notes(self, parameters: Parameters) -> list[str]:
        """Point out a count without overdispersion, correlations near one, and degrees of freedom at an end."""
        point, notes, explained = parameters.take(slice(1)), [], self.at_bound(parameters)
        if (j := self._bound_count(point)) is not None:
            beyond = " beyond what the other errors explain" * bool(self.layout.chain.parents[j])
            notes.append(
                f"{self.predictors[j].name!r} shows no overdispersion{beyond}, so its error's own variance is at its "
                "bound of zero. The coefficients hold, but its sigma and rho have no standard errors. If the counts "
                "vary less than Poisson ones, only cov_type='robust' gives the others the right size."
            )
        for name, (value,) in self.named(point).items():
            if name.startswith("rho(") and abs(value) > _EDGE_RHO and name not in explained:
                notes.append(
                    f"{name} is at its bound ({value:.4f}), where standard errors do not hold. Check the "
                    "instruments, or use fit(method='mcmc'), whose prior keeps it inside."
                )
            elif name == DF_NAME and not 1.01 < value < 500:
                advice = (
                    "the errors look normal: use errors='normal'" if value > 2 else "look for wild outliers"
                )
                notes.append(
                    f"{name} ran to its bound ({value:.4g}), where its standard error does not hold; {advice}."
                )
        for ((j, k), at), coefs in zip(self._predictor_at.items(), point.error_coefs, strict=True):
            predictor = self.predictors[at]
            if (
                j != k
                and (share := np.mean(abs(predictor.reported_index(coefs, predictor.rows)) > _EDGE_ANGLE))
                > 0.01
            ):
                notes.append(
                    f"{predictor.name} is at its bound on {share:.0%} of the rows, where standard errors do not hold. "
                    "Give it fewer terms, or use fit(method='mcmc'), whose prior keeps it inside."
                )
        return notes
