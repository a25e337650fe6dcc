"""An equation's linear columns. formulaic codes the levels and the interactions."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ivsmooth._typing import Array
from ivsmooth._wording import as_term
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula.algebra import Product, atoms_of, variables_of
from ivsmooth.formula.columns import level_index
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.factors import Factor
from ivsmooth.formula.limits import MAX_COLUMNS
from ivsmooth.formula.specs import EquationSpec, term_name

_CHUNK_CELLS = 2_000_000
# formulaic sees each factor under a key that no name can collide with.
_GUARD = "\1"
_KEY = re.compile("\0(\\d+)\0")


class Design:
    """The unpenalised part of an equation.

    Attributes
    ----------
    names : list of str
    variables : list of frozenset of str
        The data columns behind each column.
    terms : dict
        Each term's columns.
    """

    def __init__(self, spec: EquationSpec, frame: pd.DataFrame, *, absorbs_intercept: bool) -> None:
        """Learn the coding from `frame`. An ordered response's cut points absorb the intercept."""
        expressions = dict.fromkeys(
            item for term in spec.linear for item in term if isinstance(item, Expression)
        )
        self.factors = [
            Factor.learn(item, frame, f"The term {item.name} of the equation for {spec.name!r}")
            for item in expressions
        ]
        positions = {expression: position for position, expression in enumerate(expressions)}
        self._check_size(spec, positions)
        self._skip = int(absorbs_intercept)
        products: list[Product] = [(1.0,)] * (spec.intercept or absorbs_intercept) + list(spec.linear)
        terms = [FormulaicTerm(_formulaic_factor(item, positions) for item in term) for term in products]
        self._spec = self._learn_coding(terms, spec, frame)
        self.names: list[str] = []
        self.variables: list[frozenset[str]] = []
        self.terms: dict[str, list[int]] = {}
        for term, coded in list(zip(products, self._spec.structure or (), strict=True))[self._skip :]:
            start = len(self.names)
            self.names += [
                _KEY.sub(self._factor_name, column.replace(_GUARD, "")) for column in coded.columns
            ]
            self.variables += [variables_of(term)] * len(coded.columns)
            self.terms[term_name(term) or "Intercept"] = list(range(start, len(self.names)))
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise FormulaError(f"The equation for {spec.name!r} has two columns named {twice!r}. Rename one.")

    def _factor_name(self, key: re.Match[str]) -> str:
        return self.factors[int(key[1])].expression.name

    def _check_size(self, spec: EquationSpec, positions: dict[Any, int]) -> None:
        for factor in self.factors:
            if factor.levels is not None and len(factor.levels) == 1:
                raise DataError(
                    f"{factor.where} is constant: it is {factor.levels[0]!r} on all the equation's rows. "
                    "Remove it."
                )
        widths = [
            math.prod(self.factors[positions[item]].width for item in atoms_of(term)) for term in spec.linear
        ]
        if sum(widths) > MAX_COLUMNS:
            widest = spec.linear[widths.index(max(widths))]
            raise FormulaError(
                f"The equation for {spec.name!r} expands to about {sum(widths):,} columns, {max(widths):,} "
                f"of them from {term_name(widest)}; the limit is {MAX_COLUMNS:,}. For many groups, use a "
                f"random intercept such as (1|{as_term(min(variables_of(widest)))})."
            )

    def _learn_coding(self, terms: list[FormulaicTerm], spec: EquationSpec, frame: pd.DataFrame) -> ModelSpec:
        values = [value[:1] for value in self._values(frame.iloc[:2])]
        for position, factor in enumerate(self.factors):
            if factor.coding is not None and factor.coding.contrasts is not None:
                alone = [FormulaicTerm([item]) for item in (_ONE, _lookup(position))]
                try:
                    self._materialize(_model_spec(alone), values, 1)
                except Exception as error:
                    raise FormulaError(f"{factor.where} cannot be coded as asked: {error}") from error
        return self._materialize(_model_spec(terms), values, 1).model_spec

    def _values(self, frame: pd.DataFrame) -> list[Array]:
        return [
            factor.numbers(frame) if factor.levels is None else factor.codes(frame) for factor in self.factors
        ]

    def _materialize(self, spec: ModelSpec, values: list[Array], n_rows: int) -> Any:
        context = {
            _lookup(position).expr: _formulaic_values(factor, value)
            for position, (factor, value) in enumerate(zip(self.factors, values, strict=True))
        }
        return PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(n_rows)), context).get_model_matrix(spec)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """Return the (rows, columns) design. Rows go through in chunks, so that memory holds it only once."""
        matrix = np.empty((len(frame), len(self.names)))
        step = max(1_000, _CHUNK_CELLS // (len(self.names) + 1))
        for start in range(0, len(frame) if self.names else 0, step):
            chunk = frame.iloc[start : start + step]
            values = self._values(chunk)
            block = matrix[start : start + step]
            with np.errstate(all="ignore"):
                block[:] = np.asarray(self._materialize(self._spec, values, len(chunk)))[:, self._skip :]
            for factor, value in zip(self.factors, values, strict=True):
                if factor.levels is not None:
                    block[value < 0] = np.nan  # formulaic would code a missing level as the baseline
        return matrix


_ONE = FormulaicFactor("1", eval_method="literal")


def _lookup(position: int) -> FormulaicFactor:
    return FormulaicFactor(f"\0{position}\0", eval_method="lookup")


def _formulaic_factor(item: Any, positions: dict[Any, int]) -> FormulaicFactor:
    if isinstance(item, float):
        return _ONE if item == 1 else FormulaicFactor(repr(item), eval_method="literal")
    return _lookup(positions[item])


def _model_spec(terms: list[FormulaicTerm]) -> ModelSpec:
    return ModelSpec.from_spec(terms, output="numpy", na_action="ignore")


def _formulaic_values(factor: Factor, value: Array) -> Any:
    if factor.levels is None:
        if factor.fields is None:
            return value
        return FactorValues(dict(zip(factor.fields, value.T, strict=True)), kind="numerical")
    # formulaic takes a name that starts with two underscores for metadata, and drops its column.
    levels = level_index([_GUARD + level if str(level)[:2] == "__" else level for level in factor.levels])
    labels = pd.Series(pd.Categorical.from_codes(np.maximum(value, 0), levels))
    if factor.coding is None:
        return C(labels, levels=levels)
    return C(labels, factor.coding.contrasts, levels=levels, spans_intercept=factor.coding.spans_intercept)
