"""Maximum likelihood, by Newton's method from several starts.

The covariance is the inverse of the observed information, or a sandwich around it (White, 1982).
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.ml.links import Maximum, search_shapes
from ivsmooth.estimators.ml.separation import separation_notes
from ivsmooth.estimators.sandwich import Vcov, group_totals, triangular
from ivsmooth.estimators.uncertainty import DeltaMethod
from ivsmooth.exceptions import BoundaryWarning, ConvergenceWarning, IVSmoothError, warn
from ivsmooth.spec.spec import Spec
from ivsmooth.system.density import Density
from ivsmooth.system.likelihood import NO_LIKELIHOOD
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.newton import Mode, find_modes
from ivsmooth.system.parameters import Points
from ivsmooth.system.system import System

_TOLERANCE, _ITERATIONS = 1e-11, 100
_DIFFERENCE = 1e-5


def why_no_maximum(spec: Spec) -> str | None:
    """Return why a model has no maximum-likelihood fit, if it has none."""
    if smooths := spec.smooth_names:
        return (
            f"cannot fit penalised terms such as {smooths[0]}. Use method='mcmc', or an unpenalised basis such as "
            "bs(x, df=5)."
        )
    if isinstance(spec.system.likelihood, MixtureLikelihood):
        return "cannot fit Dirichlet-process errors. Use method='mcmc'."
    return None if spec.system.likelihood.tractable else NO_LIKELIHOOD


def maximize(spec: Spec, vcov: Vcov) -> Fit:
    """Return the best maximum on the data's scale, and give the warnings that it calls for."""
    search = search_shapes if spec.kind == "binary" else _search
    density, mode, notes, at_limit = search(spec.system)
    system, root = density.system, _covariance_root(density, mode, vcov)
    step = min(1e-3, 1e-2 / max(np.abs(root).max(), 1.0))
    points = mode.x + step * np.vstack([np.zeros(len(root)), root, -root])
    parameters = system.parameters(
        Points(points[:, : system.n_coefs], points[:, system.n_coefs :], np.empty((len(points), 0)))
    )
    notes += [(note, BoundaryWarning) for note in system.likelihood.boundary_notes(parameters)]
    if not notes and not (mode.converged and _is_peak(density, mode)):
        text = (
            "The optimiser did not reach a strict maximum, so the estimates and standard errors are not reliable. The "
            "model may be barely identified: check the instruments, simplify it, or use fit(method='mcmc')."
        )
        notes.append((text, ConvergenceWarning))
    for text, category in notes:
        warn(text, category)
    converged = mode.converged and all(category is BoundaryWarning for _, category in notes)
    named, unknown = system.named(parameters), np.r_[0.0, np.full(len(points) - 1, np.nan)]
    named |= {name: named[name] + unknown for name in at_limit}
    texts = tuple(text for text, _ in notes)
    return Fit(
        spec, "ml", parameters, named, DeltaMethod(step), vcov, converged, llf=mode.value, warnings=texts
    )


def _search(system: System) -> Maximum:
    density = Density(system)
    if not (modes := find_modes(density, _TOLERANCE, _ITERATIONS)):
        raise IVSmoothError(
            "The likelihood is zero at every starting point. Look for wild outliers, or use errors='t'."
        )
    return density, modes[0], separation_notes(system, modes[0]), ()


def scores(density: Density, x: Array) -> Array:
    """Return each of the system's rows' gradient."""
    system, index = density.system, density.index(x)
    aux = x[system.n_coefs :]
    d_index = density.likelihood.evaluate(index, aux).d_index
    rows = np.zeros((system.n_rows, len(x)))
    for j, (predictor, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
        rows[predictor.rows, at] = (predictor.design.fixed * d_index[j, predictor.rows]).T
    for k, step in enumerate(_DIFFERENCE * np.eye(len(aux)), start=system.n_coefs):
        up, down = (density.likelihood.evaluate(index, aux + shift).rows for shift in (step, -step))
        rows[:, k] = (up - down) / (2 * _DIFFERENCE)
    return rows


def _covariance_root(density: Density, mode: Mode, vcov: Vcov) -> Array:
    """Return a matrix whose rows' outer products add up to the estimate's covariance."""
    root = np.linalg.inv(np.linalg.cholesky(mode.information))
    if vcov.cov_type == "nonrobust":
        return root
    gradients = scores(density, mode.x)
    if vcov.groups is not None:
        count = vcov.n_clusters
        gradients = group_totals(vcov.groups[density.system.order], count, gradients) * np.sqrt(
            count / (count - 1)
        )
    triangle = triangular(gradients)
    return np.pad(triangle, ((0, len(root) - len(triangle)), (0, 0))) @ root.T @ root


def _is_peak(density: Density, mode: Mode) -> bool:
    information = density.information(mode.x, central=True)
    sizes = np.sqrt(np.abs(information.diagonal()))
    return bool(sizes.all() and np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] > 1e-9)
