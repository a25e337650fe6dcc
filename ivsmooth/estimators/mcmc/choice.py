"""Which sampler runs. The choice depends on the model and the method alone, never on the seed or the clock."""

from collections.abc import Callable
from typing import cast

from ivsmooth.estimators.approximation.large_latent_model import dense_levels, latent_gaussian_model
from ivsmooth.estimators.mcmc.collapsed_slices import CollapsedSliceSampler
from ivsmooth.estimators.mcmc.dummies import DummySampler
from ivsmooth.estimators.mcmc.fields import FieldSampler
from ivsmooth.estimators.mcmc.forecast import Search
from ivsmooth.estimators.mcmc.groups.pilot import group_sampler
from ivsmooth.estimators.mcmc.independence import IndependenceSampler, try_laplace_proposals
from ivsmooth.estimators.mcmc.links import LinkFieldSampler, LinkSampler
from ivsmooth.estimators.mcmc.samplers import (
    GibbsSampler,
    GradientSampler,
    Sampler,
    SystemGradientSampler,
    gibbs_mixes_well,
)
from ivsmooth.spec.distinct import merge_identical_rows
from ivsmooth.spec.spec import Spec
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.likelihood import NO_LIKELIHOOD, Likelihood
from ivsmooth.system.low_rank import may_be_low_rank
from ivsmooth.system.system import System
from ivsmooth.terms.fields import IndependentField

# With fewer observations the other samplers are quick, and Laplace's approximation is seldom good. Under a
# survival time's many parameters they are not quick.
_FEWEST_OBSERVATIONS = 500
# Nor are they with two latent values a row, least of all where one response is nearly separated.
_FEWEST_PAIRS = 200
# With more levels in large terms, their small errors add up and few proposals are accepted.
_MOST_LEVELS = 1000
# Fixed effects are sampled as dummies up to this many levels in all.
_MOST_DUMMIES = 300
# Where the `GroupSampler` suits too, its short warm-up and steps by group win beyond this many levels, or rows.
_FEW_LEVELS, _FEW_ROWS = 100, 10_000
# The trial of Laplace proposals may take this many Newton steps, and more for each of the likelihood's own parameters.
# A step costs about a sweep of the other samplers, whose default run has 5,000 or more: the bound is about 5% of that.
_TRIAL_STEPS, _STEPS_PER_PARAMETER = 150, 30


def choose_sampler(
    system: System,
    method: str = "mcmc",
    *,
    try_laplace: bool = False,
    before_search: Callable[[Search], None] = lambda search: None,
) -> Sampler:
    """Return the sampler of the first rule that applies.

    Parameters
    ----------
    system : System
        As `weighting.sampled_system` gives it.
    method : {"mcmc", "gibbs", "hmc"}
        One that `why_no_sampler` allows. The first leaves the choice free.
    try_laplace : bool
        Whether a free choice may be the independence sampler. Its trial is costly.
    before_search : function
        It is told of each costly search before that starts.
    """
    likelihood, is_free = system.likelihood, method == "mcmc"
    joint = cast(JointLikelihood, likelihood)

    if likelihood.is_mixture:
        # Its kernels register a new type with numba, which other models should not pay for.
        from ivsmooth.estimators.mcmc.mixture.sampler import MixtureSampler

        return MixtureSampler(system)
    if is_free and likelihood.is_linear_normal and _has_shrinkage_funnel(system):
        return CollapsedSliceSampler(system)
    if is_free and has_few_fixed_effects(system):
        before_search(Search.MODES)
        return DummySampler(system)
    if is_free and has_many_group_effects(system):
        before_search(Search.GROUPS)
        if by_group := group_sampler(system):
            return by_group
    if is_free and try_laplace and (independence := _independence_sampler(system, before_search)):
        return independence
    helps_gibbs = is_free and likelihood.has_gibbs and _needs_gradients(likelihood)
    if not likelihood.has_gibbs or method == "hmc" or helps_gibbs:
        before_search(Search.FIELDS if system.large and not likelihood.has_gibbs else Search.MODES)
    if likelihood.has_link:
        return LinkFieldSampler(system) if system.large else LinkSampler(system)
    # A Gibbs draw of large terms needs each observation's latent values, which merged or weighted rows do not have.
    if not likelihood.has_gibbs or (
        system.large and likelihood.has_row_variables and not likelihood.is_augmented
    ):
        return FieldSampler(system) if system.large else GradientSampler(system)
    if method == "hmc" or (likelihood.has_row_variables and not likelihood.is_augmented):
        return SystemGradientSampler(system, joint, full_pass=False)
    if helps_gibbs:
        return SystemGradientSampler(system, joint, full_pass=True)
    return GibbsSampler(system, joint)


def why_no_sampler(method: str, spec: Spec) -> str | None:
    """Return why a method cannot sample a model, if it cannot."""
    likelihood = merge_identical_rows(spec).spec.system.likelihood
    if method == "gibbs" and likelihood.has_link:
        return "does not apply: ivsmooth.binary has no Gibbs sampler, since it needs no latent data. Use method='mcmc'."
    if method == "gibbs" and not likelihood.has_gibbs:
        kind = next((each.kind for each in likelihood.responses if not each.has_gibbs), None)
        cause = "with a sigma() or rho() part" if kind is None else f"for {kind}() responses"
        return f"has no conjugate draws {cause}. Use method='mcmc'."
    if method == "hmc" and likelihood.is_mixture:
        return "cannot move a Dirichlet-process mixture. Use method='mcmc'."
    return NO_LIKELIHOOD if method == "hmc" and not likelihood.tractable else None


def has_few_fixed_effects(system: System) -> bool:
    """Say whether the `DummySampler` suits: every large term is of fixed effects, and they are few."""
    likelihood, levels = system.likelihood, [sum(t.field.size for t in p.large) for p in system.predictors]
    return (
        0 < sum(levels) <= _MOST_DUMMIES
        and (
            (sum(levels) <= _FEW_LEVELS and system.n_rows <= _FEW_ROWS) or not has_many_group_effects(system)
        )
        and not any(term.variances for term in system.large)
        and _needs_gradients(likelihood)
        # These refer to an equation's coefficients, which the dummies would lengthen.
        and not likelihood.index_changes
        and not any(levels[j] for j, _ in likelihood.coef_starts())
    )


def _needs_gradients(likelihood: Likelihood) -> bool:
    """Say whether Gibbs draws are slow or absent, and the observed-data posterior can serve."""
    if likelihood.has_gibbs:
        return likelihood.tractable and not likelihood.is_mixture and not gibbs_mixes_well(likelihood)
    # A link's shape changes the other priors.
    return likelihood.tractable and not (likelihood.has_link and likelihood.n_aux)


def has_many_group_effects(system: System) -> bool:
    """Say whether the `GroupSampler` suits: fixed effects or many random ones, where Gibbs draws are slow or absent."""
    likelihood, terms = system.likelihood, system.large
    return (
        _needs_gradients(likelihood)
        and (likelihood.is_normal or not likelihood.has_gibbs)
        and all(isinstance(term.field, IndependentField) for term in terms)
        and (
            not all(term.variances for term in terms) or sum(term.field.size for term in terms) > _MOST_LEVELS
        )
        and system.sizes.max() >= _FEWEST_OBSERVATIONS
    )


def _has_shrinkage_funnel(system: System) -> bool:
    """Say whether there is a ``shrink()``, in a system whose terms are dense and whose equations share all rows."""
    return (
        any(variance.is_shrinkage for variance in system.variances)
        and not system.large
        and all(predictor.rows == slice(0, system.n_rows) for predictor in system.predictors)
    )


def _independence_sampler(
    system: System, before_search: Callable[[Search], None]
) -> IndependenceSampler | None:
    """Return the sampler with Laplace proposals, unless one of these questions, the cheapest first, rules it out."""
    likelihood = system.likelihood
    has_pairs = likelihood.has_gibbs and likelihood.observations.most_unobserved == 2
    has_markov = may_be_low_rank(system)
    fewest = _FEWEST_PAIRS if has_pairs or has_markov else _FEWEST_OBSERVATIONS
    if (
        not likelihood.tractable
        or likelihood.is_linear_normal  # Gibbs sweeps on cross-products are quicker still.
        # Gibbs draws suit t errors too, where no value is latent.
        or (likelihood.has_scales and not likelihood.observations.most_unobserved and not has_markov)
        or (system.sizes.max() < fewest and not likelihood.baseline_coordinates.size)
        or not all(term.variances for term in system.large)  # Fixed effects have no prior to hold them in.
        or (_has_too_many_levels(system) and not has_markov)
    ):
        return None
    target = latent_gaussian_model(system)
    if _has_too_many_levels(target.approximated.system):
        return None
    # Only about every second proposal need be accepted, so each must cost under half of the other sampler's draw.
    if 2 * (target.solve_cost + target.row_cost) >= _cost_of_effective_draw(system, target.size):
        return None
    before_search(Search.PROPOSALS)
    return try_laplace_proposals(target, _TRIAL_STEPS + _STEPS_PER_PARAMETER * likelihood.n_aux)


def _has_too_many_levels(system: System) -> bool:
    return sum(term.field.size for term in system.large) + dense_levels(system) > _MOST_LEVELS


def _cost_of_effective_draw(system: System, n_unknowns: int) -> float:
    """Return the other samplers' rough cost, in units of the time to evaluate one row with one latent value."""
    likelihood, cost = system.likelihood, 80_000 + 100 * system.n_rows + n_unknowns**2
    if likelihood.has_gibbs and gibbs_mixes_well(likelihood):
        return cost / 2
    if likelihood.has_gibbs and likelihood.observations.most_unobserved == 2:
        # A large term is then drawn given two latent values a row, which hold it back for tens of sweeps.
        return cost * (40 if system.large else 4)
    return cost * (4 if system.large else 1)
