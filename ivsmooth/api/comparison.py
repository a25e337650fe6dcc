"""Several fits side by side: their evidence, and their estimates for a paper."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._options import check_alpha, strict_keywords
from ivsmooth._wording import a_type, not_found
from ivsmooth.analysis.evidence.comparison import comparison
from ivsmooth.analysis.names import is_positive, is_smoothing
from ivsmooth.api.results import Results
from ivsmooth.estimators.table import ESTIMATORS
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.document import Section, Summary
from ivsmooth.report.formatting import level, number

_STARS = (0.1, 0.05, 0.01)


@strict_keywords
def compare(
    fits: Mapping[Any, Results],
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

    Examples
    --------
    >>> wages = ivs.datasets.load("wage2")
    >>> fits = {rhs: ivs.sur(f"lwage ~ {rhs}", wages).fit("ml") for rhs in ("educ", "educ + exper")}
    >>> ivs.compare(fits)["aic"].idxmin()
    'educ + exper'
    """
    _check_fits(fits)
    return comparison({name: res.record for name, res in fits.items()}, method, draws, prior, evidence, loo)


def _check_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise IVSmoothError(
            "compare takes a dict of fits by name, as in compare({'linear': a, 'smooth': b})."
        )
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            advice = " Call its fit() first." if hasattr(fit, "fit") else ""
            raise IVSmoothError(f"{name!r} is {a_type(fit)}, not the results of an ivsmooth fit.{advice}")


@strict_keywords
def table(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    params: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    intervals: bool = False,
    alpha: float = 0.05,
    stars: bool = False,
    digits: int = 3,
) -> Summary:
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict
        Results of ivsmooth, statsmodels or linearmodels. A dict's keys head the columns.
    names : list of str, optional
        The columns' headings; by default (1), (2), ...
    params : list of str, optional
        The parameters and smooths to show, in this order. By default all but the smoothing variances.
    rename : dict, optional
        Labels to show in place of their names.
    intervals : bool
        Show intervals under the estimates, in place of standard errors.
    alpha : float
        One minus those intervals' coverage.
    stars : bool
        Mark the estimates whose 90%, 95% and 99% intervals exclude zero.
    digits : int
        The decimals of a number near one. Smaller and larger numbers get what they need.

    Returns
    -------
    Summary
        Prints as text, and has ``as_latex()``, ``as_html()`` and ``as_markdown()``.

    Examples
    --------
    >>> wages = ivs.datasets.load("wage2")
    >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
    >>> "educ" in ivs.table({"Joint": res, "2SLS": res.model.fit("2sls")}).as_latex()
    True
    """
    check_alpha(alpha)
    if not isinstance(digits, Integral) or not 0 <= digits <= 15:
        raise IVSmoothError(f"digits must be a whole number from 0 to 15, not {digits!r}.")
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, list(results.values())
    fits = list(results) if isinstance(results, Iterable) else [results]
    headings = [f"({k + 1})" for k in range(len(fits))] if names is None else _listed(names)
    if not fits or len(headings) != len(fits):
        raise IVSmoothError(
            f"A table needs one or more fits and a name for each: {len(fits)} fits, {len(headings)} names."
        )

    columns = [_column(fit, alpha if intervals else None, stars, digits) for fit in fits]
    known = list(dict.fromkeys(name for column in columns for name in column))
    for name in [*_listed(() if params is None else params), *(rename or {})]:
        if name not in known:
            raise IVSmoothError(not_found("parameter", name, known))
    shown = (
        sorted(filter(lambda name: not is_smoothing(name), known), key=_place)
        if params is None
        else _listed(params)
    )

    rows = []
    for name in shown:
        estimates, errors = zip(*(column.get(name, ("", "")) for column in columns), strict=True)
        rows += [[str((rename or {}).get(name, name)), *estimates], *[["", *errors]] * any(errors)]
    facts = [_facts(fit) for fit in fits]
    footer = [[label, *(fact[label] for fact in facts)] for label in facts[0]]
    section = Section("", ["", *headings], rows, [row for row in footer if any(row[1:])])
    return Summary("", (), [section], _notes(fits, alpha if intervals else None, stars))


def _listed(names: Iterable[Any]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _place(name: str) -> int:
    """Put the outcome's terms first, then the other equations', then the errors' parameters."""
    return 2 if name.startswith(("sigma(", "rho(", "nu(")) else int("~" in name)


def _column(fit: Any, alpha: float | None, stars: bool, digits: int) -> dict[str, tuple[str, str]]:
    """Return each parameter's estimate, and what stands under it."""
    errors = getattr(fit, "bse", getattr(fit, "std_errors", None))
    if errors is None or np.ndim(getattr(fit, "params", 0)) != 1:
        raise IVSmoothError(
            f"This is {a_type(fit)}, not a fit with one vector of `params`. Pass what fit() returns."
        )
    labels = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    if alpha is not None:
        # linearmodels takes the coverage, where statsmodels takes its complement.
        ends = np.asarray(fit.conf_int(alpha) if hasattr(fit, "bse") else fit.conf_int(level=1 - alpha))
    cells = {}
    for k, (name, value, error, p) in enumerate(
        zip(map(str, labels), fit.params, errors, fit.pvalues, strict=True)
    ):
        marks = "*" * sum(p < bound for bound in _STARS) if stars and not is_positive(name) else ""
        if alpha is None:
            below = f"({number(error, digits, error)})"
        else:
            below = f"[{number(ends[k, 0], digits, error)}, {number(ends[k, 1], digits, error)}]"
        cells[name] = number(value, digits, error) + marks, below
    if isinstance(fit, Results):
        cells |= {name: (f"edf {edf:.1f}", "") for name, edf in fit.record.edf.items()}
    return cells


def _facts(fit: Any) -> dict[str, str]:
    model = getattr(fit, "model", None)
    outcome = getattr(model, "endog_names", None) or getattr(getattr(model, "dependent", None), "cols", "")
    ours = isinstance(fit, Results)
    return {
        "Outcome": ", ".join(_listed(outcome)),
        "Method": ESTIMATORS[fit.record.method].label
        if ours
        else type(model).__name__
        if model is not None
        else "",
        "Rows": f"{int(fit.nobs):,}" if hasattr(fit, "nobs") else "",
        "Selected": f"{fit.record.spec.rows.size(fit.model.equations[0].rows):,}"
        if ours and fit.model.kind == "selection"
        else "",
    }


def _notes(fits: list[Any], alpha: float | None, stars: bool) -> list[str]:
    posterior = any(isinstance(fit, Results) and fit.record.has_draws for fit in fits)
    if alpha is None:
        notes = [
            "Standard errors in parentheses"
            + "; for MCMC, posterior means and standard deviations" * posterior
        ]
    else:
        notes = [
            f"{level(alpha)} intervals in brackets"
            + "; for MCMC, posterior means and credible intervals" * posterior
        ]
    if any(isinstance(fit, Results) and fit.record.edf for fit in fits):
        notes.append("edf: a smooth's effective degrees of freedom")
    if stars:
        notes.append("*, **, ***: the 90%, 95%, 99% interval excludes zero")
    if unsettled := [str(k + 1) for k, fit in enumerate(fits) if not getattr(fit, "converged", True)]:
        notes.append(f"Not converged: column {', '.join(unsettled)}")
    return [f"{note}." for note in notes]
