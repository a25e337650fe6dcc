"""Sampling a system's posterior, for a given or an automatic length."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._options import check_whole, resolve_seed
from ivsmooth.estimators.absorbed import absorbed, completed, incidental_bias, n_coefficients
from ivsmooth.estimators.fit import Fit, Sampling
from ivsmooth.estimators.mcmc.chains import Runner, available_memory, join, one_thread, row_weights
from ivsmooth.estimators.mcmc.diagnostics import MAX_RHAT, MIN_ESS, diagnose, effective_degrees, has_converged
from ivsmooth.estimators.mcmc.links import LargeTermSampler, LinkSampler
from ivsmooth.estimators.mcmc.robust import rescaled
from ivsmooth.estimators.mcmc.samplers import GibbsSampler, Sampler, SystemGradientSampler, gibbs_mixes_well
from ivsmooth.estimators.mcmc.weighting import has_row_variables, sampled_system
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.estimators.scores import cluster_factor
from ivsmooth.estimators.uncertainty import Posterior
from ivsmooth.exceptions import ConvergenceWarning, HeapingWarning, IVSmoothError, ReliabilityWarning, warn
from ivsmooth.spec.spec import Spec, remembered
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.likelihood import NO_LIKELIHOOD
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System

# An automatic run starts with this many draws in all, and stops at this many sweeps a chain.
_FIRST_DRAWS, _MAX_SWEEPS, _MAX_CHEAP_SWEEPS = 4000, 24_000, 100_000
# It is thinned to keep at most this many draws in all, and this many bytes of them.
_MAX_KEPT, _MAX_BYTES = 16_000, 250e6
# Row-sweeps that it may spend on a chain, so that large data end with a warning and not after days.
_MAX_WORK = 2e9
_HEAPED_SHARE = 0.25


def _bytes_per_draw(system: System) -> int:
    return 8 * (
        sum(p.reporting.size for p in system.predictors) + len(system.variances) + len(system.predictors) ** 2
    )


def _check_memory(system: System, draws: int) -> None:
    # Converting draws to the data's scale holds three copies at once.
    needed, available = 3 * draws * _bytes_per_draw(system), available_memory()
    if needed > available:
        raise IVSmoothError(
            f"Keeping {draws:,} draws needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. Ask for fewer draws, with thin= to run as long."
        )


def why_no_sampler(method: str, spec: Spec) -> str | None:
    """Return why a sampler cannot be used, if it cannot."""
    likelihood = spec.system.likelihood
    if method == "gibbs" and spec.kind == "binary":
        return "does not apply: ivsmooth.binary has no Gibbs sampler, since it needs no latent data. Use method='mcmc'."
    if method == "hmc" and isinstance(likelihood, MixtureLikelihood):
        return "cannot move a Dirichlet-process mixture. Use method='mcmc'."
    return NO_LIKELIHOOD if method == "hmc" and not likelihood.tractable else None


def choose_sampler(system: System, method: str = "mcmc") -> Sampler:
    """Return the sampler that `method` names: ``"gibbs"``, ``"hmc"``, or ``"mcmc"`` for the fastest."""
    likelihood = system.likelihood
    if not isinstance(likelihood, JointLikelihood):
        return LargeTermSampler(system) if system.large else LinkSampler(system)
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
    system, seed = sampled_system(spec, method), resolve_seed(seed)
    most_kept = max(min(_MAX_KEPT, int(_MAX_BYTES / _bytes_per_draw(system))), 1000)
    length = draws or max(min(_FIRST_DRAWS, most_kept) // chains // 2 * 2, 250)
    _check_memory(system, length * chains)
    _warn_if_heaped(system)

    with one_thread():
        sampler = choose_sampler(system, method)
        streams = np.random.SeedSequence(seed).spawn(chains)
        states = [sampler.start(np.random.default_rng(stream)) for stream in streams]
        warmup = sampler.warmup if warmup is None else warmup
        for state in states:
            state.warmup = warmup
        cap = thin * (
            _MAX_CHEAP_SWEEPS if sampler.is_flat_in_rows else min(_MAX_SWEEPS, _MAX_WORK / system.n_rows)
        )
        with Runner(sampler, states, n_jobs, progress) as runner:
            while True:
                runner.run_to(warmup + length * thin, thin)
                points = join([part for chain in runner.points for part in chain])
                parameters = system.parameters(points)
                named = system.named(parameters)
                table = np.column_stack(list(named.values())).reshape(chains, length, -1)
                figures = diagnose(table, ("ess_bulk", "rhat"))
                shortfall = _shortfall(figures)
                if draws is not None or shortfall <= 1 or length * thin >= cap:
                    break
                wanted = min(length * thin * min(max(1.3 * shortfall, 1.5), 4.0), cap)
                del points, parameters
                while wanted / thin * chains > max(most_kept, length * chains):
                    thin *= 2
                    runner.points = [[join(chain, every=2)] for chain in runner.points]
                length = math.ceil(wanted / thin)
        edf, doubts, posterior = effective_degrees(system, points, runner.states), incidental_bias(spec), None
        if vcov.is_sandwich:
            n, k = n_coefficients(spec, vcov)
            posterior, factor = completed(spec, parameters), cluster_factor(vcov, n, k)
            parameters, ratios = rescaled(system, points, runner.states, vcov, factor, seed)
            named = system.named(parameters)
            doubts = doubts + vcov_warnings(vcov, vcov.factor(n, k) / factor, ratios)
    for text in doubts:
        warn(text, ReliabilityWarning)
    if not shortfall <= 1:
        warn(_advice(list(named), figures, length * thin, automatic=draws is None), ConvergenceWarning)
    run = Sampling(chains, warmup, thin, seed, sampler.description, row_weights(system, runner.states))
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


def _warn_if_heaped(system: System) -> None:
    """Warn of each heaped response that narrow clusters on its values fit better than its regressors do.

    The posterior then prefers those clusters, but a chain can take any time to find them. So the two fits are
    compared directly, before sampling.
    """
    likelihood = system.likelihood
    if not isinstance(likelihood, MixtureLikelihood):
        return
    rows = system.n_rows
    for j, predictor in enumerate(system.predictors):
        values = likelihood.observations.values[j]
        distinct, counts = np.unique(values, return_counts=True)
        heaped = np.sort(counts)[-3:].sum() / rows
        if heaped < _HEAPED_SHARE:
            continue
        # Each common value gets a cluster as narrow as the base measure allows; the rest share a wide one.
        common = counts >= max(rows / 100, 5)
        sizes = np.append(counts[common], counts[~common].sum())
        rest = values[~np.isin(values, distinct[common])]
        spreads = np.append(np.zeros(common.sum()), len(rest) * rest.var() if len(rest) else 0.0)
        variances = (likelihood.base.scale[j, j] + spreads)[sizes > 0] / sizes[sizes > 0]
        sizes = sizes[sizes > 0]
        absorbing = sizes @ (np.log(sizes / rows) - 0.5 * np.log(variances)) - 2 * len(sizes) * math.log(rows)
        if absorbing > -rows * math.log(likelihood.covariance.scales[j]):
            warn(
                f"{predictor.name!r} is heaped on few values: {heaped:.0%} of its rows have one of three. A mixture "
                "absorbs such a response by giving each value a cluster, which leaves the regressors nothing to "
                "explain, so the estimates are not reliable and the chains may disagree. Use errors='t' or "
                f"'normal', or model it as ordered({predictor.name}).",
                HeapingWarning,
            )


@remembered
def chain_diagnostics(fit: Fit) -> pd.DataFrame:
    """Tabulate every diagnostic for each reported parameter, on the draws as they were sampled."""
    sampled = fit.named if fit.posterior is None else fit.spec.system.named(fit.posterior)
    return pd.DataFrame(
        diagnose(fit.by_chain(np.column_stack(list(sampled.values())))), pd.Index(list(sampled))
    )
