"""What a summary says of Laplace's approximation."""

from ivsmooth.estimators.details import LaplaceDetails
from ivsmooth.estimators.fit import Fit


def laplace_facts(fit: Fit, record: LaplaceDetails) -> list[tuple[str, str]]:
    """Return the lines on the draws, and on what weighing them showed."""
    draws = f"{len(fit.parameters):,}, {record.correction} by {record.scored:,} importance weights"
    scaled = [("Std. errors", f"{fit.vcov.describe('')}: the draws are rescaled")] * fit.vcov.is_sandwich
    figures = f"ESS {record.ess:,.0f}" + f", Pareto k {record.pareto_k:.2f}" * (record.pareto_k > -1e9)
    verdict = f"reached ({figures})" if fit.converged else f"NOT REACHED ({figures}): use method='mcmc'"
    return [("Draws", f"{draws}; seed {record.seed}"), *scaled, ("Convergence", verdict)]
