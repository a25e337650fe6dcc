"""Results of maximum likelihood."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ivsmooth.backends.records import Optimum
from ivsmooth.results.base import Results
from ivsmooth.results.uncertainty import DeltaMethod

if TYPE_CHECKING:
    from ivsmooth.models.base import Model


class MLResults(Results):
    """A maximum-likelihood fit. Whatever is derived from it has a delta-method standard error.

    Attributes
    ----------
    converged : bool
        Whether the optimiser reached a maximum.
    cov_type : str
        The kind of standard errors.
    """

    _method = "maximum likelihood"
    _short_method = "ML"
    _record: Optimum

    def __init__(self, model: Model, optimum: Optimum) -> None:
        super().__init__(model, optimum, DeltaMethod(optimum.step))
        self.converged = optimum.converged
        self.cov_type = optimum.cov_type

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts every estimated parameter, scales and shapes included."""
        return 2 * self._n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` rows and the parameters that `aic` counts."""
        return math.log(self.nobs) * self._n_free - 2 * self.llf

    @property
    def _n_free(self) -> int:
        return len(self._parameters) // 2

    def _summary_facts(self) -> list[tuple[str, str]]:
        errors = {"nonrobust": "from the Hessian", "robust": "robust (sandwich)"}.get(self.cov_type)
        return [
            *super()._summary_facts(),
            ("Likelihood", f"log {self.llf:,.3f}, AIC {self.aic:,.3f}, BIC {self.bic:,.3f}"),
            ("Std. errors", errors or f"clustered, {self._record.n_clusters:,} groups"),
            ("Convergence", "reached" if self.converged else "NOT REACHED: do not rely on these estimates"),
        ]

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), *(f"Warning: {note}" for note in self._record.notes)]
