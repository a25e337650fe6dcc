"""What a summary says of shift-share errors, with the interval that imposes the null (Adão, Kolesár and Morales, 2019).

That interval holds the effects which a test does not reject when its variance comes from the errors at the effect
tested. So it is Anderson and Rubin's, with least squares' regressor as its own instrument.
"""

from dataclasses import replace

from ivsmooth._wording import listing
from ivsmooth.analysis.instruments.anderson_rubin import AndersonRubin, ConfidenceSet
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import names_of
from ivsmooth.estimators.linear.projection import linear_design
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich.shift_share import ShiftShareDesign
from ivsmooth.report.formatting import level


def null_imposed_set(fit: Fit, alpha: float) -> tuple[str, ConfidenceSet] | None:
    """Return the name of the one effect and its set; None if there are several, or after cross-fitting."""
    design, spec = fit.vcov.design, fit.spec if fit.spec.is_reduced else fit.spec.as_written
    assert isinstance(design, ShiftShareDesign)
    if fit.method == "dml":
        return None
    view = linear_design(spec, fit.method != "ols")
    if not view.regressors:
        own = [block for block in view.controls if set(block.names) & set(design.variables)]
        controls = [block for block in view.controls if not set(block.names) & set(design.variables)]
        view = replace(view, controls=controls, instruments=own, regressors=own, pool=None)
    if len(names := names_of(view.regressors)) != 1:
        return None
    return names[0], AndersonRubin(ReducedForm(view, fit.vcov)).confidence_set(0, alpha)


def shift_share_notes(fit: Fit, alpha: float) -> list[str]:
    """Say what is taken to be random, and give the interval."""
    if not isinstance(design := fit.vcov.design, ShiftShareDesign) or not fit.vcov.is_shift_share:
        return []
    notes = [
        f"The standard errors take the sectors' shocks in {listing(design.variables)} to be random. They do not "
        "allow for other dependence in the controls' coefficients."
    ]
    if (found := null_imposed_set(fit, alpha)) is not None:
        notes.append(
            f"The {level(alpha)} interval for {found[0]} that imposes the null (AKM0) is {found[1]}."
        )
    return notes
