"""An exponential mean from ``E[y exp(-index) - 1 | z, x] = 0`` alone (Mullahy, 1997).

The moments are combined by their products with the regressors, as in 2SLS, so that no row's outcome can move its own
weight. Only an endogenous curve needs the moments' true derivative there, since the error tilts what the instruments
see of its shape.

With fixed effects, the ratio ``y exp(-index)`` has one mean in each group, whatever the instruments. So it is
uncorrelated with their deviations from the group's mean. That needs no estimate of the effects, and has no bias in
small groups. It holds for one set of intercepts, and any other effects are regressors.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array, indicators
from ivsmooth._linalg import quadratic_form
from ivsmooth.estimators.glm.block_design import BlockDesign, orthonormal, row_chunks
from ivsmooth.estimators.glm.effects import Loadings, all_coefs, centring, effect_loadings
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import fit_glm
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import LOG_OF_NONE, PoissonResponse
from ivsmooth.estimators.glm.smoothing import SmoothingPosterior
from ivsmooth.estimators.glm.term_bases import TermBasis
from ivsmooth.estimators.semiparametric.instruments import MomentFunctions
from ivsmooth.estimators.semiparametric.moment_covariances import (
    MomentCovariances,
    design_effects_of,
    root_for_draws,
)
from ivsmooth.estimators.semiparametric.supported_models import split_effects
from ivsmooth.exceptions import IdentificationError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.system.newton import line_search

_UPDATES, _ITERATIONS, _TRIALS = 3, 60, 12
# The squared distance from a solution, in standard errors. A penalised fit may stop at the larger.
_EXACT, _CLOSE = 1e-14, 1e-4


def count_design(equation: Equation, terms: list[TermBasis], sample: EstimationSample) -> PenalisedDesign:
    """Absorb the largest set of fixed intercepts, and add any other fixed effects to the terms."""
    if not equation.fixed_effects:
        return PenalisedDesign.of(terms, sample)
    absorbed, others = split_effects(equation)
    if others:
        bases = tuple(indicators(term.fitted, len(term.levels), term.fitted_by) for term in others)
        columns, shares = BlockDesign(bases), sample.weights / sample.weights.sum()
        columns = columns.within(absorber_of([absorbed], sample.weights))
        gram, spanned = columns.gram(shares), np.empty((columns.width, 0))
        for term, basis, span in zip(others, bases, columns.spans, strict=True):
            # Each term keeps as many directions as it adds to those before it.
            added = orthonormal(np.eye(columns.width)[:, span], gram, spanned, columns.raw_norms(shares))
            terms, spanned = [*terms, TermBasis(term.name, basis, added[span])], np.hstack([spanned, added])
    return PenalisedDesign.of(terms, sample, [absorbed])


class MultiplicativeMoments:
    """Solves the moment conditions, starting from Poisson regression.

    Attributes
    ----------
    coefs : (k,)
    smoothing : SmoothingPosterior
    """

    def __init__(self, equation: Equation, design: PenalisedDesign, moments: MomentFunctions) -> None:
        self._equation, self._design, self._moments = equation, design, moments
        self._offset, self._columns = equation.offset(design.sample.frame), design.columns
        if design.fixed_effects:
            # The controls are centred within the groups, which keeps the groups' ratios of one size. The endogenous
            # regressors are not, since their means are correlated with the errors.
            is_exogenous = [moments.exogenous[design.term_of == j].all() for j in range(len(design.terms))]
            centred = np.repeat(is_exogenous, [term.basis.shape[1] for term in design.terms])
            self._columns = replace(design.columns, effects=design.columns.effects * centred)
        try:
            start = fit_glm(design, PoissonResponse(equation.y), self._offset)
            is_solved = start.converged and self._solve(start.coefs)
        except np.linalg.LinAlgError as error:
            raise self._no_solution() from error
        if not is_solved:
            raise self._no_solution()

    def _no_solution(self) -> IdentificationError:
        return IdentificationError(
            f"method='moments' finds no exponential mean of {self._equation.name!r} whose error is unrelated to the "
            "instruments. That happens when they are weak, when they move the outcome more than any rate ratio could, "
            "or when it is always zero in some category. Use method='control', which assumes more; or '2sls', for a "
            "difference in means."
        )

    def _ratios(self, coefs: Array) -> Array:
        """Return the rows' ``y exp(-index)``; with fixed effects, over its mean."""
        index = self._columns.times(self._design.transform @ coefs) + self._offset
        if not self._design.fixed_effects:
            return np.asarray(self._equation.y * np.exp(-index))
        ratios = self._equation.y * np.exp(index.min() - index)
        return np.asarray(ratios / self._design.sample.mean(ratios))

    def _residuals(self, ratios: Array) -> Array:
        return self._design.columns.demean(ratios) if self._design.fixed_effects else ratios - 1

    def _totals(self, ratios: Array) -> Array:
        moments = self._moments
        return moments.transform.T @ moments.columns.project(ratios - 1, self._design.sample.weights)

    def _derivative(self, ratios: Array, totals: Array) -> Array:
        """Return minus the (moments, k) derivative of the totals."""
        instruments, columns, weights = (
            self._moments.columns,
            self._columns,
            self._design.sample.weights * ratios,
        )
        products, sums = np.zeros((instruments.width, columns.width)), np.zeros(columns.width)
        for part in row_chunks(len(ratios), instruments.width):
            weighted = columns.rows(part) * weights[part, None]
            products, sums = products + instruments.rows(part).T @ weighted, sums + weighted.sum(axis=0)
        derivative = self._moments.transform.T @ products
        if self._design.fixed_effects:
            derivative -= np.outer(totals, sums / weights.sum())
        return np.asarray(derivative @ self._design.transform)

    def _solve(self, coefs: Array) -> bool:
        """Update the weights and the smoothing variances, and solve given them, in turn; say whether that worked."""
        design, moments, sample = self._design, self._moments, self._design.sample
        covariances = MomentCovariances(moments, sample, adds_leverage=bool(design.blocks))
        is_tilted = ~moments.exogenous & (not moments.exogenous[design.n_unpenalised :].all())
        # The share of the errors' variance that the fixed effects leave in the residuals.
        left = 1.0 if sample.is_dependent else 1 - design.n_effects / sample.size
        smoothing, n_updates = None, _UPDATES if design.blocks else 1 + sample.is_dependent
        self._move_to(coefs, self._ratios(coefs))
        for update in range(n_updates + 1):
            working, self._meat = covariances(self._residuals(self._at_ratios))
            if update < n_updates:
                loadings = np.where(is_tilted, self._at_derivative, moments.loadings)
                self._weighted = left * linalg.solve(working, loadings, assume_a="pos")
                precision = loadings.T @ self._weighted
            self._cov = self._weighted.T @ self._meat @ self._weighted
            score = precision @ self.coefs + self._weighted.T @ self._at_totals
            effects = design_effects_of(design, precision, self._cov)
            self.smoothing = smoothing = SmoothingPosterior(
                precision, score, design.blocks, 1.0, smoothing, effects
            )
            if update < n_updates and not self._newton():
                return False
        if sample.vcov.is_jackknife:
            ratios, to_coefs = self._at_ratios, self._weighted @ np.linalg.inv(self._jacobian()).T
            slopes = self._columns.rows(slice(0, len(ratios))) @ design.transform * ratios[:, None]
            meat = covariances.jackknife(self._residuals(ratios), to_coefs, design.columns.demean(slopes))
            self._cov = self._weighted.T @ meat @ self._weighted
        return True

    def _move_to(self, coefs: Array, ratios: Array) -> None:
        self.coefs, self._at_ratios, self._at_totals = coefs, ratios, self._totals(ratios)
        self._at_derivative = self._derivative(ratios, self._at_totals)

    def _equations(self, coefs: Array, totals: Array) -> tuple[Array, float]:
        """Return the penalised estimating equations, and their squared length in standard errors."""
        gradient = self._weighted.T @ totals - self.smoothing.penalty * coefs
        return gradient, float(gradient @ self.smoothing.covariance @ gradient)

    def _jacobian(self) -> Array:
        return np.asarray(self._weighted.T @ self._at_derivative + np.diag(self.smoothing.penalty))

    def _along(self, step: Array, length: float) -> tuple[float, Array]:
        with np.errstate(over="ignore", invalid="ignore"):  # The line search rejects what overflows.
            ratios = self._ratios(self.coefs + length * step)
            return -self._equations(self.coefs + length * step, self._totals(ratios))[1], ratios

    def _newton(self) -> bool:
        for _ in range(_ITERATIONS):
            gradient, distance = self._equations(self.coefs, self._at_totals)
            if distance < (_CLOSE if self._design.blocks else _EXACT):
                return True
            step = np.linalg.solve(self._jacobian(), gradient)
            if (
                found := line_search(partial(self._along, step), -distance, 2 * distance, trials=_TRIALS)
            ) is None:
                return distance < _CLOSE**2  # What is left is rounding error.
            self._move_to(self.coefs + found[0] * step, found[2])
        return False

    def overidentification(self) -> float | None:
        """Return the p-value of Hansen's (1982) test, if the fit has no penalty and the moments allow one."""
        unused = linalg.null_space(self._at_derivative.T)
        if self._design.blocks or not unused.size:
            return None
        statistic = quadratic_form(self._at_totals @ unused, unused.T @ self._meat @ unused)
        return None if np.isnan(statistic) else float(special.chdtrc(unused.shape[1], statistic))

    def draws(self, normals: Array, factor: float) -> Array:
        """Return the equation's coefficients, from (S, 2k + 1) normals and the factor of the scores' covariance."""
        design, smoothing, k = self._design, self.smoothing, self._design.size
        precision, bread = smoothing.precision + np.diag(smoothing.penalty), np.linalg.inv(self._jacobian())
        root = root_for_draws(factor * self._cov, precision, design.slope_contrasts(self._equation) @ bread)
        # The smoothing posterior takes the loadings for the moments' derivative.
        moves = (smoothing.draws(normals[:, :k] @ root, normals[:, k:-1]) - self.coefs) @ (
            bread @ precision
        ).T
        level = np.sqrt(factor * self._level_variance()) * normals[:, -1:] if design.fixed_effects else 0.0
        return all_coefs(self._equation, design, self.coefs + moves, level)

    def _level_variance(self) -> float:
        """Return the variance of the log of the rows' average prediction, from the error of the fixed effects."""
        design, sample, ratios = self._design, self._design.sample, self._at_ratios
        index = self._columns.times(design.transform @ self.coefs) + self._offset
        means = np.exp(index - index.max())
        means -= design.columns.demean(means)
        scores = means * self._residuals(ratios) / (sample.weights @ (means * ratios))
        return max(sample.meat(lambda part: scores[part, None], np.eye(1)).item(), 0.0)

    def loadings(self) -> Loadings:
        """Return those of the fixed effects. An absorbed one is the log of its group's mean ratio."""
        equation, design, sample = self._equation, self._design, self._design.sample
        if not design.fixed_effects:
            return {}
        (absorbed,), raw = design.fixed_effects, BlockDesign(design.columns.blocks)
        codes = absorbed.fitted
        index = raw.times(design.transform @ self.coefs) + self._offset
        centres = np.bincount(codes, sample.weights * index) / np.bincount(codes, sample.weights)
        # A group of zeros has no ratios to weight its rows by.
        floor = np.exp(LOG_OF_NONE) * sample.mean(equation.y)
        ratios = sample.weights * np.maximum(equation.y, floor) * np.exp(centres[codes] - index)
        effects = np.log(np.bincount(codes, ratios) / np.bincount(codes, sample.weights)) - centres
        slopes = raw.within(absorber_of([absorbed], ratios)).effects @ design.transform
        found = {
            absorbed.name: ((effects + slopes @ self.coefs)[:, None], slopes + centring(equation, design))
        }
        for j, term in enumerate(design.terms):
            if term.to_equation is None:
                found[term.name] = np.zeros((term.basis.shape[1], 1)), -design.to_term(j)
        return effect_loadings(
            equation, *zip(*(found[term.name] for term in equation.fixed_effects), strict=True)
        )
