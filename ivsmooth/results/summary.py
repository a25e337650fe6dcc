"""The parts of a summary that every backend shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ivsmooth.results.document import Section
from ivsmooth.results.names import parameter_names
from ivsmooth.system.responses import Binary, Censored, Ordered

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model
    from ivsmooth.results.base import Results

_MODELS = {
    "iv": "Instrumental variables",
    "sur": "Seemingly unrelated regressions",
    "selection": "Sample selection",
    "switching": "Switching regression",
    "binary": "Binary choice",
}
_BASES = {"ps": "P-spline", "rw2": "Markov", "te": "surface", "re": "random effect", "mrf": "spatial field"}


def model_title(model: Model) -> str:
    """Name the kind of model."""
    return "Regression" if model.kind == "sur" and len(model.equations) == 1 else _MODELS[model.kind]


def facts(res: Results) -> list[tuple[str, str]]:
    """Describe the formula, the rows, the instruments and the errors."""
    model = res.model
    dropped = f" ({model.n_dropped:,} more dropped for missing values)" if model.n_dropped else ""
    lines = [("Formula", model.formula), ("Rows", f"{model.nobs:,}{dropped}")]
    if model.instruments:
        lists = (f"{', '.join(used) or 'none'} for {name}" for name, used in model.instruments.items())
        lines.append(("Instruments", "; ".join(lists)))
    if model.kind != "binary":
        lines.append(("Errors", _errors(res)))
    return lines


def sections(res: Results, alpha: float) -> list[Section]:
    """Tabulate each equation's coefficients and smooths, then the errors' parameters."""
    headings, cells = res._summary_cells(alpha)
    tables = []
    for j, equation in enumerate(res.model.equations):
        names = {bare: name for bare, name in parameter_names(equation).items() if name in cells}
        rows = [[bare, *cells.pop(name)] for bare, name in names.items()]
        title = f"{_role(res.model, j)}: {equation.name} ({_response(equation)}; {len(equation.rows):,} rows)"
        if rows:
            tables.append(Section(title, ["", *headings], rows))
        if equation.smooths:
            header = ["", "basis", "edf", "median tau2"]
            tables.append(Section("" if rows else title, header, _smooth_rows(res, equation)))
    if rest := [[name, *row] for name, row in cells.items() if not is_smoothing(name)]:
        tables.append(Section("Link" if res.model.kind == "binary" else "Errors", ["", *headings], rest))
    return tables


def notes(res: Results) -> list[str]:
    """Explain what the tables leave unsaid."""
    model, lines = res.model, []
    if any(equation.smooths for equation in model.equations):
        lines.append("edf: effective degrees of freedom (a straight line has 1). See plot().")
    if res._parameters.df is not None:
        lines.append("Under t errors, sigma is a scale and not a standard deviation.")
    if model.uncorrelated:
        pairs = sorted(sorted(pair) for pair in model.uncorrelated)
        fixed = (f"rho({model.equations[j].name},{model.equations[k].name})" for j, k in pairs)
        lines.append(f"Fixed at zero: {', '.join(fixed)}.")
    return lines


def is_smoothing(name: str) -> bool:
    """Tell whether a parameter is a variance of a smooth's prior."""
    return name.startswith(("tau2(", "first_step("))


def is_positive(name: str) -> bool:
    """Tell whether a parameter cannot be zero, so that testing for zero would mean nothing."""
    return name.startswith(("sigma(", "nu(")) or is_smoothing(name)


def _errors(res: Results) -> str:
    points = res._parameters
    if points.mixture is not None:
        clusters = np.count_nonzero(points.mixture.weights, axis=1).mean()
        return f"Dirichlet-process mixture, {clusters:.1f} clusters on average"
    if points.df is None:
        return "normal"
    estimated = "nu(errors)" in res._named
    return "Student t, " + (
        "degrees of freedom estimated" if estimated else f"{points.df[0]:g} degrees of freedom"
    )


def _role(model: Model, j: int) -> str:
    last = j == len(model.equations) - 1
    if model.kind == "switching":
        return "Treatment" if last else "Outcome"
    if model.kind == "sur" and len(model.equations) > 1:
        return f"Equation {j + 1}"
    if j == 0:
        return "Outcome"
    if model.kind == "selection" and last:
        return "Selection"
    return "First stage" if j in model.endogenous.values() else f"Equation {j + 1}"


def _response(equation: Equation) -> str:
    response = equation.response
    if equation.trials is not None:
        return f"successes in {equation.trials.sum():,.0f} trials"
    if isinstance(response, Binary):
        if [_label(level) for level in response.levels] == ["0", "1"]:
            return "binary, coded 0 and 1"
        return f"binary, {_label(response.levels[1])} counts as 1"
    if isinstance(response, Ordered):
        levels = [_label(level) for level in response.levels]
        return "ordered, " + " < ".join(levels if len(levels) <= 7 else [*levels[:3], "...", levels[-1]])
    if isinstance(response, Censored):
        places = response.intervals(equation.y)
        limits = (
            f"{np.sum(places == place):,} rows at the {side} limit {limit:g}"
            for place, side, limit in ((0, "lower", response.lower), (2, "upper", response.upper))
            if np.isfinite(limit)
        )
        return ", ".join(["censored", *limits])
    return response.kind


def _label(level: object) -> str:
    if isinstance(level, float):
        return f"{level:.10g}"
    return f'"{level}"' if isinstance(level, str) else str(level)


def _smooth_rows(res: Results, equation: Equation) -> list[list[str]]:
    rows = []
    for smooth in equation.smooths:
        name = equation.prefix + smooth.name
        labels = [f"tau2({name}{part})" for part in ("", "[1]", "[2]", "[1:2]")]
        variances = (f"{np.median(res._named[label]):.3g}" for label in labels if label in res._named)
        edf = res._edf().get(name, np.nan)
        rows.append(
            [smooth.name, _BASES.get(smooth.term.kind, smooth.term.kind), f"{edf:.1f}", ", ".join(variances)]
        )
    return rows


def outcome_name(model: Model) -> str:
    """Name the outcome, without the arm of a switching model."""
    name, last = model.equations[0].name, model.equations[-1].response
    if model.kind == "switching" and isinstance(last, Binary | Ordered):
        return name.removesuffix(f"[{last.levels[0]}]")
    return name
