"""A response's regression on its own terms and a smooth in the resistance, on the rows of one arm.

A continuous response is linear in the smooth's mean between the row's resistances. If its variance changes with the
regressors, so may that mean, as it does when they scale the whole error. One penalised column allows for that.

A binary response has a probit at each resistance, and a count an exponential mean. The mean of those between the
row's resistances is fitted by Gauss-Newton steps, each of which is a penalised GLM.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.block_design import BlockDesign, row_chunks
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit, fit_glm
from ivsmooth.estimators.glm.log_linear import fit_log_linear
from ivsmooth.estimators.glm.responses import NormalResponse
from ivsmooth.estimators.glm.smoothing import SmoothingPrior
from ivsmooth.estimators.glm.term_bases import TermBasis
from ivsmooth.estimators.selection import resistance
from ivsmooth.estimators.selection.added_terms import all_terms
from ivsmooth.estimators.selection.resistance import COARSE, LINE, MeanFunction
from ivsmooth.estimators.semiparametric.outcome import fit_outcome
from ivsmooth.formula.equation import Equation
from ivsmooth.system.newton import line_search

# A continuous outcome's smooth has a wide prior, for little bias. The whole of that prior's noise, which stands for the
# bias, would make an ATE's interval cover too often, so the draws get a share of it.
_WIDE_PRIOR, _NOISE_SHARE = SmoothingPrior(power=1, scale=0.8, df=4), 0.55
_LIMITED_PRIOR = SmoothingPrior(scale=0.35)
# Priors whose variance is all but fixed. The first keeps a probit finite where its errors' correlation nears one. The
# second is for the column that scales the smooth, whose own size sets that of the effect expected.
_LINE_PRIOR, _SCALING_PRIOR = (SmoothingPrior(power=99, df=100, scale=sd / 10) for sd in (2.0, 1.0))
_GENEROUS = 1.5
# The step in the score's index for a derivative. It is wide enough to smooth over the cells.
_INDEX_STEP = 0.125
# Gauss-Newton stops at a step whose squared length, in standard errors, is below the second figure.
_ITERATIONS, _CLOSE = 40, 1e-2
_WHOLE_STEPS = 4


def regress(equation: Equation, terms: list[TermBasis], sample: EstimationSample) -> GLMFit:
    """Regress an equation's response on some terms. Any fixed effects are among those, and are not absorbed."""
    fit = fit_log_linear if equation.response.has_own_noise else fit_outcome
    return fit(replace(equation, fixed_effects=()), terms, sample)


class ArmRegression:
    """One equation, fitted on rows whose resistance lies on one side of their propensity score.

    Parameters
    ----------
    equation : Equation
        With its response on the sample's rows.
    sample : EstimationSample
    score_index : (rows,)
        The index of the propensity score's probit.
    is_selected : bool
        Whether the resistance lies below the score.
    top : float
        The smooth has mean zero over the resistances up to this.
    controls : sequence of TermBasis
        The control functions of endogenous regressors.
    allows_scaling : bool
        Whether the smooth may change with the error's standard deviation.

    Attributes
    ----------
    fit : GLMFit
    converged : bool
    score_slope : (rows,)
        The derivative of the fit's index in the score's.
    control_slope : (rows,) or float
        Its derivative in a control function.
    """

    def __init__(
        self,
        equation: Equation,
        sample: EstimationSample,
        score_index: Array,
        is_selected: bool,
        top: float,
        controls: Sequence[TermBasis] = (),
        allows_scaling: bool = False,
    ) -> None:
        self.equation, self.sample, self.is_selected = equation, sample, is_selected
        self._score_index, own = score_index, all_terms(equation, sample)
        self._n_own, self._n_controls = len(own), len(controls)
        self._scaling_term: TermBasis | None = None
        self._smooth_terms = self._resistance_terms(top)
        self.fit = regress(equation, [*own, *controls, *self._smooth_terms], sample)
        self._first_design = self.fit.design
        self.converged, self._scale_coefs = True, np.zeros(equation.size + 1)
        self.control_slope: Array | float = 1.0
        if equation.response.is_additive:
            self._fit_additive(allows_scaling)
        else:
            self._fit_nonlinear(MeanFunction.of(equation.response))

    def _interval(self, shift: float = 0.0) -> tuple[Array | float, Array | float]:
        return resistance.arm_interval(resistance.propensity(self._score_index + shift), self.is_selected)

    def _resistance_terms(self, top: float) -> list[TermBasis]:
        """Return the smooth's line and its nonlinear part, whose directions map to the same basis."""
        # The B-splines sum to one, so a constant comes off all their coefficients alike.
        means, name = resistance.mean_basis(0.0, top), f"resistance({self.equation.name})"
        # No data restrain the prior's tails, which would dominate a mean that is not linear in the smooth.
        roots, prior = [resistance.bounded_root()], _LIMITED_PRIOR
        if not self.equation.response.limited:
            roots, prior = [roots[0] / 2, resistance.tail_root()], _WIDE_PRIOR
        self._line, *roots = (each - means @ each for each in (LINE[:, None], *roots))
        basis = resistance.mean_basis(*self._interval())
        line = TermBasis.linear(basis @ self._line, name)
        if self.equation.response.is_probability:
            line = replace(
                line, unpenalised=np.eye(1, 0), roots=(np.eye(1),), rescaled=False, prior=_LINE_PRIOR
            )
        return [
            line,
            TermBasis(name, basis, self._line[:, :0], tuple(roots), rescaled=False, prior=prior),
        ]

    def _differentiate(self, index: Callable[[Array | float, Array | float], Array]) -> None:
        above, below = (index(*self._interval(shift)) for shift in (_INDEX_STEP, -_INDEX_STEP))
        self.score_slope = (above - below) / (2 * _INDEX_STEP)

    def _fit_additive(self, allows_scaling: bool) -> None:
        design, sample, scales = self.fit.design, self.sample, np.zeros(1)
        if allows_scaling:
            sizes = np.abs(self.fit.residuals) / sample.mean(np.abs(self.fit.residuals))
            coefs = fit_glm(design, NormalResponse(sizes, 1.0)).coefs * self._selection_size()
            scales = design.times(coefs * self.in_equation)
            self._scale_coefs = np.r_[design.to_equation() @ coefs, -sample.mean(scales)]
            scales = scales - sample.mean(scales)
            column = (scales * (self._smooth_terms[1].basis @ LINE))[:, None]
            term = TermBasis("", column, np.eye(1, 0), (np.eye(1),), rescaled=False, prior=_SCALING_PRIOR)
            self._scaling_term, self.fit = term, regress(self.equation, [*design.terms, term], sample)
        smooth, scaling = self._smooth(self.fit.coefs), self._scaling(self.fit.coefs)
        values = np.array([smooth, LINE]) @ resistance.FINE.basis.T

        def index(lower: Array | float, upper: Array | float) -> Array:
            own, line = resistance.FINE.integrals([values], lower, upper)[0] / (upper - lower)
            return np.asarray(own + scaling * scales * line)

        self._differentiate(index)

    def _selection_size(self) -> float:
        """Return a generous guess at the smooth's slope in the normal score, in the error's standard deviations.

        The smooth changes with the error's scale by all of that slope, if the whole error is scaled; or by none of it.
        """
        fit, mean, line = self.fit, self.sample.mean, self._smooth_terms[0].basis[:, 0]
        # The slope of the whole smooth over the rows is far better known than that of its line alone.
        slope = self.mean_row(line - mean(line)) * ~self.in_equation / mean((line - mean(line)) ** 2)
        square = (slope @ fit.coefs) ** 2 + slope @ fit.smoothing.covariance @ slope
        return float(min(_GENEROUS * np.sqrt(square) / fit.response.unit, 1.0))

    def _fit_nonlinear(self, function: MeanFunction) -> None:
        """Iterate from the first fit, whose columns are the derivatives at a smooth of zero."""
        fit, weights = self.fit, self.sample.weights
        first, own = self._first_design, fit.design.term_of < len(fit.design.terms) - len(self._smooth_terms)
        known = fit.index - first.times(fit.coefs)

        def linearised(coefs: Array) -> tuple[float, tuple[Array, Array, Array]]:
            with np.errstate(over="ignore", invalid="ignore"):  # The line search rejects an infinite mean.
                parts = self._linearised(function, known + first.times(coefs * own), self._smooth(coefs))
            return objective(coefs, parts[0]), parts

        def objective(coefs: Array, index: Array) -> float:
            penalty = fit.dispersion * fit.smoothing.penalty @ coefs**2 / 2
            return float(weights @ fit.response.derivatives(index).log_likelihood - penalty)

        def along_step(length: float) -> tuple[float, tuple[Array, Array, Array]]:
            return linearised(coefs + length * (fit.coefs - coefs))

        coefs = fit.coefs
        index, slope, columns = linearised(coefs)[1]
        for iteration in range(_ITERATIONS):
            blocks = [_scaled(block, slope) for block in first.columns.blocks[:-2]]
            design = replace(first, columns=BlockDesign((*blocks, columns @ self._line, columns)))
            fit = fit_glm(design, fit.response, start=replace(fit, coefs=coefs, index=index))
            self.converged = (weights * fit.curvature) @ (fit.index - index) ** 2 < _CLOSE * fit.dispersion
            # The smoothing variances change with the linearisation, and whole steps can then go back and forth.
            longest = 1.0 if iteration < _WHOLE_STEPS else 0.5
            found = (
                None
                if self.converged
                else line_search(along_step, objective(coefs, index), 0.0, longest=longest)
            )
            if found is None:
                break
            length, _, (index, slope, columns) = found
            coefs = coefs + length * (fit.coefs - coefs)
        self.fit, self.control_slope, rest = fit, slope, known + first.times(coefs * own)
        values = self._smooth(coefs)[None] @ COARSE.basis.T
        self._differentiate(
            lambda lower, upper: function.inverse(
                function.integral(rest[None], values, lower, upper)[0] / (upper - lower)
            )
        )

    def _linearised(self, function: MeanFunction, rest: Array, smooth: Array) -> tuple[Array, Array, Array]:
        """Return the index that gives each row's mean, and its derivatives in the `rest` and in the smooth."""
        lower, upper = np.broadcast_arrays(*self._interval())
        index, columns = np.empty(len(rest)), np.empty((len(rest), len(smooth)))
        for part in row_chunks(len(rest), COARSE.count):
            shares = np.array([*COARSE.overlaps(lower[part], upper[part])]) / (upper - lower)[part]
            in_cells = rest[part] + (COARSE.basis @ smooth)[:, None]
            index[part] = function.inverse(np.sum(shares * function.mean(in_cells), axis=0))
            columns[part] = (shares * function.slope(in_cells) / function.slope(index[part])).T @ COARSE.basis
        return index, columns.sum(axis=1), columns

    def _smooth(self, working: Array) -> Array:
        line, rest = (self.coefs_of(term, working) for term in self._smooth_terms)
        return np.asarray(line * self._line[:, 0] + rest)

    def _scaling(self, working: Array) -> Array:
        term = self._scaling_term
        return np.zeros_like(working[..., :1]) if term is None else self.coefs_of(term, working)

    @property
    def in_equation(self) -> Array:
        """Marks the working columns of the equation's own terms."""
        return self.fit.design.term_of < self._n_own

    @property
    def in_slopes(self) -> Array:
        """Marks those of them that do not hold the response's level: all but the intercept and the fixed effects."""
        design, groups = self.fit.design, [each.name for each in self.equation.fixed_effects]
        marked = self.in_equation & ~np.array([term.name in groups for term in design.terms])[design.term_of]
        marked[0] &= "Intercept" not in self.equation.column_names
        return marked

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the smooth in the resistance."""
        return self.fit.design.edf(self.fit.smoothing)[self._smooth_terms[0].name]

    def typical_intervals(self) -> tuple[Array, Array]:
        """Return the weights of some strata of the rows by their scores, and their (strata, cells) resistances."""
        scores, weights = resistance.propensity(self._score_index), self.sample.weights
        codes = np.unique(np.searchsorted(COARSE.edges, scores), return_inverse=True)[1]
        mass = np.bincount(codes, weights)
        interval = resistance.arm_interval(np.bincount(codes, weights * scores) / mass, self.is_selected)
        lengths = np.column_stack([*COARSE.overlaps(*interval)])
        return mass / mass.sum(), lengths / lengths.sum(axis=1, keepdims=True)

    def mean_row(self, values: Array | float = 1.0) -> Array:
        """Return the (k,) means of the working columns times some values, as they enter the latent index."""
        design, sample = self._first_design, self.sample
        totals = design.columns.project(values * np.ones(len(sample)), sample.weights)
        return np.asarray(totals @ design.transform / sample.weights.sum())

    def fitted(self, columns: Array) -> Array:
        """Return the part of each row's latent index that comes from the marked working columns."""
        return self._first_design.times(self.fit.coefs * columns)

    @property
    def in_controls(self) -> Array:
        """Marks the working columns of the endogenous regressors' control functions."""
        return ~self.in_equation & (self.fit.design.term_of < self._n_own + self._n_controls)

    def interactions(self) -> Array:
        """Return a column that would matter if the smooth changed with the regressors.

        It is the resistance's mean normal score, times the part of the score's index that the regressors predict.
        Such a change is the one that biases their coefficients.
        """
        design, mean = self._first_design, self.sample.mean
        free = (design.term_of < self._n_own) & (np.arange(design.size) < design.n_unpenalised)
        predicted = np.zeros(design.size)
        predicted[free] = np.linalg.solve(
            design.gram[np.ix_(free, free)], design.project(self._score_index)[free]
        )
        part = design.times(predicted)
        part, line = part - mean(part), self._smooth_terms[1].basis @ LINE
        # Without regressors it is a constant, up to rounding, and then there is nothing to test.
        bounded = np.tanh(part / (2 * np.sqrt(mean(part**2)))) if free.sum() > 1 else np.zeros(len(part))
        return np.asarray(bounded * (line - mean(line)) * self.control_slope)[:, None]

    def draws(self, scores: Array, normals: Array) -> Array:
        """Return (S, k) working coefficients, given draws of the step's scores and standard normals for its priors."""
        design = self.fit.design
        is_wide = np.array([term.prior is _WIDE_PRIOR for term in design.terms])[design.term_of]
        noise = scores[:, : design.size] / self.fit.dispersion
        return self.fit.smoothing.draws(noise, normals * np.where(is_wide, _NOISE_SHARE, 1.0))

    def coefs_of(self, term: TermBasis, working: Array) -> Array:
        """Return the coefficients of one term's basis, given working coefficients."""
        design = self.fit.design
        return np.asarray(working @ design.to_term([each is term for each in design.terms].index(True)).T)

    def resistance_coefs(self, working: Array) -> Array:
        """Return the outcome's entry of `Parameters.resistance` at (S, k) working coefficients."""
        return np.hstack([self._smooth(working), self._scaling(working) * self._scale_coefs])


def _scaled(block: Array, factors: Array) -> Array:
    return sparse.diags_array(factors) @ block if sparse.issparse(block) else factors[:, None] * block
