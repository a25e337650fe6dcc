"""Which measures of fit a model has, and the checks on their options."""

from ivsmooth.results.core import ResultsCore

METHODS = ("auto", "bridge", "chib")
FEWEST_DRAWS = 100


def _lacks_likelihood(res: ResultsCore) -> str | None:
    if not res._has_draws:
        other = "compare such fits by aic and bic" if hasattr(res, "aic") else "method='ml' for aic and bic"
        return f"it needs posterior draws. Fit with method='mcmc', or {other}."
    if not res.model.system.likelihood.tractable:
        return (
            "the likelihood has no closed form when more than two of a row's responses are binary, ordered "
            "or censored. Judge terms and correlations by test_term(), wald_test() or test_endogeneity()."
        )
    return None


def why_no_loo(res: ResultsCore) -> str | None:
    """Return why a fit has no leave-one-out score, if it has none."""
    reason = _lacks_likelihood(res)
    if reason is None and len(res._parameters) < FEWEST_DRAWS:
        return f"it needs at least {FEWEST_DRAWS} draws, not {len(res._parameters)}. Ask fit for more."
    return reason


def why_no_evidence(res: ResultsCore, method: str) -> str | None:
    """Return why a fit has no marginal likelihood by a method, if it has none."""
    if res._has_draws and res.model.errors.kind == "dpm":
        return "a Dirichlet-process mixture's likelihood is a sum over all partitions of the rows. Use loo()."
    if res._has_draws and res.model.kind == "binary" and method == "chib":
        return "Chib's method needs a Gibbs sampler, and ivsmooth.binary has none. Use method='bridge'."
    return _lacks_likelihood(res)
