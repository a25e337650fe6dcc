"""2SLS and LIML estimates from linearmodels, joined with those of the first stages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.testing import design
from ivsmooth.results.testing.reduced_form import ReducedForm, group_totals, triangular
from ivsmooth.system.fixed_columns import orthonormalise
from ivsmooth.system.parameters import Parameters

_STEP = 1e-3
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class ClassicalFit:
    """A 2SLS or LIML estimate, with its neighbours laid out as an `Optimum`'s are.

    Attributes
    ----------
    parameters : Parameters
        The outcome's equation, then each endogenous column's first stage. `cov` is that of the residuals,
        and is the same at every point.
    named : name to (2P + 1,)
    step, kappa : float
    method, cov_type : str
    groups : (nobs,) or None
        Each row's cluster.
    """

    parameters: Parameters
    named: dict[str, Array]
    step: float
    kappa: float
    method: str
    cov_type: str
    groups: Array | None = None


def estimate(form: ReducedForm, order: list[str], method: str, groups: Array | None) -> ClassicalFit:
    """Fit a literal view. `order` lists the outcome's columns as they are to be reported."""
    view, n_controls = form.view, form.n_controls
    chunk = design.Chunk(view.data, slice(None))
    exogenous = [*view.controls, *view.instruments]
    endogenous, y = design.stacked(view.regressors, chunk), design.stacked(view.outcome, chunk)[:, 0]
    # On orthonormal columns, linearmodels' rank checks and inverses do not depend on units or origins.
    z, z_factor = orthonormalise(design.stacked(exogenous, chunk)[:, form.kept])
    x, x_factor = orthonormalise(design.stacked([*view.controls, *view.regressors], chunk))
    del chunk
    coefs, cov, kappa = _by_linearmodels(y, x.T, z.T, n_controls, method, form.cov_type, groups)

    slopes, loadings = z @ endogenous / len(y), z @ x.T / len(y)
    residuals = np.column_stack([y - coefs @ x, endogenous - z.T @ slopes])
    first, *others = np.split(_moment_root(z.T, residuals, form.cov_type, groups), residuals.shape[1], axis=1)
    curvature = (1 - kappa) * np.eye(len(x)) + kappa * loadings.T @ loadings
    root = np.linalg.solve(curvature, loadings.T @ first.T).T
    # This ties the outcome's coefficients to the first stages'; their own covariance is linearmodels'.
    root = root @ _power(root.T @ root, -0.5) @ _power(cov, 0.5)

    own = design.names_of([*view.controls, *view.regressors])
    points = [_neighbours(coefs, root, x_factor)[:, [own.index(name) for name in order]]]
    points += [_neighbours(each, its, z_factor) for each, its in zip(slopes.T, others, strict=True)]
    columns = [design.names_of(exogenous)[at] for at in form.kept]
    names = order + [f"{name}~{column}" for name in form.names for column in columns]
    size = len(points[0])
    parameters = Parameters(
        tuple(points),
        (np.empty((size, 0)),) * len(points),
        np.tile(residuals.T @ residuals / len(y), (size, 1, 1)),
    )
    named = dict(zip(names, np.hstack(points).T, strict=True))
    return ClassicalFit(parameters, named, _STEP, kappa, method, form.cov_type, groups)


def _by_linearmodels(
    y: Array, x: Array, z: Array, n_controls: int, method: str, cov_type: str, groups: Array | None
) -> tuple[Array, Array, float]:
    from linearmodels.iv import IV2SLS, IVLIML

    unit = float(y.std())
    controls = x[:, :n_controls] if n_controls else None
    model = (IV2SLS if method == "2sls" else IVLIML)(y / unit, controls, x[:, n_controls:], z[:, n_controls:])
    kind = {"nonrobust": "unadjusted", "robust": "robust", "cluster": "clustered"}[cov_type]
    clusters: dict[str, Any] = {} if groups is None else {"clusters": groups}
    if method == "liml":
        _check_liml_is_defined(np.column_stack([y / unit, x[:, n_controls:]]), z)
    fit: Any = model.fit(cov_type=kind, **clusters)
    return unit * fit.params.to_numpy(), unit**2 * fit.cov.to_numpy(), float(fit.kappa)


def _check_liml_is_defined(responses: Array, z: Array) -> None:
    """Refuse singular reduced-form residuals, on which rounding decides whether linearmodels raises."""
    centred = responses - responses.mean(axis=0)
    residuals = (responses - z @ np.linalg.lstsq(z, responses, rcond=None)[0]) / np.linalg.norm(
        centred, axis=0
    )
    if np.linalg.svd(residuals, compute_uv=False)[-1] < 1e-7:
        raise IVSmoothError(
            "LIML is not defined here, because the instruments and controls fit a combination of the "
            "outcome and the endogenous columns exactly. Use method='2sls'."
        )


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
