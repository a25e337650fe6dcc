"""Penalised terms bound to data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, FormulaError, IVSmoothError, IVSmoothWarning, warn
from ivsmooth.formula.atoms import SmoothSpec
from ivsmooth.formula.columns import level_index
from ivsmooth.formula.factors import Factor
from ivsmooth.formula.limits import MAX_CURVES
from ivsmooth.formula.outliers import describe_outliers, warn_of_outliers_in_by
from ivsmooth.terms.base import Term
from ivsmooth.terms.kinds import make_term


@dataclass(frozen=True, eq=False)
class Smooth:
    """One penalised term of an equation.

    Attributes
    ----------
    name : str
        Without the equation's prefix: ``s(x)``, ``te(x, z)``, ``s(x):d`` for a numeric `by`, and
        ``s(x):g[a]`` for one level of a categorical one.
    term : Term
    variables : tuple of str
        The text of its arguments.
    by_name : str or None
    by_level : label or None
        Set for a categorical `by`.
    source : SmoothInputs
    fault : str or None
        The warning about outliers among its inputs, if there was one.
    """

    name: str
    term: Term
    variables: tuple[str, ...]
    by_name: str | None
    by_level: Any
    source: "SmoothInputs" = field(repr=False)
    fault: str | None = None

    @property
    def columns(self) -> frozenset[str]:
        """The data columns behind its inputs and its `by`."""
        return self.source.spec.variables

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.term.size

    def inputs(self, frame: pd.DataFrame) -> list[Array]:
        """Return one array for each argument: floats, or labels for groups and regions."""
        return self.source.values(frame)

    def by(self, frame: pd.DataFrame) -> Array | None:
        """Return what multiplies the term on each row (0 or 1 for a level), if anything does."""
        by = self.source.by
        if by is None:
            return None
        if by.levels is None:
            return by.numbers(frame)
        codes = by.codes(frame)
        return np.where(codes < 0, np.nan, codes == by.levels.index(self.by_level))

    def basis(self, frame: pd.DataFrame) -> sparse.csr_array:
        """Return the (rows, ``term.size``) matrix that maps its coefficients to its values."""
        basis, by = self.term.basis(self.inputs(frame)), self.by(frame)
        if by is None:
            return basis
        scaled = sparse.csr_array(basis, copy=True)
        scaled.data *= np.repeat(by, np.diff(scaled.indptr))
        scaled.eliminate_zeros()
        return scaled


class SmoothInputs:
    """The arguments of a penalised term, with what their transforms have learned."""

    def __init__(self, spec: SmoothSpec, frame: pd.DataFrame, equation: str) -> None:
        self.spec = spec
        where = f"in {spec.name} of the equation for {equation!r}"
        self.factors = [
            Factor.learn(item, frame, f"The variable {item.name} {where}", labels=spec.takes_labels)
            for item in spec.inputs
        ]
        self.by = (
            None if spec.by is None else Factor.learn(spec.by, frame, f"The variable {spec.by.name} {where}")
        )
        for factor in self.factors:
            if factor.levels is not None and not spec.takes_labels:
                raise DataError(
                    f"{factor.where} holds categories ({listing(factor.levels, 3)}), but a curve needs "
                    f"numbers. Convert it, or write (1|{factor.expression.name}) for a random intercept."
                )
        for factor in filter(None, [*self.factors, self.by]):
            if factor.fields is not None:
                raise FormulaError(f"{factor.where} has {factor.width} columns, where one is needed.")
        if self.by is not None and self.by.width > MAX_CURVES:
            raise FormulaError(
                f"{self.by.where} has {self.by.width:,} levels; the limit is {MAX_CURVES} curves for one "
                "term."
            )

    def values(self, frame: pd.DataFrame) -> list[Array]:
        """Return the term's inputs."""
        if not self.spec.takes_labels:
            return [factor.numbers(frame) for factor in self.factors]
        codes, labels = self.factors[0].labels(frame)
        if (codes < 0).any():
            labels = [*labels, None]
        return [level_index(labels).to_numpy()[codes]]

    def usable(self, frame: pd.DataFrame) -> Array:
        """Mark the rows on which the term has a value. An unseen group has one: zero."""
        usable = np.ones(len(frame), dtype=bool) if self.by is None else self.by.usable(frame)
        for factor in self.factors:
            usable &= factor.usable(frame, any_label=True)
        return usable

    def smooths(self, frame: pd.DataFrame, equation: str) -> list[Smooth]:
        """Build the term on an equation's rows: once, or once for each level of a categorical `by`."""
        inputs = self.values(frame)
        if self.by is None or self.by.levels is None:
            if self.by is not None:
                warn_of_outliers_in_by(self.by.numbers(frame), self.by.where)
            return [self._smooth(self.spec.name, None, inputs, equation)]
        codes = self.by.codes(frame)
        return [
            self._smooth(
                f"{self.spec.name}[{level}]", level, [item[codes == code] for item in inputs], equation
            )
            for code, level in enumerate(self.by.levels)
        ]

    def _smooth(self, name: str, level: Any, inputs: list[Array], equation: str) -> Smooth:
        spec = self.spec
        if len(inputs[0]) == 0:
            raise DataError(
                f"The equation for {equation!r} has no rows for {name}. Merge that level with another."
            )
        try:
            term = make_term(spec.kind, name, inputs, **spec.options)
        except IVSmoothError as error:
            raise type(error)(f"In the equation for {equation!r}: {error}") from None
        by_name = None if spec.by is None else spec.by.name
        variables, fault = tuple(item.name for item in spec.inputs), None
        for variable, values in zip(variables, inputs, strict=True) if term.resolution else ():
            if found := describe_outliers(values, variable, term.resolution):
                warn(fault := f"In {name} of the equation for {equation!r}, {found}", IVSmoothWarning)
        return Smooth(name, term, variables, by_name, level, self, fault)
