"""The fitted fixed effects."""

import pandas as pd

from ivsmooth.estimators.fit import Fit


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """Return each term's effects by group: their estimates, or their posterior means."""
    return {
        equation.prefix + term.name: term.effects(fit.uncertainty.centre(coefs[:, equation.span(term)]))
        for equation, coefs in zip(fit.spec.all_equations, fit.parameters.all_coefs, strict=True)
        for term in equation.fixed_effects
    }
