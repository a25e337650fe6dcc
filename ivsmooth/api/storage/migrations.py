"""Bringing the documents of earlier formats up to today's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ivsmooth.estimators.fit import Sampling
from ivsmooth.estimators.mcmc.diagnostics import diagnose, has_converged
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import DeltaMethod, Posterior


def migrated(document: dict[str, Any], decode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return a file's parts, decoded and as the current format has them."""
    parts = {name: decode(part) for name, part in document.items() if name != "record"}
    read = _record_of_format_1 if document["version"] == 1 else lambda record, decode: decode(record)
    return parts | {"record": read(document["record"], decode)}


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
            "warnings": old["notes"],
        }
    return new | {"method": old["method"], "kappa": old["kappa"]}
