"""Bayesian semiparametric instrumental variables, sample selection and treatment effects.

Start with `iv`, `selection`, `switching`, `sur` or `binary`: each takes a formula and data, and returns a model
whose ``fit()`` gives statsmodels-style results.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ivsmooth._version import __version__
from ivsmooth.exceptions import (
    AssumptionWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FormulaError,
    HeapingWarning,
    IdentificationError,
    IdentificationWarning,
    IVSmoothError,
    IVSmoothWarning,
    ReliabilityWarning,
    SeparationWarning,
    SlowFitWarning,
    WeakInstrumentWarning,
)
from ivsmooth.system.errors import ConleyPrior, DirichletProcess, StudentT
from ivsmooth.system.priors import ConditionalCov, Gamma, InverseGamma, InverseWishart, Normal, Priors

if TYPE_CHECKING:
    from ivsmooth import datasets, links
    from ivsmooth.analysis.evidence.loo import LeaveOneOut
    from ivsmooth.api.comparison import compare, plot_coefficients, table
    from ivsmooth.api.curves import plot_curves
    from ivsmooth.api.models import (
        BinaryModel,
        IVModel,
        SelectionModel,
        SURModel,
        SwitchingModel,
        binary,
        iv,
        load,
        selection,
        sur,
        switching,
    )
    from ivsmooth.api.pooled import pool
    from ivsmooth.api.results import MCMCResults, MLResults, Results
    from ivsmooth.report.curve import Curve
    from ivsmooth.report.estimates import Estimates
    from ivsmooth.report.inference import Estimate
    from ivsmooth.report.markup import Latex

__all__ = [
    "AssumptionWarning",
    "BinaryModel",
    "BoundaryWarning",
    "ConditionalCov",
    "ConleyPrior",
    "ConvergenceWarning",
    "Curve",
    "DataError",
    "DirichletProcess",
    "Estimate",
    "Estimates",
    "ExtrapolationWarning",
    "FormulaError",
    "Gamma",
    "HeapingWarning",
    "IVModel",
    "IVSmoothError",
    "IVSmoothWarning",
    "IdentificationError",
    "IdentificationWarning",
    "InverseGamma",
    "InverseWishart",
    "Latex",
    "LeaveOneOut",
    "MCMCResults",
    "MLResults",
    "Normal",
    "Priors",
    "ReliabilityWarning",
    "Results",
    "SURModel",
    "SelectionModel",
    "SeparationWarning",
    "SlowFitWarning",
    "StudentT",
    "SwitchingModel",
    "WeakInstrumentWarning",
    "__version__",
    "binary",
    "compare",
    "datasets",
    "iv",
    "links",
    "load",
    "plot_coefficients",
    "plot_curves",
    "pool",
    "selection",
    "sur",
    "switching",
    "table",
]

# These load on first use, so that a worker which runs only chains never imports pandas or formulaic.
_LAZY = {
    "analysis.evidence.loo": "LeaveOneOut",
    "api.comparison": "compare plot_coefficients table",
    "api.curves": "plot_curves",
    "api.models": "BinaryModel IVModel SURModel SelectionModel SwitchingModel binary iv load selection sur switching",
    "api.pooled": "pool",
    "api.results": "MCMCResults MLResults Results",
    "report.curve": "Curve",
    "report.estimates": "Estimates",
    "report.inference": "Estimate",
    "report.markup": "Latex",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("datasets", "links"):
            return import_module(f"ivsmooth.{name}")
        for module, names in _LAZY.items():
            if name in names.split():
                return getattr(import_module(f"ivsmooth.{module}"), name)
        raise AttributeError(f"module 'ivsmooth' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
