"""A fit by statsmodels."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth.analysis.display.other_packages.common import (
    count_clusters,
    kind_of_errors,
    lazy_statistics,
    named_estimates,
    outcome_mean,
    unnamed_weights,
    without_inference,
)
from ivsmooth.report.columns import EstimatesByName, FitColumn

# The scale of the index, by a model's class. A subclass comes before its base.
_LATENT_SCALES = {
    "Logit": "logit",
    "ConditionalLogit": "logit",
    "Probit": "probit",
    "CountModel": "log",
    "ConditionalPoisson": "log",
    "PHReg": "log hazard",
    "DiscreteModel": "latent",
    "OrderedModel": "latent",
    "BetaModel": "latent",
    "_ConditionalModel": "latent",
}
# These replace each row by an indicator for each level, under a name of their own.
_EXPANDS_ROWS = {"OrdinalGEE", "NominalGEE"}


def statsmodels_column(fit: Any, alpha: float) -> FitColumn:
    """Read a fit."""
    model = getattr(fit, "model", None)
    classes = {each.__name__ for each in type(model).__mro__}
    scale = _latent_scale(model, classes)
    names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.data.param_names
    estimates = named_estimates(
        names, fit.params, fit.bse, fit.conf_int(alpha), fit.pvalues, latent=scale is not None
    )
    if "MixedLM" in classes:
        estimates |= _variance_components(fit, estimates)
    errors, groups = _errors_and_clusters(fit, classes)
    outcome = getattr(model, "endog_names", None)
    statistics = lazy_statistics(
        method=None if model is None else type(model).__name__,
        # Strata and conditioning take the place of fixed effects, and their variable has no name.
        fixed_effects=None if model is None or classes & {"_ConditionalModel", "PHReg"} else [],
        errors=errors,
        clusters=partial(count_clusters, groups),
    )
    if not classes & _EXPANDS_ROWS:
        statistics |= lazy_statistics(
            outcome=[outcome] if isinstance(outcome, str) else outcome,
            nobs=getattr(fit, "nobs", None),
            **_from_the_data(fit, classes),
        )
    return FitColumn(estimates, statistics, latent_scale=scale, converged=_has_converged(fit))


def _latent_scale(model: Any, classes: set[str]) -> str | None:
    if (link := getattr(getattr(model, "family", None), "link", None)) is not None:
        name = type(link).__name__.lower()
        return None if name == "identity" else name
    return next((scale for name, scale in _LATENT_SCALES.items() if name in classes), None)


def _variance_components(fit: Any, estimates: EstimatesByName) -> EstimatesByName:
    """Return a mixed model's variances as its summary prints them: ``params`` has them over the residual variance.

    They get no standard errors, because the summary and ``bse_re`` disagree about those.
    """
    return {
        name: without_inference(each)._replace(estimate=each.estimate * fit.scale, kind="error")
        for name, each in list(estimates.items())[fit.k_fe :]
    }


def _errors_and_clusters(fit: Any, classes: set[str]) -> tuple[str | None, Any]:
    """Return the kind of standard errors, and each row's cluster if they are clustered."""
    if "QuantReg" in classes:  # Its cov_type is always "nonrobust", and the choice of vcov= is not kept.
        return None, None
    cov_type = getattr(fit, "cov_type", None)
    if "GEE" in classes and cov_type in ("robust", "bias_reduced"):
        return "clustered", fit.model.groups
    errors = kind_of_errors(cov_type)
    return errors, (getattr(fit, "cov_kwds", None) or {}).get("groups") if errors == "clustered" else None


def _from_the_data(fit: Any, classes: set[str]) -> dict[str, Any]:
    """Return the weights, the outcome's mean and R-squared, for the models that keep their data as given."""
    if not classes & {"WLS", "GLM", "DiscreteModel"} or fit.model.endog is None:  # None after remove_data().
        return {}
    model, weights, trials, has_frequencies = fit.model, None, 1, False
    if classes & {"WLS", "GEE"}:
        weights = model.weights
    elif "GLM" in classes:  # Its own `weights` are those of the last iteration.
        weights, trials = model.freq_weights * model.var_weights, model.n_trials
        has_frequencies = bool(np.any(model.freq_weights != 1))
    return {
        "weights": ["yes"] if has_frequencies else unnamed_weights(weights),
        "mean": partial(outcome_mean, model.endog, None if weights is None else weights * trials),
        "r2": fit.rsquared if "WLS" in classes else None,
    }


def _has_converged(fit: Any) -> bool:
    # A constrained fit is a shell around the fit of the transformed model, and only that was iterated.
    fit = getattr(fit, "results_constrained", fit)
    optimiser = getattr(fit, "mle_retvals", None) or {"converged": getattr(fit, "converged", True)}
    return bool(optimiser.get("converged", True))
