"""An equation's terms as bases on a sample's rows, each with its unpenalised and its penalised directions."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array, consecutive_slices, triangular
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.smoothing import SmoothingPrior
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import with_absorbed
from ivsmooth.formula.smooths import Smooth


@dataclass(frozen=True)
class TermBasis:
    """A term's columns, and the directions in which their coefficients move.

    Attributes
    ----------
    name : str
    basis : (rows, size) array or sparse array
    unpenalised : (size, any)
        The directions without a prior.
    roots : tuple of (size, any)
        For each smoothing variance, the map from independent normals to the coefficients.
    level : (size,) or None
        One more unpenalised direction, which is dropped if the other terms span it.
    variables : frozenset of str
        The data columns behind the term.
    active_share : float
        The share of the weight on rows where its ``by`` is not zero.
    to_equation : (equation's size, size) or None
        The map to the equation's coefficients, if the term is in the formula.
    orthogonal_to : int
        The penalised directions are made orthogonal to the unpenalised columns of this many leading terms, whose
        coefficients then keep their meaning.
    rescaled : bool
        Whether each root is scaled so that its curves have a root mean square of one.
    prior : SmoothingPrior
    """

    name: str
    basis: Any
    unpenalised: Array
    roots: tuple[Array, ...] = ()
    level: Array | None = None
    variables: frozenset[str] = frozenset()
    active_share: float = 1.0
    to_equation: Array | None = None
    orthogonal_to: int = 0
    rescaled: bool = True
    prior: SmoothingPrior = field(default_factory=SmoothingPrior)

    @classmethod
    def linear(cls, columns: Array, name: str = "", **attributes: Any) -> "TermBasis":
        """Return a term of (rows, size) columns without a penalty."""
        return cls(name, columns, np.eye(columns.shape[1]), **attributes)


def equation_terms(
    equation: Equation,
    sample: EstimationSample,
    marked: frozenset[str] = frozenset(),
    prior: SmoothingPrior | None = None,
) -> list[TermBasis]:
    """Return an equation's linear columns without the `marked` variables, those with them, and then each smooth.

    Smooths of the marked variables take `prior`. Columns and smooths are sorted by name, so that their order in the
    formula cannot move a fit or a seed's draws.
    """
    smooths = [
        _smooth_term(equation, each, sample) for each in sorted(equation.smooths, key=lambda each: each.name)
    ]
    smooths = [replace(each, prior=prior) if prior and each.variables & marked else each for each in smooths]
    return [*_linear_terms(equation, sample, marked), *smooths]


def _linear_terms(equation: Equation, sample: EstimationSample, marked: frozenset[str]) -> list[TermBasis]:
    """Return the estimated linear columns, made orthonormal, as two terms: without and with `marked` variables."""
    size, names = equation.n_estimated, equation.column_names
    is_marked = [bool(used & marked) for used in equation.column_variables[:size]]
    order = sorted(range(size), key=lambda at: (is_marked[at], names[at] != "Intercept", names[at]))
    columns = equation.linear(sample.frame)[:, order]
    # Fixed effects and a baseline hazard stand for the intercept, and a far origin would cost digits.
    if equation.fixed_effects or equation.response.is_survival:
        columns = columns - sample.mean(columns)
    triangle = triangular(columns * np.sqrt(sample.weights / sample.weights.sum())[:, None])
    rotation = linalg.solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(size))
    to_equation = np.zeros((equation.size, size))
    to_equation[order] = rotation
    places = consecutive_slices([size - sum(is_marked), sum(is_marked)])
    return [
        TermBasis.linear(columns @ rotation[:, span], variables=used, to_equation=to_equation[:, span])
        for span, used in zip(places, (frozenset(), marked), strict=True)
    ]


def _smooth_term(equation: Equation, smooth: Smooth, sample: EstimationSample) -> TermBasis:
    to_equation = np.eye(equation.size, smooth.term.size, -equation.span(smooth).start)
    return replace(smooth_term(smooth, sample), name=equation.prefix + smooth.name, to_equation=to_equation)


def smooth_term(smooth: Smooth, sample: EstimationSample) -> TermBasis:
    """Return a penalised term by itself, outside any equation."""
    frame = sample.frame
    by, inputs, basis = smooth.by(frame), smooth.inputs(frame), smooth.basis(frame)
    active = slice(None) if by is None else by != 0
    shape = smooth.term.shape([x[active] for x in inputs], sample.weights[active])
    roots = [penalty.root for penalty in shape.penalties]
    if shape.field is not None:
        root = shape.field.root()
        roots = [root - sample.mean(basis) @ root if shape.centred and by is None else root]
    return TermBasis(
        smooth.name,
        basis,
        shape.trend,
        tuple(roots),
        np.ones(smooth.term.size) if by is not None and smooth.term.absorbs_main_effect else None,
        smooth.columns,
        float(sample.weights[active].sum() / sample.weights.sum()),
    )


def response_less_offset(equation: Equation, sample: EstimationSample) -> Array:
    """Return the response as a number, less the part of its index whose coefficients are known."""
    return equation.response.as_number(equation.y) - equation.offset(sample.frame)


def with_offsets_and_effects(equation: Equation, coefs: Array) -> Array:
    """Complete (S, size) estimates with the known coefficients, and with those of the absorbed fixed effects."""
    width = len(equation.columns)
    coefs[:, equation.n_estimated : width] = equation.held
    return with_absorbed(
        coefs[:, : width + sum(smooth.size for smooth in equation.smooths)], equation.fixed_effects
    )
