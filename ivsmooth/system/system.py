"""A recursive system: the equations' predictors and one likelihood.

Equation j has the latent value ``y*_j = eta_j + e_j`` on its own rows, and the errors of a row have one joint
distribution (Chib, Greenberg and Jeliazkov, 2009).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array, consecutive_slices
from ivsmooth.system.design import overlap
from ivsmooth.system.likelihood import Likelihood
from ivsmooth.system.parameters import Parameters, Points
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.priors import PriorTable

_CHUNK_VALUES = 4_000_000


class System:
    """Everything that a sampler or an optimiser needs, as arrays.

    Parameters
    ----------
    predictors : one Predictor for each equation
        Any of the errors' scales and correlations come last.
    likelihood : Likelihood
    order : (n,)
        The model's row that each of the system's rows holds. They are sorted so that every equation
        counts on one range of them.
    start : (n_coefs,)
        Rough working coefficients.
    priors : PriorTable
    weights : (n,) or None

    Attributes
    ----------
    coefs_of, variances_of, large_of : one slice for each equation
        Its place among all the working coefficients, the smoothing variances and the large terms.
    designs : one (Design, slice) for each row of the index
        With the place of the coefficients that it multiplies.
    sizes : (J,)
        The sum of the weights of each equation's rows.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        likelihood: Likelihood,
        order: Array,
        start: Array,
        priors: PriorTable,
        weights: Array | None = None,
    ) -> None:
        self.predictors = predictors
        self.likelihood = likelihood
        self.order = order
        self.start = start
        self.priors = priors
        self.n_rows, self.weights = len(order), weights
        self.sizes = np.array(
            [p.rows.stop - p.rows.start if weights is None else weights[p.rows].sum() for p in predictors]
        )
        self.coefs_of = consecutive_slices(predictor.design.size for predictor in predictors)
        self.variances_of = consecutive_slices(len(predictor.variances) for predictor in predictors)
        self.large_of = consecutive_slices(len(predictor.large) for predictor in predictors)
        self.n_coefs = self.coefs_of[-1].stop
        self.designs = [
            (predictor.design, at) for predictor, at in zip(predictors, self.coefs_of, strict=True)
        ]
        self.designs += [
            (change.design, self.coefs_of[change.equation]) for change in likelihood.index_changes
        ]
        self.variances = [variance for predictor in predictors for variance in predictor.variances]
        self.large = [term for predictor in predictors for term in predictor.large]
        self.prior_mean = np.concatenate([predictor.prior_mean for predictor in predictors])

    def with_likelihood(self, likelihood: Likelihood) -> "System":
        """Return the same predictors under another likelihood."""
        return System(self.predictors, likelihood, self.order, self.start, self.priors, self.weights)

    def field_index(self, fields: Sequence[Array]) -> Array:
        """Return the large terms' part of the (J, n) working index."""
        index = np.zeros((len(self.designs), self.n_rows))
        for j, predictor in enumerate(self.predictors):
            for term, values in zip(predictor.large, fields[self.large_of[j]], strict=True):
                index[j, predictor.rows] += term.times(values)
        return index

    def prior_precision(self, log_variances: Array) -> Array:
        """Return the working coefficients' prior precisions."""
        parts = zip(self.predictors, self.variances_of, strict=True)
        return np.concatenate([predictor.prior_precision(log_variances[at]) for predictor, at in parts])

    def fill_index(self, j: int, coefs: Array, fields: Sequence[Array], index: Array) -> None:
        """Write one equation's row of the (J, n) working index; large terms count if `fields` has values."""
        predictor = self.predictors[j]
        out = index[j, predictor.rows]
        predictor.design.times(coefs[self.coefs_of[j]], out)
        if predictor.offset is not None:
            out += predictor.offset
        for term, values in zip(predictor.large, fields[self.large_of[j]], strict=False):
            out += term.times(values)

    def index(self, coefs: Array, fields: Sequence[Array] = ()) -> Array:
        """Return the (J, n) working index."""
        index = np.zeros((len(self.designs), self.n_rows))
        for j in range(len(self.predictors)):
            self.fill_index(j, coefs, fields, index)
        for j, change in enumerate(self.likelihood.index_changes, start=len(self.predictors)):
            change.design.times(coefs[self.coefs_of[change.equation]], index[j])
            index[j] += change.offset
        return index

    def parameters(self, points: Points) -> Parameters:
        """Convert working points to the data's scale."""
        parts = zip(self.predictors, self.coefs_of, self.large_of, strict=True)
        coefs, intercepts = zip(
            *(p.report(points.coefs[:, at], list(points.kept[large])) for p, at, large in parts), strict=True
        )
        parameters = self.likelihood.describe(coefs, list(intercepts), points.aux)
        variances = {
            v.name: v.unit * np.exp(points.log_variances[:, at]) for at, v in enumerate(self.variances)
        }
        parameters = replace(parameters, scalars=parameters.scalars | variances)
        return self.likelihood.complete(parameters, points, self.predictors)

    def named(self, parameters: Parameters) -> dict[str, Array]:
        """Return the reported parameters under their public names."""
        named: dict[str, Array] = {}
        responses = self.likelihood.responses
        for j, (predictor, coefs) in enumerate(zip(self.predictors, parameters.all_coefs, strict=True)):
            named |= dict(zip(predictor.reporting.names, coefs.T, strict=False))
            if j < len(responses):
                labels = responses[j].ancillary.labels(predictor.name).values()
                named |= dict(zip(labels, parameters.cuts[j].T, strict=True))
        named |= self.likelihood.named(parameters)
        return named | {variance.name: parameters.scalars[variance.name] for variance in self.variances}

    def row_log_likelihood(self, parameters: Parameters) -> Iterator[tuple[Array, Array]]:
        """Yield some of the model's rows at a time, with their (S, rows) log likelihoods."""
        step = max(_CHUNK_VALUES // (len(parameters) * len(self.designs)), 16)
        step = min(step, 20_000)
        for start in range(0, self.n_rows, step):
            rows = slice(start, min(start + step, self.n_rows))
            index = np.zeros((len(parameters), len(self.designs), rows.stop - start))
            for j, predictor in enumerate(self.predictors):
                if shared := overlap(rows, predictor.rows):
                    local = slice(shared.start - start, shared.stop - start)
                    index[:, j, local] = predictor.reported_index(parameters.all_coefs[j], shared)
            for j, change in enumerate(self.likelihood.index_changes, start=len(self.predictors)):
                index[:, j] = parameters.coefs[change.equation] @ change.reported[rows].T
            yield self.order[rows], self.likelihood.row_values(index, parameters, rows)
