"""Sampling a system's posterior, for a given or an automatic length."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._options import check_whole, resolve_seed
from ivsmooth.estimators.absorbed import absorbed, completed, incidental_bias, n_coefficients
from ivsmooth.estimators.details import MCMCDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.mcmc.chains import Runner, available_memory, join, one_thread, row_weights
from ivsmooth.estimators.mcmc.diagnostics import MAX_RHAT, MIN_ESS, diagnose, effective_degrees, has_converged
from ivsmooth.estimators.mcmc.fields import FieldSampler
from ivsmooth.estimators.mcmc.independence import independence_sampler
from ivsmooth.estimators.mcmc.integrated import IntegratedSampler, suits_integration
from ivsmooth.estimators.mcmc.links import LargeTermSampler, LinkSampler
from ivsmooth.estimators.mcmc.robust import rescaled
from ivsmooth.estimators.mcmc.samplers import (
    GibbsSampler,
    GradientSampler,
    Sampler,
    SystemGradientSampler,
    gibbs_mixes_well,
)
from ivsmooth.estimators.mcmc.state import State
from ivsmooth.estimators.mcmc.weighting import has_row_variables, sampled_system
from ivsmooth.estimators.merged import merged_vcov
from ivsmooth.estimators.pace import Clock
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.estimators.scores import cluster_factor
from ivsmooth.estimators.uncertainty import Posterior
from ivsmooth.exceptions import ConvergenceWarning, IVSmoothError, ReliabilityWarning, warn
from ivsmooth.spec.distinct import Merged, distinct
from ivsmooth.spec.spec import Spec, remembered
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.heaping import warn_if_heaped
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.likelihood import NO_LIKELIHOOD
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.parameters import Parameters, Points
from ivsmooth.system.rowwise import RowwiseLikelihood
from ivsmooth.system.system import System

# An automatic run starts with this many draws in all, and stops at this many sweeps a chain.
_FIRST_DRAWS, _MAX_SWEEPS, _MAX_CHEAP_SWEEPS = 4000, 24_000, 100_000
# It is thinned to keep at most this many draws in all, and this many bytes of them.
_MAX_KEPT, _MAX_BYTES = 16_000, 250e6
# Row-sweeps that it may spend on a chain, so that large data end with a warning and not after days.
_MAX_WORK = 2e9
# Independence proposals are given up if chains this many times longer than the first have not converged.
_QUICK_EXTENSION = 4
# A stronger sampler takes over if a trial of this many draws a chain needs this many for each effective one.
_TRIAL_DRAWS, _SLOW = 1000, 16


class _Plan(NamedTuple):
    chains: int
    length: int
    is_automatic: bool
    warmup: int | None
    thin: int
    seed: int
    n_jobs: int | None
    progress: bool | None


class _Chains(NamedTuple):
    points: Points
    parameters: Parameters
    named: dict[str, Array]
    figures: dict[str, Array]
    states: list[State]
    run: MCMCDetails


def _bytes_per_draw(system: System) -> int:
    return 8 * (
        sum(p.reporting.size for p in system.predictors) + len(system.variances) + len(system.predictors) ** 2
    )


def most_draws(system: System) -> int:
    """Return the most draws that a fit keeps unless it is asked for more."""
    return max(min(_MAX_KEPT, int(_MAX_BYTES / _bytes_per_draw(system))), 1000)


def check_memory(system: System, draws: int) -> None:
    """Refuse draws that the machine cannot hold."""
    # Converting draws to the data's scale holds three copies at once.
    needed, available = 3 * draws * _bytes_per_draw(system), available_memory()
    if needed > available:
        raise IVSmoothError(
            f"Keeping {draws:,} draws needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. Ask for fewer draws, with thin= to run as long."
        )


def why_no_sampler(method: str, spec: Spec) -> str | None:
    """Return why a sampler cannot be used, if it cannot."""
    likelihood = distinct(spec).spec.system.likelihood
    if method == "gibbs" and spec.kind == "binary":
        return "does not apply: ivsmooth.binary has no Gibbs sampler, since it needs no latent data. Use method='mcmc'."
    if method == "gibbs" and isinstance(likelihood, RowwiseLikelihood):
        return "has no conjugate draws for a count, or with a sigma() or rho() part. Use method='mcmc'."
    if method == "hmc" and isinstance(likelihood, MixtureLikelihood):
        return "cannot move a Dirichlet-process mixture. Use method='mcmc'."
    return NO_LIKELIHOOD if method == "hmc" and not likelihood.tractable else None


def choose_sampler(system: System, method: str = "mcmc") -> Sampler:
    """Return the sampler that `method` names: ``"gibbs"``, ``"hmc"``, or ``"mcmc"`` for the fastest of the two."""
    likelihood = system.likelihood
    if isinstance(likelihood, MixtureLikelihood):
        # Its kernels teach the compiler a new type, which other models should not pay for.
        from ivsmooth.estimators.mcmc.mixture.sampler import MixtureSampler

        return MixtureSampler(system)
    if isinstance(likelihood, RowwiseLikelihood):
        return FieldSampler(system) if system.large else GradientSampler(system)
    if not isinstance(likelihood, JointLikelihood):
        return LargeTermSampler(system) if system.large else LinkSampler(system)
    if method == "mcmc" and suits_integration(system):
        return IntegratedSampler(system)
    if not likelihood.is_augmented and has_row_variables(likelihood):
        return SystemGradientSampler(system, likelihood, full_pass=False)
    if method == "hmc" or (method == "mcmc" and likelihood.tractable and not gibbs_mixes_well(likelihood)):
        return SystemGradientSampler(system, likelihood, full_pass=method == "mcmc")
    return GibbsSampler(system, likelihood)


def sample(
    spec: Spec,
    vcov: Vcov,
    *,
    method: str,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Run chains, and warn if they have not converged. The options are those of a model's `fit`."""
    draws, warmup = check_whole("draws", draws, 1), check_whole("warmup", warmup, 0)
    chains = check_whole("chains", chains, 1, optional=False)
    thin = check_whole("thin", thin, 1, optional=False)
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise IVSmoothError(
            f"n_jobs must be a whole number other than 0 (-1 means every core), not {n_jobs!r}."
        )
    if not isinstance(progress, bool | None):
        raise IVSmoothError(f"progress must be True, False or None, not {progress!r}.")
    merged, seed = _merged(spec, method), resolve_seed(seed)
    system = sampled_system(merged.spec, method)
    length = draws or max(min(_FIRST_DRAWS, most_draws(system)) // chains // 2 * 2, 250)
    check_memory(system, length * chains)
    warn_if_heaped(system)
    plan, clock = _Plan(chains, length, draws is None, warmup, thin, seed, n_jobs, progress), Clock(system)

    with one_thread():
        quick = independence_sampler(system) if method == "mcmc" else None
        found = None if quick is None else _run(quick, plan, clock, _QUICK_EXTENSION * length)
        # Chains that stick show a tail that the proposals miss, and that the other samplers can follow.
        if found is None or (plan.is_automatic and not _shortfall(found.figures) <= 1):
            found = _run(choose_sampler(system, method), plan, clock)
        points, parameters, named, figures, states, run = found
        edf, doubts, posterior = effective_degrees(system, points, states), incidental_bias(spec), None
        if vcov.is_sandwich:
            posterior = completed(spec, parameters)
            parameters, more = with_sandwich(spec, merged, system, points, states, vcov, seed)
            named, doubts = system.named(parameters), doubts + more
    for text in doubts:
        warn(text, ReliabilityWarning)
    if not _shortfall(figures) <= 1:
        sweeps = len(parameters) // chains * run.thin
        warn(_advice(list(named), figures, sweeps, plan.is_automatic), ConvergenceWarning)
    return Fit(
        absorbed(spec),
        "mcmc",
        completed(spec, parameters),
        named,
        Posterior(),
        vcov,
        has_converged(figures),
        run,
        posterior=posterior,
        edf=edf,
        warnings=tuple(doubts),
    )


def _merged(spec: Spec, method: str) -> Merged:
    """Merge identical rows, unless the sampler would draw something for each observation."""
    merged = distinct(spec)
    system = merged.spec.system
    if isinstance(likelihood := system.likelihood, JointLikelihood) and has_row_variables(likelihood):
        is_smooth = likelihood.law == NormalErrors() and likelihood.tractable and not system.large
        return merged if is_smooth and method != "gibbs" else Merged(spec)
    return merged


def _run(sampler: Sampler, plan: _Plan, clock: Clock, longest: float = math.inf) -> _Chains:
    """Run chains for the plan's length and, if that is automatic, on until they converge.

    Slow mixing often shows only over hundreds of sweeps, or between chains, so no warm-up could judge it.
    """
    system, chains, thin, stronger = sampler.system, plan.chains, plan.thin, sampler.stronger()
    length = plan.length if stronger is None else min(plan.length, _TRIAL_DRAWS)
    streams = np.random.SeedSequence(plan.seed).spawn(chains)
    states = [sampler.start(np.random.default_rng(stream)) for stream in streams]
    warmup = sampler.warmup if plan.warmup is None else plan.warmup
    for state in states:
        state.warmup = warmup
    cap = _MAX_CHEAP_SWEEPS if sampler.is_flat_in_rows else min(_MAX_SWEEPS, _MAX_WORK / system.n_rows)
    cap = thin * min(cap, longest)
    with Runner(sampler, states, plan.n_jobs, plan.progress, clock.expect) as runner:
        while True:
            runner.run_to(warmup + length * thin, thin)
            points = join([part for chain in runner.points for part in chain])
            parameters = system.parameters(points)
            named = system.named(parameters)
            table = np.column_stack(list(named.values())).reshape(chains, length, -1)
            figures = diagnose(table, ("ess_bulk", "rhat"))
            shortfall = _shortfall(figures)
            is_open = plan.is_automatic or length <= _TRIAL_DRAWS
            if is_slow := is_open and stronger and (_SLOW * figures["ess_bulk"] < chains * length).any():
                break
            if length < plan.length:
                length = plan.length
                continue
            if not plan.is_automatic or shortfall <= 1 or length * thin >= cap:
                break
            wanted = min(length * thin * min(max(1.3 * shortfall, 1.5), 4.0), cap)
            del points, parameters
            while wanted / thin * chains > max(most_draws(system), length * chains):
                thin *= 2
                runner.points = [[join(chain, every=2)] for chain in runner.points]
            length = math.ceil(wanted / thin)
    if stronger and is_slow:
        return _run(stronger, plan, clock)
    run = MCMCDetails(
        chains, warmup, thin, plan.seed, sampler.description, row_weights(system, runner.states)
    )
    return _Chains(points, parameters, named, figures, runner.states, run)


def with_sandwich(
    spec: Spec, merged: Merged, system: System, points: Points, states: list[State], vcov: Vcov, seed: int
) -> tuple[Parameters, list[str]]:
    """Return draws of the merged rows' posterior with the spread of all the rows' sandwich, and any doubts of it."""
    n, k = n_coefficients(spec, vcov)
    factor = cluster_factor(vcov, n, k)
    parameters, ratios = rescaled(system, points, states, merged_vcov(vcov, spec, merged), factor, seed)
    return parameters, vcov_warnings(vcov, vcov.factor(n, k) / factor, ratios)


def _shortfall(figures: dict[str, Array]) -> float:
    """Return roughly how many times longer the run must be; at most 1 if it has converged."""
    ratios = np.concatenate([MIN_ESS / figures["ess_bulk"], (figures["rhat"] - 1) / (MAX_RHAT - 1)])
    return float(np.nan_to_num(ratios, nan=np.inf).max())


def _advice(names: list[str], figures: dict[str, Array], sweeps: int, automatic: bool) -> str:
    ess, rhat = figures["ess_bulk"], figures["rhat"]
    if np.isnan(ess).all():
        return f"{sweeps} draws a chain are too few to judge convergence. Leave draws unset to run until it is reached."
    scarce, split = int(np.nan_to_num(ess).argmin()), int(np.nan_to_num(rhat, nan=np.inf).argmax())
    faults = []
    if not rhat[split] <= MAX_RHAT:
        faults.append(f"R-hat is {rhat[split]:.3f} for {names[split]} (at most {MAX_RHAT} is wanted)")
    if not ess[scarce] >= MIN_ESS:
        faults.append(f"the bulk ESS is {ess[scarce]:.0f} for {names[scarce]} (at least {MIN_ESS} is wanted)")
    cure = (
        f"Look at plot_trace(). If the chains wander, run longer, as with draws=4000, thin={math.ceil(sweeps / 1000)}; "
        "if they disagree, the model is weakly identified: check the instruments, simplify it, or tighten the priors."
        if automatic
        else "Ask for more draws, or leave draws unset to run until they converge; plot_trace() shows the chains."
    )
    return f"The chains have not converged after {sweeps:,} sweeps each: {', and '.join(faults)}. {cure}"


@remembered
def chain_diagnostics(fit: Fit) -> pd.DataFrame:
    """Tabulate every diagnostic for each reported parameter, on the draws as they were sampled."""
    sampled = fit.named if fit.posterior is None else fit.spec.system.named(fit.posterior)
    return pd.DataFrame(
        diagnose(fit.by_chain(np.column_stack(list(sampled.values())))), pd.Index(list(sampled))
    )
