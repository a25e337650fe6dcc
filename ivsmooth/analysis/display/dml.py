"""The notes under the summary of a fit by double machine learning."""

from ivsmooth.analysis.compliers.scores import is_doubly_robust
from ivsmooth.estimators.fit import Fit


def dml_notes(fit: Fit) -> list[str]:
    """Say what the effect is, what it assumes, and what the other coefficients are."""
    outcome, *stages = fit.spec.as_written.equations
    notes = [
        "Assumed: given the controls, the instrument is as good as random, moves the outcome only through the "
        "treatment, and moves nobody's treatment the other way. See compliers() and plot_overlap()."
        if is_doubly_robust(fit)
        else "Assumed: the outcome's error is unrelated to the instruments, given the controls. An effect that varies "
        "is averaged with more weight where the instruments move the regressor more."
    ]
    if outcome.fixed_effects and stages[0].response.is_probability and not is_doubly_robust(fit):
        notes.append(
            "The fixed effects are absorbed, so groups count by how much the instruments vary within them."
        )
    notes.append(
        "The other coefficients and curves describe the outcome less that effect, by the formula's own terms. They "
        "play no part in the effect."
    )
    if outcome.response.is_probability:
        notes.append(
            f"Effects are on the probability that {outcome.name} is {outcome.response.categories[1]!r}."
        )
    elif outcome.response.limited:
        notes.append(f"Effects are on the mean of {outcome.name}, and not on its logarithm.")
    return notes
