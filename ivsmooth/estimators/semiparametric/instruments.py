"""The functions of the instruments and controls whose products with the error have mean zero.

They are the exogenous terms as written and, where the outcome's equation needs more, splines of ranks:

- of each instrument, and of the part of each first stage that several explain together;
- of that part, times whatever exogenous variable an endogenous curve varies with;
- of each first stage's whole fit, less splines of the controls' part of it. These place a row on the curve more
  sharply than the instruments alone, and yet a nonlinearity in a control's own effect cannot pass for an instrument.

The number of knots is the one that best predicts the endogenous curves' main shapes, by Akaike's criterion. The
outcome plays no part in that choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array, consecutive_slices
from ivsmooth.estimators.glm.block_design import BlockDesign, orthonormal
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import fit_glm
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import NormalResponse
from ivsmooth.estimators.glm.term_bases import equation_terms, response_less_offset
from ivsmooth.estimators.semiparametric.ranks import Ranks, knot_insertion, unit_spline
from ivsmooth.estimators.semiparametric.supported_models import endogenous_columns
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.spec.spec import Spec

FEW_VALUES = 6
# The candidates' numbers of segments. Each spline holds those before it.
_SIZES = (1, 2, 4, 8, 16)
# With more instruments than this, only the first stages' fitted values get splines.
_MOST_EXPANDED = 3
# The knots are chosen to predict this many of each curve's largest principal components.
_SHAPES = 5


@dataclass(frozen=True)
class RankSpline:
    """A spline of one variable's ranks, times some columns."""

    basis: Any
    segments: int
    copies: int = 1

    def directions(self, segments: int) -> Array:
        """Return the combinations of its columns that make a smaller spline."""
        return np.kron(knot_insertion(self.segments, min(segments, self.segments)), np.eye(self.copies))


@dataclass(frozen=True)
class CandidateSplines:
    """The splines whose number of knots the data choose.

    Attributes
    ----------
    instruments, fits, controls : sequence of RankSpline
        Of the instruments; of the first stages' whole fits; and of the controls' parts of those.
    n_values : float
        The number of values that the instruments take together.
    design_effect : float
        How many rows tell as much about the first stages as one independent observation does.
    """

    instruments: Sequence[RankSpline] = ()
    fits: Sequence[RankSpline] = ()
    controls: Sequence[RankSpline] = ()
    n_values: float = np.inf
    design_effect: float = 1.0


class _FirstStageFit(NamedTuple):
    """A first stage's fitted values, split by the terms that they come from; and its instruments' design effect."""

    of_instruments: Array
    of_controls: Array
    design_effect: float


def candidate_splines(spec: Spec, sample: EstimationSample) -> CandidateSplines:
    """Return the splines of a model's instruments."""
    (outcome, *stages), frame, endogenous = spec.equations, sample.frame, endogenous_columns(spec)
    names = sorted({name for used in spec.instruments.values() for name in used})
    labels = frozenset().union(*(each.level_variables for each in stages))
    numbers = [name for name in names if name not in labels and frame[name].dtype.kind in "iufb"]
    variables = [frame[name].to_numpy(dtype=float) for name in numbers if len(numbers) <= _MOST_EXPANDED]
    used = [each for stage in stages for each in _term_variables(stage) if each & set(names)]
    fitted = [_fit_first_stage(stage, frozenset(names), endogenous, sample) for stage in stages]
    if variables and frozenset().union(*used) == {numbers[0]}:
        indices, variables = variables, []
    else:
        indices = [each.of_instruments for each in fitted]

    def spline(x: Array, segments: int) -> RankSpline:
        return RankSpline(unit_spline(Ranks.of(x, sample.weights).positions(), segments), segments)

    ranks, finest = [Ranks.of(x, sample.weights) for x in [*indices, *variables]], _SIZES[-1]
    places, n_values = [each.positions() for each in ranks], max(len(each.values) for each in ranks)
    found, first_stages = [RankSpline(unit_spline(x, finest), finest) for x in places], places[: len(indices)]
    for first, second in combinations(first_stages, 2):
        found.append(
            RankSpline(_row_kronecker(unit_spline(first, 2), unit_spline(second, 1).toarray()), 2, 4)
        )
    for smooth in outcome.smooths:
        if (
            smooth.columns & endogenous
            and (factor := _exogenous_factor(smooth, endogenous, sample)) is not None
        ):
            segments = finest // 2 if factor.shape[1] == 1 else 4
            for x in first_stages:
                basis = _row_kronecker(unit_spline(x, segments), factor)
                basis.eliminate_zeros()
                found.append(RankSpline(basis, segments, factor.shape[1]))
    with_controls = [each for each in fitted if np.ptp(each.of_controls) > 0 and n_values >= FEW_VALUES]
    fits = [spline(each.of_instruments + each.of_controls, finest) for each in with_controls]
    controls = [spline(each.of_controls, finest // 2) for each in with_controls]
    return CandidateSplines(found, fits, controls, n_values, max(each.design_effect for each in fitted))


def _term_variables(equation: Equation) -> list[frozenset[str]]:
    return [*equation.column_variables, *(smooth.columns for smooth in equation.smooths)]


def _fit_first_stage(
    stage: Equation, instruments: frozenset[str], endogenous: frozenset[str], sample: EstimationSample
) -> _FirstStageFit:
    """Fit a first stage by penalised least squares. Its endogenous terms count for neither part of the fit."""
    design = PenalisedDesign.of(equation_terms(stage, sample), sample, stage.fixed_effects)
    d = response_less_offset(stage, sample)
    fit = fit_glm(design, NormalResponse(d, design.residual_sd(d, stage.name)))
    sizes, used = [1] * len(stage.columns) + [smooth.size for smooth in stage.smooths], _term_variables(stage)
    exogenous = np.repeat([not each & endogenous for each in used], sizes)
    is_control = np.repeat([not each & instruments for each in used], sizes)
    coefs = (design.to_equation() @ fit.coefs)[: len(exogenous)] * exogenous
    linear, smooths = replace(stage, fixed_effects=()).design(sample.frame)
    columns = BlockDesign((linear,) if smooths is None else (linear, smooths))
    of_instruments, design_effect = columns.times(coefs * ~is_control), 1.0
    if sample.is_dependent:
        centred = design.columns.demean(of_instruments - sample.mean(of_instruments))
        design_effect = sample.design_effect((centred * fit.residuals)[:, None])
    return _FirstStageFit(of_instruments, columns.times(coefs * is_control), design_effect)


def _row_kronecker(left: Any, right: Array) -> sparse.csr_array:
    """Return each row's Kronecker product of a sparse matrix with a narrow dense one."""
    left, width = sparse.csr_array(left), right.shape[1]
    values = left.data[:, None] * np.repeat(right, np.diff(left.indptr), axis=0)
    columns = left.indices[:, None] * width + np.arange(width, dtype=left.indices.dtype)
    shape = (left.shape[0], left.shape[1] * width)
    return sparse.csr_array((values.ravel(), columns.ravel(), left.indptr * width), shape=shape)


def _exogenous_factor(smooth: Smooth, endogenous: frozenset[str], sample: EstimationSample) -> Array | None:
    """Return the columns by which an endogenous term varies with exogenous variables, if it does."""
    frame, written, factors = sample.frame, smooth.source.spec, []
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


def written_instruments(spec: Spec, sample: EstimationSample) -> list[Any]:
    """Return the first stages' exogenous linear columns that the outcome's equation lacks."""
    endogenous, seen = spec.explained_by(range(1, len(spec.equations))), set(spec.equations[0].column_names)
    has_constant = "Intercept" in spec.equations[0].terms or bool(spec.equations[0].fixed_effects)
    blocks = []
    for stage in spec.equations[1:]:
        if spec.equations[
            0
        ].response.has_own_noise:  # An exposure that a bracket copied there is no instrument.
            seen |= {stage.column_names[at] for term in stage.supplied for at in stage.terms.get(term, ())}
        pairs = enumerate(zip(stage.column_names, stage.column_variables, strict=True))
        new = [at for at, (name, used) in pairs if name not in seen and not used & endogenous]
        seen |= set(stage.column_names)
        if new:
            columns = stage.columns.take(new).matrix(sample.frame)
            # Centring is harmless beside a constant, and keeps a far origin from hiding a column.
            blocks.append(columns - sample.mean(columns) if has_constant else columns)
    return blocks


@dataclass(frozen=True)
class MomentFunctions:
    """Orthonormal moment functions ``columns @ transform``, of which the first `n_controls` span the controls.

    Attributes
    ----------
    loadings : (moments, k)
        Their weighted products with the regression's working columns.
    exogenous : (k,) of bool
        The working columns that are controls.
    """

    columns: BlockDesign
    transform: Array
    n_controls: int
    loadings: Array
    exogenous: Array


def choose_moments(
    design: PenalisedDesign,
    exogenous: Array,
    written: Sequence[Any],
    splines: CandidateSplines,
    sample: EstimationSample,
) -> MomentFunctions:
    """Join the controls, which `exogenous` marks among the working columns, the written instruments and splines."""
    groups = [splines.instruments, splines.fits, splines.controls]
    blocks = [design.columns.blocks, written, *([each.basis for each in group] for group in groups)]
    every = BlockDesign(tuple(block for group in blocks for block in group)).within(design.columns.absorber)
    raw_norms = every.raw_norms(sample.weights)
    gram, widths = every.gram(sample.weights), [sum(block.shape[1] for block in group) for group in blocks]
    own, as_written, of_instruments, of_fits, of_controls = (
        np.eye(every.width)[:, span] for span in consecutive_slices(widths)
    )
    own = own @ design.transform
    controls = orthonormal(own[:, exogenous], gram)
    moments = np.hstack([controls, orthonormal(as_written, gram, controls, raw_norms)])
    leading = [
        np.arange(design.n_unpenalised),
        *(np.arange(design.size)[block.columns][:_SHAPES] for block in design.blocks),
    ]
    chosen = np.concatenate(leading)
    shapes = gram @ orthonormal(own[:, chosen[~exogenous[chosen]]], gram, controls)

    def candidates(group: Sequence[RankSpline], places: Array, spanned: Array) -> list[Array]:
        """Return the moments so far, with what each size of spline adds to the directions already `spanned`."""
        each_size = (linalg.block_diag(*(each.directions(size) for each in group)) for size in _SIZES)
        return [
            np.hstack([moments, orthonormal(places @ directions, gram, spanned, raw_norms)])
            for directions in each_size
        ]

    def criterion(candidate: Array) -> float:
        return _akaike(candidate.T @ shapes, controls.shape[1], sample.effective_size, splines.design_effect)

    if splines.instruments:
        moments = min(candidates(splines.instruments, of_instruments, moments), key=criterion)
    if splines.fits:
        spanned = np.hstack([moments, orthonormal(of_controls, gram, moments, raw_norms)])
        moments = min([moments, *candidates(splines.fits, of_fits, spanned)], key=criterion)
    return MomentFunctions(every, moments, controls.shape[1], moments.T @ gram @ own, exogenous)


def _akaike(loadings: Array, n_controls: int, n_rows: float, design_effect: float) -> float:
    """Return the criterion for the regression of orthonormal shapes on orthonormal moment functions.

    Its penalty grows as the moments near half the independent observations, which they would fit almost exactly.
    """
    unexplained, size = (
        np.maximum(1 - np.linalg.eigvalsh(loadings.T @ loadings), 1e-9),
        n_rows / design_effect,
    )
    n_used = len(loadings) - n_controls + n_controls / design_effect
    return float(
        size * np.log(unexplained).sum()
        + 2 * loadings[n_controls:].size * size / max(size - 2 * n_used, 1e-3)
    )
