"""One equation of a fitted system."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.coefficients import Coefficients
from ivsmooth.results.curve import Curve
from ivsmooth.results.names import find_smooths, not_found, parameter_names
from ivsmooth.results.predict import predict_equation, residuals
from ivsmooth.results.prediction import Prediction
from ivsmooth.results.smooths import smooth_curve

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.results.base import Results


class UnknownEquationError(IVSmoothError, KeyError):
    """No equation has this name."""

    __str__ = IVSmoothError.__str__  # A KeyError would show its message in quotes.


class EquationResults(Coefficients):
    """One equation's coefficients, smooths and predictions, under bare names.

    Attributes
    ----------
    name : str
    kind : str
        The response's type, such as ``"continuous"`` or ``"binary"``.
    nobs : int
        The number of rows on which the equation counts.
    """

    def __init__(self, res: Results, equation: Equation) -> None:
        self.name = equation.name
        self.kind = equation.response.kind
        self.nobs = len(equation.rows)
        self._res = res
        self._equation = equation
        self._public = {bare: name for bare, name in parameter_names(equation).items() if name in res._named}
        self._named = {bare: res._named[name] for bare, name in self._public.items()}
        self._uncertainty = res._uncertainty

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws of `params`, indexed by chain and draw."""
        return self._res.draws[list(self._public.values())].set_axis(self._labels(), axis=1)

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response, on the caller's index."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; NaN where the equation does not count."""
        return residuals(self._res, [self._equation])

    def predict(self, data: Any = None, *, which: str = "mean") -> Any:
        """Predict this equation's response, as `Results.predict` does the outcome."""
        return self.get_prediction(data, which=which).predicted_mean

    def get_prediction(self, data: Any = None, *, which: str = "mean") -> Prediction:
        """Predict this equation's response with intervals, as `Results.get_prediction` does the outcome."""
        return predict_equation(self._res, self._equation, data, which)

    def smooth(self, term: str, grid: Any = None) -> Curve:
        """Return one of this equation's smooths, as `Results.smooth` does."""
        return smooth_curve(self._res, *find_smooths(self._res.model, term, self._equation), grid)

    def __repr__(self) -> str:
        table = self._res._table(self._matrix(), self._labels())
        return f"Equation {self.name} ({self.kind}, {self.nobs:,} rows)\n{table}"


class Equations(Mapping[str, EquationResults]):
    """A fit's equations by name, in the formula's order."""

    def __init__(self, res: Results) -> None:
        self._res = res
        self._equations = {equation.name: equation for equation in res.model.equations}

    def __getitem__(self, name: str) -> EquationResults:
        if name not in self._equations:
            raise UnknownEquationError(not_found("equation", name, self._equations))
        return EquationResults(self._res, self._equations[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._equations)

    def __len__(self) -> int:
        return len(self._equations)

    def __repr__(self) -> str:
        return f"Equations({', '.join(map(repr, self))})"
