"""An equation's linear columns. formulaic codes the levels and the interactions."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ivsmooth._arrays import Array
from ivsmooth._wording import as_term
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula.algebra import Product, atoms_of, term_name, variables_of
from ivsmooth.formula.columns import level_index
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.factors import Factor
from ivsmooth.formula.limits import MAX_COLUMNS
from ivsmooth.formula.plan import EquationSpec

_CHUNK_CELLS, _MANY_ROWS = 2_000_000, 1_000
# formulaic sees each factor under a key that no name can collide with.
_GUARD = "\1"
_KEY = re.compile("\0(\\d+)\0")


class LinearTerms:
    """The columns that some unpenalised terms expand to.

    Attributes
    ----------
    names : list of str
    variables : list of frozenset of str
        The data columns behind each column.
    terms : list of str
        Each column's term.
    """

    def __init__(self, spec: EquationSpec, frame: pd.DataFrame, *, intercept: bool) -> None:
        """Learn the coding from `frame`."""
        expressions = dict.fromkeys(
            item for term in spec.linear for item in term if isinstance(item, Expression)
        )
        self.factors = [
            Factor.learn(item, frame, f"The term {item.name} of the equation for {spec.name!r}")
            for item in expressions
        ]
        positions = {expression: position for position, expression in enumerate(expressions)}
        self._check_size(spec, positions)
        products: list[Product] = [(1.0,), *spec.linear] if intercept else list(spec.linear)
        terms = [FormulaicTerm(_formulaic_factor(item, positions) for item in term) for term in products]
        self._spec = self._learn_coding(terms, spec, frame)
        self.names: list[str] = []
        self.variables: list[frozenset[str]] = []
        self.terms: list[str] = []
        self._factors_of: list[set[int]] = []
        self._is_plain = all(len(term) == 1 for term in products) and all(
            factor.width == 1 for factor in self.factors
        )
        for term, coded in zip(products, self._spec.structure or (), strict=True):
            self.names += [
                _KEY.sub(self._factor_name, column.replace(_GUARD, "")) for column in coded.columns
            ]
            self.variables += [variables_of(term)] * len(coded.columns)
            self.terms += [term_name(term) or "Intercept"] * len(coded.columns)
            self._factors_of += [{positions[item] for item in term if isinstance(item, Expression)}] * len(
                coded.columns
            )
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
                f"of them from {term_name(widest)}; the limit is {MAX_COLUMNS:,}. For many groups, use "
                f"fe({as_term(min(variables_of(widest)))}), as controls or as instruments; or "
                f"a random intercept such as (1|{as_term(min(variables_of(widest)))})."
            )

    def _learn_coding(self, terms: list[FormulaicTerm], spec: EquationSpec, frame: pd.DataFrame) -> ModelSpec:
        values = [value[:1] for value in self._values(frame.iloc[:2], self.factors)]
        for position, factor in enumerate(self.factors):
            if factor.coding is not None and factor.coding.contrasts is not None:
                alone = [FormulaicTerm([item]) for item in (_ONE, _lookup(position))]
                try:
                    self._materialize(_model_spec(alone), values, 1)
                except Exception as error:
                    raise FormulaError(f"{factor.where} cannot be coded as asked: {error}") from error
        return self._materialize(_model_spec(terms), values, 1).model_spec

    def factors_of(self, positions: Sequence[int]) -> list[Factor]:
        """Return the factors behind some of the columns."""
        return [self.factors[at] for at in sorted(set().union(*(self._factors_of[i] for i in positions)))]

    def _values(self, frame: pd.DataFrame, needed: list[Factor]) -> list[Array]:
        """Evaluate the factors. Those not needed are zero, so the frame may lack their variables."""

        def value(factor: Factor) -> Array:
            if factor.levels is not None:
                return factor.codes(frame) if factor in needed else np.zeros(len(frame), dtype=int)
            if factor in needed:
                return factor.numbers(frame)
            return np.zeros(len(frame) if factor.fields is None else (len(frame), factor.width))

        return [value(factor) for factor in self.factors]

    def _materialize(self, spec: ModelSpec, values: list[Array], n_rows: int) -> Any:
        context = {
            _lookup(position).expr: _formulaic_values(factor, value)
            for position, (factor, value) in enumerate(zip(self.factors, values, strict=True))
        }
        return PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(n_rows)), context).get_model_matrix(spec)

    def fill(self, frame: pd.DataFrame, positions: list[int], out: Array) -> None:
        """Write some of the columns. Rows go through in chunks, so that memory holds them only once."""
        needed, step = self.factors_of(positions), max(1_000, _CHUNK_CELLS // (len(self.names) + 1))
        if self._is_plain:
            # Each column is the constant or one factor's numbers, so there is nothing to code.
            for column, at in zip(out.T, positions, strict=True):
                column[:] = next((factor.numbers(frame) for factor in self.factors_of([at])), 1.0)
            return
        if len(frame) >= _MANY_ROWS and self._cells is not None:
            self._look_up(self._values(frame, needed), positions, out)
            return
        chosen = slice(None) if positions == list(range(len(self.names))) else positions
        for start in range(0, len(frame) if positions else 0, step):
            chunk = frame.iloc[start : start + step]
            values, block = self._values(chunk, needed), out[start : start + step]
            with np.errstate(all="ignore"):
                block[:] = np.asarray(self._materialize(self._spec, values, len(chunk)))[:, chosen]
            for factor, value in zip(self.factors, values, strict=True):
                if factor.levels is not None:
                    block[value < 0] = np.nan  # formulaic would code a missing level as the baseline

    @cached_property
    def _cells(self) -> dict[str, tuple[list[int], Array]] | None:
        """For each term, its categorical factors and a table of the design's row for each combination of their levels.

        Numeric factors are set to one in it. Looking rows up there is far faster than coding them with formulaic.
        It is None if there are too many combinations, or if a factor has several columns.
        """
        own = dict(zip(self.terms, self._factors_of, strict=True))
        labelled = {
            term: [at for at in sorted(found) if self.factors[at].levels] for term, found in own.items()
        }
        shapes = {
            term: [len(self.factors[at].levels or ()) for at in found] for term, found in labelled.items()
        }
        ends = np.cumsum([0, *map(math.prod, shapes.values())])
        if ends[-1] * len(self.names) > 2 * _CHUNK_CELLS or any(factor.fields for factor in self.factors):
            return None
        values = [
            np.zeros(ends[-1], dtype=int) if factor.levels else np.ones(ends[-1]) for factor in self.factors
        ]
        spans = dict(zip(own, map(slice, ends, ends[1:]), strict=False))
        for term, span in spans.items():
            for at, codes in zip(labelled[term], np.indices(shapes[term]), strict=True):
                values[at][span] = codes.ravel()
        table = np.asarray(self._materialize(self._spec, values, ends[-1]), dtype=float)
        return {term: (labelled[term], table[span]) for term, span in spans.items()}

    def _look_up(self, values: list[Array], positions: list[int], out: Array) -> None:
        start = 0
        for term, run in groupby(positions, self.terms.__getitem__):
            (labelled, table), columns = cast(dict, self._cells)[term], list(run)
            block, cell = out[:, start : start + len(columns)], np.zeros(len(out), dtype=np.int64)
            for at in labelled:
                cell = cell * len(self.factors[at].levels or ()) + np.maximum(values[at], 0)
            block[:] = np.ascontiguousarray(table[:, columns]).take(cell, axis=0)
            with np.errstate(all="ignore"):
                for at in self._factors_of[columns[0]].difference(labelled):
                    block *= values[at][:, None]
            start += len(columns)
        for factor, value in zip(self.factors, values, strict=True):
            if factor.levels is not None:
                out[value < 0] = np.nan


@dataclass(frozen=True)
class Columns:
    """An equation's linear columns, each a position in some `LinearTerms`. They can be chosen and joined."""

    places: tuple[tuple[LinearTerms, int], ...]

    @classmethod
    def of(cls, terms: LinearTerms) -> "Columns":
        """Return all the terms' columns."""
        return cls(tuple((terms, at) for at in range(len(terms.names))))

    def __len__(self) -> int:
        return len(self.places)

    def __add__(self, other: "Columns") -> "Columns":
        return Columns(self.places + other.places)

    def take(self, positions: Iterable[int]) -> "Columns":
        """Return some of the columns."""
        return Columns(tuple(self.places[at] for at in positions))

    @cached_property
    def names(self) -> list[str]:
        """Each column's name."""
        return [source.names[at] for source, at in self.places]

    @cached_property
    def variables(self) -> list[frozenset[str]]:
        """The data columns behind each column."""
        return [source.variables[at] for source, at in self.places]

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        terms: dict[str, list[int]] = {}
        for position, (source, at) in enumerate(self.places):
            terms.setdefault(source.terms[at], []).append(position)
        return terms

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors behind the columns."""
        return list(
            dict.fromkeys(factor for source, found in self._runs for factor in source.factors_of(found))
        )

    @cached_property
    def generated(self) -> list[bool]:
        """Whether the formula itself made each column: the constant, a level's indicator, or part of a basis."""
        own = (source.factors_of([at]) for source, at in self.places)
        return [not factors or any(factor.width > 1 for factor in factors) for factors in own]

    @cached_property
    def _runs(self) -> list[tuple[LinearTerms, list[int]]]:
        return [
            (source, [at for _, at in run]) for source, run in groupby(self.places, lambda place: place[0])
        ]

    def matrix(self, frame: pd.DataFrame, out: Array | None = None) -> Array:
        """Return the (rows, columns) values."""
        matrix, start = np.empty((len(frame), len(self))) if out is None else out, 0
        for source, found in self._runs:
            source.fill(frame, found, matrix[:, start : start + len(found)])
            start += len(found)
        return matrix

    def vector(self, frame: pd.DataFrame) -> Array:
        """Return the first column's values."""
        return self.matrix(frame)[:, 0]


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
