"""The regression of the endogenous columns and the outcome on the instruments, given the controls.

Every instrument statistic is a function of its coefficients and their covariance. One pass over the rows
reduces the data to a triangle with the same cross-products, and robust errors take a second.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array
from ivsmooth.estimators.linear.design import IVDesign, names_of
from ivsmooth.estimators.sandwich import Vcov, group_totals, triangular

_COLLINEAR, _ROUNDING = 1e-8, 1e-12


def independent(columns: Array) -> Array:
    """Return the positions of a triangle's columns that those before them do not determine.

    The first column is taken for the constant, so that an origin far from zero does not matter.
    """
    spread, whole = np.linalg.norm(columns[1:], axis=0), np.linalg.norm(columns, axis=0)
    least = np.maximum(_COLLINEAR * spread, _ROUNDING * whole)
    # The diagonal tells what is left of each column, but only up to the first redundant one.
    sound = int(np.cumprod(np.abs(columns.diagonal()) > least).sum())
    basis, kept = np.eye(len(columns), len(least), order="F"), list(range(sound))
    for at in range(sound + 1, len(least)):
        known = basis[:, : len(kept)]
        left = columns[:, at] - known @ (known.T @ columns[:, at])
        left -= known @ (known.T @ left)
        if (size := np.linalg.norm(left)) > least[at]:
            basis[:, len(kept)] = left / size
            kept.append(at)
    return np.array(kept, dtype=int)


class ReducedForm:
    """The fit of the targets, which are the regressors and then any outcome.

    Combinations of the targets are given by their weights.

    Attributes
    ----------
    kept : ndarray
        The controls and instruments that are not collinear, by position.
    coefs : (n_instruments, targets)
        On orthonormal instruments, from which the controls are removed.
    noise : (targets, targets)
        A root of the residuals' cross-product.
    df : int
        The denominator's degrees of freedom in an F law.
    """

    def __init__(self, view: IVDesign, vcov: Vcov) -> None:
        cov_type, groups = vcov.cov_type or "nonrobust", vcov.groups
        self.view, self.n_rows, self.names = view, len(view.rows), names_of(view.regressors)
        first, exogenous = len(names_of(view.controls)), len(names_of([*view.controls, *view.instruments]))
        whole = view.triangle
        self.kept = independent(whole[:, :exogenous])
        self._columns = np.concatenate([self.kept, np.arange(exogenous, len(whole))])
        self.triangle = triangular(whole[:, self._columns])
        self.n_controls, size = int((self.kept < first).sum()), len(self.kept)
        self.n_instruments, self.n_dropped = (
            size - self.n_controls,
            exogenous - first - size + self.n_controls,
        )
        self.coefs, self.noise = self.triangle[self.n_controls : size, size:], self.triangle[size:, size:]
        self.cov_type, self.df = cov_type, self.n_rows - size
        self._groups, self.n_groups = None, 0
        if groups is not None:
            labels, self._groups = np.unique(groups[view.rows], return_inverse=True)
            self.n_groups = len(labels)
            self.df = min(self.df, self.n_groups - 1)

    @property
    def instruments(self) -> list[str]:
        """The terms that have a column among the instruments."""
        terms = [block.term for block in [*self.view.controls, *self.view.instruments] for _ in block.names]
        return list(dict.fromkeys(terms[at] for at in self.kept[self.n_controls :]))

    @cached_property
    def cov(self) -> Array:
        """The (targets, instruments, targets, instruments) covariance of `coefs`."""
        count, targets = self.coefs.shape
        free = self.n_rows - len(self.kept)
        if self.cov_type == "nonrobust":
            return np.einsum("ab,ij->aibj", self.noise.T @ self.noise / free, np.eye(count))
        scale = (
            self.n_rows if self._groups is None else (self.n_rows - 1) * self.n_groups / (self.n_groups - 1)
        )
        return (scale / free * self.score_products(np.eye(targets), len(self.kept))).reshape(
            targets, count, targets, count
        )

    def score_products(self, weights: Array, n_regressors: int) -> Array:
        """Return the cross-product of instruments times residuals, after summing them within any clusters.

        The residuals are those of (targets, m) combinations, on the first `n_regressors` exogenous columns.
        """
        size, count = len(self.kept), self.n_instruments
        inverse = linalg.solve_triangular(self.triangle[:size, :size], np.eye(size))
        fitted = inverse[:, :n_regressors] @ self.triangle[:n_regressors, size:] @ weights
        to_residuals, width = np.vstack([-fitted, weights]), count * weights.shape[1]
        total = np.zeros((width if self._groups is None else self.n_groups, width))
        for part, matrix in self.view.chunks():
            matrix = matrix[:, self._columns]
            instruments, residuals = matrix[:, :size] @ inverse[:, self.n_controls :], matrix @ to_residuals
            scores = (residuals[:, :, None] * instruments[:, None]).reshape(len(matrix), width)
            if self._groups is None:
                total += scores.T @ scores
            else:
                total += group_totals(self._groups[part], self.n_groups, scores)
        return total if self._groups is None else total.T @ total

    def wald(self, weights: Array) -> float:
        """Return the instruments' Wald statistic in a combination's regression; NaN if there is none."""
        signal, noise = self.coefs @ weights, self.noise @ weights
        if self.df < 1 or (self._groups is not None and self.n_groups <= self.n_instruments):
            return np.nan
        if noise @ noise <= _ROUNDING**2 * (signal @ signal):
            return np.inf if signal.any() else np.nan
        if self.cov_type == "nonrobust":
            return float(self.df * (signal @ signal) / (noise @ noise))
        return quadratic_form(signal, np.einsum("a,aibj,b->ij", weights, self.cov, weights))

    def f_test(self, weights: Array, df: int) -> tuple[float, float]:
        """Return the Wald statistic over `df`, and its p-value."""
        statistic = self.wald(weights) / df
        return statistic, float(special.fdtrc(df, max(self.df, 1), statistic))

    def partial_r2(self, weights: Array) -> float:
        """Return the instruments' share of what the controls leave unexplained in a combination."""
        signal, noise = (float(np.square(part @ weights).sum()) for part in (self.coefs, self.noise))
        return signal / (signal + noise) if signal else 0.0

    def less_others(self, target: int, others: list[int]) -> Array:
        """Return the weights of a target's 2SLS residual on other targets."""
        weights = np.eye(self.coefs.shape[1])[target]
        units = np.linalg.norm(self.coefs[:, others], axis=0)
        units[units == 0] = 1
        weights[others] = -np.linalg.lstsq(self.coefs[:, others] / units, self.coefs[:, target])[0] / units
        return weights


def quadratic_form(vector: Array, cov: Array) -> float:
    """Return ``v' inv(cov) v``, or NaN if the covariance is singular."""
    sizes, axes = np.linalg.eigh(cov)
    return float(np.square(vector @ axes) @ (1 / sizes)) if sizes[0] > _ROUNDING * sizes[-1] else np.nan
