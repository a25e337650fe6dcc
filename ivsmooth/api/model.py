"""What every public model shows of its `Spec`."""

import functools
import inspect
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import count
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.rewriting import with_formula
from ivsmooth.spec.spec import Spec
from ivsmooth.system.errors import ErrorDistribution
from ivsmooth.system.priors import PriorTable
from ivsmooth.system.system import System

AnyModel = TypeVar("AnyModel", bound="Model")


def _spec_property(path: str, text: str) -> Any:
    return property(attrgetter(f"spec.{path}"), doc=text)


class Model:
    """A formula bound to data."""

    kind: ClassVar[str]
    spec: Spec
    exog_names: list[str]  # A fit sets these two, from which statsmodels' tables take their labels.
    endog_names: str

    formula: str = _spec_property("formula", "The formula as written.")
    options: dict[str, Any] = _spec_property("options", "The keywords that the model was built with.")
    context_used: dict[str, Any] = _spec_property(
        "context_used", "What the formula took from the caller's names."
    )
    data: pd.DataFrame = _spec_property("data", "A copy of the columns and rows in use, with a RangeIndex.")
    index: pd.Index = _spec_property("rows.index", "The caller's labels of the rows in use.")
    full_index: pd.Index = _spec_property("rows.full_index", "The caller's labels of all rows.")
    kept: Array = _spec_property("rows.kept", "Which of the caller's rows are in use.")
    n_dropped: int = _spec_property("rows.n_dropped", "The number of the caller's rows not in use.")
    equations: tuple[Equation, ...] = _spec_property("equations", "The equations, in the formula's order.")
    errors: ErrorDistribution | None = _spec_property("as_written.errors", "The errors' joint distribution.")
    uncorrelated: frozenset[frozenset[int]] = _spec_property(
        "uncorrelated", "The pairs whose correlation is zero."
    )
    endogenous: dict[str, int] = _spec_property(
        "endogenous", "The position of each endogenous regressor's equation."
    )
    instruments: dict[str, list[str]] = _spec_property(
        "instruments", "Each endogenous regressor's excluded columns."
    )
    system: System = _spec_property("as_written.system", "The model as arrays.")
    priors: PriorTable = _spec_property("as_written.system.priors", "The priors in force, defaults included.")

    @property
    def nobs(self) -> int:
        """The number of rows in use; with frequency weights, their sum."""
        return self.spec.rows.size()

    def __init_subclass__(cls) -> None:
        """Let ``help(ivsmooth.iv)`` and editors show the class's own keywords and documentation."""
        super().__init_subclass__()

        @functools.wraps(cls.__init__, assigned=("__annotations__",), updated=())
        def from_formula(cls: type[Model], /, *args: Any, **kwargs: Any) -> Model:
            return cls(*args, **kwargs)

        from_formula.__doc__, from_formula.__qualname__ = cls.__doc__, f"{cls.__name__}.from_formula"
        signature = inspect.signature(cls.__init__).replace(return_annotation=cls)
        from_formula.__signature__ = signature  # type: ignore[attr-defined]
        cls.from_formula = classmethod(from_formula)  # type: ignore[assignment, method-assign]

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model from a formula and data. The class describes the options.

        Parameters
        ----------
        formula : str
        data : DataFrame or dict
        **options

        Returns
        -------
        Model
        """
        return cls(formula, data, **options)  # type: ignore[call-arg]

    def respecify(self, formula: str | None = None, *, errors: Any = None) -> Self:
        """Return another model of the same rows, with the same weights, priors and other options.

        Parameters
        ----------
        formula : str, optional
            A new formula, in the columns that this one uses.
        errors : str, StudentT or DirichletProcess, optional
            A new distribution for the errors.

        Returns
        -------
        Model

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> model = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages)
        >>> model.respecify("lwage ~ s(exper) + [educ ~ meduc]").nobs == model.nobs
        True
        """
        options = {} if errors is None else {"errors": errors}
        spec = with_formula(self.spec, self.formula if formula is None else formula, **options)
        return model_of(type(self), spec)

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
        return self.spec.prepare(data, variables, equations)

    def __repr__(self) -> str:
        dropped = f", {self.n_dropped:,} dropped" if self.n_dropped else ""
        return f"<{type(self).__name__} {' '.join(self.formula.split())}: {count(self.nobs, 'row')}{dropped}>"


def model_of(kind: type[AnyModel], spec: Spec) -> AnyModel:
    """Wrap a `Spec` that is already built in a public model."""
    model = object.__new__(kind)
    model.spec = spec
    return model
