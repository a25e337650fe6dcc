"""Maximum likelihood."""

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.newton import Mode, find_modes
from ivsmooth.backends.records import Optimum
from ivsmooth.backends.separation import separating_names, separation_note
from ivsmooth.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IVSmoothError,
    IVSmoothWarning,
    SeparationWarning,
    warn,
)
from ivsmooth.system.density import Density
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.model import Points, System
from ivsmooth.system.observations import SEEN

Note = tuple[str, type[IVSmoothWarning]]
_TOLERANCE, _ITERATIONS = 1e-11, 100
_DIFFERENCE = 1e-5


def maximize(system: System, *, cov_type: str = "nonrobust", groups: Array | None = None) -> Optimum:
    """Climb from several starts, and return the best maximum with its covariance."""
    _check_available(system)
    density = system.density()
    modes = find_modes(density, _TOLERANCE, _ITERATIONS)
    if not modes:
        raise IVSmoothError(
            "The likelihood is zero at every starting point. Look for wild outliers, or use errors='t'."
        )
    return describe_maximum(density, modes[0], cov_type, groups, _separation(system, modes[0]))


def _check_available(system: System) -> None:
    smooths = [place.name for predictor in system.predictors for place in predictor.smooths]
    if smooths:
        raise IVSmoothError(
            f"method='ml' cannot fit penalised terms such as {smooths[0]}. Use method='mcmc', or an unpenalised "
            "basis such as bs(x, df=5)."
        )
    if isinstance(system.likelihood, MixtureLikelihood):
        raise IVSmoothError("method='ml' cannot fit Dirichlet-process errors. Use method='mcmc'.")
    if not system.likelihood.tractable:
        raise IVSmoothError(
            "method='ml' needs the likelihood, which is not available when more than two of a row's responses are "
            "binary, ordered or censored. Use method='mcmc'."
        )


def _separation(system: System, mode: Mode) -> list[Note]:
    likelihood, notes = system.likelihood, []
    if not isinstance(likelihood, JointLikelihood):
        return []
    for j, (predictor, response) in enumerate(zip(system.predictors, likelihood.responses, strict=True)):
        codes, at = likelihood.observations.codes[j, predictor.rows], system.coefs_of[j]
        # On orthonormal columns, separation leaves a direction with almost no information.
        if (codes == SEEN).all() or (
            mode.converged
            and np.linalg.eigvalsh(mode.information[at, at])[0] > 1e-3
            and np.abs(mode.x[at]).max() < 20
        ):
            continue
        top = response.n_cuts or len(response.thresholds())
        cut_of = (codes - 1, codes) if response.n_cuts else None
        if names := separating_names(predictor, codes != 0, codes != top, cut_of):
            notes.append((separation_note(predictor.name, names), SeparationWarning))
    return list(notes)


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


def _covariance_root(density: Density, mode: Mode, cov_type: str, groups: Array | None) -> Array:
    """Return a matrix whose rows' outer products add up to the estimate's covariance."""
    root = np.linalg.inv(np.linalg.cholesky(mode.information))
    if cov_type == "nonrobust":
        return root
    gradients = scores(density, mode.x)
    if groups is not None:
        count = groups.max() + 1
        totals = np.column_stack(
            [np.bincount(groups[density.system.order], column, count) for column in gradients.T]
        )
        gradients = totals * np.sqrt(count / (count - 1))
    triangle = np.linalg.qr(gradients, mode="r")
    return np.pad(triangle, ((0, len(root) - len(triangle)), (0, 0))) @ root.T @ root


def describe_maximum(
    density: Density, mode: Mode, cov_type: str, groups: Array | None, notes: list[Note]
) -> Optimum:
    """Put a maximum on the data's scale, and give the warnings that it calls for beside `notes`."""
    system = density.system
    root = _covariance_root(density, mode, cov_type, groups)
    step = min(1e-3, 1e-2 / max(np.abs(root).max(), 1.0))
    points = mode.x + step * np.vstack([np.zeros(len(root)), root, -root])
    parameters = system.parameters(
        Points(points[:, : system.n_coefs], points[:, system.n_coefs :], np.empty((len(points), 0)))
    )
    notes = notes + [(note, BoundaryWarning) for note in system.likelihood.boundary_notes(parameters)]
    if not notes and not (mode.converged and _is_peak(density, mode)):
        text = (
            "The optimiser did not reach a strict maximum, so the estimates and standard errors are not reliable. The "
            "model may be barely identified: check the instruments, simplify it, or use fit(method='mcmc')."
        )
        notes.append((text, ConvergenceWarning))
    for text, category in notes:
        warn(text, category)
    converged = mode.converged and all(category is BoundaryWarning for _, category in notes)
    n_clusters = None if groups is None else int(groups.max()) + 1
    texts = tuple(text for text, _ in notes)
    return Optimum(
        parameters, system.named(parameters), step, mode.value, converged, cov_type, n_clusters, texts, groups
    )


def _is_peak(density: Density, mode: Mode) -> bool:
    information = density.information(mode.x, central=True)
    sizes = np.sqrt(np.abs(information.diagonal()))
    return bool(sizes.all() and np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] > 1e-9)
