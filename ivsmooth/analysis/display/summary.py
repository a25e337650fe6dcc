"""A fit's summary: its facts, its tables and its notes."""

import numpy as np

from ivsmooth._options import check_alpha
from ivsmooth._wording import count
from ivsmooth.analysis.checks.assumptions import doubt
from ivsmooth.analysis.display.answers import effects_notes, effects_section, verdict_fact
from ivsmooth.analysis.display.curve_fits import curve_facts, curve_notes
from ivsmooth.analysis.display.error_equations import error_notes
from ivsmooth.analysis.display.folding import folded_runs
from ivsmooth.analysis.display.laplace import laplace_facts
from ivsmooth.analysis.effects.slopes import average_slope, is_curve
from ivsmooth.analysis.evidence.marginal_likelihood import information_criteria
from ivsmooth.analysis.instruments.clusters import cluster_doubts
from ivsmooth.analysis.instruments.strength import f_text, first_stage_f, weakness
from ivsmooth.analysis.links.shape import link_intervals, link_of, scale_spread, shape_names, uses_profile
from ivsmooth.analysis.names import is_positive, is_smoothing, parameter_names
from ivsmooth.estimators.details import (
    LaplaceDetails,
    LinearDetails,
    MCMCDetails,
    MLDetails,
    SemiparametricDetails,
    TwoStepDetails,
)
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.projection import departures
from ivsmooth.estimators.mcmc.diagnostics import MAX_RHAT, MIN_ESS
from ivsmooth.estimators.mcmc.sampling import chain_diagnostics
from ivsmooth.estimators.ml.starts import describe_rival
from ivsmooth.estimators.table import ESTIMATORS
from ivsmooth.formula.equation import Equation
from ivsmooth.report.document import Section, Summary
from ivsmooth.report.formatting import interval_headings, number, probability
from ivsmooth.report.inference import estimate_of
from ivsmooth.spec.spec import Spec

_MODELS = {
    "iv": "Instrumental variables",
    "sur": "Seemingly unrelated regressions",
    "selection": "Sample selection",
    "switching": "Switching regression",
    "binary": "Binary choice",
}
_CRITERIA = {"llf": "log", "aic": "AIC", "bic": "BIC"}
_BASES = {"ps": "P-spline", "rw2": "Markov", "te": "surface", "re": "random effect", "mrf": "spatial field"}


def summarize(fit: Fit, alpha: float, fold: bool) -> Summary:
    """Describe a fit."""
    check_alpha(alpha)
    spec = fit.spec
    model = "Regression" if spec.kind == "sur" and len(spec.equations) == 1 else _MODELS[spec.kind]
    title = f"{'Reduced form' if spec.is_reduced else model}, by {ESTIMATORS[fit.method].title}"
    facts = [*_model_facts(fit), *_method_facts(fit), *verdict_fact(fit)]
    folded = [folded_runs(spec, equation) if fold else {} for equation in spec.all_equations]
    sections = [*effects_section(fit, alpha), *_sections(fit, alpha, folded)]
    folds = ["Folded columns are in params, and in summary(fold=False)."] * any(folded)
    return Summary(title, facts, sections, [*effects_notes(fit), *folds, *_notes(fit)])


def _model_facts(fit: Fit) -> list[tuple[str, str]]:
    spec = fit.spec
    rows = spec.rows
    effects = {term.name: term for each in spec.equations[::-1] for term in each.fixed_effects}
    reasons = {"missing values": rows.n_dropped - sum(rows.left_out.values())} | rows.left_out
    dropped = ", ".join(
        f"{number:,} more dropped for {reason}" for reason, number in reasons.items() if number
    )
    used = f"{fit.nobs:,}" + f", from {len(rows):,} with frequencies" * (rows.counts is not None)
    lines = [
        ("Derived from" if spec.is_reduced else "Formula", spec.formula),
        ("Rows", used + f" ({dropped})" * bool(dropped)),
    ]
    lines += [("Weights", str(spec.options["weights"].name))] if rows.sampling is not None else []
    if effects:
        lines.append(
            (
                "Fixed effects",
                ", ".join(f"{name} ({len(term.levels):,} groups)" for name, term in effects.items()),
            )
        )
    if spec.kind == "binary":
        return [("Link", f"{link_of(fit)}{', shape estimated' * bool(shape_names(fit))}"), *lines]
    if isinstance(fit.details, SemiparametricDetails):
        lines += curve_facts(fit, fit.details)
    elif spec.errors is None:
        excluded = [term for term in spec.equations[-1].terms if term not in spec.equations[0].terms]
        lines += [("Instruments", f"{', '.join(excluded)} for {', '.join(spec.endogenous)}")] * bool(
            spec.endogenous
        )
        lines.append(
            (
                "Std. errors",
                f"{fit.vcov.describe('homoskedastic')}, with{'out' * (not fit.vcov.small)} small-sample correction",
            )
        )
    else:
        lists = [f"{', '.join(used) or 'none'} for {name}" for name, used in spec.instruments.items()]
        lines += [("Instruments", "; ".join(lists))] * bool(lists) + [("Errors", _errors(fit))]
    values, _, kind = first_stage_f(fit)
    listed = ", ".join(f"{f_text(f)} for {name}" for name, f in values.items())
    return lines + [("First stage", f"F = {listed} ({kind})")] * bool(listed)


def _method_facts(fit: Fit) -> list[tuple[str, str]]:
    if isinstance(fit.details, LaplaceDetails):
        return laplace_facts(fit, fit.details)
    if isinstance(run := fit.details, MCMCDetails):
        chains = f"{count(run.chains, 'chain')} of {len(fit.parameters) // run.chains:,} draws"
        thinned = f", thinned by {run.thin}" * (run.thin > 1)
        draws = f"{chains}{thinned}, after {run.warmup:,} of warm-up; seed {run.seed}"
        scaled = [("Std. errors", f"{fit.vcov.describe('')}: the draws are rescaled")] * fit.vcov.is_sandwich
        return [("Sampler", run.sampler), ("Draws", draws), *scaled, ("Convergence", _convergence(fit))]
    if isinstance(fit.details, MLDetails):
        return [
            (
                "Likelihood",
                ", ".join(
                    f"{_CRITERIA[name]} {value:,.3f}" for name, value in information_criteria(fit).items()
                ),
            ),
            (
                "Std. errors",
                fit.vcov.describe("from the Hessian") + ", with small-sample correction" * fit.vcov.small,
            ),
            ("Convergence", "reached" if fit.converged else "NOT REACHED: do not rely on these estimates"),
        ]
    if isinstance(fit.details, TwoStepDetails):
        kind = fit.vcov.describe("under the model") + ", with small-sample correction" * fit.vcov.small
        return [("Std. errors", f"{kind}; they count the first step")]
    kappa = fit.details.kappa if isinstance(fit.details, LinearDetails) else None
    return [("Kappa", f"{kappa:.6f}")] if kappa not in (None, 1.0) or fit.method == "liml" else []


def _convergence(fit: Fit) -> str:
    rhat, ess = chain_diagnostics(fit)["rhat"].dropna(), chain_diagnostics(fit)["ess_bulk"].dropna()
    if fit.converged:
        figures = [f"largest R-hat {rhat.max():.3f}"] * bool(len(rhat)) + [f"smallest ESS {ess.min():,.0f}"]
        return f"reached ({', '.join(figures)})"
    faults = []
    if (rhat > MAX_RHAT).any():
        faults.append(f"R-hat {rhat.max():.3f} for {rhat.idxmax()}")
    if (ess < MIN_ESS).any():
        faults.append(f"ESS {np.floor(ess.min()):,.0f} for {ess.idxmin()}")
    cause = ", ".join(faults) or "too few distinct draws"
    return f"NOT REACHED ({cause}): take more draws, and see plot_trace()"


def _cells(fit: Fit, alpha: float) -> tuple[list[str], dict[str, list[str]]]:
    """Return the headings of a table of parameters, and each parameter's row."""
    table, tails = fit.uncertainty.table(fit.matrix, list(fit.named), alpha), fit.uncertainty.tail(fit.matrix)
    rows = {name: [number(x, spread=row[1]) for x in row] for name, *row in table.itertuples()}
    ends = interval_headings(alpha)
    if isinstance(fit.details, MCMCDetails):
        for name, tail, ess in zip(rows, tails, chain_diagnostics(fit)["ess_bulk"], strict=True):
            shown = "" if is_positive(name) else probability(tail, smallest=2 / len(fit.parameters))
            rows[name] += [shown, f"{ess:,.0f}"]
        return ["mean", "s.d.", *ends, "tail", "ESS"], rows
    if fit.has_draws:
        for name, tail in zip(rows, tails, strict=True):
            rows[name].append(
                "" if is_positive(name) else probability(tail, smallest=2 / len(fit.parameters))
            )
        return [*(["mean", "s.d."] if fit.is_bayesian else ["estimate", "s.e."]), *ends, "tail"], rows
    for name in shape_names(fit) if fit.spec.kind == "binary" else ():
        spread, own = min(table.loc[name, "sd"], 1.0), link_intervals(fit, alpha).loc[name]
        rows[name][1:] = [rows[name][1].replace("nan", ""), *(number(end, spread=spread) for end in own)]
    for name, z, p in zip(rows, table["mean"] / table["sd"], tails, strict=True):
        rows[name] += ["", ""] if is_positive(name) else [f"{z:.2f}", probability(p)]
        if np.isnan(z) and fit.spec.kind != "binary":  # It is at a bound, of which a warning tells.
            rows[name][1:] = [""] * len(rows[name][1:])
    return ["estimate", "s.e.", *ends, "t" if fit.uncertainty.df else "z", "p-value"], rows


def _link_notes(fit: Fit) -> list[str]:
    if fit.has_draws:
        return [
            "The coefficients' common scale varies greatly with the link's shape, so a few draws can "
            "dominate their means. Prefer their intervals, draws.median() and marginal_effects()."
        ] * (scale_spread(fit) > 0.5)
    from_profile = "The link's interval is from the profile likelihood; see profile() and test_link()."
    shared_scale = (
        "The coefficients share a scale that depends on the uncertain shape, which makes every z "
        "small. To judge a regressor, see marginal_effects()."
    )
    return [from_profile] * uses_profile(fit) + [shared_scale] * (scale_spread(fit) > 0.2)


def _sections(fit: Fit, alpha: float, folded: list[dict[str, list[str]]]) -> list[Section]:
    """Tabulate each equation's coefficients and smooths, then the errors' parameters."""
    headings, cells = _cells(fit, alpha)
    tables = []
    for j, equation in enumerate(fit.spec.all_equations):
        names = {bare: name for bare, name in parameter_names(equation).items() if name in cells}
        rows = [[bare, *cells.pop(name)] for bare, name in names.items()]
        for label, columns in folded[j].items():
            line = [label, *[""] * len(headings)]
            rows = [line if row[0] == columns[0] else row for row in rows if row[0] not in columns[1:]]
        trials = equation.trials
        response = (
            equation.response.describe(equation.y)
            if trials is None
            else f"successes in {trials.sum():,.0f} trials"
        )
        title = (
            f"{_role(fit.spec, j)}: {equation.name} ({response}; {fit.spec.rows.size(equation.rows):,} rows)"
        )
        if rows:
            tables.append(Section(title, ["", *headings], rows))
        if equation.smooths:
            tables.append(Section("" if rows else title, *_smooth_table(fit, equation, alpha)))
    if rest := [[name, *row] for name, row in cells.items() if not is_smoothing(name)]:
        tables.append(Section("Link" if fit.spec.kind == "binary" else "Errors", ["", *headings], rest))
    return tables


def _notes(fit: Fit) -> list[str]:
    """Explain what the tables leave unsaid."""
    spec = fit.spec
    lines = _link_notes(fit) if spec.kind == "binary" else []
    if fit.is_bayesian:
        lines.append("tail: twice the posterior probability of the less likely sign.")
    if isinstance(fit.details, MCMCDetails):
        lines.append("ESS: the number of independent draws that the chains are worth.")
    if fit.is_semiparametric:
        lines += curve_notes(fit)
    elif spec.errors is None and not spec.is_reduced:
        lines += departures(spec.as_written, bool(spec.endogenous))
    lines += [*spec.notes, *error_notes(spec)]
    if any(name.startswith("lambda(") for name in fit.named):
        lines.append("lambda: the coefficient of the inverse Mills ratio, which is rho times sigma.")
    if any(is_curve(smooth) for equation in spec.all_equations for smooth in equation.smooths):
        lines.append("slope: the curve's average slope over the rows.")
    if any(equation.smooths for equation in spec.all_equations):
        lines.append("edf: effective degrees of freedom (a straight line has 1). See plot().")
    if fit.parameters.df is not None:
        lines.append("Under t errors, sigma is a scale and not a standard deviation.")
    if spec.uncorrelated:
        pairs = sorted(sorted(pair) for pair in spec.uncorrelated)
        fixed = (f"rho({spec.equations[j].name},{spec.equations[k].name})" for j, k in pairs)
        lines.append(f"Fixed at zero: {', '.join(fixed)}.")
    if (
        isinstance(fit.details, MLDetails)
        and fit.details.other_maxima
        and not any("than one maximum" in each for each in fit.warnings)
    ):
        estimates = {name: float(values[0]) for name, values in fit.named.items()}
        lines.append(describe_rival(fit.details.llf, estimates, fit.details.other_maxima[0]))
    return lines + [
        f"Warning: {each}"
        for each in filter(None, [weakness(fit), *fit.warnings, *cluster_doubts(fit), doubt(fit)])
    ]


def _errors(fit: Fit) -> str:
    points = fit.parameters
    if points.mixture is not None:
        clusters = np.count_nonzero(points.mixture.weights, axis=1).mean()
        return f"Dirichlet-process mixture, {clusters:.1f} clusters on average"
    if points.df is None:
        return "normal"
    estimated = "nu(errors)" in fit.named
    return "Student t, " + (
        "degrees of freedom estimated" if estimated else f"{points.df[0]:g} degrees of freedom"
    )


def _role(spec: Spec, j: int) -> str:
    if j >= len(spec.equations):
        return spec.all_equations[j].response.kind.capitalize()
    last = j == len(spec.equations) - 1
    if spec.kind == "switching":
        return "Treatment" if last else "Outcome"
    if spec.kind == "sur" and len(spec.equations) > 1:
        return f"Equation {j + 1}"
    if j == 0:
        return "Outcome"
    if spec.kind == "selection" and last:
        return "Selection"
    return "First stage" if j in spec.endogenous.values() else f"Equation {j + 1}"


def _smooth_table(fit: Fit, equation: Equation, alpha: float) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row for each penalised term."""
    has_slopes, has_variances = any(map(is_curve, equation.smooths)), not fit.is_semiparametric
    header = ["", "basis", "edf", *["median tau2"] * has_variances]
    header += ["slope", *interval_headings(alpha)] * has_slopes
    rows = []
    for smooth in equation.smooths:
        name, slope = equation.prefix + smooth.name, [""] * 3 * has_slopes
        if is_curve(smooth):
            found = estimate_of(fit.uncertainty, average_slope(fit, equation, smooth), name)
            slope = [number(x, spread=found.se) for x in (found.value, *found.conf_int(alpha))]
        labels = [f"tau2({name}{part})" for part in ("", "[1]", "[2]", "[1:2]")]
        variances = ", ".join(f"{np.median(fit.named[label]):.3g}" for label in labels if label in fit.named)
        basis, edf = _BASES.get(smooth.term.kind, smooth.term.kind), fit.edf.get(name, np.nan)
        rows.append([smooth.name, basis, f"{edf:.1f}", *[variances] * has_variances, *slope])
    return header, rows
