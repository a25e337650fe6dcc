"""Posterior draws as ArviZ holds them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ivsmooth._version import __version__

if TYPE_CHECKING:
    from ivsmooth.results.mcmc import MCMCResults


def to_arviz(res: MCMCResults, log_likelihood: bool) -> Any:
    """Return the draws in the container of the ArviZ that is installed."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ. Install it with: pip install 'ivsmooth[arviz]'") from error

    model, sample = res.model, ("chain", "draw")
    chains = {"chain": np.arange(res._record.chains), "draw": np.arange(res._per_chain)}
    source = {"inference_library": "ivsmooth", "inference_library_version": __version__}
    posterior = xarray.Dataset(
        {_variable(name): (sample, res._by_chain(values).copy()) for name, values in res._named.items()},
        chains,
        source | {"formula": model.formula},
    )
    for equation in model.equations:
        for smooth in equation.smooths:
            curve = res.smooth(equation.prefix + smooth.name)
            name = _variable(curve.name)
            axis = f"{name}_grid"
            posterior[name] = (*sample, axis), res._by_chain(curve._values)
            for k in range(curve.grid.nlevels):
                label = axis if curve.grid.nlevels == 1 else f"{axis}{k + 1}"
                posterior.coords[label] = axis, curve.grid.get_level_values(k).to_numpy()

    rows = {"row": np.flatnonzero(model.kept)}
    observed = xarray.Dataset(coords=rows, attrs=source)
    for equation in model.equations:
        y = np.full(model.nobs, np.nan)
        y[equation.rows] = equation.y
        observed[_variable(equation.name)] = "row", y
    groups: dict[str, Any] = {"posterior": posterior, "observed_data": observed}
    if log_likelihood:
        values = np.empty((len(res._parameters), model.nobs))
        for part, chunk in model.system.row_log_likelihood(res._parameters):
            values[:, part] = chunk
        joint = {"joint": ((*sample, "row"), res._by_chain(values))}
        groups["log_likelihood"] = xarray.Dataset(joint, chains | rows, source)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _variable(name: str) -> str:
    """Avoid the dimensions' names, and the slash that xarray reads as a path."""
    return f"{name}_" if name in ("chain", "draw", "row") else name.replace("/", "\N{DIVISION SLASH}")
