"""Finding the regressors that predict a discrete response perfectly."""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothWarning, SeparationWarning
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.newton import Mode
from ivsmooth.system.observations import SEEN
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.rowwise import RowwiseLikelihood
from ivsmooth.system.system import System

Note = tuple[str, type[IVSmoothWarning]]
_MAX_CONSTRAINTS = 20_000


def separating_names(
    predictor: Predictor, rising: Array, falling: Array, cut_of: tuple[Array, Array] | None = None
) -> list[str]:
    """Name the coefficients along which the likelihood rises for ever, by linear programming (Konis, 2007).

    Parameters
    ----------
    rising, falling : (rows,) bool
        The rows whose latent value has a lower bound, and those with an upper one.
    cut_of : pair of (rows,), optional
        For an ordered response, the cut point that is each row's lower and upper bound.
    """
    from scipy import optimize

    reporting, fixed = predictor.reporting, predictor.design.fixed
    columns = fixed.T @ reporting.linear
    varies = np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)
    if predictor.constant is not None and (cut_of is not None or not varies.all()):
        columns[:, varies] -= np.median(columns[:, varies], axis=0)
    columns /= np.abs(columns).max(axis=0)
    lower, upper = columns[rising], -columns[falling]
    if cut_of is not None:
        cuts = np.eye(cut_of[1].max())
        lower = np.hstack([lower, -cuts[cut_of[0][rising]]])
        upper = np.hstack([upper, cuts[cut_of[1][falling]]])
    margins = np.vstack([lower, upper])
    total = margins.sum(axis=0)
    # The sparsest direction that harms no row and helps some; constraints join as they are broken.
    active = np.arange(0, len(margins), len(margins) // _MAX_CONSTRAINTS + 1)
    costs = np.pad(varies.astype(float), (0, margins.shape[1] - len(varies))) + 1e-6
    while True:
        rules = -np.vstack([margins[active], total])
        found = optimize.linprog(
            np.tile(costs, 2),
            np.hstack([rules, -rules]),
            -np.eye(1, len(rules), len(active))[0] * len(margins),
        )
        if not found.success:
            return []
        direction = found.x[: len(costs)] - found.x[len(costs) :]
        broken = np.setdiff1d(np.flatnonzero(margins @ direction < -1e-7 * np.abs(direction).max()), active)
        if not len(broken):
            used = varies & (np.abs(direction[: len(varies)]) > 1e-7 * np.abs(direction).max())
            return [name for name, is_used in zip(reporting.names, used, strict=True) if is_used]
        active = np.union1d(active, broken[:_MAX_CONSTRAINTS])


def separation_note(equation: str, names: list[str]) -> str:
    """Word the warning."""
    return (
        f"Separation: {' with '.join(map(repr, names))} predicts {equation!r} perfectly on some rows, so the "
        "likelihood has no maximum, and that estimate and its standard error mean nothing. Remove or merge the "
        "variable, unless it is an instrument; or use fit(method='mcmc'), whose prior keeps it finite."
    )


def separation_notes(system: System, mode: Mode) -> list[Note]:
    """Name what predicts each limited response perfectly, if the maximum suggests that something does."""
    likelihood, notes = system.likelihood, []
    if not isinstance(likelihood, JointLikelihood | RowwiseLikelihood):
        return []
    for j, (predictor, response) in enumerate(zip(system.predictors, likelihood.responses, strict=False)):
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
        rising, falling = codes != 0, codes != top
        if response.is_count:  # Only a zero lets its index fall for ever.
            rising, falling = likelihood.observations.values[j, predictor.rows] > 0, codes == 0
        if names := separating_names(predictor, rising, falling, cut_of):
            notes.append((separation_note(predictor.name, names), SeparationWarning))
    return list(notes)
