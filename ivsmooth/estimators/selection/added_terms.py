"""The penalised terms that are added to an equation, so that a formula that is a little wrong does little harm.

They are made from the model alone, so that a saved fit can make them again.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._arrays import Array, mean_gram, weighted_sd
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.glm.block_design import orthonormal
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.smoothing import SmoothingPrior
from ivsmooth.estimators.glm.term_bases import TermBasis, equation_terms
from ivsmooth.estimators.semiparametric.first_stage import smoothed_variables
from ivsmooth.formula.equation import Equation
from ivsmooth.terms.uneven import UnevenSpline

_SIZE, _FEWEST_VALUES, _MOST_NONLINEARITIES = 8, 4, 6
# The pilot index is rounded to this many decimals where its ties matter, so that rounding errors do not break them.
_DECIMALS = 9
# A spline that explains this share of another column's variance could not be told apart from it.
_EXPLAINED = 0.99
# An exponential mean would turn a spline's uncertain tails into draws that dominate every average.
_COUNT_REACH = 2.0
# These terms are expected to be small, in standard deviations of the equation's error.
_PRIOR = SmoothingPrior(scale=0.3)


class AddedTerm(ABC):
    """A term without an unpenalised part.

    Attributes
    ----------
    name : str
    root : (size, any)
        The map from independent normals to its coefficients.
    """

    name: str
    root: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.root)

    @abstractmethod
    def basis(self, frame: pd.DataFrame) -> sparse.csr_array:
        """Return the (rows, size) matrix that maps its coefficients to its values."""


class _Nonlinearity(AddedTerm):
    """What a spline adds to a line in one number. It is constant beyond `reach` standard deviations from the mean."""

    def __init__(self, name: str, frame: pd.DataFrame, weights: Array, reach: float = np.inf) -> None:
        self.name, self._column = f"nonlinear({name})", name
        x = self._input(frame)
        self._ends = np.average(x, weights=weights) + reach * weighted_sd(x, weights) * np.array([-1, 1])
        if len(np.unique(x[(x > self._ends[0]) & (x < self._ends[1])])) < _FEWEST_VALUES:
            self._ends = np.array([-np.inf, np.inf])
        x = np.clip(x, *self._ends)
        self._spline = UnevenSpline(self._knot_values(x), weights, _SIZE)
        self.root = self._spline.shape([x], weights).penalties[0].root

    def _input(self, frame: pd.DataFrame) -> Array:
        return frame[self._column].to_numpy(dtype=float)

    def _knot_values(self, x: Array) -> Array:
        return x

    def basis(self, frame: pd.DataFrame) -> sparse.csr_array:
        return self._spline.basis([np.clip(self._input(frame), *self._ends)])


class _PilotIndex:
    """A binary response's least-squares index, as the standardised parts of its instruments and of its controls."""

    def __init__(
        self, equation: Equation, instruments: frozenset[str], frame: pd.DataFrame, weights: Array
    ) -> None:
        self._equation = equation
        self._curves = [each for each in equation.smooths if each.term.kind == "ps" and each.by_name is None]
        used = [*equation.column_variables, *(each.columns for each in self._curves)]
        columns = self._columns(frame)
        self._means = np.average(columns, axis=0, weights=weights)
        columns = (columns - self._means) * np.sqrt(weights)[:, None]
        # A constant column is left with rounding errors, which must not be scaled up.
        norms = np.where(np.ptp(self._columns(frame), axis=0) > 0, np.linalg.norm(columns, axis=0), np.inf)
        coefs = np.linalg.lstsq(columns / norms, equation.y * np.sqrt(weights), rcond=None)[0] / norms
        is_excluded = np.array([bool(each & instruments) for each in used], dtype=bool)
        self._coefs = np.column_stack([coefs * is_excluded, coefs * ~is_excluded])
        self.sds = np.array([weighted_sd(each, weights) for each in self.parts(frame).T])

    def _columns(self, frame: pd.DataFrame) -> Array:
        return np.column_stack([self._equation.linear(frame), *(s.inputs(frame)[0] for s in self._curves)])

    def parts(self, frame: pd.DataFrame) -> Array:
        """Return the (rows, 2) parts, each with mean zero."""
        return np.asarray((self._columns(frame) - self._means) @ self._coefs)


class _LinkCorrection(_Nonlinearity):
    """A nonlinearity in the pilot index, which lets the link be other than a probit (Pregibon, 1980)."""

    def __init__(self, pilot: _PilotIndex, frame: pd.DataFrame, weights: Array) -> None:
        self._pilot = pilot
        super().__init__("index", frame, weights)

    def _input(self, frame: pd.DataFrame) -> Array:
        return self._pilot.parts(frame).sum(axis=1)

    def _knot_values(self, x: Array) -> Array:
        return x.round(_DECIMALS)


class _Interaction(AddedTerm):
    """The product of the pilot index's two parts, each held within a few standard deviations."""

    name, root = "instruments:controls", np.eye(1)

    def __init__(self, pilot: _PilotIndex) -> None:
        self._pilot = pilot

    def basis(self, frame: pd.DataFrame) -> sparse.csr_array:
        bounded = np.tanh(self._pilot.parts(frame) / (4 * self._pilot.sds))
        return sparse.csr_array(bounded.prod(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False, repr=False)
class FlexibleEquation(Equation):
    """An equation with `added` terms, which are part of its index but are not reported."""

    added: tuple[AddedTerm, ...] = ()

    @property
    def sparse_terms(self) -> list[Any]:
        """See `Equation.sparse_terms`. The added ones come last."""
        return [*super().sparse_terms, *self.added]


def with_added_terms(
    equation: Equation,
    frame: pd.DataFrame,
    weights: Array,
    instruments: frozenset[str] = frozenset(),
    endogenous: frozenset[str] = frozenset(),
    is_score: bool = False,
) -> FlexibleEquation:
    """Add a nonlinearity in each exogenous number without a smooth; if those are many, in the instruments alone.

    The equation of a propensity score also gets a correction of its link, and an interaction of its instruments with
    its controls. `frame` and `weights` are those of the equation's own rows.
    """
    linear = {min(used) for used in equation.column_variables[: equation.n_estimated] if len(used) == 1}
    numbers = [
        name
        for name in sorted(linear - smoothed_variables(equation) - equation.level_variables - endogenous)
        if frame[name].dtype.kind in "iuf" and frame[name].nunique() >= _FEWEST_VALUES
    ]
    for fewer in ([name for name in numbers if name in instruments], []):
        numbers = fewer if len(numbers) > _MOST_NONLINEARITIES else numbers
    reach = _COUNT_REACH if equation.response.has_own_noise else np.inf
    curves = {name: _Nonlinearity(name, frame, weights, reach) for name in numbers}
    columns = equation.linear(frame)
    added: list[AddedTerm] = [
        curve
        for name, curve in curves.items()
        if not _explains_any(
            curve.basis(frame),
            columns[:, [bool(used) and name not in used for used in equation.column_variables]],
            weights,
        )
    ]
    if is_score and len(equation.variables) > 1:
        pilot = _PilotIndex(equation, instruments, frame, weights)
        if len(np.unique(pilot.parts(frame).sum(axis=1).round(_DECIMALS))) > _SIZE:
            added.append(_LinkCorrection(pilot, frame, weights))
        if pilot.sds.min() > 10.0**-_DECIMALS:
            added.append(_Interaction(pilot))
    own = {field.name: getattr(equation, field.name) for field in fields(Equation)}
    return FlexibleEquation(**own, added=tuple(added))


def _explains_any(basis: sparse.csr_array, columns: Array, weights: Array) -> bool:
    """Tell whether some column is all but a curve in a number, as its square is if the data have that."""
    shares = weights / weights.sum()
    centred = columns - shares @ columns
    products = basis.T @ (centred * shares[:, None])
    explained = np.sum(products * (matrix_power(mean_gram(basis, weights), -1.0) @ products), axis=0)
    return bool((explained > _EXPLAINED * (shares @ centred**2)).any())


def all_terms(
    equation: Equation, sample: EstimationSample, marked: frozenset[str] = frozenset()
) -> list[TermBasis]:
    """Return `equation_terms`, then any fixed effects as indicators, and then the added terms."""
    assert isinstance(equation, FlexibleEquation)
    terms, frame = equation_terms(replace(equation, fixed_effects=(), added=()), sample, marked), sample.frame
    terms = [
        replace(term, to_equation=np.pad(own, ((0, equation.size - len(own)), (0, 0))))
        for term in terms
        if (own := term.to_equation) is not None
    ]

    def placed(start: int, size: int) -> Array:
        return np.eye(equation.size, size, -start)

    if effects := equation.fixed_effects:
        basis = sparse.csr_array(sparse.hstack([each.basis(frame) for each in effects], format="csr"))
        # Several groupings share a level, and perhaps more.
        size, start = basis.shape[1], equation.span(effects[0]).start
        directions = orthonormal(np.eye(size), mean_gram(basis, sample.weights))
        terms.append(TermBasis(effects[0].name, basis, directions, to_equation=placed(start, size)))
    starts = equation.size - np.cumsum([each.size for each in equation.added[::-1]])[::-1]
    return terms + [
        TermBasis(
            equation.prefix + each.name,
            each.basis(frame),
            each.root[:, :0],
            (each.root,),
            to_equation=placed(int(start), each.size),
            orthogonal_to=len(terms),
            prior=_PRIOR,
        )
        for each, start in zip(equation.added, starts, strict=True)
    ]
