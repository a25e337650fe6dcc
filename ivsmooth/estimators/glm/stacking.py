"""The joint covariance of estimates that are made in steps (Newey, 1984).

A step's score is its own sum over the rows, less its derivative in each earlier step's coefficients times their
error. That error is in turn linear in the earlier step's score. So one covariance of all the steps' scores side by
side, which `Vcov` gives, serves for every kind of standard error.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array, consecutive_slices
from ivsmooth._linalg import matrix_power, positive_part
from ivsmooth.estimators.glm.block_design import BlockDesign, row_chunks
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.jackknife import crossed_or_held, left_out_residuals
from ivsmooth.estimators.sandwich import Vcov, sandwich_root


@dataclass(frozen=True)
class Dependence:
    """How a step's scores change when a row's index in an `earlier` step rises.

    Attributes
    ----------
    earlier : Step
    residual : (rows,)
        The derivative of the step's residual, on the step's own rows, which must be among the earlier step's.
    regressor : (int, (rows,)) or None
        A column of the step's bases that was made from the earlier step, and its derivative. This part has mean
        zero if the model is right, and is then often left out.
    """

    earlier: "Step"
    residual: Array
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
        ones, one, residuals = np.ones(len(values)), np.eye(1), values - sample.mean(values)
        columns, bread = BlockDesign((ones[:, None],)), one / sample.weights.sum()
        return cls(sample, columns, one, residuals, ones, bread, depends_on, np.zeros((1, 1)))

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

    @cached_property
    def for_sandwich(self) -> Array:
        """The residuals, or under the jackknife those of each cluster at the fit that leaves it out."""
        if not self.sample.vcov.is_jackknife:
            return self.residuals
        root = self.transform[:, : len(self.bread)] @ np.linalg.cholesky(self.bread)
        columns = np.vstack(
            [self.columns.rows(part) @ root for part in row_chunks(len(self.sample), len(root))]
        )
        information = self.sample.weights * self.curvature
        crossed = crossed_or_held(self.columns.absorber, self.sample.vcov.ways[0][0], information)
        columns = np.hstack([columns, crossed])
        slopes = self.curvature[:, None] * columns
        return left_out_residuals(self.sample.vcov, columns, self.residuals, self.sample.weights, slopes)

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
    """Return the covariance of some steps' scores, allowing for all the steps on which they depend.

    Parameters
    ----------
    steps : sequence of Step
    sample : EstimationSample
        All the model's rows.
    factor : float
        What multiplies the covariance of the rows' scores.
    shocks : sequence of dict, optional
        For a covariance that the model implies, in place of the sandwich: uncorrelated sources of error. Each gives,
        for the steps whose residuals it moves, its standard deviation in them on every row.
    protected : (m, k), optional
        Two-way clusters can give a matrix with a negative part, which the delta method subtracts. A fit with draws
        must drop it, and passes the contrasts of the first step's coefficients whose variances are to stay as they are.
    """
    system = _StackedEquations(steps, sample)
    whitening = linalg.block_diag(*(step.whitening for step in steps))
    to_whitened = np.hstack([system.adjusted[step] for step in steps]) @ whitening

    def whitened_cov(vcov: Vcov) -> Array:
        return np.asarray(to_whitened.T @ system.covariance(vcov, factor, shocks) @ to_whitened)

    if protected is None:
        root, n_subtracted = sandwich_root(whitened_cov, sample.vcov)
    else:
        contrasts = np.eye(len(whitening), protected.shape[1]) @ steps[0].bread @ protected.T
        cov = positive_part(
            whitened_cov(sample.vcov), linalg.solve_triangular(whitening, contrasts, lower=True).T
        )
        # The symmetric root is continuous in the data, so rounding cannot change a seed's draws.
        root, n_subtracted = matrix_power(cov, 0.5), 0
    root = linalg.solve_triangular(whitening.T, root.T).T
    places = consecutive_slices([step.transform.shape[1] for step in steps])
    return StackedScores(
        {step: root[:, span] for step, span in zip(steps, places, strict=True)}, n_subtracted
    )


def _with_ancestors(steps: Iterable[Step]) -> list[Step]:
    """Return some steps and all those on which they depend, each after its own ancestors."""
    lines = ([*_with_ancestors(each.earlier for each in step.depends_on), step] for step in steps)
    return list(dict.fromkeys(step for line in lines for step in line))


class _StackedEquations:
    """Several steps' estimating equations side by side.

    Attributes
    ----------
    adjusted : dict
        For each step, the map from all the steps' own scores to its score with the earlier steps' errors in it.
    """

    def __init__(self, steps: Sequence[Step], sample: EstimationSample) -> None:
        self._steps, self._sample = _with_ancestors(steps), sample
        self._raw = dict(
            zip(self._steps, consecutive_slices([step.columns.width for step in self._steps]), strict=True)
        )
        self._transform = linalg.block_diag(*(step.transform for step in self._steps))
        identity, sizes = np.eye(self._transform.shape[1]), [step.transform.shape[1] for step in self._steps]
        self._own = {
            step: identity[:, span] for step, span in zip(self._steps, consecutive_slices(sizes), strict=True)
        }
        jacobians, totals = self._derivatives()
        self.adjusted = dict(self._own)
        for (step, earlier), jacobian in jacobians.items():
            k = len(earlier.bread)
            errors = self.adjusted[earlier][:, :k] @ earlier.bread
            self.adjusted[step] = (
                self.adjusted[step] + errors @ earlier.transform[:, :k].T @ jacobian @ step.transform
            )
        # A row's residual moves its own fixed effects, and so the later steps' scores on all the rows of its groups.
        self._through_effects = [
            (step, earlier, absorber, absorber.solve(own))
            for (step, earlier), own in totals.items()
            if (absorber := earlier.columns.absorber) is not None
        ]

    def _derivatives(self) -> tuple[dict[tuple[Step, Step], Array], dict[tuple[Step, Step], Array]]:
        """Return the derivatives of each step's raw scores in the earlier steps' raw coefficients and effects."""
        links = [(step, each) for step in self._steps for each in step.depends_on]
        jacobians: dict[tuple[Step, Step], Array] = {}
        totals: dict[tuple[Step, Step], Array] = {}
        for part in row_chunks(len(self._sample), len(self._transform)):
            own_rows = {step: step.own_rows(part) for step in self._steps}
            dense = {step: step.columns.rows(own) for step, own in own_rows.items()}
            for step, dependence in links:
                earlier, key = dependence.earlier, (step, dependence.earlier)
                own, theirs = own_rows[step], own_rows[earlier]
                rows = step.places_in(earlier.sample.positions[theirs], own)
                slopes = dense[step] * dependence.residual[own, None]
                if dependence.regressor is not None:
                    at, values = dependence.regressor
                    slopes[:, at] += values[own] * step.residuals[own]
                product = dense[earlier][rows].T * step.sample.weights[own] @ slopes
                jacobians[key] = jacobians.get(key, 0) + product
                if (absorber := earlier.columns.absorber) is not None:
                    # The absorber's weights include the earlier step's curvature.
                    padded = np.zeros((theirs.stop - theirs.start, slopes.shape[1]))
                    padded[rows] = slopes / earlier.curvature[theirs][rows, None]
                    totals[key] = totals.get(key, 0) + absorber.totals(padded, theirs)
        return jacobians, totals

    def covariance(self, vcov: Vcov, factor: float, shocks: Sequence[Mapping[Step, Array]] | None) -> Array:
        """Return the covariance of the steps' own scores. See `stack_scores` for the arguments."""
        sample, transform = replace(self._sample, vcov=vcov), self._transform
        if shocks is None:
            # A Tobit's Jacobian is one more raw column, which adds to the score of its inverse scale.
            scales = [(step, *step.scale_score) for step in self._steps if step.scale_score]
            transform = np.vstack([transform, *(self._own[step][:, at] for step, at, _ in scales)])
            residuals = {step: step.for_sandwich for step in self._steps}
            meat = sample.meat(
                partial(self._scores, residuals, {step: own for step, _, own in scales}), transform
            )
        else:
            meat = np.sum(
                [sample.meat(partial(self._scores, each, {}), transform) for each in shocks], axis=0
            )
        return np.asarray(factor * meat + linalg.block_diag(*(step.variance for step in self._steps)))

    def _scores(self, residuals: Mapping[Step, Array], appended: Mapping[Step, Array], part: slice) -> Array:
        """Return some rows' raw scores at these residuals, and then the `appended` columns."""
        positions, width = self._sample.positions[part], len(self._transform)
        chunk = np.zeros((len(positions), width + len(appended)))
        own_rows = {step: step.own_rows(part) for step in residuals}
        places = {step: step.places_in(positions, own) for step, own in own_rows.items()}
        for step, own in own_rows.items():
            chunk[places[step], self._raw[step]] = step.columns.scores(own, residuals[step])
        for later, step, absorber, effects in self._through_effects:
            if step in residuals:
                own = own_rows[step]
                negative = np.zeros((own.stop - own.start, effects.shape[1]))
                absorber.subtract(negative, own, effects)
                chunk[places[step], self._raw[later]] -= negative * residuals[step][own, None]
        for column, (step, values) in enumerate(appended.items(), start=width):
            chunk[places[step], column] = values[own_rows[step]]
        return chunk
