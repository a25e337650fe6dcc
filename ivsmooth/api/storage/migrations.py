"""Bringing the documents of earlier formats up to today's.

- Format 3 has no ``details`` in its record, and its `DeltaMethod` lacks ``n_subtracted``.
- Format 2 also lacks ``error_coefs`` in its `Parameters`, and ``other_maxima``, ``laplace`` and a control function's
  ``stability`` in its record.
- Format 1 also lacks ``dropped`` and ``is_reduced``, and its record is an object of one of three types.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ivsmooth.estimators.details import (
    Details,
    LaplaceDetails,
    LinearDetails,
    MCMCDetails,
    MLDetails,
    SemiparametricDetails,
    TwoStepDetails,
)
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.mcmc.diagnostics import diagnose, has_converged
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import DeltaMethod, Posterior
from ivsmooth.exceptions import ReliabilityWarning, warn
from ivsmooth.spec.distinct import merge_identical_rows
from ivsmooth.system.correlation_prior import FEW_COEFFICIENTS


def migrated(document: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return a file's parts, decoded and as the current format has them."""
    parts = {name: decode(part) for name, part in document.items() if name != "record"}
    version = document["version"]
    record = _record_of_format_1(document["record"], decode) if version == 1 else decode(document["record"])
    if version < 4:
        record = _with_details(record) | {"takes_effects_as_known": True}
    return {"dropped": {}, "is_reduced": False} | parts | {"record": record}


def _with_details(record: dict[str, Any]) -> dict[str, Any]:
    """Gather an estimator's own fields, which formats 1 to 3 kept beside all the other estimators' empty ones."""
    names = ("run", "laplace", "curves", "llf", "n_free", "other_maxima", "kappa")
    run, laplace, curves, llf, n_free, other_maxima, kappa = map(record.get, names)
    details: Details
    if run is not None:
        details = run
    elif laplace is not None:
        details = LaplaceDetails(**laplace)
    elif curves is not None:
        details = SemiparametricDetails(**curves)
    elif llf is not None and n_free is not None:
        details = MLDetails(llf, n_free, other_maxima or ())
    else:
        details = TwoStepDetails() if record["method"] == "twostep" else LinearDetails(kappa)
    shared = {name: value for name, value in record.items() if name not in names}
    return {"vcov": Vcov(), "converged": True} | shared | {"details": details}


def _record_of_format_1(record: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Turn a ``Sample``, an ``Optimum`` or a ``ClassicalFit`` into the record of format 2."""
    kind, old = record["type"], {name: decode(part) for name, part in record.items() if name != "type"}
    new = {"parameters": old["parameters"], "named": old["named"]}
    if kind == "Sample":
        run = MCMCDetails(
            *(old[name] for name in ("chains", "warmup", "thin", "seed", "sampler", "row_weights"))
        )
        draws = np.column_stack(list(old["named"].values())).reshape(run.chains, -1, len(old["named"]))
        converged = has_converged(diagnose(draws, ("ess_bulk", "rhat")))
        return new | {
            "method": "mcmc",
            "uncertainty": Posterior(),
            "converged": converged,
            "run": run,
            "edf": old["edf"],
        }
    new |= {"uncertainty": DeltaMethod(old["step"]), "vcov": Vcov(old["cov_type"], old["groups"])}
    if kind == "Optimum":
        return new | {
            "method": "ml",
            "converged": old["converged"],
            "llf": old["llf"],
            "n_free": len(old["parameters"]) // 2,
            "warnings": old["notes"],
        }
    return new | {"method": old["method"], "kappa": old["kappa"]}


def warn_of_old_prior(fit: Fit, document: dict[str, Any]) -> None:
    """Warn if the draws were made without the `CorrelationFactor` that the model's prior now has."""
    # Building the system is costly, so other models are ruled out first.
    has_many = any(each.response.has_levels and each.size > FEW_COEFFICIENTS for each in fit.spec.equations)
    if document["version"] > 3 or not fit.is_bayesian or not has_many:
        return
    likelihood = merge_identical_rows(fit.spec).spec.system.likelihood
    if likelihood.for_curvature() is not likelihood:
        warn(
            "This fit was made by an earlier release, whose default prior pulled the error correlation of a binary or "
            "ordered outcome with many coefficients towards zero. It corrects too little for confounding or selection. "
            "Fit it again, with res.model.fit().",
            ReliabilityWarning,
        )


def with_outcome_as_saved(fit: Fit, document: dict[str, Any]) -> Fit:
    """Code a two-valued outcome 0 and 1, as the linear estimators of format 1 did."""
    if document["version"] > 1 or fit.spec.source is None:
        return fit
    outcome, *stages = fit.spec.equations
    return replace(
        fit, spec=replace(fit.spec, equations=(replace(outcome, y=fit.spec.source.equations[0].y), *stages))
    )
