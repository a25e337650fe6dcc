"""A fit by linearmodels."""

from functools import partial
from typing import Any

import numpy as np

from ivsmooth.analysis.display.other_packages.common import (
    Clusters,
    count_clusters,
    first_stage,
    first_stage_f,
    kind_of_errors,
    lazy_statistics,
    named_estimates,
    outcome_mean,
    unnamed_weights,
    with_first_stages,
)
from ivsmooth.report.columns import EstimatesByName, FitColumn

# These fit group means or differences, so the outcome's mean over the data is not that of their observations.
_TRANSFORMS_ROWS = ("BetweenOLS", "FirstDifferenceOLS")


def linearmodels_column(fit: Any, alpha: float) -> FitColumn:
    """Read a fit."""
    model, estimates = getattr(fit, "model", None), _estimates(fit, alpha)
    dependent, name = getattr(model, "dependent", None), type(model).__name__
    first_fits = fit.first_stage.individual if getattr(getattr(model, "endog", None), "cols", ()) else {}
    stages = tuple(
        first_stage(str(key), _estimates(each, alpha), estimates) for key, each in first_fits.items()
    )
    # A panel's results print their kind of errors, but keep it in a private attribute.
    errors = kind_of_errors(getattr(fit, "cov_type", None) or vars(fit).get("_cov_type"))
    groups = getattr(fit, "cov_config", {}).get("clusters") if errors == "clustered" else None
    clusters, weights = count_clusters(groups), _values(getattr(model, "weights", None))
    fixed_effects, has_mean = _fixed_effects(model), dependent is not None and name not in _TRANSFORMS_ROWS
    statistics = lazy_statistics(
        outcome=list(getattr(dependent, "cols", None) or getattr(dependent, "vars", ())),
        method=None if model is None else _method(fit),
        fixed_effects=fixed_effects,
        errors=errors,
        clusters=clusters,
        weights=None if weights is None else unnamed_weights(weights),
        overidentification=partial(_overidentification, fit, errors, clusters) if stages else None,
        mean=partial(outcome_mean, _values(dependent), weights) if has_mean else None,
        r2=fit.rsquared if fixed_effects == [] and not stages else None,
        nobs=getattr(fit, "nobs", None),
    )
    if len(stages) == 1:  # With more, our row holds each F conditional on the others.
        (first_fit,) = first_fits.values()
        statistics["first_stage_f"] = partial(first_stage_f, stages[0], first_fit.cov, clusters)
    return FitColumn(with_first_stages(estimates, stages), statistics, stages)


def _estimates(fit: Any, alpha: float) -> EstimatesByName:
    return named_estimates(
        fit.params.index, fit.params, fit.std_errors, fit.conf_int(level=1 - alpha), fit.pvalues
    )


def _values(data: Any) -> Any:
    """Return the numbers in one of linearmodels' containers of a variable."""
    return getattr(data, "values2d", getattr(data, "ndarray", None))


def _method(fit: Any) -> str:
    """Return the model's class, unless that would call least squares 2SLS, or any k-class estimator LIML."""
    stated = str(getattr(fit, "method", ""))
    return stated if stated == "OLS" or stated.startswith("IV-LIML(") else type(fit.model).__name__


def _fixed_effects(model: Any) -> list[str] | None:
    name = type(model).__name__
    if name == "PanelOLS" and not model.other_effects:
        used = zip(model.dependent.index.names, (model.entity_effects, model.time_effects), strict=True)
        return [f"fe({level})" for level, is_used in used if is_used]
    return [] if name.startswith("IV") or name == "PooledOLS" else None


def _overidentification(fit: Any, errors: str | None, clusters: Clusters | None) -> float | None:
    """Return the p-value of a test that makes the same assumptions as the standard errors, if the fit has one."""
    model = fit.model
    if len(model.instruments.cols) == len(model.endog.cols):
        return None
    if hasattr(type(fit), "j_stat"):
        return float(fit.j_stat.pval) if _is_efficient_gmm(fit, errors, clusters) else None
    if fit.kappa is not None and fit.kappa != 1 and "kappa=" in fit.method:
        return (
            None  # With a fixed kappa other than one, the residuals are those of an inconsistent estimator.
        )
    if errors == "classical":
        return float(fit.sargan.pval)
    return float(fit.wooldridge_overid.pval) if errors == "robust" else None


def _is_efficient_gmm(fit: Any, errors: str | None, clusters: Clusters | None) -> bool:
    """Tell whether the weight matrix inverts the moments' covariance, without which J is not chi-squared."""
    is_one_step = type(fit.model).__name__ == "IVGMM" and fit.iterations < 2
    if is_one_step or kind_of_errors(fit.weight_type) != errors:
        return False
    if clusters is None:
        return True
    n_moments = len(fit.model.exog.cols) + len(fit.model.instruments.cols)
    same = np.array_equal(np.squeeze(fit.weight_config["clusters"]), np.squeeze(fit.cov_config["clusters"]))
    return same and min(clusters[0]) > n_moments
