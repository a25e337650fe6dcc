"""The observed-data log posterior, or log likelihood, as a function of one vector."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.system.curvature import RowCurvature, add_gram_rows, dense_totals
from ivsmooth.system.likelihood import Evaluation, Likelihood
from ivsmooth.system.system import System

_DIFFERENCE = 1e-4


class Density:
    """A function of the working coefficients followed by the auxiliary parameters, with every constant.

    Parameters
    ----------
    system : System
    log_variances : array, optional
        The smoothing variances to hold. Without them there are no priors: it is the log likelihood.
    fields : sequence of arrays
        The large terms' values to hold.
    likelihood : Likelihood, optional
        In place of the system's own.

    Attributes
    ----------
    last : Evaluation
        The latest, from which large terms get their gradient.
    """

    def __init__(
        self,
        system: System,
        log_variances: Array | None = None,
        fields: Sequence[Array] = (),
        likelihood: Likelihood | None = None,
    ) -> None:
        self.system = system
        self.likelihood = likelihood or system.likelihood
        self.size = system.n_coefs + self.likelihood.n_aux
        self.has_prior = log_variances is not None
        self.precision = np.zeros(self.size)
        self._log_constant = 0.0
        if log_variances is not None:
            precision = self.precision[: system.n_coefs] = system.prior_precision(log_variances)
            self._log_constant = 0.5 * (np.log(precision).sum() - len(precision) * math.log(2 * math.pi))
        self.mean = np.concatenate((system.prior_mean, np.zeros(self.likelihood.n_aux)))
        self._offset = system.field_index(fields) if fields else None
        self._shift = (
            None if log_variances is None else self.likelihood.prior_shift(system.variances, log_variances)
        )

    def index(self, x: Array) -> Array:
        """Return the (J, n) working index."""
        index = self.system.index(x)
        return index if self._offset is None else np.add(index, self._offset, out=index)

    def evaluate(self, x: Array) -> Evaluation:
        """Return the likelihood's rows and derivatives."""
        self.last = self.likelihood.evaluate(self.index(x), x[self.system.n_coefs :])
        return self.last

    def _gradient(self, d_index: Array, d_aux: Array) -> Array:
        return np.concatenate((dense_totals(self.system, d_index), d_aux))

    def _d_aux(self, at: Evaluation) -> Array:
        return at.d_aux + at.d_prior if self.has_prior else at.d_aux

    def data_part(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient without the coefficients' normal prior, whose curvature is `precision`."""
        at = self.evaluate(x)
        value, gradient = at.rows.sum(), self._gradient(at.d_index, self._d_aux(at))
        if self.has_prior:
            value += at.log_prior
        if self._shift is not None and math.isfinite(value):
            more, more_gradient, _ = self._shift(x)
            value, gradient = value + more, gradient + more_gradient
        return value, gradient

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return the value, which is minus infinity wherever it or its gradient is not finite, and the gradient."""
        with np.errstate(all="ignore"):
            value, gradient = self.data_part(x)
            if self.has_prior:
                deviation = x - self.mean
                penalty_gradient = self.precision * deviation
                value += self._log_constant - 0.5 * penalty_gradient @ deviation
                gradient -= penalty_gradient
            return (float(value) if math.isfinite(value + gradient.sum()) else -math.inf), gradient

    def _differences(self, x: Array, central: bool) -> Iterator[tuple[Array, Array]]:
        """Yield minus the derivatives of `d_index` and `d_aux`: in each equation's index, then in each of `aux`.

        Rows are independent given the index, so one difference serves all rows, however many coefficients there are.
        """
        index, aux, evaluate = self.index(x), x[self.system.n_coefs :], self.likelihood.evaluate
        step = _DIFFERENCE if central else _DIFFERENCE / 100
        width, here = (2 * step, None) if central else (step, evaluate(index, aux))
        for move in step * np.eye(len(index) + len(aux)):
            in_index, in_aux = move[: len(index), None], move[len(index) :]
            up, down = (
                evaluate(index + in_index, aux + in_aux),
                here or evaluate(index - in_index, aux - in_aux),
            )
            yield (down.d_index - up.d_index) / width, (self._d_aux(down) - self._d_aux(up)) / width

    def information(self, x: Array, central: bool = False) -> Array:
        """Return minus the Hessian, leaving out the coefficients' prior `precision`.

        It is the `dense_block` of `row_curvature`, but holds only one difference of the rows in memory at a time.
        """
        system, differences = self.system, self._differences(x, central)
        information = np.zeros((self.size, self.size))
        with np.errstate(all="ignore"):
            for j in range(len(system.designs)):
                add_gram_rows(system, j, next(differences)[0], information)
            for row, difference in enumerate(differences, start=system.n_coefs):
                information[row] = self._gradient(*difference)
        information = np.tril(information) + np.tril(information, -1).T
        return information if self._shift is None else information + self.shift_information(x)

    def row_weights(self, x: Array) -> Array:
        """Return the `weights` of `row_curvature` alone, which takes fewer passes over the rows."""
        with np.errstate(all="ignore"):
            rows = [d_index for d_index, _ in islice(self._differences(x, True), len(self.system.designs))]
            return _symmetric(_finite(rows))

    def row_curvature(self, x: Array, central: bool = True) -> RowCurvature:
        """Return minus the Hessian row by row, from which large terms get theirs. What is not finite counts as zero."""
        size, n_indexes = self.system.n_coefs, len(self.system.designs)
        with np.errstate(all="ignore"):
            rows, aux = map(_finite, zip(*self._differences(x, central), strict=True))
        direct = self.shift_information(x)
        direct[size:, size:] += _symmetric(aux[n_indexes:])
        return RowCurvature(_symmetric(rows[:n_indexes]), rows[n_indexes:], direct)

    def shift_information(self, x: Array) -> Array:
        """Return the curvature of the likelihood's `prior_shift`, by Gauss and Newton's approximation."""
        root = np.empty((0, self.size)) if self._shift is None else self._shift(x)[2]
        return root.T @ root


def _finite(arrays: Sequence[Array]) -> Array:
    return np.nan_to_num(np.array(arrays), copy=False, posinf=0, neginf=0)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(0, 1)) / 2
