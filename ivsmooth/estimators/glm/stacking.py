"""The joint covariance of estimates that are made in steps (Newey, 1984).

A step's score is its own sum over the rows, less its derivative in each earlier step's coefficients times their
error. That error is in turn linear in the earlier step's score. So one covariance of all the steps' scores side by
side, which `Vcov` gives, serves for every kind of standard error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power, positive_part
from ivsmooth.estimators.glm.block_design import BlockDesign, row_chunks, spans
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.sandwich import Vcov, sandwich_root


@dataclass(frozen=True)
class Dependence:
    """How a step's scores change when a row's index in an `earlier` step rises.

    Attributes
    ----------
    earlier : Step
    residual : (rows,) or float
        The derivative of the step's residual, on the step's own rows, which must be among the earlier step's.
    regressor : (int, (rows,)) or None
        A column of the step's bases that was made from the earlier step, and its derivative. This part has mean
        zero if the model is right, and is then often left out.
    """

    earlier: "Step"
    residual: Array | float
    regressor: tuple[int, Array] | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """The estimating equations ``X' diag(weights) residuals``, where X is ``columns @ transform``.

    Attributes
    ----------
    sample : EstimationSample
    columns : BlockDesign
    transform : (columns, k + q)
        The last q columns of X have no coefficient in this step. Their scores are wanted, as for a score test.
    residuals, curvature : (rows,)
    bread : (k, k)
    depends_on : sequence of Dependence
    variance : (k + q, k + q)
        A covariance that adds to that of the rows' scores, such as the prior's.
    scale_score : (int, (rows,)) or None
        See `GLMFit.scale_score`.
    """

    sample: EstimationSample
    columns: BlockDesign
    transform: Array
    residuals: Array
    curvature: Array
    bread: Array
    depends_on: Sequence[Dependence]
    variance: Array
    scale_score: tuple[int, Array] | None = None

    @classmethod
    def of(cls, fit: GLMFit, depends_on: Sequence[Dependence] = (), extra: Array | None = None) -> "Step":
        """Return a GLM's step, with the prior's noise. `extra` holds (rows, q) columns that are only scored."""
        columns, transform, q = fit.design.columns, fit.design.transform, 0
        if extra is not None:
            q = extra.shape[1]
            effects = None if columns.absorber is None else np.pad(columns.effects, ((0, 0), (0, q)))
            columns = BlockDesign((*columns.blocks, extra), columns.absorber, effects)
            transform = linalg.block_diag(transform, np.eye(q))
        prior = np.diag(np.pad(fit.prior_noise, (0, q)))
        return cls(
            fit.design.sample,
            columns,
            transform,
            fit.residuals,
            fit.curvature,
            fit.bread,
            depends_on,
            prior,
            fit.scale_score,
        )

    @classmethod
    def of_mean(
        cls, values: Array, sample: EstimationSample, depends_on: Sequence[Dependence] = ()
    ) -> "Step":
        """Return the step that estimates the weighted mean of some values."""
        ones, bread = np.ones(len(values)), np.eye(1) / sample.weights.sum()
        columns = BlockDesign((ones[:, None],))
        return cls(
            sample,
            columns,
            np.eye(1),
            values - sample.mean(values),
            ones,
            bread,
            depends_on,
            np.zeros((1, 1)),
        )

    @cached_property
    def whitening(self) -> Array:
        """A matrix that makes the scores roughly standard, whatever the units and the coding of the columns."""
        n_extra = self.transform.shape[1] - len(self.bread)
        information = self.sample.weights * self.curvature
        extra = information @ self.columns.blocks[-1] ** 2 if n_extra else np.empty(0)
        root = linalg.block_diag(
            np.linalg.cholesky(self.bread), np.diag(np.where(extra > 0, extra, 1) ** -0.5)
        )
        variance = self.sample.dispersion(self.residuals**2) / self.sample.mean(self.curvature)
        return np.asarray(root / np.sqrt(variance or 1.0))

    def own_rows(self, part: slice) -> slice:
        """Return the step's rows that are in a slice of the model's."""
        return slice(*np.searchsorted(self.sample.positions, [part.start, part.stop]).tolist())

    def places_in(self, positions: Array, own: slice) -> Array | slice:
        """Return where some of the step's rows lie among sorted `positions` that include them."""
        if len(positions) == own.stop - own.start:
            return slice(None)
        return np.searchsorted(positions, self.sample.positions[own])


@dataclass(frozen=True)
class StackedScores:
    """Columns of one square root R of the covariance R'R of all the steps' scores, with their priors' noise.

    Each score allows for the error of the steps before it. For `n_subtracted`, see `DeltaMethod`.
    """

    roots: Mapping[Step, Array]
    n_subtracted: int = 0

    def coefficient_root(self, step: Step) -> Array:
        """Return the columns of that root for a step's coefficients."""
        return self.roots[step][:, : len(step.bread)] @ step.bread


def stack_scores(
    steps: Sequence[Step],
    sample: EstimationSample,
    factor: float = 1.0,
    shocks: Sequence[Mapping[Step, Array]] | None = None,
    *,
    protected: Array | None = None,
) -> StackedScores:
    """Return the covariance of some steps' scores.

    Parameters
    ----------
    steps : sequence of Step
        Each after those on which it depends.
    sample : EstimationSample
        All the model's rows.
    factor : float
        What multiplies the covariance of the rows' scores.
    shocks : sequence of dict, optional
        For a covariance that the model implies, in place of the sandwich: uncorrelated sources of error. Each gives,
        for the steps whose residuals it moves, its standard deviation in them on every row.
    protected : (m, k), optional
        Two-way clusters can give a matrix with a negative part, which the delta method subtracts. A fit with draws
        must drop it, and passes the contrasts of the last step's coefficients whose variances are to stay as they are.
    """
    derivatives = _Derivatives(steps, len(sample))
    raw = dict(zip(steps, spans([step.columns.width for step in steps]), strict=True))
    places = dict(zip(steps, spans([step.transform.shape[1] for step in steps]), strict=True))
    transform = linalg.block_diag(*(step.transform for step in steps))
    # A Tobit's Jacobian adds a raw column, whose sum goes to its inverse scale's score.
    scales = [(step, *step.scale_score) for step in steps if step.scale_score and shocks is None]
    identity = np.eye(transform.shape[1])
    transform = np.vstack([transform, *(identity[places[step].start + at] for step, at, _ in scales)])

    def scores(residuals: Mapping[Step, Array], part: slice) -> Array:
        chunk, positions = np.zeros((part.stop - part.start, len(transform))), sample.positions[part]
        for step, values in residuals.items():
            own = step.own_rows(part)
            rows = step.places_in(positions, own)
            chunk[rows, raw[step]] += step.columns.rows(own) * values[own, None]
            for later, through in derivatives.through_effects(step, own):
                chunk[rows, raw[later]] += through * values[own, None]
        for column, (step, _, values) in enumerate(scales, start=len(transform) - len(scales)):
            own = step.own_rows(part)
            chunk[step.places_in(positions, own), column] = values[own]
        return chunk

    adjusted = identity.copy()
    for step in steps:
        for earlier in dict.fromkeys(each.earlier for each in step.depends_on):
            k = len(earlier.bread)
            errors = adjusted[:, places[earlier]][:, :k] @ earlier.bread
            jacobian = (
                earlier.transform[:, :k].T @ derivatives.in_coefficients[step, earlier] @ step.transform
            )
            adjusted[:, places[step]] += errors @ jacobian
    whitening = linalg.block_diag(*(step.whitening for step in steps))
    adjusted = adjusted @ whitening
    sources = [{step: step.residuals for step in steps}] if shocks is None else shocks

    def whitened_cov(vcov: Vcov) -> Array:
        meat = sum(replace(sample, vcov=vcov).meat(partial(scores, each), transform) for each in sources)
        cov = factor * meat + linalg.block_diag(*(step.variance for step in steps))
        return np.asarray(adjusted.T @ cov @ adjusted)

    if protected is None:
        root, n_subtracted = sandwich_root(whitened_cov, sample.vcov)
    else:
        contrasts = protected @ steps[-1].bread @ identity[places[steps[-1]]][: protected.shape[1]]
        cov = positive_part(
            whitened_cov(sample.vcov), linalg.solve_triangular(whitening, contrasts.T, lower=True).T
        )
        # The symmetric root is continuous in the data, so rounding cannot change a seed's draws.
        root, n_subtracted = matrix_power(cov, 0.5), 0
    root = linalg.solve_triangular(whitening.T, root.T).T
    return StackedScores({step: root[:, span] for step, span in places.items()}, n_subtracted)


class _Derivatives:
    """The derivatives of each step's weighted raw scores in the earlier steps' coefficients and fixed effects.

    Attributes
    ----------
    in_coefficients : dict
        For each pair of a step and an earlier one, a matrix of the earlier's raw columns by the later's.
    """

    def __init__(self, steps: Sequence[Step], n_rows: int) -> None:
        links = [(step, each) for step in steps for each in step.depends_on]
        self.in_coefficients = {
            (step, each.earlier): np.zeros((each.earlier.columns.width, step.columns.width))
            for step, each in links
        }
        totals: dict[tuple[Step, Step], Array] = {}
        for part in row_chunks(n_rows, sum(step.columns.width for step in steps)):
            dense = {step: step.columns.rows(step.own_rows(part)) for step in steps}
            for step, dependence in links:
                earlier = dependence.earlier
                own, theirs = step.own_rows(part), earlier.own_rows(part)
                rows = step.places_in(earlier.sample.positions[theirs], own)
                slopes = dense[step] * np.broadcast_to(dependence.residual, len(step.sample))[own, None]
                if dependence.regressor is not None:
                    at, values = dependence.regressor
                    slopes[:, at] += values[own] * step.residuals[own]
                weighted = dense[earlier][rows].T * step.sample.weights[own]
                self.in_coefficients[step, earlier] += weighted @ slopes
                if (absorber := earlier.columns.absorber) is not None:
                    # The absorber's weights include the earlier step's curvature.
                    padded = np.zeros((theirs.stop - theirs.start, slopes.shape[1]))
                    padded[rows] = slopes / earlier.curvature[theirs][rows, None]
                    totals[step, earlier] = totals.get((step, earlier), 0) + absorber.totals(padded, theirs)
        self._effects = {
            (step, earlier): earlier.columns.absorber.solve(own)
            for (step, earlier), own in totals.items()
            if earlier.columns.absorber is not None
        }

    def through_effects(self, step: Step, own: slice) -> list[tuple[Step, Array]]:
        """Return how the weighted residuals of some of a step's rows move later scores through its fixed effects."""
        found = []
        for (later, earlier), effects in self._effects.items():
            if earlier is step and step.columns.absorber is not None:
                values = np.zeros((own.stop - own.start, effects.shape[1]))
                step.columns.absorber.subtract(values, own, effects)
                found.append((later, -values))
        return found
