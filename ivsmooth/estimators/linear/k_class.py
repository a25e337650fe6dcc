"""Two-stage least squares and LIML, joined with the estimates of the first stages.

Both solve ``X'(I - kappa M) (y - X b) = 0``, where M removes the controls and the instruments. For 2SLS kappa
is one, and for LIML it is the smallest ratio of residual variances (Anderson and Rubin, 1949).
"""

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import Chunk, names_of, stacked
from ivsmooth.estimators.linear.projection import check_rank, literal_design, projected
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov, group_totals, triangular
from ivsmooth.estimators.uncertainty import DeltaMethod
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.spec.spec import Spec
from ivsmooth.system.fixed_columns import orthonormalise
from ivsmooth.system.parameters import Parameters

_STEP = 1e-3
_CHUNK_CELLS = 2_000_000


def fit_k_class(spec: Spec, vcov: Vcov, *, method: str) -> Fit:
    """Fit a linear model by ``"2sls"`` or ``"liml"``."""
    form, order, groups = ReducedForm(literal_design(spec), vcov), spec.equations[0].column_names, vcov.groups
    check_rank(form, method)
    view, n_controls = form.view, form.n_controls
    chunk = Chunk(view.data, slice(None))
    exogenous = [*view.controls, *view.instruments]
    endogenous, y = stacked(view.regressors, chunk), stacked(view.outcome, chunk)[:, 0]
    # On orthonormal columns, the inverses do not depend on units or origins.
    z, z_factor = orthonormalise(stacked(exogenous, chunk)[:, form.kept])
    x, x_factor = orthonormalise(stacked([*view.controls, *view.regressors], chunk))
    del chunk
    kappa = _liml_kappa(np.column_stack([y, x[n_controls:].T]), z, n_controls) if method == "liml" else 1.0

    slopes, loadings = z @ endogenous / len(y), z @ x.T / len(y)
    curvature = (1 - kappa) * np.eye(len(x)) + kappa * loadings.T @ loadings
    coefs = np.linalg.solve(curvature, ((1 - kappa) * x @ y + kappa * loadings.T @ (z @ y)) / len(y))
    residuals = np.column_stack([y - coefs @ x, endogenous - z.T @ slopes])
    first, *others = np.split(_moment_root(z.T, residuals, form.cov_type, groups), residuals.shape[1], axis=1)
    root = np.linalg.solve(curvature, loadings.T @ first.T).T
    if form.cov_type == "nonrobust":  # The sandwich ties the coefficients to the first stages' alone.
        root = (
            root
            @ _power(root.T @ root, -0.5)
            @ _power(curvature / np.mean(residuals[:, 0] ** 2) * len(y), -0.5)
        )

    own = names_of([*view.controls, *view.regressors])
    points = [_neighbours(coefs, root, x_factor)[:, [own.index(name) for name in order]]]
    points += [_neighbours(each, its, z_factor) for each, its in zip(slopes.T, others, strict=True)]
    columns = [names_of(exogenous)[at] for at in form.kept]
    names = order + [f"{name}~{column}" for name in form.names for column in columns]
    size = len(points[0])
    parameters = Parameters(
        tuple(points),
        (np.empty((size, 0)),) * len(points),
        np.tile(residuals.T @ residuals / len(y), (size, 1, 1)),
    )
    named = dict(zip(names, np.hstack(points).T, strict=True))
    return Fit(projected(spec), method, parameters, named, DeltaMethod(_STEP), vcov, kappa=kappa)


def _liml_kappa(responses: Array, z: Array, n_controls: int) -> float:
    """Return the smallest ratio of the residual variances without and with the instruments."""
    coefs = z @ responses / len(responses)
    noise = triangular(responses - z.T @ coefs) / np.sqrt(len(responses))
    if np.linalg.svd(noise / responses.std(axis=0), compute_uv=False)[-1] < 1e-7:
        raise IVSmoothError(
            "LIML is not defined here, because the instruments and controls fit a combination of the "
            "outcome and the endogenous columns exactly. Use method='2sls'."
        )
    signal = linalg.solve_triangular(noise, coefs[n_controls:].T, trans="T")
    return 1 + max(float(np.linalg.eigvalsh(signal @ signal.T)[0]), 0.0)


def _moment_root(z: Array, residuals: Array, cov_type: str, groups: Array | None) -> Array:
    """Return a root of the covariance of mean instruments times residuals, one residual after another."""
    n_rows, width = len(z), z.shape[1] * residuals.shape[1]
    if cov_type == "nonrobust":
        return np.kron(triangular(residuals), np.eye(z.shape[1])) / n_rows
    n_groups = 0 if groups is None else int(groups.max()) + 1
    total, step = np.zeros((n_groups, width)), max(_CHUNK_CELLS // width, 2 * width)
    for start in range(0, n_rows, step):
        part = slice(start, start + step)
        scores = (residuals[part, :, None] * z[part, None]).reshape(-1, width)
        if groups is None:
            total = triangular(np.vstack([total, scores]))
        else:
            total += group_totals(groups[part], n_groups, scores)
    return triangular(total) / n_rows


def _power(cov: Array, power: float) -> Array:
    sizes, axes = np.linalg.eigh(cov)
    kept = sizes > 1e-15 * sizes[-1]
    return axes[:, kept] * sizes[kept] ** power @ axes[:, kept].T


def _neighbours(coefs: Array, root: Array, factor: Array) -> Array:
    """Return an estimate on orthonormal columns, and its neighbours, as coefficients of the original ones."""
    original = linalg.solve_triangular(factor, np.vstack([coefs, root]).T).T
    return original[0] + _STEP * np.vstack([np.zeros(len(coefs)), original[1:], -original[1:]])
