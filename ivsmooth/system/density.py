"""The observed-data log posterior, or log likelihood, as a function of one vector."""

import math
from collections.abc import Sequence

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.system.design import overlap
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
        parts = [
            p.design.project(d_index[j : j + 1, p.rows], p.rows)[0]
            for j, p in enumerate(self.system.predictors)
        ]
        return np.concatenate((*parts, d_aux))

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
                pull = self.precision * deviation
                value += self._log_constant - 0.5 * pull @ deviation
                gradient -= pull
            return (float(value) if math.isfinite(value + gradient.sum()) else -math.inf), gradient

    def information(self, x: Array, central: bool = False) -> Array:
        """Return minus the Hessian, leaving out the coefficients' prior `precision`.

        Rows are independent given the index, so one difference of the gradient for each equation and each
        auxiliary parameter gives it, however many coefficients there are.
        """
        system = self.system
        index, aux = self.index(x), x[system.n_coefs :]
        step = _DIFFERENCE if central else _DIFFERENCE / 100
        information = np.zeros((self.size, self.size))

        def difference(d_index: Array, d_aux: Array) -> tuple[Array, Array]:
            up = self.likelihood.evaluate(index + step * d_index, aux + step * d_aux)
            down = (
                self.likelihood.evaluate(index - step * d_index, aux - step * d_aux) if here is None else here
            )
            width = 2 * step if here is None else step
            return (down.d_index - up.d_index) / width, (self._d_aux(down) - self._d_aux(up)) / width

        with np.errstate(all="ignore"):
            here = None if central else self.likelihood.evaluate(index, aux)
            for j, direction in enumerate(np.eye(len(index))):
                curvature, _ = difference(direction[:, None], np.zeros(len(aux)))
                for k in range(j + 1):
                    first, second = system.predictors[j].design, system.predictors[k].design
                    if rows := overlap(first.rows, second.rows):
                        block = first.cross(second, curvature[k, rows], rows)
                        information[system.coefs_of[j], system.coefs_of[k]] = block
            for k, direction in enumerate(np.eye(len(aux))):
                information[system.n_coefs + k] = self._gradient(*difference(np.zeros((1, 1)), direction))
        information = np.tril(information) + np.tril(information, -1).T
        return information if self._shift is None else information + self.shift_information(x)

    def shift_information(self, x: Array) -> Array:
        """Return the curvature of the likelihood's `prior_shift`, by Gauss and Newton's approximation."""
        root = np.empty((0, self.size)) if self._shift is None else self._shift(x)[2]
        return root.T @ root
