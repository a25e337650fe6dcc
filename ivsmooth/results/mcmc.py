"""Results of posterior sampling."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.backends.records import Sample
from ivsmooth.results import summary
from ivsmooth.results.base import Results
from ivsmooth.results.core import UnavailableError
from ivsmooth.results.formatting import probability
from ivsmooth.results.rows import on_callers_index
from ivsmooth.results.uncertainty import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ivsmooth.models.base import Model

_MAX_RHAT, _MIN_ESS = 1.01, 400


class MCMCResults(Results):
    """A posterior sample. Whatever is derived from it is computed for each draw and then summarised.

    Attributes
    ----------
    seed : int
        The seed that gives these draws again, also when `fit` was given none.
    """

    _method = _short_method = "MCMC"
    _record: Sample

    def __init__(self, model: Model, sample: Sample) -> None:
        super().__init__(model, sample, Posterior())
        self.seed = sample.seed

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws of `params`, indexed by chain and draw."""
        sizes = (self._record.chains, self._per_chain)
        index = pd.MultiIndex.from_product([range(size) for size in sizes], names=["chain", "draw"])
        return pd.DataFrame(self._matrix(), index, self._labels())

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each of `params`: ``ess_bulk``, ``ess_tail``, ``rhat``, ``mcse`` and ``inefficiency``."""
        return self._diagnostics.copy()

    @property
    def converged(self) -> bool:
        """Whether every parameter has an R-hat of at most 1.01 and a bulk ESS of at least 400."""
        table = self._diagnostics
        return bool((table["ess_bulk"] >= _MIN_ESS).all() and not (table["rhat"] > _MAX_RHAT).any())

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom."""
        return pd.Series(self._edf(), dtype=float, name="edf")

    @property
    def n_clusters(self) -> pd.Series:
        """Under mixture errors, the posterior probability of each number of occupied clusters."""
        mixture = self._parameters.mixture
        if mixture is None:
            raise UnavailableError("`n_clusters` needs mixture errors. Fit the model with errors='dpm'.")
        counts = pd.Series(np.count_nonzero(mixture.weights, axis=1), name="clusters")
        return counts.value_counts(normalize=True).sort_index().rename("probability")

    @property
    def row_weights(self) -> pd.Series:
        """Under t or mixture errors, each row's precision in the outcome equation over the median row's.

        A row with a small weight is an outlier that the fit discounts.
        """
        if self._record.row_weights is None:
            raise UnavailableError(
                "`row_weights` needs errors='t' or errors='dpm': in this model all rows weigh the same."
            )
        return on_callers_index(self.model, self._record.row_weights).rename("weight")

    def plot_trace(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw each chain's density and path.

        Parameters
        ----------
        names : str or list of str, optional
            Which of `params`. By default all or, of more than ten, the endogenous effects, the error
            correlations and those that mix worst.
        """
        from ivsmooth.results.plots.trace import plot_trace

        return plot_trace(self, names)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """Export the draws of `params`, and of each smooth on its default grid, to ArviZ.

        Parameters
        ----------
        log_likelihood : bool
            Add each row's log-likelihood for each draw, which takes 8 bytes for each such pair.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The first with ArviZ 1.0 and later, the second before it.
        """
        from ivsmooth.results.export import to_arviz

        return to_arviz(self, log_likelihood)

    @property
    def _per_chain(self) -> int:
        return len(self._parameters) // self._record.chains

    def _by_chain(self, values: Array) -> Array:
        return values.reshape(self._record.chains, self._per_chain, *values.shape[1:])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        from ivsmooth.backends.diagnostics import diagnose

        columns = ["ess_bulk", "ess_tail", "rhat", "mcse", "inefficiency"]
        return pd.DataFrame(diagnose(self._by_chain(self._matrix())), self._labels())[columns]

    def _edf(self) -> dict[str, float]:
        return self._record.edf

    def _summary_facts(self) -> list[tuple[str, str]]:
        sample = self._record
        chains = f"{sample.chains} chain{'s' * (sample.chains > 1)} of {self._per_chain:,} draws"
        thinned = f", thinned by {sample.thin}" * (sample.thin > 1)
        run = f"{chains}{thinned}, after {sample.warmup:,} of warm-up; seed {sample.seed}"
        return [
            *super()._summary_facts(),
            ("Sampler", sample.sampler),
            ("Draws", run),
            ("Convergence", self._convergence()),
        ]

    def _convergence(self) -> str:
        rhat, ess = self._diagnostics["rhat"].dropna(), self._diagnostics["ess_bulk"].dropna()
        if self.converged:
            figures = [f"largest R-hat {rhat.max():.3f}"] * bool(len(rhat)) + [
                f"smallest ESS {ess.min():,.0f}"
            ]
            return f"reached ({', '.join(figures)})"
        faults = []
        if (rhat > _MAX_RHAT).any():
            faults.append(f"R-hat {rhat.max():.3f} for {rhat.idxmax()}")
        if (ess < _MIN_ESS).any():
            faults.append(f"ESS {np.floor(ess.min()):,.0f} for {ess.idxmin()}")
        cause = ", ".join(faults) or "too few distinct draws"
        return f"NOT REACHED ({cause}): take more draws, and see plot_trace()"

    def _summary_cells(self, alpha: float) -> tuple[list[str], dict[str, list[str]]]:
        ends, rows = self._interval_cells(alpha)
        for name, tail, ess in zip(rows, self.pvalues, self._diagnostics["ess_bulk"], strict=True):
            shown = "" if summary.is_positive(name) else probability(tail, smallest=2 / len(self._parameters))
            rows[name] += [shown, f"{ess:,.0f}"]
        return ["mean", "s.d.", *ends, "tail", "ESS"], rows

    def _summary_notes(self) -> list[str]:
        return [
            "tail: twice the posterior probability of the less likely sign.",
            "ESS: the number of independent draws that the chains are worth.",
            *super()._summary_notes(),
        ]
