"""Fitting a model again with an instrument's direct effect on the outcome held at a given value."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.backends.records import Optimum, Sample
from ivsmooth.formula import Equation
from ivsmooth.results.predict import outcomes
from ivsmooth.system.model import System
from ivsmooth.system.priors import Normal, Priors

if TYPE_CHECKING:
    from ivsmooth.models.base import Model
    from ivsmooth.results.base import Results

_HELD = "(direct effect)"
# A held coefficient's prior standard deviation, relative to what the data could resolve.
_TIGHTNESS = 1e-3


class Instrument:
    """A numeric column of the data, or one column of an equation's design, on any frame."""

    def __init__(self, name: str, source: Equation | None = None) -> None:
        self.name, self._source = name, source
        self.variables = frozenset([name]) if source is None else source.variables

    def __call__(self, frame: pd.DataFrame) -> Array:
        """Return its values."""
        if self._source is None:
            return frame[self.name].to_numpy(dtype=float)
        return self._source.linear(frame)[:, self._source.column_names.index(self.name)]


class _Extended(Equation):
    """An equation with the instrument as one more linear column."""

    def __init__(
        self, equation: Equation, instrument: Callable[..., Array], variables: frozenset[str]
    ) -> None:
        self.__dict__.update(equation.__dict__)
        self._instrument = instrument
        self.variables = equation.variables | variables
        self.terms = {**equation.terms, _HELD: [len(equation.column_names)]}
        self.column_names = [*equation.column_names, _HELD]
        self.column_variables = [*equation.column_variables, variables]
        self.size = equation.size + 1

    def linear(self, frame: pd.DataFrame) -> Array:
        return np.column_stack([super().linear(frame), self._instrument(frame)])


class _Offset(System):
    """A system whose index has a known part."""

    def __init__(self, system: System, offset: Array) -> None:
        self.__dict__.update(system.__dict__)
        self._offset = offset

    def index(self, coefs: Array, fields: Sequence[Array] = ()) -> Array:
        return super().index(coefs, fields) + self._offset


def assembled(
    model: Model,
    equations: Sequence[Equation],
    priors: Priors | None,
    uncorrelated: frozenset[frozenset[int]],
) -> System:
    """Build the system of a variant of the model."""
    variant = copy.copy(model)
    variant.equations, variant.uncorrelated = tuple(equations), uncorrelated
    variant.options = model.options | {"priors": priors}
    return variant._assemble()


def with_direct_effect(
    res: Results, instrument: Instrument, effect: float, groups: Array | None, n_jobs: int | None
) -> Any:
    """Refit by the same method, with ``effect * instrument`` in the index of the outcome and of each arm."""
    from ivsmooth.backends.mcmc import sample
    from ivsmooth.backends.ml import maximize

    model: Any = copy.copy(res.model)
    record = res._record
    arms, priors = outcomes(model), model.options["priors"]
    rest, values = model.equations[len(arms) :], np.zeros(model.nobs)
    for arm in arms:  # On other rows the instrument may be missing.
        values[arm.rows] = instrument(model.data.iloc[arm.rows])
    if arms[0].response.kind == "continuous":
        moved = [copy.copy(arm) for arm in arms]
        for arm in moved:
            arm.y = arm.y - effect * values[arm.rows]
        model.equations = (*moved, *rest)
        model.system = model._assemble()
    else:
        # A latent response cannot be moved, so the column joins the equation and its coefficient is held.
        model.equations = (*(_Extended(arm, instrument, instrument.variables) for arm in arms), *rest)
        if isinstance(record, Optimum):
            optimum = maximize(
                _with_offset(res.model, effect * values), cov_type=record.cov_type, groups=groups
            )
            return model._wrap(_with_coefficient(optimum, len(arms), effect))
        spread = res.model.system.predictors[0].scale / np.sqrt(len(values)) / values.std()
        held = {arm.prefix + _HELD: Normal(effect, _TIGHTNESS * spread) for arm in arms}
        model.system = assembled(model, model.equations, _also(priors, held), model.uncorrelated)
        for predictor, at in zip(model.system.predictors[: len(arms)], model.system.coefs_of, strict=False):
            # From a start far off so tight a prior, the search for the mode would accept any step.
            tight = predictor.prior_log_variance < -np.log(len(values))
            model.system.start[at][tight] = predictor.prior_mean[tight]
    if isinstance(record, Sample):
        run = {"chains": record.chains, "warmup": record.warmup, "thin": record.thin, "seed": record.seed}
        length = len(record.parameters) // record.chains
        return model._wrap(sample(model.system, "mcmc", draws=length, n_jobs=n_jobs, **run))  # type: ignore[arg-type]
    return model._wrap(maximize(model.system, cov_type=record.cov_type, groups=groups))


def _with_offset(model: Model, shift: Array) -> System:
    system = model.system
    offset = np.zeros((len(system.predictors), system.n_rows))
    start = system.start.copy()
    for j in range(len(outcomes(model))):
        predictor = system.predictors[j]
        own = offset[j, predictor.rows] = shift[system.order[predictor.rows]] / predictor.scale
        # The columns are orthonormal, so this takes the offset's fitted part out of the start.
        start[system.coefs_of[j]] -= predictor.design.fixed @ own / len(own)
    shifted = _Offset(system, offset)
    shifted.start = start
    return shifted


def _with_coefficient(optimum: Optimum, n_arms: int, effect: float) -> Optimum:
    coefs = list(optimum.parameters.coefs)
    coefs[:n_arms] = (np.column_stack([own, np.full(len(own), effect)]) for own in coefs[:n_arms])
    return replace(optimum, parameters=replace(optimum.parameters, coefs=tuple(coefs)))


def _also(priors: Priors | None, held: dict[str, Normal]) -> Priors:
    priors = priors or Priors()
    given = priors.coef
    by_name = dict(given) if isinstance(given, Mapping) else {} if given is None else {"*": given}
    return replace(priors, coef=by_name | held)
