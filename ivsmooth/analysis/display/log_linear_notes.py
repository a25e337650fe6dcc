"""What a summary says of a count or a survival time that was fitted without an error distribution."""

from ivsmooth.estimators.fit import Fit


def log_linear_notes(fit: Fit) -> list[str]:
    """Say what the coefficients mean, and what the fit assumes."""
    outcome, *stages = fit.spec.equations
    notes = [_of_cox(fit) if outcome.response.is_survival else _of_count(fit)]
    if any(not stage.response.limited for stage in stages):
        part = (
            "each first stage's error" if fit.method == "twostep" else "the rank of each first stage's error"
        )
        line = ", and the confounding is linear in that error" if fit.method == "twostep" else ""
        notes.append(
            f"Assumed: the outcome's error and {part} are together independent of the instruments and controls{line}."
        )
    for stage in (each for each in stages if each.response.limited):
        rough = " Its generalised residual removes that only to first order: compare method='control'."
        notes.append(
            f"Assumed: {stage.name} follows a probit, and the confounding is linear in its error."
            + (rough if fit.method == "twostep" else "")
        )
    if fit.method == "twostep" and stages:
        notes.append(
            "residual: the coefficient of a first stage's residual, which is zero without confounding."
        )
    return notes


def _of_count(fit: Fit) -> str:
    if fit.method == "moments":
        return (
            "Assumed: the outcome is the exponential of its index, times an error whose mean is one given the "
            "instruments and controls. Nothing is assumed of its distribution."
        )
    averaged = (
        " Predictions and effects average over the control function." if len(fit.spec.equations) > 1 else ""
    )
    return f"This is a Poisson quasi-likelihood, which takes only the mean to be exponential.{averaged}"


def _of_cox(fit: Fit) -> str:
    outcome, *stages = fit.spec.equations
    strata = "".join(f", and a baseline for each group of {term.name}" for term in outcome.fixed_effects)
    text = (
        f"This is Cox's model, with Efron's ties{strata}. Its coefficients are log hazard ratios: see "
        "estimate('exp(...)'), and for risks, treatment_effect(time=...)."
    )
    if stages:
        events = fit.spec.rows.size(outcome.rows[outcome.y > 0]) / fit.nobs
        text += (
            " With a first stage the hazard ratio is approximate unless events are rare, since the survivors' "
            f"confounders come to depend on their treatment. Here {events:.0%} have the event."
        )
    return text
