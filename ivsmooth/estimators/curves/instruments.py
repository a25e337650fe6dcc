"""The functions of the instruments and controls whose products with the error have mean zero.

They are the exogenous terms as written and, where the outcome's equation needs more, splines of ranks:

- of each instrument, and of the part of each first stage that several explain together;
- of that part, times whatever exogenous variable an endogenous curve varies with;
- of each first stage's whole fit, less splines of the controls' part of it. These place a row on the curve more
  sharply than the instruments alone, and yet a bend in a control's own effect cannot pass for an instrument.

The number of knots is the one that best predicts the endogenous curves' main shapes, by Akaike's criterion. The
outcome plays no part in that choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.columns import Tall, orthonormal, row_products, spans
from ivsmooth.estimators.curves.ranks import Ranks, coarser, unit_spline
from ivsmooth.estimators.curves.regression import Regression, free_response, least_squares, pieces_of
from ivsmooth.estimators.curves.restate import endogenous_columns
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.spec.spec import Spec

FEW_VALUES = 6
# The candidates' numbers of segments. Each spline holds those before it.
_SIZES = (1, 2, 4, 8, 16)
_MOST_EXPANDED = 3
_SHAPES = 5


@dataclass(frozen=True)
class Expansion:
    """A spline of one variable's ranks, times some columns."""

    basis: Any
    segments: int
    copies: int = 1

    def directions(self, segments: int) -> Array:
        """Return the combinations of its columns that make a smaller spline."""
        return np.kron(coarser(self.segments, min(segments, self.segments)), np.eye(self.copies))


@dataclass(frozen=True)
class Splines:
    """The expansions that the data choose from.

    Attributes
    ----------
    instruments, fits, controls : sequence of Expansion
        Of the instruments; of the first stages' whole fits; and of the controls' parts of those.
    n_values : float
        The number of values that the instruments take together.
    """

    instruments: Sequence[Expansion] = ()
    fits: Sequence[Expansion] = ()
    controls: Sequence[Expansion] = ()
    n_values: float = np.inf


def expansions(spec: Spec, sample: Sample) -> Splines:
    """Return the splines of a model's instruments."""
    (outcome, *stages), frame, endogenous = spec.equations, sample.rows.data, endogenous_columns(spec)
    names = list(dict.fromkeys(name for used in spec.instruments.values() for name in used))
    labels = frozenset().union(*(each.level_variables for each in stages))
    numbers = [name for name in names if name not in labels and frame[name].dtype.kind in "iufb"]
    variables = [frame[name].to_numpy(dtype=float) for name in numbers if len(numbers) <= _MOST_EXPANDED]
    used = [each for stage in stages for each in _term_variables(stage) if each & set(names)]
    parts = [_explained(stage, frozenset(names), endogenous, sample) for stage in stages]
    if variables and frozenset().union(*used) == {numbers[0]}:
        indices, variables = variables, []
    else:
        indices = [moved for moved, _ in parts]

    def ranked(x: Array) -> Ranks:
        # Rows with the same instruments must tie, whatever the rounding.
        return Ranks.of(np.round((x - x.min()) / (np.ptp(x) or 1.0), 11), sample.weights)

    ranks, finest = [ranked(x) for x in [*indices, *variables]], _SIZES[-1]
    places, n_values = [each.positions() for each in ranks], max(len(each.values) for each in ranks)
    found, moving = [Expansion(unit_spline(x, finest), finest) for x in places], places[: len(indices)]
    for first, second in combinations(moving, 2):
        found.append(Expansion(row_products(unit_spline(first, 2), unit_spline(second, 1).toarray()), 2, 4))
    for smooth in outcome.smooths:
        if (
            smooth.columns & endogenous
            and (factor := _exogenous_factor(smooth, endogenous, sample)) is not None
        ):
            segments = finest // 2 if factor.shape[1] == 1 else 4
            for x in moving:
                basis = row_products(unit_spline(x, segments), factor)
                basis.eliminate_zeros()
                found.append(Expansion(basis, segments, factor.shape[1]))
    shifted = [(moved, rest) for moved, rest in parts if np.ptp(rest) > 0 and n_values >= FEW_VALUES]
    fits = [
        Expansion(unit_spline(ranked(moved + rest).positions(), finest), finest) for moved, rest in shifted
    ]
    controls = [Expansion(unit_spline(ranked(rest).positions(), 8), 8) for _, rest in shifted]
    return Splines(found, fits, controls, n_values)


def _term_variables(equation: Equation) -> list[frozenset[str]]:
    return [*equation.column_variables, *(smooth.columns for smooth in equation.smooths)]


def _explained(
    stage: Equation, instruments: frozenset[str], endogenous: frozenset[str], sample: Sample
) -> tuple[Array, Array]:
    """Split a first stage's penalised fit into its terms in the instruments, and those in the controls alone."""
    frame = sample.rows.data
    regression = Regression.of(pieces_of(stage, sample), sample, sample.absorber(stage))
    d = regression.within(free_response(stage, sample))
    smoothing = least_squares(regression, d, sample, regression.spread(d, sample, stage.name))[0]
    coefs = regression.to_equation() @ smoothing.mode
    sizes, used = [1] * len(stage.columns) + [smooth.size for smooth in stage.smooths], _term_variables(stage)
    kinds = np.repeat([2 if each & endogenous else int(not each & instruments) for each in used], sizes)
    linear, smooths = replace(stage, fixed_effects=()).design(frame)
    columns = Tall((linear,) if smooths is None else (linear, smooths))
    return columns.times(coefs[: len(kinds)] * (kinds == 0)), columns.times(
        coefs[: len(kinds)] * (kinds == 1)
    )


def _exogenous_factor(smooth: Smooth, endogenous: frozenset[str], sample: Sample) -> Array | None:
    """Return the columns by which an endogenous term varies with exogenous variables, if it does."""
    frame, written, factors = sample.rows.data, smooth.source.spec, []
    if written.by is not None and endogenous.isdisjoint(written.by.columns):
        factors.append(np.asarray(smooth.by(frame), dtype=float)[:, None])
    for item, x in zip(written.inputs, smooth.inputs(frame), strict=True):
        if smooth.term.by_group:
            factors.append(smooth.term.basis([x]).toarray())
        elif endogenous.isdisjoint(item.columns):
            segments = 3 if len(written.inputs) > 1 else 7
            factors.append(unit_spline(Ranks.of(x, sample.weights).positions(), segments).toarray())
    if not factors:
        return None
    return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), factors)


def written_instruments(spec: Spec, sample: Sample) -> list[Any]:
    """Return the first stages' exogenous linear columns that the outcome's equation lacks."""
    endogenous, known = spec.explained_by(range(1, len(spec.equations))), set(spec.equations[0].column_names)
    blocks = []
    for stage in spec.equations[1:]:
        pairs = enumerate(zip(stage.column_names, stage.column_variables, strict=True))
        new = [at for at, (name, used) in pairs if name not in known and not used & endogenous]
        known |= set(stage.column_names)
        if new:
            columns = stage.columns.take(new).matrix(sample.rows.data)
            # Centring is harmless beside a constant, and keeps a far origin from hiding a column.
            blocks.append(columns - sample.mean(columns) * ("Intercept" in spec.equations[0].terms))
    return blocks


@dataclass(frozen=True)
class Instruments:
    """Orthonormal moment functions ``columns @ transform``, of which the first `n_controls` span the controls.

    Attributes
    ----------
    loadings : (moments, k)
        Their weighted products with the regression's working columns.
    exogenous : (k,) of bool
        The working columns that are controls.
    """

    columns: Tall
    transform: Array
    n_controls: int
    loadings: Array
    exogenous: Array


def choose_instruments(
    regression: Regression, exogenous: Array, written: Sequence[Any], splines: Splines, sample: Sample
) -> Instruments:
    """Join the controls, which `exogenous` marks among the working columns, the written instruments and splines."""
    groups = [splines.instruments, splines.fits, splines.controls]
    blocks = [regression.columns.blocks, written, *([each.basis for each in group] for group in groups)]
    every, absorbed = Tall(tuple(block for group in blocks for block in group)), regression.columns.absorbed
    sizes = None if absorbed is None else every.sizes(sample.weights)
    every = every.within(absorbed.absorber if absorbed else None, sample.weights)
    gram, widths = every.gram(sample.weights), [sum(block.shape[1] for block in group) for group in blocks]
    own, as_written, of_instruments, of_fits, of_controls = (
        np.eye(every.width)[:, span] for span in spans(widths)
    )
    own = own @ regression.transform
    controls = orthonormal(own[:, exogenous], gram)
    known = np.hstack([controls, orthonormal(as_written, gram, controls, sizes)])
    leading = [
        np.arange(regression.n_free),
        *(np.arange(regression.size)[bend.columns][:_SHAPES] for bend in regression.bends),
    ]
    chosen = np.concatenate(leading)
    shapes = gram @ orthonormal(own[:, chosen[~exogenous[chosen]]], gram, controls)

    def candidates(group: Sequence[Expansion], places: Array, apart: Array) -> list[Array]:
        """Return the moments so far, with what each size of spline adds to the span `apart`."""
        each_size = (linalg.block_diag(*(each.directions(size) for each in group)) for size in _SIZES)
        return [
            np.hstack([known, orthonormal(places @ directions, gram, apart, sizes)])
            for directions in each_size
        ]

    def criterion(moments: Array) -> float:
        return _akaike(moments.T @ shapes, controls.shape[1], sample)

    if splines.instruments:
        known = min(candidates(splines.instruments, of_instruments, known), key=criterion)
    if splines.fits:
        apart = np.hstack([known, orthonormal(of_controls, gram, known, sizes)])
        known = min([known, *candidates(splines.fits, of_fits, apart)], key=criterion)
    return Instruments(every, known, controls.shape[1], known.T @ gram @ own, exogenous)


def _akaike(loadings: Array, n_controls: int, sample: Sample) -> float:
    """Return the criterion for the regression of orthonormal shapes on orthonormal moment functions.

    Its penalty grows as the moments near half the rows, beyond which their covariance cannot be estimated.
    """
    left, size = np.maximum(1 - np.linalg.eigvalsh(loadings.T @ loadings), 1e-9), sample.effective_size
    return float(
        size * np.log(left).sum()
        + 2 * loadings[n_controls:].size * size / max(size - 2 * len(loadings), 1e-3)
    )
