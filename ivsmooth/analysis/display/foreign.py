"""What a table shows of a fit by statsmodels, linearmodels or pyfixest. None of them is imported for that.

A statistic that a fit does not state is left out, and never guessed.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import a_type
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import Column, Entry, Stage

_ERRORS = {
    "classical": ("nonrobust", "unadjusted", "homoskedastic", "iid"),
    "robust": ("robust", "heteroskedastic", "hetero", "hc0", "hc1", "hc2", "hc3"),
    "clustered": ("cluster", "clustered", "crv"),
    "Newey-West": ("nw",),
    "Driscoll-Kraay": ("dk", "driscoll-kraay"),
    "HAC": ("hac", "kernel"),
}
_FIXEST_METHODS = {"feols": "OLS", "fepois": "Poisson", "feglm-logit": "Logit", "feglm-probit": "Probit"}
_FIXEST_LINEAR = ("feols", "feglm-gaussian", "quantreg", "did2s", "twfe")
_LATENT_MODELS = {"DiscreteModel", "OrderedModel", "PHReg", "BetaModel", "_ConditionalModel"}


def several_fits(results: Any) -> list[Any] | None:
    """Return the fits in pyfixest's results of several formulas; None for anything else."""
    return results.to_list() if hasattr(results, "all_fitted_models") else None


def foreign_column(fit: Any, alpha: float) -> Column:
    """Read a fit of any package that follows one of these three."""
    if hasattr(fit, "tidy") and hasattr(fit, "confint") and several_fits(fit) is None:
        return _of_pyfixest(fit, alpha)
    if np.ndim(getattr(fit, "params", 0)) == 1:
        if hasattr(fit, "bse"):
            return _of_statsmodels(fit, alpha)
        if hasattr(fit, "std_errors"):
            return _of_linearmodels(fit, alpha)
    raise IVSmoothError(
        f"This is {a_type(fit)}, not a fit with one vector of `params`. Pass what fit() returns."
    )


def _entries(names: Iterable[Any], *numbers: Any, latent: bool = False) -> dict[str, Entry]:
    """Join the estimates, standard errors, (k, 2) intervals and p-values."""
    rows = np.column_stack([np.asarray(each, dtype=float) for each in numbers]).tolist()
    return {
        str(name): Entry._make([*row, "coefficient", latent]) for name, row in zip(names, rows, strict=True)
    }


def _facts(**values: Any) -> dict[str, Callable[[], Any]]:
    return {name: value if callable(value) else partial(lambda x: x, value) for name, value in values.items()}


def _errors(kind: Any) -> str | None:
    found = (label for label, names in _ERRORS.items() if str(kind).lower() in names)
    return None if kind is None else next(found, str(kind))


def _clusters(groups: Any, names: Iterable[Any] = ()) -> tuple[list[int], tuple[str, ...]] | None:
    if groups is None:
        return None
    ways = np.asarray(groups).T if not isinstance(groups, tuple) else groups
    return [len(pd.unique(np.asarray(way))) for way in np.atleast_2d(ways)], tuple(map(str, names))


def _mean(y: Any, weights: Any) -> float | None:
    y = np.squeeze(np.asarray(y))
    if y.ndim != 1 or y.dtype.kind not in "biuf":
        return None
    return float(np.average(y, weights=None if weights is None else np.ravel(weights)))


def _weighted(weights: Any) -> list[str]:
    return ["yes"] * bool(weights is not None and np.ptp(np.asarray(weights)) > 0)


def _with_stages(entries: dict[str, Entry], stages: tuple[Stage, ...]) -> dict[str, Entry]:
    return entries | {each.prefix + name: entry for each in stages for name, entry in each.entries.items()}


def _stage(response: str, entries: dict[str, Entry], outcome: dict[str, Entry]) -> Stage:
    excluded = tuple(name for name in entries if name not in outcome)
    return Stage("First stage", response, f"{response}~", entries, excluded)


def _of_statsmodels(fit: Any, alpha: float) -> Column:
    model = getattr(fit, "model", None)
    kinds, link = (
        {kind.__name__ for kind in type(model).__mro__},
        getattr(getattr(model, "family", None), "link", None),
    )
    latent = bool(kinds & _LATENT_MODELS) or (link is not None and type(link).__name__.lower() != "identity")
    names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    outcome, options = getattr(model, "endog_names", None), getattr(fit, "cov_kwds", None) or {}
    is_plain = "OLS" in kinds or "WLS" in kinds
    # A GLM's own `weights` are those of its last iteration.
    weights = fit.model.weights if "WLS" in kinds else None
    if "GLM" in kinds:
        weights = fit.model.freq_weights * fit.model.var_weights
    errors = _errors(getattr(fit, "cov_type", None))
    facts = _facts(
        outcome=[outcome] if isinstance(outcome, str) else outcome,
        method=None if model is None else type(model).__name__,
        fixed_effects=None if model is None or "_ConditionalModel" in kinds else [],
        errors=errors,
        clusters=partial(_clusters, options.get("groups") if errors == "clustered" else None),
        weights=_weighted(weights) if is_plain or "GLM" in kinds or "DiscreteModel" in kinds else None,
        mean=partial(_mean, fit.model.endog, weights)
        if is_plain or kinds & {"GLM", "DiscreteModel"}
        else None,
        r2=fit.rsquared if is_plain else None,
        nobs=getattr(fit, "nobs", None),
    )
    entries = _entries(names, fit.params, fit.bse, fit.conf_int(alpha), fit.pvalues, latent=latent)
    converged = getattr(fit, "mle_retvals", None) or {"converged": getattr(fit, "converged", True)}
    return Column(entries, facts, converged=bool(converged.get("converged", True)))


def _linearmodels_entries(fit: Any, alpha: float) -> dict[str, Entry]:
    return _entries(fit.params.index, fit.params, fit.std_errors, fit.conf_int(level=1 - alpha), fit.pvalues)


def _of_linearmodels(fit: Any, alpha: float) -> Column:
    model, entries = getattr(fit, "model", None), _linearmodels_entries(fit, alpha)
    dependent, method = getattr(model, "dependent", None), type(model).__name__
    endogenous = list(getattr(getattr(model, "endog", None), "cols", ()))
    first = fit.first_stage.individual if endogenous else {}
    stages = tuple(
        _stage(str(name), _linearmodels_entries(each, alpha), entries) for name, each in first.items()
    )
    effects: list[str] | None = [] if method.startswith("IV") or method == "PooledOLS" else None
    if method == "PanelOLS" and not fit.model.other_effects:
        used = zip(
            fit.model.dependent.index.names, (fit.model.entity_effects, fit.model.time_effects), strict=True
        )
        effects = [f"fe({name})" for name, is_used in used if is_used]
    errors = _errors(getattr(fit, "cov_type", None) or vars(fit).get("_cov_type"))
    weights = _values(getattr(model, "weights", None))
    facts = _facts(
        outcome=list(getattr(dependent, "cols", None) or getattr(dependent, "vars", ())),
        method=None if model is None else method,
        fixed_effects=effects,
        errors=errors,
        clusters=partial(
            _clusters, getattr(fit, "cov_config", {}).get("clusters") if errors == "clustered" else None
        ),
        weights=None if weights is None else _weighted(weights),
        first_stage_f=partial(_linearmodels_f, first, stages[0]) if len(stages) == 1 else None,
        overidentification=partial(_linearmodels_overidentification, fit, errors) if stages else None,
        mean=None if dependent is None else partial(_mean, _values(dependent), weights),
        r2=None if stages or effects != [] else fit.rsquared,
        nobs=getattr(fit, "nobs", None),
    )
    return Column(_with_stages(entries, stages), facts, stages)


def _values(data: Any) -> Any:
    """Return the numbers in one of linearmodels' holders of a variable."""
    return getattr(data, "values2d", getattr(data, "ndarray", None))


def _linearmodels_f(first: dict[str, Any], stage: Stage) -> dict[str, float]:
    """Return Wald's statistic over the number of instruments, where linearmodels reports it undivided."""
    (fit,), names = first.values(), list(stage.instruments)
    slopes = fit.params[names].to_numpy()
    return {stage.response: float(slopes @ np.linalg.solve(fit.cov.loc[names, names], slopes)) / len(names)}


def _linearmodels_overidentification(fit: Any, errors: str | None) -> float | None:
    name = (
        "j_stat"
        if hasattr(type(fit), "j_stat")
        else {"classical": "sargan", "robust": "wooldridge_overid"}.get(errors or "")
    )
    if name is None or len(fit.model.instruments.cols) == len(fit.model.endog.cols):
        return None
    return float(getattr(fit, name).pval)


def _of_pyfixest(fit: Any, alpha: float) -> Column:
    # pyfixest keeps all but its coefficients in private attributes, so any of them may be missing.
    own = vars(fit).get
    method, first = str(own("_method", "")), own("_model_1st_stage")
    latent = not method.startswith(_FIXEST_LINEAR)

    def read(each: Any) -> dict[str, Entry]:
        return _entries(
            each.coef().index, each.coef(), each.se(), each.confint(alpha), each.pvalue(), latent=latent
        )

    entries = read(fit)
    stages = () if first is None else (_stage(str(vars(first).get("_depvar")), read(first), entries),)
    ways, weight, data = (
        own("_clustervar") if own("_is_clustered") else None,
        own("_weights_name"),
        own("_data"),
    )
    y, f = own("_Y_untransformed"), own("_f_stat_1st_stage")
    clusters = own("_cluster_df")
    facts = _facts(
        outcome=[str(own("_depvar", ""))],
        method="2SLS" if own("_is_iv") else _FIXEST_METHODS.get(method, method),
        fixed_effects=[
            f"fe({each.strip().replace('^', ':')})" for each in (own("_fixef") or "").split("+") if each
        ],
        errors=_errors(own("_vcov_type_detail") if own("_vcov_type") == "HAC" else own("_vcov_type")),
        clusters=None
        if not ways or clusters is None
        else partial(_clusters, clusters.iloc[:, : len(ways)], ways),
        weights=[weight] if weight else [],
        # With two ways of clustering, its first stage uses only the first.
        first_stage_f={stages[0].response: float(f)}
        if stages and f is not None and len(ways or ()) < 2
        else None,
        mean=None
        if y is None or (weight and data is None)
        else partial(_mean, y, data[weight] if weight else None),
        r2=own("_r2") if method == "feols" and not stages else None,
        nobs=own("_N"),
    )
    return Column(_with_stages(entries, stages), facts, stages, converged=own("convergence") is not False)
