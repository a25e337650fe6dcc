"""A request for an effect, checked against the model and bound to its rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.effects.averaging import Averager
from ivsmooth.results.effects.conditioning import N_NODES
from ivsmooth.results.effects.contrast import Contrast, find_contrast, find_instrument
from ivsmooth.results.effects.population import Population, Setting, choose_rows, with_values
from ivsmooth.results.effects.subset import names_in
from ivsmooth.results.names import not_found
from ivsmooth.results.rows import warn_of_extrapolation
from ivsmooth.system.responses import Continuous

if TYPE_CHECKING:
    from ivsmooth.formula import Equation

KINDS = {
    "ate": "ATE",
    "att": "ATT",
    "atu": "ATU",
    "late": "LATE",
    "predictive_complier": "Predictive complier effect",
}
OBSERVED = {"att": 1, "atu": 0}
"""The kinds that average over the rows seen in one arm, with that arm."""
COMPLIERS = ("late", "predictive_complier")


@dataclass(frozen=True)
class Question:
    """The arguments that all treatment effects share. `kind` may also be ``"mte"``."""

    res: ResultsCore
    kind: str
    contrast: Contrast
    instrument: str | None
    instrument_settings: tuple[Setting, ...]
    subset: Any
    data: Any

    @property
    def outcome(self) -> Equation:
        """The outcome's equation in the first arm."""
        return self.res.model.equations[self.contrast.arms[0].equation]

    @property
    def treatment(self) -> int | None:
        """The position of the treatment's equation, if the population depends on its error."""
        return None if self.kind == "ate" else self.contrast.equation

    @property
    def shares_error(self) -> bool:
        """Whether both potential outcomes add the same error, which then cancels in their difference."""
        return self.contrast.column is not None and isinstance(self.outcome.response, Continuous)

    @property
    def pieces(self) -> int:
        """The number of normal or t laws that make up one row's."""
        mixture, equations = self.res._parameters.mixture, self.res.model.equations
        if mixture is not None:
            return int(mixture.weights.any(axis=0).sum())
        limited = any(not isinstance(equations[k].response, Continuous) for k in self.contrast.others)
        return N_NODES if limited else 1

    @cached_property
    def regressors(self) -> Population:
        """The rows, with the outcome's regressors alone."""
        return self._rows([], set())

    @cached_property
    def rows(self) -> Population:
        """The rows, with everything that their errors' law depends on."""
        model = self.res.model
        others = [model.equations[k] for k in self.contrast.others]
        self._check_others(others)
        if not others and self.treatment is None:
            return self.regressors
        own = [] if self.treatment is None else [model.equations[self.treatment]]
        also = {name for other in others for name in other.response_variables | other.variables}
        return self._rows([*own, *others], also)

    @cached_property
    def averager(self) -> Averager:
        """Evaluates averages over `rows`."""
        return Averager(self.res, self.rows, self.outcome, self.contrast.arms[0].setting)

    def check_subset(self) -> None:
        """Refuse a subgroup that is defined by a response, and so by the errors."""
        model = self.res.model
        responses = {0, self.contrast.equation, len(model.equations) - 1} - {None, *self.contrast.others}
        columns = {name for k in responses if k is not None for name in model.equations[k].explains}
        if named := [name for name in names_in(self.subset) if name in columns]:
            raise IVSmoothError(
                f"subset= uses the response {named[0]!r}. Rows chosen by a response differ in their "
                "unobservables too, which an average over their covariates would miss. Choose by covariates; "
                "for the treated or the untreated, use kind='att' or kind='atu'."
            )

    def _rows(self, equations: list[Equation], also: set[str]) -> Population:
        model, contrast = self.res.model, self.contrast
        own = None if contrast.equation is None else model.equations[contrast.equation]
        if self.kind in OBSERVED:
            also |= {contrast.name} if own is None else own.response_variables
        setting = dict(contrast.arms[0].setting)
        if equations and self.instrument_settings:
            setting |= self.instrument_settings[0]
        rows = choose_rows(
            model, self.data, self.subset, [self.outcome, *equations], also=also, setting=setting
        )
        if self.kind in OBSERVED:
            arm = contrast.arms[OBSERVED[self.kind]]
            seen: Array = np.asarray(
                rows.frame[contrast.name] == arm.level
                if own is None
                else own.observed(rows.frame) == arm.code
            )
            rows = rows.where(seen, f"on none of those chosen is {contrast.name} {arm.level!r}")
        for arm in contrast.arms:
            warn_of_extrapolation(model.equations[arm.equation], with_values(rows.frame, arm.setting))
        if own is not None and own in equations and (self.data is not None or self.instrument_settings):
            for change in self.instrument_settings or ({},):
                frame = with_values(rows.frame, change)
                if not own.usable(frame).all():
                    raise IVSmoothError(
                        f"The equation for {own.name!r} has no value for {self.instrument}. Choose other "
                        "instrument_values=."
                    )
                warn_of_extrapolation(own, frame)
        return rows.merged()

    def _check_others(self, others: list[Equation]) -> None:
        limited = [other.name for other in others if not isinstance(other.response, Continuous)]
        unseen = [other.name for other in others if len(other.rows) < self.res.model.nobs]
        if len(limited) > 1 or unseen:
            cause = (
                f"{unseen[0]!r} is seen only on selected rows"
                if unseen
                else f"at most one of them may be binary, ordered or censored, not all of {limited}"
            )
            raise IVSmoothError(
                "This effect depends on what the other endogenous regressors reveal of the outcome's error, "
                f"and {cause}. marginal_effects() gives the effect with every regressor set from outside."
            )


def ask(
    res: ResultsCore,
    kind: str,
    treatment: str | None,
    levels: Any,
    instrument: str | None,
    instrument_values: Any,
    subset: Any,
    data: Any,
) -> Question:
    """Check that the model defines the effect."""
    model = res.model
    if model.kind == "binary":
        raise IVSmoothError(
            "A binary-choice model has no potential outcomes. marginal_effects() gives its regressors' "
            "effects on the probability, and treatment_effect(outcome=...) the response's on another column."
        )
    contrast = find_contrast(model, treatment, levels, needs_levels=None if kind == "ate" else _words(kind))
    if kind != "ate":
        _check_population(res, kind, contrast)
    label: str | None = None
    settings: tuple[Setting, ...] = ()
    if kind in COMPLIERS and contrast.equation is not None:
        own = model.equations[contrast.equation]
        label, settings = find_instrument(model, own, instrument, instrument_values)
    elif instrument is not None or instrument_values is not None:
        raise IVSmoothError(
            "instrument= and instrument_values= define compliers, so they go only with kind='late' or "
            "kind='predictive_complier'."
        )
    return Question(res, kind, contrast, label, settings, subset, data)


def check_kind(kind: Any) -> str:
    """Return the kind of population, in lower case."""
    if not isinstance(kind, str) or kind.lower() not in KINDS:
        raise IVSmoothError(not_found("kind of effect", kind, KINDS))
    return kind.lower()


def _words(kind: str) -> str:
    return "mte()" if kind == "mte" else f"kind={kind!r}"


def _check_population(res: ResultsCore, kind: str, contrast: Contrast) -> None:
    what = _words(kind)
    if res.model.kind == "selection":
        raise IVSmoothError(
            f"{what} is not defined for a selection model, in which being selected as well as being treated "
            "depends on the errors. Use kind='ate', or marginal_effects(given_selection=True)."
        )
    if contrast.equation is None and kind not in OBSERVED:
        raise IVSmoothError(
            f"{what} needs an equation for the treatment, and {contrast.name!r} has none. Use kind='ate', "
            "'att' or 'atu', or marginal_effects(); or give it one with ivsmooth.iv."
        )
