"""A fit by pyfixest. It keeps all but its estimates in private attributes, so any of those may be missing."""

from functools import partial
from typing import Any

from ivsmooth.analysis.display.other_packages.common import (
    count_clusters,
    first_stage,
    first_stage_f,
    kind_of_errors,
    lazy_statistics,
    named_estimates,
    outcome_mean,
    with_first_stages,
    without_inference,
)
from ivsmooth.report.columns import AuxiliaryEquation, EstimatesByName, FitColumn
from ivsmooth.report.spelling import canonical

_METHODS = {"feols": "OLS", "fepois": "Poisson", "feglm-logit": "Logit", "feglm-probit": "Probit"}
_LATENT_SCALES = {"fepois": "log", "feglm-logit": "logit", "feglm-probit": "probit"}
_ERROR_SETTINGS = ("_vcov_type", "_vcov_type_detail", "_clustervar", "_ssc_dict")


def pyfixest_column(fit: Any, alpha: float) -> FitColumn:
    """Read a fit."""
    stored = vars(fit).get
    method, weight = str(stored("_method", "")), stored("_weights_name")
    scale = _LATENT_SCALES.get(method)
    estimates = _estimates(fit, alpha, latent=scale is not None)
    ways, groups = stored("_clustervar") if stored("_is_clustered") else None, stored("_cluster_df")
    clusters = count_clusters(groups.iloc[:, : len(ways)], ways) if ways and groups is not None else None
    statistics = lazy_statistics(
        method="2SLS" if stored("_is_iv") else _METHODS.get(method, method),
        errors=kind_of_errors(stored("_vcov_type_detail" if stored("_vcov_type") == "HAC" else "_vcov_type")),
        clusters=clusters,
        weights=[weight] if weight else [],
        r2=stored("_r2") if method == "feols" and not stored("_is_iv") else None,
        nobs=stored("_N"),
    )
    if method != "did2s":  # That fit is its second step, whose outcome is what the fixed effects left.
        fixed_effects = filter(None, (stored("_fixef") or "").split("+"))
        statistics |= lazy_statistics(
            outcome=[str(stored("_depvar", ""))],
            fixed_effects=[f"fe({each.strip().replace('^', ':')})" for each in fixed_effects],
            mean=partial(_mean, fit),
        )
    stages: tuple[AuxiliaryEquation, ...] = ()
    if (first := _first_stage_fit(fit)) is not None:
        own = _estimates(first, alpha, latent=False)
        # The first stage is fitted once, by the first way of clustering and with the default small-sample factors.
        # It misses a later call of vcov(), and IV_Diag() makes its errors robust.
        has_same_errors = all(stored(name) == vars(first).get(name) for name in _ERROR_SETTINGS)
        if not has_same_errors:
            own = {name: without_inference(each) for name, each in own.items()}
        stages = (first_stage(str(vars(first).get("_depvar")), own, estimates),)
        if has_same_errors and (cov := vars(first).get("_vcov")) is not None:
            statistics["first_stage_f"] = partial(first_stage_f, stages[0], cov, clusters)
    converged = all(stored(name) is None or stored(name) for name in ("convergence", "_has_converged"))
    return FitColumn(
        with_first_stages(estimates, stages), statistics, stages, latent_scale=scale, converged=converged
    )


def _estimates(fit: Any, alpha: float, latent: bool) -> EstimatesByName:
    if vars(fit).get("_coefnames") == []:  # Fixed effects alone.
        return {}
    # tidy() has the intervals that go with its p-values. For some models, confint() takes normal quantiles instead.
    table = fit.tidy(alpha=alpha)
    numbers = table["Estimate"], table["Std. Error"], table.filter(regex="%$"), table["Pr(>|t|)"]
    return named_estimates(table.index, *numbers, latent=latent)


def _first_stage_fit(fit: Any) -> Any:
    """Return the stored first stage, unless it has other rows or regressors, as after ``drop_intercept=True``."""
    stored = vars(fit).get
    if (first := stored("_model_1st_stage")) is None:
        return None
    regressors, instruments = vars(first).get("_coefnames", ()), stored("_coefnames_z") or ()
    is_same = set(map(canonical, regressors)) == set(map(canonical, instruments))
    return first if is_same and vars(first).get("_N") == stored("_N") else None


def _mean(fit: Any) -> float | None:
    stored = vars(fit).get
    y, data, weight = stored("_Y_untransformed"), stored("_data"), stored("_weights_name")
    if y is None or stored("_compression_count") is not None:  # A compressed fit has only its cells' means.
        return None
    if data is None:
        return None if weight or stored("n_separation_na") else outcome_mean(y, None)
    # Separated rows are dropped from the data, but not from this copy of the outcome.
    return outcome_mean(y.loc[data.index], data[weight] if weight else None)
