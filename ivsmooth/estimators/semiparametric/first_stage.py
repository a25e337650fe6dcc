"""A first stage with a smooth mean and a smooth log scale: ``d = m(z, x) + exp(s(z, x)) r``.

Both have the formula's terms, and a penalised nonlinearity in each number that the formula enters linearly. The mean
is fitted by weighted least squares. The scale solves the bounded score of a t distribution, which is consistent for
any distribution of r and is not led by outliers. A binary treatment has a probit with the same terms, and no scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit, fit_glm
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import GLMResponse, IndexDerivatives, NormalResponse, ProbitResponse
from ivsmooth.estimators.glm.stacking import Dependence, Step
from ivsmooth.estimators.glm.term_bases import TermBasis, equation_terms, response_less_offset
from ivsmooth.estimators.semiparametric.ranks import Ranks, unit_spline
from ivsmooth.formula.equation import Equation

_MOST_NONLINEARITIES, _FEWEST_VALUES, _SEGMENTS = 6, 3, 6
_DF = 5.0
# An error below this share of the typical one belongs to a row that is fitted exactly.
_EXACT = 1e-8
# Heteroskedasticity is clear when its chi-square exceeds its degrees of freedom by this much.
_CLEAR_CHI_SQUARE = 15.0
# No row's weight in the mean is more than this many times the typical one, or less than its inverse.
_MOST_PRECISION = 25.0


@dataclass(frozen=True)
class FirstStage:
    """One endogenous regressor's mean and log scale.

    Attributes
    ----------
    equation : Equation
    mean, log_scale : GLMFit
    nonlinearities : list of TermBasis
        Those that were added to the formula's terms.
    errors, scales : (rows,)
    """

    equation: Equation
    mean: GLMFit
    log_scale: GLMFit
    nonlinearities: list[TermBasis]
    errors: Array
    scales: Array

    @property
    def standardised(self) -> Array:
        """The errors over their scales."""
        return self.errors / self.scales

    @property
    def is_heteroskedastic(self) -> bool:
        """Whether the log scale varies by far more than noise would make it."""
        smoothing = self.log_scale.smoothing
        slopes = (self.log_scale.coefs / np.sqrt(smoothing.design_effects))[1:]
        return bool(
            slopes @ smoothing.precision[1:, 1:] @ slopes > _CLEAR_CHI_SQUARE + smoothing.edf[1:].sum()
        )

    def steps(self) -> tuple[Step, ...]:
        """Return the estimating equations of the mean and of the log scale, whose score holds the mean's errors."""
        mean, r = Step.of(self.mean), self.standardised
        slope = self.mean.design.sample.mean(2 * _DF * (_DF + 1) * r / (_DF + r**2) ** 2)
        return mean, Step.of(self.log_scale, [Dependence(mean, -slope / self.scales)])


@dataclass(frozen=True)
class ProbitStage:
    """A binary treatment's probit. See `FirstStage`."""

    equation: Equation
    mean: GLMFit
    nonlinearities: list[TermBasis]

    @property
    def errors(self) -> Array:
        """The generalised residuals: the means of the latent errors, given the treatment."""
        return self.mean.residuals

    def steps(self) -> tuple[Step, ...]:
        """Return the probit's estimating equations."""
        return (Step.of(self.mean),)


class _LogScaleResponse(GLMResponse):
    """Errors from a t distribution whose log scale is the index, for Fisher's scoring."""

    can_separate = False

    def __init__(self, errors: Array, sample: EstimationSample) -> None:
        self._sample, self._typical = sample, float(sample.mean(np.abs(errors)))
        # A row that is fitted exactly, as one alone in its category is, would draw its scale down without end.
        self._squares = np.where(np.abs(errors) < _EXACT * self._typical, self._typical, errors) ** 2

    @property
    def least_dispersion(self) -> float:
        return 0.01

    @property
    def unit(self) -> float:
        return 0.5

    def start(self, design: PenalisedDesign, offset: Array | float) -> tuple[Array, Array]:
        return design.least_squares(np.full(len(self._squares), np.log(self._typical)))

    def derivatives(self, index: Array) -> IndexDerivatives:
        ratios = self._squares * np.exp(-2 * index) / _DF
        shares = ratios / (1 + ratios)
        curvature = max(float(self._sample.mean(2 * (_DF + 1) * shares * (1 - shares))), 0.5)
        return IndexDerivatives(-(_DF + 1) / 2 * np.log1p(ratios) - index, (_DF + 1) * shares - 1, curvature)


def _design(
    equation: Equation, instruments: frozenset[str], sample: EstimationSample
) -> tuple[PenalisedDesign, list[TermBasis]]:
    """Return the design of the formula's terms and the added nonlinearities, and those by themselves."""
    own, added = equation_terms(equation, sample, instruments), _nonlinearities(equation, instruments, sample)
    terms = [*own, *(replace(term, orthogonal_to=len(own)) for term in added)]
    return PenalisedDesign.of(terms, sample, equation.fixed_effects), added


def fit_probit_stage(
    equation: Equation, instruments: frozenset[str], sample: EstimationSample
) -> ProbitStage:
    """Fit a binary treatment. Rows that it predicts perfectly, as under one-sided non-compliance, do no harm."""
    design, added = _design(equation, instruments, sample)
    return ProbitStage(
        equation, fit_glm(design, ProbitResponse(equation.y), equation.offset(sample.frame)), added
    )


def fit_first_stage(equation: Equation, instruments: frozenset[str], sample: EstimationSample) -> FirstStage:
    """Fit the mean, then the scale, and then each again given the other."""
    mean_design, added = _design(equation, instruments, sample)
    scale_design = PenalisedDesign.of(_all_penalised(mean_design.terms), sample)
    d = response_less_offset(equation, sample)
    sd = mean_design.residual_sd(d, equation.name)
    mean = fit_glm(mean_design, NormalResponse(d, sd))
    log_scale = fit_glm(scale_design, _LogScaleResponse(d - mean.index, sample))
    if not equation.fixed_effects:  # The reported effects are absorbed under the sample's own weights.
        precision = np.exp(2 * (sample.mean(log_scale.index) - log_scale.index))
        precision = np.clip(precision, 1 / _MOST_PRECISION, _MOST_PRECISION)
        mean = fit_glm(mean_design, NormalResponse(d, sd, precision), start=mean)
        log_scale = fit_glm(scale_design, _LogScaleResponse(d - mean.index, sample), start=log_scale)
    return FirstStage(equation, mean, log_scale, added, d - mean.index, np.exp(log_scale.index))


def smoothed_variables(equation: Equation) -> frozenset[str]:
    """Return the data columns in which an equation has a curve or a surface already."""
    return frozenset().union(*(each.columns for each in equation.smooths if each.by_name is None))


def _nonlinearities(
    equation: Equation, instruments: frozenset[str], sample: EstimationSample
) -> list[TermBasis]:
    """Return a penalised spline of each number without a smooth. If those are many, only the instruments get one."""
    frame = sample.frame
    linear = {min(used) for used in equation.column_variables if len(used) == 1}
    numbers = [
        name
        for name in sorted(linear - smoothed_variables(equation) - equation.level_variables)
        if frame[name].dtype.kind in "iuf" and frame[name].nunique() >= _FEWEST_VALUES
    ]
    if len(numbers) > _MOST_NONLINEARITIES:
        numbers = [name for name in numbers if name in instruments]
    if len(numbers) > _MOST_NONLINEARITIES:
        return []
    size = _SEGMENTS + 3
    root = np.column_stack([np.linalg.pinv(np.diff(np.eye(size), 2, axis=0)), np.arange(size)])
    terms = []
    for name in numbers:
        x = frame[name].to_numpy(dtype=float)
        ranks = Ranks.of(x, sample.weights)
        # Knots halfway between even ones and quantiles serve both a skewed variable and its tails.
        basis = unit_spline((ranks.shares[ranks.codes] + (x - x.min()) / np.ptp(x)) / 2, _SEGMENTS)
        centred, label = root - sample.mean(basis) @ root, f"{equation.prefix}nonlinear({name})"
        terms.append(TermBasis(label, basis, root[:, :0], (centred,), variables=frozenset([name])))
    return terms


def _all_penalised(terms: Sequence[TermBasis]) -> list[TermBasis]:
    """Give every direction but the constant a prior: a free dummy of a few rows would have a scale near zero."""
    penalised = [TermBasis.linear(np.ones((terms[0].basis.shape[0], 1)))]
    for term in terms:
        free = term.unpenalised if term.level is None else np.column_stack([term.unpenalised, term.level])
        roots = (free, *term.roots) if free.size else term.roots
        penalised.append(replace(term, unpenalised=free[:, :0], roots=roots, level=None, orthogonal_to=1))
    return penalised
