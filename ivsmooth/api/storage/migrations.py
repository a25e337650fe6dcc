"""Bringing the documents of earlier formats up to today's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ivsmooth.estimators.fit import Fit, Sampling
from ivsmooth.estimators.mcmc.diagnostics import diagnose, has_converged
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import DeltaMethod, Posterior


def migrated(document: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return a file's parts, decoded and as the current format has them."""
    parts = {name: decode(part) for name, part in document.items() if name != "record"}
    read = _record_of_format_1 if document["version"] == 1 else lambda record, decode: decode(record)
    return {"dropped": {}, "is_reduced": False} | parts | {"record": read(document["record"], decode)}


def _record_of_format_1(record: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Turn a ``Sample``, an ``Optimum`` or a ``ClassicalFit`` into a `Fit`'s fields."""
    kind, old = record["type"], {name: decode(part) for name, part in record.items() if name != "type"}
    new = {"parameters": old["parameters"], "named": old["named"]}
    if kind == "Sample":
        run = Sampling(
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


def with_outcome_as_saved(fit: Fit, document: dict[str, Any]) -> Fit:
    """Code a two-valued outcome 0 and 1, as the linear estimators of format 1 did."""
    if document["version"] > 1 or fit.spec.source is None:
        return fit
    outcome, *stages = fit.spec.equations
    return replace(
        fit, spec=replace(fit.spec, equations=(replace(outcome, y=fit.spec.source.equations[0].y), *stages))
    )
