"""An equation bound to data."""

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._typing import Array
from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.design import Design
from ivsmooth.formula.factors import Factor
from ivsmooth.formula.outcome import Outcome
from ivsmooth.formula.smooths import Smooth, SmoothInputs
from ivsmooth.formula.specs import EquationSpec
from ivsmooth.system.responses import Ordered


class Coding:
    """All that an equation learns from data except its bases. The arms of a switching model share one."""

    def __init__(self, spec: EquationSpec, frame: pd.DataFrame) -> None:
        self.spec = spec
        self.outcome = Outcome(spec.response, frame)
        ordered = isinstance(self.outcome.response, Ordered)
        self.design = Design(spec, frame, absorbs_intercept=ordered)
        self.smooth_inputs = [SmoothInputs(smooth, frame, spec.name) for smooth in spec.smooths]
        if not (self.design.names or spec.smooths or ordered):
            raise FormulaError(f"The equation for {spec.name!r} has no terms, and no intercept.")

    @property
    def factors(self) -> list[Factor]:
        """What has coefficients of its own: the linear terms' factors, and each smooth's `by`."""
        return [*self.design.factors, *(inputs.by for inputs in self.smooth_inputs if inputs.by is not None)]


class Equation:
    """A response, its rows and its terms, which can be evaluated on any prepared frame.

    Attributes
    ----------
    name : str
        The response's name; in a switching model, with the arm in square brackets.
    prefix : str
        What comes before the names of its columns and smooths in public names.
    response : Response
    rows : ndarray
        The sorted positions in the model's data on which it counts.
    y : ndarray
        The response on those rows: values, codes 0, 1, ... for levels, or counts of successes.
    trials : ndarray or None
        Successes plus failures on those rows, for a response written so.
    response_variables, variables : frozenset of str
        The data columns used on the left, and on the right.
    explains : frozenset of str
        The data columns that it makes endogenous.
    response_column : str or None
        The data column that is its response, unless that is transformed.
    column_names : list of str
        The linear columns. An ordered equation is coded as if it had an intercept, but has none.
    column_variables : list of frozenset of str
        The data columns behind each linear column.
    terms : dict
        The positions of each linear term's columns.
    smooths : list of Smooth
    size : int
        The number of coefficients: linear columns first, then each smooth's.
    """

    def __init__(
        self,
        coding: Coding,
        frame: pd.DataFrame,
        rows: Array,
        *,
        name: str,
        prefix: str,
        explains: frozenset[str],
    ) -> None:
        """Bind `coding` to `frame`, which holds the given rows of the model's data."""
        spec = coding.spec
        self._coding = coding
        self.name, self.prefix, self.rows, self.explains = name, prefix, rows, explains
        self.response = coding.outcome.response
        self.y = self.observed(frame)
        self.trials = self.observed_trials(frame)
        self.response_variables, self.variables = spec.response.variables, spec.variables
        left = spec.response.expression
        self.response_column = left.columns[0] if left.source is None else None
        self.column_names = coding.design.names
        self.column_variables = coding.design.variables
        self.terms = coding.design.terms
        self.smooths = [smooth for inputs in coding.smooth_inputs for smooth in inputs.smooths(frame, name)]
        self.size = len(self.column_names) + sum(smooth.term.size for smooth in self.smooths)

    def __repr__(self) -> str:
        terms = " + ".join([*self.terms, *(smooth.name for smooth in self.smooths)])
        return f"<Equation {self.name} ~ {terms}: {self.response.kind}, {len(self.rows):,} rows>"

    def span(self, smooth: Smooth) -> slice:
        """Return a smooth's place among the equation's coefficients."""
        start = len(self.column_names) + sum(
            other.term.size for other in self.smooths[: self.smooths.index(smooth)]
        )
        return slice(start, start + smooth.term.size)

    def linear(self, frame: pd.DataFrame) -> Array:
        """Return the (rows, columns) linear design on a frame that is complete in `variables`."""
        return self._coding.design.matrix(frame)

    def design(self, frame: pd.DataFrame) -> tuple[Array, sparse.csr_array | None]:
        """Return the linear design, and the bases of all smooths side by side, if there are any."""
        bases = [smooth.basis(frame) for smooth in self.smooths]
        return self.linear(frame), sparse.csr_array(sparse.hstack(bases, format="csr")) if bases else None

    def observed(self, frame: pd.DataFrame) -> Array:
        """Return the response on a frame's rows, coded as `y` is."""
        return self._coding.outcome.values(frame)

    def observed_trials(self, frame: pd.DataFrame) -> Array | None:
        """Return `trials` on a frame's rows."""
        return self._coding.outcome.trials(frame)

    def usable(self, frame: pd.DataFrame) -> Array:
        """Mark the rows on which every term has a value: complete, finite, and with levels that it knows."""
        usable = complete_rows(frame, self.variables)
        if usable.any():
            complete = frame if usable.all() else frame.loc[usable, sorted(self.variables)]
            masks = [factor.usable(complete) for factor in self._coding.design.factors]
            masks += [inputs.usable(complete) for inputs in self._coding.smooth_inputs]
            usable[usable.copy()] = np.logical_and.reduce(masks, initial=True)
        return usable

    def check_levels(self, frame: pd.DataFrame) -> None:
        """Raise if a complete frame holds a level that the equation has no coefficient for."""
        curves = (inputs for inputs in self._coding.smooth_inputs if not inputs.spec.takes_labels)
        for factor in [*self._coding.factors, *(factor for inputs in curves for factor in inputs.factors)]:
            if len(frame):
                factor.check_known(frame)

    @property
    def level_variables(self) -> frozenset[str]:
        """The data columns behind its categorical terms."""
        categorical = (factor for factor in self._coding.factors if factor.levels is not None)
        return frozenset(column for factor in categorical for column in factor.expression.columns)

    @property
    def variable_order(self) -> list[str]:
        """`variables`, in the order of the terms."""
        return list(
            dict.fromkeys(column for item in self._coding.spec.expressions for column in item.columns)
        )

    def uses_apart_from(self, source: "Equation") -> str | None:
        """Name a term that uses a variable which `source` explains, other than through its response."""
        response = source._coding.spec.response.expression
        inner = response.name[response.name.find("(") + 1 : -1] if response.name[:2] in ("I(", "C(") else ""
        for item in self._coding.spec.expressions:
            if item.variables & source.explains and not {response.name, inner} & item.parts:
                return item.name
        return None


def complete_rows(frame: pd.DataFrame, variables: frozenset[str]) -> Array:
    """Mark the rows with a value in each of these columns."""
    complete = np.ones(len(frame), dtype=bool)
    for name in variables:
        complete &= frame[name].notna().to_numpy()
    return complete
