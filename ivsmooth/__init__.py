"""Bayesian semiparametric instrumental variables, sample selection and treatment effects."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ivsmooth._version import __version__

_HOMES = {
    "exceptions": (
        "BoundaryWarning ConvergenceWarning DataError ExtrapolationWarning FormulaError HeapingWarning "
        "IVSmoothError IVSmoothWarning IdentificationError IdentificationWarning ReliabilityWarning "
        "SeparationWarning WeakInstrumentWarning"
    ),
    "system.priors": "ConditionalCov Gamma InverseGamma InverseWishart Normal Priors",
    "system.laws": "ConleyPrior DirichletProcess StudentT",
    "models": "IVModel SURModel SelectionModel SwitchingModel iv selection sur switching",
    "models.binary": "BinaryModel binary",
    "results": "Curve Estimate MCMCResults MLResults Results load table",
    "results.evidence": "compare",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "links"):
        return import_module(f"ivsmooth.{name}")
    if name in _HOME_OF:
        return getattr(import_module(f"ivsmooth.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'ivsmooth' has no attribute {name!r}")
