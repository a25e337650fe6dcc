"""Maximum likelihood, by Newton's method from several starts.

The covariance is the inverse of the observed information, or a sandwich around it (White, 1982).
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.estimators.absorbed import (
    absorb_fixed_effects,
    incidental_bias,
    n_coefficients,
    restore_fixed_effects,
)
from ivsmooth.estimators.details import MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.likelihood_jackknife import crossed_effects, jackknife_meat
from ivsmooth.estimators.merged import merged_vcov
from ivsmooth.estimators.ml.links import SearchResult, search_shapes
from ivsmooth.estimators.ml.profiled import ProfiledDensity
from ivsmooth.estimators.ml.starts import as_local_maxima, climb_from, second_maximum_warning
from ivsmooth.estimators.sandwich import Vcov, sandwich_root, vcov_warnings
from ivsmooth.estimators.scores import cluster_factor, error_ratios, score_meat
from ivsmooth.estimators.separation import (
    PendingWarning,
    may_be_separated,
    one_sided_stages,
    separation_warnings,
    unbounded_names,
    without_standard_errors,
)
from ivsmooth.estimators.slow_fits import newton_step_seconds
from ivsmooth.estimators.uncertainty import DeltaMethod, neighbour_moves
from ivsmooth.exceptions import BoundaryWarning, ConvergenceWarning, IVSmoothError, ReliabilityWarning, warn
from ivsmooth.formula.fixed_effects import rank_of
from ivsmooth.spec.distinct import merge_identical_rows
from ivsmooth.spec.spec import Spec
from ivsmooth.system.clock import expect
from ivsmooth.system.density import Density
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.likelihood import NO_LIKELIHOOD
from ivsmooth.system.newton import Mode, distinct_modes, find_mode, find_modes
from ivsmooth.system.normal_form import density_of
from ivsmooth.system.one_sided import with_quick_likelihood
from ivsmooth.system.parameters import Points
from ivsmooth.system.subsample import start_from_subsample, subsample_size

_TOLERANCE, _ITERATIONS = 1e-11, 100
# A working parameter with less information than this has run to a limit.
_FLAT = 1e-4
# About this many Newton steps take a start to a maximum.
_STEPS_A_START = 9


def why_no_maximum(spec: Spec) -> str | None:
    """Return why maximum likelihood cannot fit a model, or None if it can."""
    if spec.penalised_names and not spec.smooth_names:
        return (
            f"cannot fit penalised terms such as {spec.penalised_names[0]}. Use method='mcmc'; or 'liml', which takes "
            "its columns as they are."
        )
    if smooths := spec.smooth_names:
        return (
            f"cannot fit penalised terms such as {smooths[0]}. Use method='auto' or 'mcmc', or an unpenalised "
            "basis such as bs(x, df=5)."
        )
    system = merge_identical_rows(spec).spec.system
    if spec.kind == "binary" and system.large and system.likelihood.n_aux:
        return (
            "cannot estimate a link's shape in a model with fe(). Use a fixed link, C(g), or method='mcmc'."
        )
    if system.likelihood.is_mixture:
        return "cannot fit Dirichlet-process errors. Use method='mcmc'."
    return None if system.likelihood.tractable else NO_LIKELIHOOD


def maximize(spec: Spec, vcov: Vcov, start_params: Any = None) -> Fit:
    """Return the best maximum, or the one that a start leads to, and give the warnings that it calls for."""
    merged = merge_identical_rows(spec)
    search = search_shapes if spec.kind == "binary" and not merged.spec.system.large else _search
    density, mode, pending, at_limit, others = search(merged.spec, start_params)
    system, (n, k) = density.system, n_coefficients(spec, vcov)
    large, information = None, mode.information
    if isinstance(density, ProfiledDensity):
        large, information = density.with_free_levels(mode.x)
        information = make_positive_definite(information, density.precision)
    one_sided = _one_sided_projection(merged.spec, len(mode.x))
    model_root = _inverse_root(information + _FLAT * one_sided)
    root, n_subtracted = model_root, 0
    if vcov.is_sandwich:
        partialled = (large.terms, large.response) if large else None

        def whitened_meat(kind: Vcov) -> Array:
            at = density, mode.x, merged_vcov(kind, spec, merged), partialled
            if kind.is_jackknife:
                meat = jackknife_meat(*at, model_root, crossed_effects(spec, merged, system, kind))
            else:
                meat = score_meat(*at)
            return model_root @ meat @ model_root.T

        root, n_subtracted = sandwich_root(whitened_meat, vcov)
        root = root @ model_root
    root = root * np.sqrt(cluster_factor(vcov, n, k))
    step = min(1e-3, 1e-2 / max(np.abs(root).max(), 1.0))
    moves = neighbour_moves(root, step)
    points, effects = mode.x + moves, []
    if large is not None:
        effects = [
            cast(ProfiledDensity, density).values[at] - moves @ large.response[at].T
            for at in large.terms.spans
        ]
    parameters = system.parameters(
        Points(points[:, : system.n_coefs], points[:, system.n_coefs :], np.empty((len(points), 0)), effects)
    )
    if (
        vcov.small
        and spec.errors == NormalErrors()
        and not any(each.response.limited for each in spec.equations)
    ):
        parameters = replace(parameters, cov=parameters.cov * Vcov().factor(*n_coefficients(spec, Vcov())))

    pending += [(text, BoundaryWarning) for text in system.likelihood.boundary_notes(parameters)]
    if not pending and not (mode.converged and _is_strict_maximum(density, mode, one_sided)):
        text = (
            "The optimiser did not reach a strict maximum, so the estimates and standard errors are not reliable. The "
            "model may be barely identified: check the instruments, simplify it, or use fit(method='mcmc')."
        )
        pending.append((text, ConvergenceWarning))
    converged = mode.converged and all(category is BoundaryWarning for _, category in pending)
    unbounded = (*at_limit, *system.likelihood.at_bound(parameters), *unbounded_names(merged.spec))
    named = without_standard_errors(system.named(parameters), unbounded)
    ratios = error_ratios(system, root, model_root)
    doubts = vcov_warnings(vcov, vcov.factor(n, k) / cluster_factor(vcov, n, k), ratios)
    maxima = as_local_maxima(system, [] if pending and start_params is None else _other_maxima(mode, others))
    doubts += second_maximum_warning(mode.value, {name: values[0] for name, values in named.items()}, maxima)
    pending += [(text, ReliabilityWarning) for text in (*doubts, *incidental_bias(spec))]
    for text, category in pending:
        warn(text, category)
    # Unless the system absorbs the fixed effects, it keeps each equation's constant among its dense parameters.
    n_effects = sum(
        rank_of(each.fixed_effects) - bool(system.large) for each in spec.equations if each.fixed_effects
    )
    return Fit(
        absorb_fixed_effects(spec),
        "ml",
        restore_fixed_effects(spec, parameters),
        named,
        DeltaMethod(step, vcov.df(n, k) if vcov.small else None, n_subtracted),
        vcov,
        converged,
        MLDetails(mode.value, len(mode.x) + n_effects, maxima),
        warnings=tuple(text for text, _ in pending),
    )


def _one_sided_projection(spec: Spec, size: int) -> Array:
    """Return the projection on the directions that one-sided non-compliance leaves without information.

    They are those of a first stage's coefficients that move only the rows whose treatment an instrument decides.
    """
    system, projection = spec.system, np.zeros((size, size))
    for j, found in one_sided_stages(spec).items():
        is_free, at, predictor = np.zeros(spec.nobs), system.coefs_of[j], system.predictors[j]
        is_free[spec.equations[j].rows[~found.rows]] = 1
        flat = linalg.null_space(predictor.design.gram(predictor.rows, is_free[system.order]), rcond=1e-10)
        projection[at, at] = flat @ flat.T
    return projection


def _inverse_root(information: Array) -> Array:
    """Return a root of the inverse. A parameter that has run to a flat limit is set apart, with a bounded variance.

    Its own would be so large that no one step could serve the differences in both it and the others.
    """
    flat = information.diagonal() < _FLAT
    held = np.where(flat[:, None] | flat, np.diag(flat * _FLAT), information)
    return np.linalg.inv(np.linalg.cholesky(held))


def _search(spec: Spec, start: Any) -> SearchResult:
    system = spec.system
    density = ProfiledDensity(with_quick_likelihood(system)) if system.large else density_of(system)
    chosen = None if start is None else climb_from(density, start, _TOLERANCE, _ITERATIONS)
    known = [chosen] if chosen else []
    starts = density.likelihood.starts()
    seconds_a_start = _STEPS_A_START * newton_step_seconds(density, np.concatenate((system.start, starts[0])))
    if size := subsample_size(system):
        expect(seconds_a_start * (1 + len(starts) * size / system.n_rows))
    if (near := start_from_subsample(system)) is None:
        expect(seconds_a_start * len(starts))
    found = [] if near is None else [find_mode(density, near, _TOLERANCE, _ITERATIONS, known=known)]
    if not (found and found[0].converged):
        found = find_modes(density, _TOLERANCE, _ITERATIONS, known)
    if not (modes := known + found):
        raise IVSmoothError(
            "The likelihood is zero at every starting point. Look for extreme outliers, or use errors='t'."
        )
    return SearchResult(density, modes[0], _separation(spec, modes[0]), (), modes[1:])


def _separation(spec: Spec, mode: Mode) -> list[PendingWarning]:
    """Look for separation in each limited response whose coefficients show its signs."""
    system, pending = spec.system, []
    mode = replace(mode, information=mode.information + _one_sided_projection(spec, len(mode.x)))
    auxiliary = np.arange(system.n_coefs, len(mode.x))
    for j, equation in enumerate(spec.equations):
        # An ordered response's cut points may run off together with its coefficients.
        at = np.r_[system.coefs_of[j], auxiliary if equation.response.n_cuts else auxiliary[:0]]
        if equation.response.limited and may_be_separated(mode, at):
            pending += separation_warnings(spec, j)
    return pending


def _other_maxima(mode: Mode, others: list[Mode]) -> list[Mode]:
    """Return the other maxima, the highest first. A lower climb that did not finish is no maximum."""
    ended = [other for other in others if other.converged or other.value > mode.value + 0.01]
    return distinct_modes([mode, *sorted(ended, key=lambda other: -other.value)])[1:]


def _is_strict_maximum(density: Density, mode: Mode, one_sided: Array) -> bool:
    information = density.information(mode.x, central=True) + one_sided
    sizes = np.sqrt(np.abs(information.diagonal()))
    return bool(sizes.all() and np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] > 1e-9)
