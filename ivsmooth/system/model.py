"""A system: the equations' predictors and one likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.likelihood import Likelihood
from ivsmooth.system.mixture import Clusters, MixtureLikelihood
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.prior_table import PriorTable

_CHUNK_VALUES = 4_000_000


@dataclass(frozen=True)
class Points:
    """S points on the working scale.

    Attributes
    ----------
    coefs : (S, n_coefs)
    aux : (S, n_aux)
    log_variances : (S, n_variances)
    kept : one (S, size) for each large term, in the equations' order
    clusters : list of Clusters
        Empty unless the errors are a mixture.
    """

    coefs: Array
    aux: Array
    log_variances: Array
    kept: Sequence[Array] = ()
    clusters: Sequence[Clusters] = ()


def _slices(sizes: Iterator[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class System:
    """Everything that a backend needs, as arrays.

    Parameters
    ----------
    predictors : one Predictor for each equation
    likelihood : Likelihood
    order : (n,)
        The model's row that each of the system's rows holds. They are sorted so that every equation
        counts on one range of them.
    start : (n_coefs,)
        Rough working coefficients.
    priors : PriorTable

    Attributes
    ----------
    coefs_of, variances_of, large_of : one slice for each equation
        Its place among all the working coefficients, the smoothing variances and the large terms.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        likelihood: Likelihood,
        order: Array,
        start: Array,
        priors: PriorTable,
    ) -> None:
        self.predictors, self.likelihood, self.order, self.start, self.priors = (
            predictors,
            likelihood,
            order,
            start,
            priors,
        )
        self.n_rows = len(order)
        self.coefs_of = _slices(predictor.design.size for predictor in predictors)
        self.variances_of = _slices(len(predictor.variances) for predictor in predictors)
        self.large_of = _slices(len(predictor.large) for predictor in predictors)
        self.n_coefs = self.coefs_of[-1].stop
        self.variances = [variance for predictor in predictors for variance in predictor.variances]
        self.large = [term for predictor in predictors for term in predictor.large]
        self.prior_mean = np.concatenate([predictor.prior_mean for predictor in predictors])

    def prior_precision(self, log_variances: Array) -> Array:
        """Return the working coefficients' prior precisions."""
        parts = zip(self.predictors, self.variances_of, strict=True)
        return np.concatenate([predictor.prior_precision(log_variances[at]) for predictor, at in parts])

    def fill_index(self, j: int, coefs: Array, fields: Sequence[Array], index: Array) -> None:
        """Write one equation's row of the (J, n) working index; large terms count if `fields` has values."""
        predictor = self.predictors[j]
        out = index[j, predictor.rows]
        predictor.design.times(coefs[self.coefs_of[j]], out)
        for term, values in zip(predictor.large, fields[self.large_of[j]], strict=False):
            out += term.times(values)

    def index(self, coefs: Array, fields: Sequence[Array] = ()) -> Array:
        """Return the (J, n) working index."""
        index = np.zeros((len(self.predictors), self.n_rows))
        for j in range(len(index)):
            self.fill_index(j, coefs, fields, index)
        return index

    def density(
        self,
        log_variances: Array | None = None,
        fields: Sequence[Array] = (),
        likelihood: Likelihood | None = None,
    ) -> Density:
        """Return the log posterior given smoothing variances and large terms, or without them the log likelihood."""
        return Density(self, log_variances, fields, likelihood)

    def parameters(self, points: Points) -> Parameters:
        """Convert working points to the data's scale."""
        coefs, intercepts = [], []
        for predictor, at, large in zip(self.predictors, self.coefs_of, self.large_of, strict=True):
            coefs.append(predictor.report(points.coefs[:, at], list(points.kept[large])))
            hidden = predictor.reporting.hidden_intercept
            intercepts.append(None if hidden is None else points.coefs[:, at] @ hidden)
        parameters = self.likelihood.describe(tuple(coefs), intercepts, points.aux)
        if isinstance(self.likelihood, MixtureLikelihood):
            parameters = self.likelihood.with_clusters(parameters, points.clusters, self.predictors)
        variances = {
            v.name: v.unit * np.exp(points.log_variances[:, at]) for at, v in enumerate(self.variances)
        }
        return replace(parameters, scalars=parameters.scalars | variances)

    def named(self, parameters: Parameters) -> dict[str, Array]:
        """Return the reported parameters under their public names."""
        named: dict[str, Array] = {}
        for predictor, coefs, cuts in zip(self.predictors, parameters.coefs, parameters.cuts, strict=True):
            named |= dict(zip(predictor.reporting.names, coefs.T, strict=False))
            named |= {f"cut{k}({predictor.name})": values for k, values in enumerate(cuts.T, start=1)}
        named |= self.likelihood.named(parameters)
        return named | {variance.name: parameters.scalars[variance.name] for variance in self.variances}

    def row_log_likelihood(self, parameters: Parameters) -> Iterator[tuple[Array, Array]]:
        """Yield some of the model's rows at a time, with their (S, rows) log likelihoods."""
        step = max(_CHUNK_VALUES // (len(parameters) * len(self.predictors)), 16)
        step = min(step, 20_000)
        for start in range(0, self.n_rows, step):
            rows = slice(start, min(start + step, self.n_rows))
            index = np.zeros((len(parameters), len(self.predictors), rows.stop - start))
            for j, predictor in enumerate(self.predictors):
                if shared := overlap(rows, predictor.rows):
                    local = slice(shared.start - start, shared.stop - start)
                    index[:, j, local] = predictor.reported_index(parameters.coefs[j], shared)
            yield self.order[rows], self.likelihood.row_values(index, parameters, rows)
