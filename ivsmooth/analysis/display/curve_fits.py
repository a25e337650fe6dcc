"""What the summary of a fit by a control function or by moments says that others do not."""

from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.system.errors import NormalErrors


def curve_facts(fit: Fit, record: SemiparametricDetails) -> list[tuple[str, str]]:
    """Return the instruments, what the estimator chose, and the kind of draws."""
    instruments = "; ".join(f"{', '.join(used)} for {name}" for name, used in fit.spec.instruments.items())
    errors = fit.vcov.describe("homoskedastic") + ", with small-sample correction" * fit.vcov.small
    return [
        ("Instruments", instruments),
        *record.facts,
        ("Std. errors", errors + ", counting the first stage" * bool(record.controls)),
        ("Draws", f"{len(fit.parameters):,} independent; seed {record.seed}"),
    ]


def curve_notes(fit: Fit) -> list[str]:
    """Say what the fit assumes, and where it departs from the model as written."""
    written, outcome = fit.spec.as_written, fit.spec.equations[0]
    notes = ["tail: twice the share of draws with the less likely sign."]
    if len(fit.spec.equations) > 1:
        notes.append(
            "Assumed: the outcome's error and the rank of each first stage's error are together independent of the "
            "instruments and controls. Stability: a test that the control function does not change with them."
        )
    else:
        notes.append("Assumed: the outcome's error has mean zero, given the instruments and controls.")
    if outcome.response.limited:
        unit = ", whose error has variance one" * outcome.response.has_levels
        notes.append(
            f"Coefficients and curves are those of the latent outcome{unit}. Predictions and effects average over the "
            "control function, and take the rest of the error to be normal."
        )
    elif (response := written.equations[0].response).is_probability:
        notes.append(
            f"This is a linear model for the probability that {outcome.name} is "
            f"{response.categories[1]!r}, not a probit."
        )
    if written.errors != NormalErrors():
        notes.append("The model's law for the errors plays no part in this fit.")
    return notes
