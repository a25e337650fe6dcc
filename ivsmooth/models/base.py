"""What all models share: reading the formula and the data, and preparing new data in the same way."""

import copy
import functools
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ivsmooth._options import check_choice
from ivsmooth._typing import Array
from ivsmooth._wording import count
from ivsmooth.exceptions import DataError
from ivsmooth.formula.columns import clean, describe_rows
from ivsmooth.formula.equation import Coding, Equation, complete_rows
from ivsmooth.formula.plan import Plan, read_formula
from ivsmooth.formula.reader import frame_of, read_fitted
from ivsmooth.formula.scope import Scope
from ivsmooth.formula.table import Table, align
from ivsmooth.system.laws import resolve_errors

if TYPE_CHECKING:
    from ivsmooth.backends.samplers import Sampler
    from ivsmooth.system.model import System


class Model:
    """A formula bound to data.

    Attributes
    ----------
    formula : str
    data : DataFrame
        A private copy of the columns and rows in use, with a RangeIndex.
    index, full_index : Index
        The caller's labels of those rows, and of all rows.
    kept : ndarray of bool
        Which of the caller's rows are in use.
    nobs, n_dropped : int
    equations : tuple of Equation
    errors : NormalErrors, StudentT or DirichletProcess
    uncorrelated : frozenset
        The pairs of equations, by position, whose errors' correlation is fixed at zero.
    endogenous : dict
        The position of each endogenous regressor's equation.
    instruments : dict
        For each endogenous regressor, the columns in its equation that the first equation excludes.
    options : dict
        The keywords that the model was built with.
    context_used : dict
        What the formula took from the caller's names.
    """

    kind: ClassVar[str]
    _counts: ClassVar[bool] = False  # whether a response may be `successes + failures`

    def __init_subclass__(cls) -> None:
        """Let ``help(ivsmooth.iv)`` and editors show the class's own keywords and documentation."""

        @functools.wraps(cls.__init__, assigned=("__annotations__",), updated=())
        def from_formula(cls: type[Model], /, *args: Any, **kwargs: Any) -> Model:
            return cls(*args, **kwargs)

        from_formula.__doc__, from_formula.__qualname__ = cls.__doc__, f"{cls.__name__}.from_formula"
        signature = inspect.signature(cls.__init__).replace(return_annotation=cls)
        from_formula.__signature__ = signature  # type: ignore[attr-defined]
        cls.from_formula = classmethod(from_formula)  # type: ignore[assignment, method-assign]

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model from a formula and data. The class describes the options."""
        return cls(formula, data, **options)  # type: ignore[call-arg]

    def _build(
        self, formula: str, data: Any, context: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> None:
        """Run every step from text to system. Subclasses change the steps, not their order."""
        check_choice("missing", options["missing"], ("drop", "raise"))
        self.formula = formula
        self.options = {name: _own_copy(value) for name, value in options.items()}
        self.errors = resolve_errors(options.get("errors", "normal"))
        self.uncorrelated: frozenset[frozenset[int]] = frozenset()
        self.endogenous: dict[str, int] = {}
        self.instruments: dict[str, list[str]] = {}

        table = Table(data)
        scope = Scope(table.names, len(table), context, dot=table.columns)
        plan = read_formula(formula, scope, counts=self._counts)
        self._check_structure(plan)
        cleaned, self._reader = read_fitted(table, plan, scope)
        self.context_used = scope.used
        self.full_index = table.index
        frame, masks = self._drop_incomplete(plan, cleaned)
        del cleaned
        self.equations = tuple(self._bind(plan, frame, masks))
        self.index, self.data = frame.index, frame.reset_index(drop=True)
        self.nobs = len(frame)
        self.n_dropped = len(table) - self.nobs
        self._identify(plan)
        self.system = self._assemble()
        self._check_instruments()
        table.freeze()
        self._table: Table | None = table

    def _check_structure(self, plan: Plan) -> None:
        """Refuse equations that do not make this kind of model."""

    def _rows(self, plan: Plan, frame: pd.DataFrame) -> list[Array]:
        """Mark the rows on which each equation counts. `frame` may still be incomplete."""
        return [np.ones(len(frame), dtype=bool)] * len(plan.equations)

    def _bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        """Build the equations on complete data, indexed by the caller's labels."""
        return [bind(plan, j, frame, mask) for j, mask in enumerate(masks)]

    def _identify(self, plan: Plan) -> None:
        """Find the endogenous regressors, and check that they have instruments."""

    def _check_instruments(self) -> None:
        """Judge the instruments by their values, once the designs are known to have full rank."""

    def _assemble(self) -> "System":
        from ivsmooth.models.assembly import assemble

        return assemble(
            self.equations,
            self.data,
            priors=self.options["priors"],
            errors=self.errors,
            uncorrelated=self.uncorrelated,
        )

    def _sampler(self) -> "Sampler":
        """Return the fastest sampler, for work that runs chains of its own."""
        from ivsmooth.backends.samplers import choose_sampler

        return choose_sampler(self.system, "mcmc")

    def _drop_incomplete(self, plan: Plan, cleaned: dict[str, pd.Series]) -> tuple[pd.DataFrame, list[Array]]:
        """Drop rows until none is incomplete, so that a model built from the result is the same model."""
        if len(self.full_index) == 0:
            raise DataError("The data have no rows.")
        self.kept = np.ones(len(self.full_index), dtype=bool)
        while True:
            rows = None if self.kept.all() else np.flatnonzero(self.kept)
            frame = frame_of(cleaned, len(self.full_index), rows)
            frame.index = self.full_index if rows is None else self.full_index[rows]
            masks = self._rows(plan, frame)
            gaps = _gaps(plan, frame, masks)
            if not gaps:
                return frame, masks
            incomplete = np.logical_or.reduce(list(gaps.values()))
            if self.options["missing"] == "raise":
                raise DataError(
                    f"Values are missing on {describe_rows(incomplete, frame.index)}: {describe_gaps(gaps)}. "
                    "Fill them in, or pass missing='drop' to leave these rows out."
                )
            self._check_what_is_left(incomplete, gaps)
            self.kept[np.flatnonzero(self.kept)[incomplete]] = False
            del frame

    def _check_what_is_left(self, incomplete: Array, gaps: dict[str, Array]) -> None:
        if incomplete.all():
            raise DataError(
                f"No rows are left, because each of the {len(incomplete):,} has a missing value: "
                f"{describe_gaps(gaps)}. Leave the emptiest columns out of the formula."
            )

    @property
    def priors(self) -> Any:
        """The priors in force, defaults included. Print them to see them."""
        return self.system.priors

    def prepare(
        self, data: Any, variables: Iterable[str], equations: Sequence[Equation] | None = None
    ) -> tuple[pd.DataFrame, Array, pd.Index]:
        """Clean new data as the fitted data were cleaned.

        Parameters
        ----------
        data : DataFrame or dict
        variables : iterable of str
            The columns needed.
        equations : sequence of Equation, optional
            Those to be evaluated. By default, the ones that `variables` cover.

        Returns
        -------
        frame : DataFrame
            Those columns on all the rows, with a RangeIndex.
        complete : ndarray of bool
            The rows that have every variable, and on which every term is finite.
        index : Index
            The caller's row labels.
        """
        wanted = frozenset(variables)
        table = Table(data)
        frame = self._reader.read(table, sorted(wanted))
        if equations is None:
            equations = [equation for equation in self.equations if equation.variables == wanted] or [
                equation for equation in self.equations if equation.variables <= wanted
            ]
        complete = complete_rows(frame, wanted)
        for equation in equations:
            usable = equation.usable(frame)
            if (complete & ~usable).any():
                # A level that the model has seen on other equations' rows is no mistake, only unpredictable.
                equation.check_levels(frame[complete & ~usable & ~self._known_elsewhere(frame, equation)])
            complete &= usable
        return frame, complete, table.index

    def _known_elsewhere(self, frame: pd.DataFrame, equation: Equation) -> Array:
        known = np.full(len(frame), len(equation.rows) < self.nobs)
        for name in equation.variables if known.any() else ():
            if name in equation.level_variables:
                known &= frame[name].isin(self.data[name].unique()).to_numpy()
        return known

    def _column(self, values: Any, what: str) -> pd.Series:
        """Return, on the rows of `data`, a named column of the caller's frame or values given beside it."""
        if isinstance(values, str):
            if values in self.data:
                return self.data[values]
            if self._table is None or len(self._table) != len(self.kept):
                raise DataError(
                    f"{what}={values!r} is not a column that the formula uses, and a saved or pickled model "
                    "keeps no others. Pass the values themselves."
                )
            column = self._table.column(values)
        elif self.n_dropped and _has_rows(values, self.index):
            return align(values, self.index, what)
        else:
            column = align(values, self.full_index, what)
        return column[self.kept].reset_index(drop=True)

    def _group_codes(self, groups: Any) -> Array | None:
        """Return an integer code for each row's cluster."""
        if groups is None:
            return None
        name = groups if isinstance(groups, str) else "groups"
        codes, labels = pd.factorize(clean(self._column(groups, "groups"), name, labels=True))
        if (codes < 0).any():
            raise DataError(
                f"{name!r} is missing on {describe_rows(codes < 0, self.index)}, which the model uses. "
                "Give every row a cluster, or drop those rows from the data."
            )
        if len(labels) < 2:
            raise DataError(f"{name!r} has one value, and clustered standard errors need several clusters.")
        return codes

    def __copy__(self) -> Self:
        """Keep the caller's other columns, which `__getstate__` leaves out of a pickle."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_table": None}

    def __repr__(self) -> str:
        dropped = f", {self.n_dropped:,} dropped" if self.n_dropped else ""
        return f"<{type(self).__name__} {' '.join(self.formula.split())}: {count(self.nobs, 'row')}{dropped}>"


def bind(plan: Plan, j: int, frame: pd.DataFrame, mask: Array) -> Equation:
    """Build equation `j` from the marked rows alone."""
    spec = plan.equations[j]
    own = frame if mask.all() else frame.loc[mask, sorted(spec.all_variables)]
    prefix = f"{spec.name}~" if j else ""
    return Equation(
        Coding(spec, own), own, np.flatnonzero(mask), name=spec.name, prefix=prefix, explains=plan.explains[j]
    )


def describe_gaps(gaps: dict[str, Array], among: Array | None = None) -> str:
    """Count the missing values of each column, the emptiest first."""
    counts = {name: int((gap if among is None else gap & among).sum()) for name, gap in gaps.items()}
    ranked = sorted((name for name in counts if counts[name]), key=lambda name: (-counts[name], name))
    more = f", and {count(len(ranked) - 8, 'other column')}" if len(ranked) > 8 else ""
    return ", ".join(f"{name!r} on {counts[name]:,}" for name in ranked[:8]) + more


def _gaps(plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> dict[str, Array]:
    """For each column that has any, mark the missing values that an equation needs."""
    gaps: dict[str, Array] = {}
    for name in frame.columns:
        absent = frame[name].isna().to_numpy()
        if absent.any():
            needs = [
                mask for spec, mask in zip(plan.equations, masks, strict=True) if name in spec.all_variables
            ]
            if (gap := absent & np.logical_or.reduce(needs, initial=False)).any():
                gaps[name] = gap
    return gaps


def _has_rows(values: Any, index: pd.Index) -> bool:
    """Say whether values were given for the rows in use, and not for all the caller's rows."""
    return hasattr(values, "__len__") and len(values) == len(index)


def _own_copy(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, list | set) else value
