"""Standardised survival curves: the share alive at each time, had everybody's treatment been set to one level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.dose_response import takes_levels, treatment_column
from ivsmooth.analysis.effects.means import MeanRequest, OutcomeMean
from ivsmooth.analysis.effects.outcome_scale import OutcomeScale
from ivsmooth.analysis.effects.population import Averager, observed_values
from ivsmooth.analysis.effects.ratios import uncertainty_of
from ivsmooth.analysis.effects.subsets import where
from ivsmooth.analysis.predict.smooths import numeric_grid
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.families.survival import Survival
from ivsmooth.report.curve import Curve
from ivsmooth.spec.spec import Spec

# The default grid ends at this quantile of the event times, since hardly anyone is at risk at the very last.
_GRID_POINTS, _LAST_QUANTILE = 41, 0.99
# Rows that are stratified by their index give a curve to about four decimals with this many.
_MOST_ROWS = 5000
# A numeric treatment with more values than this is set to its quartiles by default.
_FEW_VALUES = 5


def survival_curves(fit: Fit, levels: Any, treatment: Any, grid: Any, subset: Any, **asked: Any) -> Curve:
    """Return a curve for each level, or one for the rows as they are. `asked` is for `MeanRequest.read`."""
    spec, family = fit.spec, fit.spec.equations[0].response
    if not isinstance(family, Survival):
        raise IVSmoothError(
            f"survival_curves() needs an outcome written as survival(time, event), and {spec.outcome_name!r} is "
            f"{family.kind}. See dose_response()."
        )
    if grid is None:
        last = min(np.quantile(family.event_times, _LAST_QUANTILE, method="higher"), family.follow_up)
        times = np.linspace(family.origin, last, _GRID_POINTS)
    else:
        times = numeric_grid(grid, "the survival curves")
    # Everybody is alive at the origin, where there is no risk to ask for.
    fits = [None if t == family.origin else OutcomeScale(time=t).applied_to(fit) for t in times.tolist()]
    if (later := next(filter(None, fits), None)) is None:
        raise IVSmoothError(f"The grid of the survival curves needs a time after {family.origin:g}.")
    request = MeanRequest.read(later, **asked)
    index, settings = pd.Index(times, name=spec.outcome_name), [dict[str, Any]()]
    if treatment is not None or levels is not None or spec.as_written.endogenous:
        column = treatment_column(spec, treatment)
        levels = _levels(spec, column, levels, takes_levels(request, column))
        settings = [{column: level} for level in levels]
        index = pd.MultiIndex.from_product([levels, times], names=[column, spec.outcome_name])
    values = np.hstack([_alive(_thinned(request.mean(subset, at)), fits) for at in settings])
    given = f", given survival to {family.origin:.4g}" if family.origin else ""
    uncertainty = uncertainty_of(fit).within((0.0, 1.0))
    return Curve(values, index, f"survival{given}{where(subset)}", uncertainty, by_levels=index.nlevels > 1)


def _levels(spec: Spec, column: str, levels: Any, takes_labels: bool) -> list[Any]:
    if levels is not None:
        chosen = list(levels) if pd.api.types.is_list_like(levels) else [levels]
        if not chosen or not all(map(pd.api.types.is_scalar, chosen)) or len(set(chosen)) < len(chosen):
            raise IVSmoothError(f"levels= needs one or more different values of {column!r}, not {levels!r}.")
        return chosen
    seen = spec.data[column].dropna()
    if takes_labels or seen.nunique() <= _FEW_VALUES:
        return list(observed_values(seen))
    weights = spec.rows.weights_of(seen.index.to_numpy())
    quartiles = np.quantile(seen, [0.25, 0.5, 0.75], method="inverted_cdf", weights=weights)
    return np.unique(quartiles.round(2 - int(np.floor(np.log10(seen.std()))))).tolist()


def _thinned(mean: OutcomeMean) -> OutcomeMean:
    """Choose the rows once for all times."""
    ((surface, rows),) = mean.parts
    averager = Averager(surface.fit, rows.merged(), surface.equations[0], mean.setting)
    return replace(mean, parts=[(surface, averager.sample(_MOST_ROWS))])


def _alive(mean: OutcomeMean, fits: list[Fit | None]) -> Array:
    """Return the (S, times) shares alive, given the fit at each time."""
    none = np.zeros(len(mean.parts[0][0].fit.parameters))
    return 1 - np.column_stack(
        [none if each is None else mean.of(each).at_points(len(fits)) for each in fits]
    )
