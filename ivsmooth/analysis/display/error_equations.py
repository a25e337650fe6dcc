"""What a summary says of the equations for the errors' scales and correlations, and of counts."""

from ivsmooth._wording import listing
from ivsmooth.spec.error_equations import error_equations_of, place_of
from ivsmooth.spec.spec import Spec


def error_notes(spec: Spec) -> list[str]:
    """Say what their parameters mean, or that this estimator has left them out."""
    if spec.errors is None:
        names = [each.name for each in error_equations_of(spec.as_written.equations)]
        return [f"This fit leaves out the part for {listing(names)}."] * bool(names)
    notes = []
    for each in spec.error_equations:
        j, k = place_of(spec.equations, each)
        if j == k and spec.equations[j].response.has_levels:
            notes.append(f"{each.name} has no intercept: the scale is one where its terms are zero.")
        elif j != k and (given := spec.chain.given((j, k))):
            names = [spec.equations[m].name for m in sorted(given)]
            notes.append(f"{each.name} is a partial correlation, given the errors of {listing(names)}.")
    if any(each.response.is_count for each in spec.outcomes):
        notes.append(
            "A count's coefficients are in logs. For rate ratios, see marginal_effects(scale='ratio')."
        )
    return notes
