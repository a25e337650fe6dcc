"""Maximum likelihood for a binary model, jointly over its coefficients and its link's shape."""

import copy
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from ivsmooth._typing import Array
from ivsmooth.backends.link_profile import LIMITS, ShapeProfile, fit_held, limited
from ivsmooth.backends.ml import Note, describe_maximum, maximize
from ivsmooth.backends.newton import Mode, find_mode
from ivsmooth.backends.records import Optimum
from ivsmooth.backends.separation import separating_names, separation_note
from ivsmooth.exceptions import BoundaryWarning, SeparationWarning
from ivsmooth.links.choice import LOGIT
from ivsmooth.links.standard import UNIT
from ivsmooth.system.link_system import LinkSystem

_TOLERANCE, _ITERATIONS = 1e-11, 60
# The shapes at which the search begins; it climbs from the best few.
_SCAN: dict[int, list[list[float]]] = {
    1: [[nu] for nu in (LIMITS["nu"][1], 12, 4, 2, 1, 0.6, 0.4, 0.28, 0.2, 0.14, LIMITS["nu"][0])],
    2: [[0, 0], [-0.5, 0], [-1.2, 0], [0.3, 0]],
}
# The scan of nu stops once the log likelihood is this far below its best.
_HOPELESS = 10.0
# Beyond this nu the likelihood's slope is lost in rounding, so a climb may stop short of the limit.
_AS_THE_PROBIT = 1e4
_Z95 = float(special.ndtri(0.975))


def maximize_link(system: LinkSystem, cov_type: str, groups: Array | None) -> Optimum:
    """Return the best maximum found, with a covariance that allows for the estimated shape."""
    if system.variances:
        return maximize(system)  # It refuses penalised terms, and says what to do.
    system = copy.copy(system)
    likelihood = system.likelihood = limited(system.likelihood)
    density = system.density()
    if not likelihood.n_aux:
        mode, notes = _fixed_link(system)
        return describe_maximum(density, mode, cov_type, groups, notes)

    profile = ShapeProfile(system)
    notes = _separation(system, profile.logit)
    scanned = _scan(profile)
    climbed = [find_mode(density, start.x, _TOLERANCE, _ITERATIONS) for start in _peaks(scanned, profile)]
    mode = max([*climbed, *scanned], key=lambda mode: mode.value + 1e-7 * mode.converged)
    shapes = likelihood.shapes(mode.x[system.n_coefs :])[0]
    is_at_limit = _is_at_limit(shapes, profile)
    profile.remember(mode.x)
    if is_at_limit:
        mode = _hold(profile, _best_at_limit(shapes, profile))
    if not notes:
        notes = _gosset_notes(profile, mode, scanned) if len(shapes) == 1 else _pregibon_notes(profile, mode)
    if is_at_limit:  # The differences in the shape that a sandwich takes would step over the limit.
        system.likelihood = replace(likelihood, limits=None)
    optimum = describe_maximum(system.density(), mode, cov_type, groups, notes)
    if not is_at_limit:
        return optimum
    unknown = np.r_[0.0, np.full(len(optimum.parameters) - 1, np.nan)]
    return replace(
        optimum, named=optimum.named | {name: optimum.named[name] + unknown for name in likelihood.names}
    )


def _fixed_link(system: LinkSystem) -> tuple[Mode, list[Note]]:
    likelihood, counts = system.likelihood, system.likelihood.counts
    # The working index is about the same under every link, so a logit on it gives a start.
    centre = special.logit(counts.successes.sum() / counts.trials.sum())
    location = 0.0 if system.predictors[0].constant is None else centre
    logit = fit_held(system, replace(likelihood, link=LOGIT, location=location, scale=UNIT), system.start)
    modes = [fit_held(system, likelihood, start, _TOLERANCE) for start in (logit.x, system.start)]
    mode = max(modes, key=lambda mode: mode.value + 1e-7 * mode.converged)
    return mode, _separation(system, logit) or _edge_notes(system, mode, likelihood.link.fixed)


def _separation(system: LinkSystem, logit: Mode) -> list[Note]:
    """Separation does not depend on the link, and leaves the logit a direction with almost no information."""
    if logit.converged and np.linalg.eigvalsh(logit.information)[0] > 1e-3 and np.abs(logit.x).max() < 20:
        return []
    counts, (predictor,) = system.likelihood.counts, system.predictors
    names = separating_names(predictor, counts.successes > 0, counts.failures > 0)
    return [(separation_note(predictor.name, names), SeparationWarning)] if names else []


def _hold(profile: ShapeProfile, shapes: Array, thorough: bool = True) -> Mode:
    """Fit the coefficients alone, and return that as a joint maximum whose shapes cannot move."""
    mode = profile.fit(shapes, thorough)
    x = np.concatenate([mode.x, profile.likelihood.auxiliary(shapes)])
    return Mode(
        x, mode.value, linalg.block_diag(mode.information, 1e14 * np.eye(len(shapes))), mode.converged
    )


def _scan(profile: ShapeProfile) -> list[Mode]:
    scanned: list[Mode] = []
    for shapes in _SCAN[profile.likelihood.n_aux]:
        # Just inside the limits, so that rounding in log nu cannot cross them.
        inside = np.clip(shapes, *(profile.limits.T * [[1 + 1e-12], [1 - 1e-12]]))
        scanned.append(replace(_hold(profile, inside, thorough=False), converged=False))
        if len(shapes) == 1 and scanned[-1].value < max(mode.value for mode in scanned) - _HOPELESS:
            break
    return scanned


def _peaks(scanned: list[Mode], profile: ShapeProfile) -> list[Mode]:
    """Choose the scanned fits from which to climb."""
    if profile.likelihood.n_aux == 2:
        return [scanned[0], max(scanned[1:], key=lambda mode: mode.value)]
    # The probit's end is too flat to climb from, so the next point stands in for it.
    values = np.array([-np.inf, *(mode.value for mode in scanned[1:]), -np.inf])
    is_peak = (values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:])
    return [mode for mode, chosen in zip(scanned[1:], is_peak, strict=True) if chosen]


def _is_at_limit(shapes: Array, profile: ShapeProfile) -> bool:
    return bool(np.isclose(shapes[:, None], profile.limits, rtol=0.02).any() or shapes[0] > _AS_THE_PROBIT)


def _best_at_limit(shapes: Array, profile: ShapeProfile) -> Array:
    """Put the shape that ran to a limit on it, and maximise over the other, which the climb left behind."""
    if len(shapes) == 1:
        return profile.limits[:, int(shapes[0] > 1)]
    at, best = int(np.abs(shapes).argmax()), shapes.copy()
    best[at] = profile.limits[at, int(shapes[at] > 0)]
    value, best[1 - at] = profile.over_the_other(at, best[at], shapes[1 - at])
    return best if value >= profile.fit(shapes).value else shapes


def _gosset_notes(profile: ShapeProfile, mode: Mode, scanned: list[Mode]) -> list[Note]:
    """Warn if the 95% profile interval is open at either end."""
    cutoff = mode.value - _Z95**2 / 2
    reaches_lowest = len(scanned) == len(_SCAN[1]) and scanned[-1].value >= cutoff
    (nu,), (name,) = profile.likelihood.shapes(mode.x[-1:])[0], profile.likelihood.names
    is_at_limit = _is_at_limit(np.array([nu]), profile)
    if scanned[0].value < cutoff and not reaches_lowest and not is_at_limit:
        return []
    lower, upper = profile.interval(0, np.array([nu]), mode.value, _Z95, 0.5)
    if lower > 0 and upper < np.inf:
        return []
    if is_at_limit:
        place = (
            "grows without bound, where the link is the probit"
            if nu > 1
            else f"falls to its limit of {nu:.1g}"
        )
        finding = f"The likelihood keeps rising as {name} {place}. The other standard errors hold it there."
    else:
        finding = f"The likelihood is flat in {name}, so its standard error means little."
    if lower == 0 and upper == np.inf:
        return [(f"{finding} The data rule out no value of it: use a fixed link.", BoundaryWarning)]
    side = f"above {lower:.3g}" if upper == np.inf else f"below {upper:.3g}"
    return [(f"{finding} Its 95% profile interval is one-sided: {side}. See profile().", BoundaryWarning)]


def _pregibon_notes(profile: ShapeProfile, mode: Mode) -> list[Note]:
    shapes = mode.x[-2:]
    if not _is_at_limit(shapes, profile):
        return _edge_notes(profile.system, mode, tuple(shapes))
    text = (
        f"The likelihood keeps rising as the link's shape reaches its limit, at alpha = {shapes[0]:.2f} and "
        f"delta = {shapes[1]:.2f}. The other standard errors hold it there, and conf_int() gives its profile "
        "intervals, which are one-sided. Use a fixed link, or method='mcmc'."
    )
    return [(text, BoundaryWarning)]


def _edge_notes(system: LinkSystem, mode: Mode, shapes: tuple[float, ...]) -> list[Note]:
    """Warn if rows reach an edge of the Pregibon link's support at which their information is infinite."""
    if len(shapes) != 2:
        return []
    law = system.likelihood.law(system.index(mode.x)[0], mode.x[system.n_coefs :])[0]
    exponents = np.array([[shapes[0] - shapes[1]], [shapes[0] + shapes[1]]])
    rows = np.count_nonzero(((exponents > 0.5) & (law[:2] < np.log(1e-6))).any(axis=0))
    text = (
        f"The link's support is bounded, and {rows:,} rows lie at or beyond its edge, with a fitted "
        "probability of 0 or 1. The likelihood is not smooth there, so standard errors and tests are rough. "
        "method='mcmc' does not rely on smoothness."
    )
    return [(text, BoundaryWarning)] if rows else []
