"""One table that sets fits of the same data side by side."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._options import check_choice, check_whole
from ivsmooth._typing import Array
from ivsmooth._wording import a_type
from ivsmooth.exceptions import IVSmoothError, ReliabilityWarning, warn
from ivsmooth.results.evidence.availability import (
    FEWEST_DRAWS,
    METHODS,
    why_no_evidence,
    why_no_loo,
)
from ivsmooth.results.evidence.leave_one_out import standard_error
from ivsmooth.results.evidence.mixin import EvidenceMixin
from ivsmooth.results.evidence.same_data import matching_rows

Fits = Mapping[Any, EvidenceMixin]
Notes = dict[Any, list[str]]


def compare(
    fits: Fits,
    *,
    method: str = "auto",
    draws: int | None = None,
    prior: Mapping[Any, float] | None = None,
    evidence: bool = True,
    loo: bool = True,
) -> pd.DataFrame:
    """Compare fits of the same responses on the same rows.

    Parameters
    ----------
    fits : dict
        Results by name.
    method, draws
        As for `log_marginal_likelihood`.
    prior : dict, optional
        Each model's prior probability, or any multiple of those. By default they are equal.
    evidence, loo : bool
        Whether to compute the marginal likelihoods, and the leave-one-out scores.

    Returns
    -------
    pandas.DataFrame
        One row for each fit, in the order given, and NaN where it lacks a measure. Posteriors have
        ``log_evidence``; ``log_bayes_factor`` and ``bayes_factor`` against the best; ``probability``, among
        those that have evidence; ``loo``, ``loo_diff`` from the best, and ``p_loo``. Columns that end in
        ``_se`` are numerical errors for the evidence, and sampling errors for leave-one-out.
        Maximum-likelihood fits have ``llf``, ``aic`` and ``bic``. If anything is missing or unreliable, a
        last column, ``note``, says what.

    Raises
    ------
    DataError
        If the models differ in their rows, or in their responses' values or types.

    Warns
    -----
    ReliabilityWarning
        If a figure is not to be trusted.
    """
    _check_fits(fits)
    check_choice("method", method, METHODS)
    check_whole("draws", draws, FEWEST_DRAWS)
    if not (isinstance(evidence, bool) and isinstance(loo, bool)):
        raise IVSmoothError(f"evidence and loo must be True or False, not {evidence!r} and {loo!r}.")
    log_prior = _log_prior(fits, prior)
    first = next(iter(fits))
    orders = {name: matching_rows((first, name), fits[first].model, res.model) for name, res in fits.items()}
    notes: Notes = {name: [] for name in fits}
    posteriors = {name: res for name, res in fits.items() if res._has_draws}
    rows: dict[Any, dict[str, Any]] = {name: {} for name in fits}
    for part in (
        _evidence_rows(posteriors, method, draws, log_prior, notes) if evidence else {},
        _loo_rows(posteriors, orders, notes) if loo else {},
        _maximum_rows({name: res for name, res in fits.items() if name not in posteriors}, notes),
    ):
        for name, row in part.items():
            rows[name] |= row
    table = pd.DataFrame(list(rows.values()), pd.Index(list(fits), name="model", tupleize_cols=False))
    if any(notes.values()):
        table["note"] = ["; ".join(parts) for parts in notes.values()]
    return table


def _check_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise IVSmoothError(
            "compare takes a dict of fits by name, as in compare({'linear': a, 'smooth': b})."
        )
    for name, res in fits.items():
        if not isinstance(res, EvidenceMixin):
            advice = " Call its fit() first." if hasattr(res, "fit") else ""
            raise IVSmoothError(f"{name!r} is {a_type(res)}, not the results of an ivsmooth fit.{advice}")


def _log_prior(fits: Fits, prior: Any) -> dict[Any, float]:
    if prior is None:
        return dict.fromkeys(fits, 0.0)
    if not isinstance(prior, Mapping) or set(prior) != set(fits):
        raise IVSmoothError(f"prior must be a dict with one probability for each of {list(fits)}.")
    for name, value in prior.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise IVSmoothError(
                f"The prior probability of {name!r} must be a positive number, not {value!r}."
            )
    return {name: math.log(value) for name, value in prior.items()}


def _evidence_rows(
    fits: Fits, method: str, draws: int | None, log_prior: dict[Any, float], notes: Notes
) -> dict[Any, dict[str, float]]:
    found = {}
    for name, res in fits.items():
        if why_no_evidence(res, method):
            notes[name].append(_gap("evidence", res))
            continue
        estimate = res._evidence(method, draws)
        if estimate.doubt:
            notes[name].append("evidence unreliable")
            warn(
                f"The log evidence of {name!r} is not reliable: {estimate.doubt}. Ask for more draws, as "
                f"with draws={4 * estimate.draws}.",
                ReliabilityWarning,
            )
        if math.isfinite(estimate.value):
            found[name] = estimate
    if not found:
        return {}
    best = max(found.values(), key=lambda estimate: estimate.value)
    probabilities = special.softmax([estimate.value + log_prior[name] for name, estimate in found.items()])
    return {
        name: {
            "log_evidence": estimate.value,
            "log_evidence_se": estimate.se,
            "log_bayes_factor": estimate.value - best.value,
            "log_bayes_factor_se": 0.0 if estimate is best else math.hypot(estimate.se, best.se),
            "bayes_factor": math.exp(estimate.value - best.value),
            "probability": probability,
        }
        for (name, estimate), probability in zip(found.items(), probabilities, strict=True)
    }


def _loo_rows(fits: Fits, orders: dict[Any, Array], notes: Notes) -> dict[Any, dict[str, float]]:
    found, pointwise = {}, {}
    for name, res in fits.items():
        if why_no_loo(res):
            notes[name].append(_gap("LOO", res))
            continue
        score = found[name] = res._leave_one_out()
        pointwise[name] = score.pointwise.to_numpy()[res.model.kept][orders[name]]
        if doubt := score._doubt():
            notes[name].append(f"high Pareto k: {len(score.unreliable):,}")
            warn(f"The leave-one-out score of {name!r} may be too high: {doubt}.", ReliabilityWarning)
    if not found:
        return {}
    best = max(found, key=lambda name: np.nan_to_num(found[name].elpd, nan=-math.inf))
    return {
        name: {
            "loo": score.elpd,
            "loo_se": score.se,
            "loo_diff": score.elpd - found[best].elpd,
            "loo_diff_se": standard_error(pointwise[name] - pointwise[best]),
            "p_loo": score.p_loo,
        }
        for name, score in found.items()
    }


def _gap(measure: str, res: EvidenceMixin) -> str:
    """Say in a few words why a measure is missing; the fit's own method says it in full."""
    if not res.model.system.likelihood.tractable:
        return f"no {measure}: over two limited responses"
    if measure == "LOO":
        return "no LOO: too few draws"
    return "no evidence: " + ("mixture errors" if res.model.errors.kind == "dpm" else "needs method='bridge'")


def _maximum_rows(fits: Mapping[Any, Any], notes: Notes) -> dict[Any, dict[str, float]]:
    rows = {}
    for name, res in fits.items():
        if not hasattr(res, "llf"):
            notes[name].append("no likelihood: fit by 'mcmc' or 'ml'")
            continue
        rows[name] = {"llf": res.llf, "aic": res.aic, "bic": res.bic}
        if not res.converged:
            notes[name].append("maximum not reached")
    return rows
