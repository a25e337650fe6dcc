"""A model as two-stage least squares reads it.

The outcome's equation is linear, and each of its endogenous columns is regressed on every exogenous column of
every equation. That can differ from the first stages as written, and `departures` says how.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import IdentificationError, IVSmoothError
from ivsmooth.formula import Equation
from ivsmooth.results.testing import design
from ivsmooth.results.testing.design import Chunk, LinearView, names_of
from ivsmooth.results.testing.reduced_form import ReducedForm
from ivsmooth.system.responses import Continuous

if TYPE_CHECKING:
    from ivsmooth.models.base import Model

_UNRELATED = 1e-9


class Projection(Equation):
    """The regression of one endogenous column on the controls and the instruments."""

    def __init__(self, model: Model, form: ReducedForm, name: str, y: Array) -> None:
        outcome = model.equations[0]
        self._sources, self._example = model.equations, model.data.iloc[:1].copy()
        self._blocks, self._kept = [*form.view.controls, *form.view.instruments], form.kept
        self._column = outcome.column_names.index(name)
        self.name, self.prefix, self.rows, self.y, self.trials = name, f"{name}~", outcome.rows, y, None
        self.response, self.smooths = Continuous(), []
        self.response_variables = outcome.column_variables[self._column]
        self.response_column = name if self.response_variables == {name} else None
        self.explains = self.response_variables & design.explained_by(model, design.confounded(model))
        columns = [(block, column) for block in self._blocks for column in block.names]
        self.column_names = [columns[at][1] for at in form.kept]
        self.column_variables = [columns[at][0].variables for at in form.kept]
        self.terms = {}
        for position, at in enumerate(form.kept):
            self.terms.setdefault(columns[at][0].term, []).append(position)
        self.variables = frozenset().union(*self.column_variables)
        self.size = len(form.kept)

    def _filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the columns that the source equations need and these regressors do not."""
        absent = self._example[self._example.columns.difference(frame.columns)]
        filler = absent.iloc[np.zeros(len(frame), dtype=int)].set_axis(frame.index)
        return pd.concat([frame, filler], axis=1) if len(absent.columns) else frame

    def linear(self, frame: pd.DataFrame) -> Array:
        """Return the controls and the instruments."""
        return design.stacked(self._blocks, Chunk(self._filled(frame), slice(None)))[:, self._kept]

    def observed(self, frame: pd.DataFrame) -> Array:
        """Return the endogenous column."""
        return self._sources[0].linear(self._filled(frame))[:, self._column]

    def observed_trials(self, frame: pd.DataFrame) -> None:
        """Return None."""

    def usable(self, frame: pd.DataFrame) -> Array:
        """Mark the rows on which every regressor has a value."""
        return np.logical_and.reduce([source.usable(self._filled(frame)) for source in self._sources])

    def check_levels(self, frame: pd.DataFrame) -> None:
        """Raise for a level that has no coefficient."""
        for source in self._sources:
            source.check_levels(self._filled(frame))

    @property
    def level_variables(self) -> frozenset[str]:
        """The data columns behind its categorical terms."""
        return self.variables & frozenset().union(*(source.level_variables for source in self._sources))

    @property
    def variable_order(self) -> list[str]:
        """`variables`, in the order of the terms."""
        return list(dict.fromkeys(name for used in self.column_variables for name in sorted(used)))


def check_linear(model: Model, method: str) -> None:
    """Refuse a model that least squares would turn into a different one."""
    outcome = model.equations[0]
    for equation in model.equations:
        if equation.smooths:
            raise IVSmoothError(
                f"method={method!r} cannot fit penalised terms such as "
                f"{equation.prefix}{equation.smooths[0].name}. Use method='mcmc'; or an unpenalised basis "
                "such as bs(x, df=5), and for groups C(g) or cov_type='cluster'."
            )
    if outcome.response.kind in ("ordered", "censored"):
        raise IVSmoothError(
            f"method={method!r} fits a linear equation, and the outcome {outcome.name!r} is "
            f"{outcome.response.kind}. Use method='ml', or make the outcome a plain number."
        )
    if model.uncorrelated:
        raise IVSmoothError(
            f"method={method!r} cannot fix correlations at zero. Use method='ml', or remove uncorrelated=; a "
            "regressor without an equation is exogenous."
        )


def literal_view(model: Model) -> LinearView:
    """Split the columns into controls, instruments and endogenous regressors."""
    outcome, *stages = model.equations
    endogenous = design.explained_by(model, design.confounded(model))
    view = LinearView(model.data, outcome.rows, outcome=[design.given(outcome.name, outcome.y)])
    for block in design.linear_blocks(outcome):
        (view.regressors if block.variables & endogenous else view.controls).append(block)
    # An ordered equation's cut points are its intercept.
    offered = [design.constant()] * any(stage.response.n_cuts for stage in stages)
    for block in [*offered, *(block for stage in stages for block in design.linear_blocks(stage))]:
        known = (other.names for other in [*view.controls, *view.instruments])
        if not block.variables & endogenous and block.names not in known:
            view.instruments.append(block)
    return view


def check_rank(form: ReducedForm, method: str) -> None:
    """Refuse instruments that cannot tell the endogenous columns apart."""
    width = len(form.names)
    if form.n_instruments < width:
        raise IdentificationError(
            f"method={method!r} needs an instrument for each endogenous column. The outcome's equation has "
            f"{count(width, 'such column')} ({listing(form.names)}), and there are "
            f"{count(form.n_instruments, 'excluded instrument')}"
            + (f" ({listing(form.instruments)})" if form.n_instruments else "")
            + ". Add more to the first stage, such as z:x for d:x or I(z**2) for I(d**2); or use "
            "method='ml' or 'mcmc', which need an instrument only for each variable."
        )
    if form.n_rows <= len(form.kept) + width:
        raise IdentificationError(
            f"{form.n_rows:,} rows are too few for {len(form.kept):,} controls and instruments. Use fewer."
        )
    explained = np.linalg.qr(np.vstack([form.coefs, form.noise])[:, :width])[0][: form.n_instruments]
    if np.linalg.svd(explained, compute_uv=False)[-1] < _UNRELATED:
        raise IdentificationError(
            f"Given the controls, the instruments ({listing(form.instruments)}) explain nothing of "
            f"{'some combination of ' * (width > 1)}{listing(form.names)}. Use other instruments."
        )


def linearised(model: Model, form: ReducedForm) -> Model:
    """Return a copy of the model whose equations are those that least squares fits."""
    outcome = copy.copy(model.equations[0])
    outcome.response = Continuous()
    columns = design.stacked(form.view.regressors, Chunk(model.data, slice(None)))
    stages = [Projection(model, form, name, y) for name, y in zip(form.names, columns.T, strict=True)]
    linear = copy.copy(model)
    linear.equations = (outcome, *stages)
    linear.endogenous = {stage.name: k for k, stage in enumerate(stages, start=1)}
    excluded = list(dict.fromkeys(name for used in stages[0].column_variables for name in sorted(used)))
    linear.instruments = {stage.name: [x for x in excluded if x not in outcome.variables] for stage in stages}
    linear.fit = model.fit  # type: ignore[attr-defined]  # Other methods fit the equations as written.
    return linear


def departures(model: Model, form: ReducedForm) -> list[str]:
    """Say where the fit differs from the model as written."""
    outcome, *stages = model.equations
    used = [*(block.term for block in form.view.controls), *form.instruments]
    notes = []
    for stage in stages:
        if not stage.explains & outcome.variables:
            notes.append(f"The equation for {stage.name} only lends its instruments.")
            continue
        absorbed = ["Intercept"] * bool(stage.response.n_cuts)
        if added := [term for term in used if term not in [*stage.terms, *absorbed]]:
            notes.append(
                f"Every first stage holds all controls and instruments, so {listing(added)} "
                f"{'was' if len(added) == 1 else 'were'} added to that of {stage.name}."
            )
        if inner := [other.name for other in stages if other.explains & stage.variables]:
            notes.append(f"The first stage of {stage.name} leaves out {listing(inner)}, being endogenous.")
        if stage.response.kind != "continuous":
            notes.append(f"{stage.name} is {stage.response.kind}, but its first stage here is linear.")
    by_form = [block.term for block in form.view.instruments if block.variables <= outcome.variables]
    if by_form := [term for term in by_form if term in form.instruments]:
        notes.append(
            f"Counted among the instruments, since the outcome's equation lacks it: {listing(by_form)}."
        )
    if len(names_of(form.view.regressors)) > len(stages):
        notes.append("Each endogenous column has a first stage of its own.")
    if outcome.response.kind == "binary":
        level = outcome.response.levels[1]  # type: ignore[attr-defined]
        notes.append(
            f"This is a linear model for the probability that {outcome.name} is {level!r}, not a probit."
        )
    if model.errors.kind != "normal" or model.options["priors"] is not None:
        notes.append("The model's priors and its law for the errors play no part in this fit.")
    return notes
