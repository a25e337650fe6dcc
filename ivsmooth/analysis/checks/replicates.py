"""Data simulated from a fitted model at the observed exogenous variables (Gelman, Meng and Stern, 1996)."""

import graphlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array, weights_on
from ivsmooth.analysis.predict.latent import Latent
from ivsmooth.analysis.predict.matrix import ModelMatrix, fitted_index
from ivsmooth.analysis.predict.row_errors import RowErrors
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.system.parameters import Parameters

# More rows would not change a plot visibly.
MOST_ROWS = 20_000
# How many times over a row is simulated, in each round of the search for a draw in which it is selected.
_TRIES = (1, 4, 16, 64, 256)


@dataclass(frozen=True)
class Replicate:
    """What one data set shows of an equation: responses, their index at the estimate, weights and any trials.

    `is_seen` marks the simulated rows on which the equation is observed; None stands for all.
    """

    y: Array
    index: Array
    weights: Array
    trials: Array | None = None
    is_seen: Array | None = None

    def share(self, mask: Array) -> Array:
        """Return the weighted share of the rows that each column of a (rows, ...) mask picks."""
        return self.weights @ mask / (self.weights.sum() or 1)


def draw_errors(point: Parameters, size: int, rng: np.random.Generator) -> Array:
    """Draw (size, J) errors from their distribution at one parameter point."""
    normal = rng.standard_normal((size, point.cov.shape[1]))
    if point.mixture is not None:
        mixture = point.mixture
        cluster = rng.choice(mixture.weights.shape[1], size, p=mixture.weights[0] / mixture.weights[0].sum())
        roots = np.linalg.cholesky(mixture.covs[0])
        return mixture.means[0, cluster] + np.einsum("njk,nk->nj", roots[cluster], normal)
    cov = point.cov[0]
    # Two arms are never observed together, so any valid correlation will do: that through the treatment's error.
    cov = np.where(np.isnan(cov), np.outer(cov[-1], cov[-1]) / cov[-1, -1], cov)
    errors = normal @ np.linalg.cholesky(cov).T
    return (
        errors if point.df is None else errors / np.sqrt(rng.chisquare(point.df[0], (size, 1)) / point.df[0])
    )


class Replicator:
    """Simulates the system in causal order, so that later equations use the simulated regressors.

    Attributes
    ----------
    given_selection : bool
        Whether unselected rows lack covariates, so that equations observed only on selected rows are simulated on
        the rows that were selected, given that they are.
    size : int
        How many rows it simulates: all, or a random share of many.
    """

    def __init__(self, fit: Fit, rng: np.random.Generator, each_row_once: bool = False) -> None:
        self._fit, self._spec, self._rng = fit, fit.spec, rng
        spec, equations = fit.spec, fit.spec.equations
        size, counts, sampling = spec.rows.size(), spec.rows.counts, spec.rows.sampling
        self._rows = (
            np.sort(rng.choice(size, MOST_ROWS, replace=False)) if size > MOST_ROWS else np.arange(size)
        )
        self.size = len(self._rows)
        if each_row_once:
            self._rows, self.size = np.arange(spec.nobs), spec.nobs
        elif counts is not None:
            self._rows = np.searchsorted(np.cumsum(counts), self._rows, "right")
        self._weights = weights_on(sampling, self._rows)
        self._frame = spec.data.iloc[self._rows].reset_index(drop=True)
        self._centres = [fit.uncertainty.centre(coefs) for coefs in fit.parameters.coefs]
        self._regressors = {j: spec.regressors(j) for j in range(len(equations))}
        self._order = list(graphlib.TopologicalSorter(self._regressors).static_order())
        self._partly_observed = [j for j, equation in enumerate(equations) if len(equation.rows) < spec.nobs]
        self.given_selection = spec.kind == "selection" and not all(
            each.usable(self._frame).all()
            for j in self._partly_observed
            for each in _with_errors(equations[j])
        )
        self._designs: dict[int, tuple] = {}

    def observed(self) -> list[Replicate]:
        """Return the data themselves."""
        observed = []
        for equation, centre in zip(self._spec.equations, self._centres, strict=True):
            present = np.isin(self._rows, equation.rows)
            own = np.searchsorted(equation.rows, self._rows[present])
            index = fitted_index(equation, self._spec.data.iloc[equation.rows[own]], centre[None])[0]
            observed.append(
                Replicate(
                    equation.y[own],
                    index,
                    self._weights[present],
                    None if equation.trials is None else equation.trials[own],
                )
            )
        return observed

    def replicates(self, count: int) -> Iterator[list[Replicate]]:
        """Yield data sets, each from another posterior draw, or all from the estimate."""
        fit = self._fit
        for k in range(count):
            at = k * len(fit.parameters) // count if fit.has_draws else 0
            point = fit.parameters.take(slice(at, at + 1))
            yield self._binomial(point) if self._spec.kind == "binary" else self._system(point)

    def _binomial(self, point: Parameters) -> list[Replicate]:
        (equation,) = self._spec.equations
        index, centre = self._indices(0, self._frame, point)
        trials = None if equation.trials is None else equation.trials[self._rows]
        probability = equation.response.mean(Latent.at(point, 0, index[None]))[0]
        return [
            Replicate(
                self._rng.binomial(1 if trials is None else trials.astype(int), probability),
                centre,
                self._weights,
                trials,
            )
        ]

    def _system(self, point: Parameters) -> list[Replicate]:
        on_all_rows = [j for j in self._order if not (self.given_selection and j in self._partly_observed)]
        y, index = self._simulate(point, self._frame, on_all_rows)
        if self.given_selection:
            self._redraw_selected(point, y, index)
        is_observed = ~np.isnan(y)
        for j in () if self.given_selection else self._partly_observed:
            is_observed[j] &= (
                y[-1] == j
                if self._spec.kind == "switching"
                else self._spec.equations[-1].response.selects(y[-1])
            )
        return [
            Replicate(
                y[j, is_observed[j]],
                index[j, is_observed[j]],
                self._weights[is_observed[j]],
                is_seen=is_observed[j],
            )
            for j in range(len(y))
        ]

    def _redraw_selected(self, point: Parameters, y: Array, index: Array) -> None:
        """Fill in the partly observed equations on the selected rows, rejecting draws that do not select them."""
        waiting = np.flatnonzero(np.isin(self._rows, self._spec.equations[0].rows))
        for tries in _TRIES:
            rows = np.repeat(waiting, min(tries, max(5 * MOST_ROWS // max(len(waiting), 1), 1)))
            if not len(rows):
                break
            new_y, new_index = self._simulate(
                point, self._frame.iloc[rows].reset_index(drop=True), self._order
            )
            accepted = np.flatnonzero(
                self._spec.equations[-1].response.selects(new_y[-1]) & ~np.isnan(new_y).any(axis=0)
            )
            done, first = np.unique(rows[accepted], return_index=True)
            for j in self._partly_observed:
                y[j, done], index[j, done] = new_y[j, accepted[first]], new_index[j, accepted[first]]
            waiting = np.setdiff1d(waiting, done)

    def _simulate(self, point: Parameters, frame: pd.DataFrame, order: list[int]) -> tuple[Array, Array]:
        size, varies = len(self._spec.equations), bool(self._spec.error_equations)
        errors = draw_errors(
            replace(point, cov=np.eye(size)[None]) if varies else point, len(frame), self._rng
        )
        y, centres = np.full((2, *errors.T.shape), np.nan)
        current = frame
        for j in order:
            equation = self._spec.equations[j]
            own, rows = current if self._regressors[j] else frame, np.arange(len(frame))
            # It may know only the levels that selected rows have.
            if self._regressors[j] and j in self._partly_observed:
                rows = np.flatnonzero(np.all([each.usable(own) for each in _with_errors(equation)], axis=0))
                own = own.iloc[rows]
            index, centres[j, rows] = self._indices(j, own, point)
            error = self._varying_error(j, own, point, errors[rows]) if varies else errors[rows, j]
            y[j, rows] = equation.response.simulate(index + error, point.cuts[j][0], self._rng)
            if users := [self._spec.equations[k] for k in order if j in self._regressors[k]]:
                users = [each for user in users for each in _with_errors(user)]
                current = self._with_response(current, equation, y[j], users)
        return y, centres

    def _varying_error(self, j: int, frame: pd.DataFrame, point: Parameters, innovations: Array) -> Array:
        """Combine (rows, J) uncorrelated errors into equation `j`'s, by the scale and correlations of each row."""
        spec = self._spec
        indices = {
            each: fitted_index(each, frame, point.all_coefs[spec.position(each)])
            for each in spec.equations[j].error_equations
        }
        row_errors = RowErrors(spec, point, indices)
        return np.asarray(
            row_errors.scale(j)[0] * (row_errors.unit_root[j, :, 0] * innovations.T).sum(axis=0)
        )

    def _indices(self, j: int, frame: pd.DataFrame, point: Parameters) -> Array:
        """Return the index at the point and at the estimate."""
        equation = self._spec.equations[j]
        if frame is self._frame and j not in self._designs:
            self._designs[j] = equation.design(frame)
        design = self._designs[j] if frame is self._frame else equation.design(frame)
        return ModelMatrix(*design).index(np.vstack([point.coefs[j], self._centres[j]]))

    def _with_response(
        self, frame: pd.DataFrame, equation: Equation, y: Array, users: list[Equation]
    ) -> pd.DataFrame:
        """Put a simulated response into the data.

        A transformed response cannot be inverted, and a user's term may have no value at a new number, as a
        log has none below zero. There the data of the row with the nearest observed response stand in.
        """
        column = equation.response_column
        if column is not None and not equation.response.has_levels:
            exact = frame.assign(**{column: y})
            try:
                valid = np.logical_and.reduce([user.usable(exact) for user in users])
            except IVSmoothError:
                valid = np.zeros(len(y), dtype=bool)
            return (
                exact
                if valid.all()
                else frame.assign(**{column: np.where(valid, y, _nearest(equation, y)[0])})
            )
        values, donors = _nearest(equation, y)
        data = self._spec.data
        written = frame.assign(**{name: data[name].array[donors] for name in equation.explains})
        if not np.allclose(equation.observed(written), values, rtol=1e-9, atol=0):
            raise IVSmoothError(
                f"Data cannot be simulated from this model, because {equation.name} is made from several "
                "columns and enters another equation. Make it a column of the data, and use that in the "
                "formula."
            )
        return written


def _with_errors(equation: Equation) -> list[Equation]:
    return [equation, *equation.error_equations]


def _nearest(equation: Equation, y: Array) -> tuple[Array, Array]:
    """Return the observed responses nearest to simulated ones, and rows of the data that hold them."""
    values, first = np.unique(equation.y, return_index=True)
    nearest = np.searchsorted((values[1:] + values[:-1]) / 2, y)
    return values[nearest], equation.rows[first[nearest]]
