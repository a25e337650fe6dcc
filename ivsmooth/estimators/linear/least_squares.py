"""The linear estimators, joined with the estimates of the first stages.

Each solves ``H'(y - X b) = 0`` for its own H:

- OLS takes X, and the k-class ``(I - kappa M) X``, where M removes the controls and the instruments. Kappa is one
  for 2SLS, the smallest ratio of residual variances for LIML (Anderson and Rubin, 1949), and that less
  ``1 / (n - instruments)`` for Fuller (1977).
- Two-step GMM takes ``Z S^-1 Z'X``, where S is the covariance of the moments at 2SLS (Hansen, 1982).
- UJIVE takes the first stage's leave-one-out fit, less that on the controls alone (Kolesár, 2013).

All work on orthonormal columns, so that nothing depends on units or origins.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array, indicators, weights_or_ones
from ivsmooth._linalg import covariance_root, matrix_power, positive_part
from ivsmooth.estimators.details import LinearDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import Chunk, names_of, stacked
from ivsmooth.estimators.linear.projection import check_rank, literal_design, projected
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.estimators.uncertainty import DeltaMethod, neighbour_moves
from ivsmooth.exceptions import IVSmoothError, ReliabilityWarning, warn
from ivsmooth.formula.fixed_effects import with_absorbed
from ivsmooth.spec.spec import Spec
from ivsmooth.system.absorption import MOST_FOR_LEVERAGE
from ivsmooth.system.parameters import Parameters

_STEP = 1e-3


class _Solution(NamedTuple):
    """The outcome's coefficients on the triangle's controls and regressors, and how the errors move them.

    Attributes
    ----------
    coefs : (k,)
    influence : (k, instruments)
        Takes the sum of errors times instruments to the error in the orthonormal coefficients.
    plain : (k, k) or None
        Their covariance for homoskedastic errors of unit variance, if that is not the sandwich's.
    instruments : (rows, m) or None
        Those that follow the controls, if they are not the first stage's.
    residuals : (rows,) or None
        If they are not those of `coefs`.
    """

    coefs: Array
    influence: Array
    plain: Array | None = None
    kappa: float | None = None
    instruments: Array | None = None
    residuals: Array | None = None


class _Regression:
    """A reduced form's triangle, split into the parts of the outcome's regression."""

    def __init__(self, form: ReducedForm) -> None:
        self.form, self.size = form, len(form.kept)
        self.regressors = [*range(form.n_controls), *range(self.size, len(form.triangle) - 1)]
        self.x, self.factor = np.linalg.qr(form.triangle[:, self.regressors])
        self.y = form.triangle[:, -1]
        self.loadings = self.x[: self.size]

    def original(self, orthonormal: Array) -> Array:
        return linalg.solve_triangular(self.factor, orthonormal)

    def recipe(self, coefs: Array) -> Array:
        """Return the combination of the triangle's columns that is the residual."""
        recipe = np.eye(len(self.y))[:, -1:]
        recipe[self.regressors, 0] = -coefs
        return recipe

    def residuals(self, coefs: Array) -> Array:
        return self.form.within.times(self.form.lifted(self.recipe(coefs)))[:, 0]

    def less_controls(self, values: Array) -> tuple[Array, Array]:
        """Return (rows,) values less their fit by the controls and fixed effects, and the controls' slopes."""
        form, within = self.form, self.form.within
        left = values[:, None] if within.absorber is None else within.absorber.residualize(values[:, None])[0]
        to_controls = form.orthonormal[: form.n_controls, : form.n_controls]
        coefs = to_controls @ form.lifted(to_controls).T @ within.project(left)
        return (left - within.times(form.lifted(coefs)))[:, 0], coefs[:, 0]


def _k_class(problem: _Regression, kappa: float) -> _Solution:
    loadings = problem.loadings
    inverse = np.linalg.inv((1 - kappa) * np.eye(loadings.shape[1]) + kappa * loadings.T @ loadings)
    coefs = inverse @ ((1 - kappa) * problem.x.T @ problem.y + kappa * loadings.T @ problem.y[: problem.size])
    return _Solution(problem.original(coefs), inverse @ loadings.T, inverse, kappa)


def _liml(problem: _Regression, fuller: float = 0.0) -> _Solution:
    form = problem.form
    units = np.linalg.norm(form.triangle[form.n_controls :, problem.size :], axis=0)
    if np.linalg.svd(form.noise / units, compute_uv=False)[-1] < 1e-7:
        raise IVSmoothError(
            "LIML is not defined here, because the instruments and controls fit a combination of the "
            "outcome and the endogenous columns exactly. Use method='2sls'."
        )
    signal = linalg.solve_triangular(form.noise, form.coefs.T, trans="T")
    kappa = 1 + max(float(np.linalg.eigvalsh(signal @ signal.T)[0]), 0.0)
    free = form.n_rows - problem.size - Vcov().counted(form.view.fixed_effects)
    return _k_class(problem, kappa - fuller / free)


def _gmm(problem: _Regression) -> _Solution:
    form, first = problem.form, _k_class(problem, 1.0)._replace(kappa=None)
    if not form.vcov.is_sandwich or form.n_instruments == len(form.names):
        return first
    # The controls' own moments need no weights, so their covariance, which dummies make singular, is not inverted.
    within, controls = form.within, form.n_controls
    errors, weights = problem.residuals(first.coefs), 1.0 if within.weights is None else within.weights
    to_instruments = form.lifted(form.orthonormal[:, controls:])
    weighted = (weights * errors)[:, None]
    meat = form.vcov.meat_of(
        (part, matrix @ to_instruments * weighted[part]) for part, matrix in within.chunks()
    )
    sizes = np.linalg.eigvalsh(meat)
    if sizes[0] <= 1e-10 * sizes[-1]:
        raise IVSmoothError(
            f"method='gmm' cannot weigh {form.n_instruments} instruments, because the covariance of their moments is "
            "singular: there are too few clusters, or an instrument varies in too few rows. Use method='2sls'."
        )
    slopes, scaled = form.coefs[:, :-1], np.linalg.solve(meat, form.coefs)
    effects = np.linalg.solve(slopes.T @ scaled[:, :-1], slopes.T @ scaled[:, -1])
    # The spare moments' errors are correlated with the controls' and the fixed effects', which they correct.
    spare = within.times(to_instruments @ (scaled @ np.r_[-effects, 1])[:, None])
    correction = errors * form.vcov.neighbours(weighted * spare)[:, 0]
    left = problem.residuals(np.r_[np.zeros(controls), effects])
    residuals, own = problem.less_controls(left - correction)
    to_controls = form.lifted(form.orthonormal[:, :controls])
    shared = to_controls.T @ within.project(
        errors[:, None] * form.vcov.neighbours(weighted * within.times(to_instruments))
    )
    tilt = np.block(
        [
            [np.eye(controls), -np.linalg.solve(meat, shared.T).T],
            [np.zeros((len(effects), controls)), scaled[:, :-1].T],
        ]
    )
    influence = np.linalg.solve(tilt @ problem.loadings, tilt)
    return _Solution(np.r_[own, effects], influence, residuals=residuals + correction)


def _jive(problem: _Regression) -> _Solution:
    form, within, controls = problem.form, problem.form.within, problem.form.n_controls
    leverage = np.zeros(within.n_rows) if within.absorber is None else within.absorber.leverage()
    if leverage is None:
        raise IVSmoothError(
            f"method='jive' needs each row's leverage, which takes too long with more than {MOST_FOR_LEVERAGE:,} "
            "fixed effects outside the largest set. Use method='liml' or 'fuller'."
        )
    weights = weights_or_ones(within.weights, within.n_rows)
    each = weights if form.vcov.counts is None else weights / form.vcov.counts
    targets, to_exogenous = np.eye(len(form.names) + 1)[:, :-1], form.lifted(form.orthonormal)
    recipes = [form.residual_recipes(targets, count) for count in (controls, problem.size)]
    fitted = np.empty((within.n_rows, len(form.names)))
    for part, matrix in within.chunks():
        squares = np.square(matrix @ to_exogenous)
        free = [
            1 - each[part] * (leverage[part] + squares[:, :count].sum(axis=1)) for count in (controls, None)
        ]
        # A row that the instruments fit exactly has no leave-one-out fit, and so gives no instrument.
        usable = (free[1] > 1e-8)[:, None]
        short, long = (
            matrix @ recipe / np.maximum(own, 1e-8)[:, None]
            for recipe, own in zip(recipes, free, strict=True)
        )
        fitted[part] = usable * (short - long)
    fitted /= np.sqrt(weights @ np.square(fitted))
    # The fixed effects' share of a column is not orthogonal to these instruments, so it is put back.
    raw = stacked([*form.view.regressors, *form.view.outcome], Chunk(form.view.data, slice(None)))
    products = fitted.T * weights @ raw
    effects = np.linalg.solve(products[:, :-1], products[:, -1])
    own = problem.less_controls(problem.residuals(np.r_[np.zeros(controls), effects]))[1]
    moments = np.block(
        [
            [form.triangle[:controls, problem.regressors]],
            [np.zeros((len(effects), controls)), products[:, :-1]],
        ]
    )
    return _Solution(np.r_[own, effects], problem.factor @ np.linalg.inv(moments), instruments=fitted)


_SOLVERS: dict[str, Callable[[_Regression], _Solution]] = {
    "ols": lambda problem: _k_class(problem, 0.0)._replace(kappa=None),
    "2sls": partial(_k_class, kappa=1.0),
    "liml": _liml,
    "fuller": partial(_liml, fuller=1.0),
    "gmm": _gmm,
    "jive": _jive,
}


def fit_linear(spec: Spec, vcov: Vcov, *, method: str) -> Fit:
    """Fit a linear model."""
    form = ReducedForm(literal_design(spec, method != "ols"), vcov)
    if form.names:
        check_rank(form, method)
    problem, linear = _Regression(form), projected(spec, method != "ols")
    solution, size, n = _SOLVERS[method](problem), problem.size, form.n_rows
    stages = np.eye(len(form.names) + 1)[:, :-1]
    recipes = np.column_stack(
        [form.lifted(problem.recipe(solution.coefs)), form.residual_recipes(stages, size)]
    )
    noise = form.within.triangle @ recipes
    error_cov = noise.T @ noise / n
    # The outcome's block comes first, and then one for each first stage.
    factors = [problem.factor, *[form.triangle[:size, :size]] * len(form.names)]
    counted = [len(factor) + form.n_effects for factor in factors]
    corrections = np.array([form.vcov.factor(n, k) for k in counted])
    cov, plain = _covariances(form, solution, recipes, error_cov)
    roots = _tied_roots(cov, factors, corrections if vcov.small else np.ones(len(factors)))
    own = [names_of(form.view.blocks)[at] for at in form.kept[: form.n_controls]] + form.names
    outcome = spec.equations[0]
    order = [own.index(name) for name in outcome.column_names[: outcome.n_estimated]]
    slopes = form.orthonormal @ form.triangle[:size, size:-1]
    points = [
        coefs + neighbour_moves(root, _STEP)
        for coefs, root in zip([solution.coefs, *slopes.T], roots, strict=True)
    ]
    points[0] = points[0][:, order]
    names = [
        each.prefix + name for each in linear.equations for name in each.column_names[: each.n_estimated]
    ]
    named = dict(zip(names, np.hstack(points).T, strict=True))
    points[0] = np.hstack([points[0], np.tile(outcome.held, (len(points[0]), 1))])
    if vcov.small:
        free = n - np.array([len(factor) for factor in factors]) - Vcov().counted(form.view.fixed_effects)
        error_cov = error_cov * n / np.sqrt(np.outer(free, free))
    parameters = Parameters(
        tuple(with_absorbed(coefs, form.view.fixed_effects) for coefs in points),
        (np.empty((len(points[0]), 0)),) * len(points),
        np.tile(error_cov, (len(points[0]), 1, 1)),
    )
    implied = np.linalg.norm(problem.original(covariance_root(plain).T), axis=1)
    ratios = dict(
        zip(own, np.linalg.norm(roots[0], axis=0) / np.where(implied > 0, implied, np.nan), strict=True)
    )
    doubts = tuple(vcov_warnings(form.vcov, corrections[0], ratios))
    for text in doubts:
        warn(text, ReliabilityWarning)
    read = DeltaMethod(_STEP, form.vcov.df(n, counted[0]) if vcov.small else None)
    return Fit(
        linear, method, parameters, named, read, vcov, True, LinearDetails(solution.kappa), warnings=doubts
    )


def _covariances(
    form: ReducedForm, solution: _Solution, recipes: Array, error_cov: Array
) -> tuple[Array, Array]:
    """Return all the orthonormal coefficients' covariance, and the outcome's under homoskedastic errors."""
    within, size, own = form.within, len(form.kept), solution.instruments
    to_exogenous, n_stages = form.lifted(form.orthonormal), len(form.names)
    # The outcome's instruments are the first stage's orthonormal ones, or have these products with them.
    gram = shared = np.eye(size)
    if own is not None:
        weighted = own if within.weights is None else own * within.weights[:, None]
        products = within.project(own).T @ to_exogenous
        shared = np.vstack([np.eye(form.n_controls, size), products])
        gram = np.hstack(
            [shared[:, : form.n_controls], np.vstack([products[:, : form.n_controls].T, weighted.T @ own])]
        )
    influence = solution.influence
    plain = error_cov[0, 0] * (influence @ gram @ influence.T if solution.plain is None else solution.plain)
    if not form.vcov.is_sandwich:
        if solution.plain is not None:  # The sandwich gives only the correlations with the first stages.
            influence = (
                matrix_power(solution.plain, 0.5) @ matrix_power(influence @ influence.T, -0.5) @ influence
            )
        ties = np.kron(error_cov[:1, 1:], influence @ shared)
        return np.block([[plain, ties], [ties.T, np.kron(error_cov[1:, 1:], np.eye(size))]]), plain

    if len(form.vcov.ways) == 1 and own is None and solution.residuals is None:
        # Summing over the clusters first leaves few rows to make orthonormal.
        ((codes, count),) = form.vcov.ways
        totals = np.zeros((1 + n_stages, count, within.width))
        for part, matrix in within.chunks():
            residuals = recipes.T @ matrix.T * (1.0 if within.weights is None else within.weights[part])
            for total, values in zip(totals, residuals, strict=True):
                total += indicators(codes[part], count, values).T @ matrix
        sums = np.hstack([totals[0] @ to_exogenous @ influence.T, *(totals[1:] @ to_exogenous)])
        return sums.T @ sums, plain

    def scores() -> Iterator[tuple[slice, Array]]:
        for part, matrix in within.chunks():
            exogenous, residuals = matrix @ to_exogenous, matrix @ recipes
            if solution.residuals is not None:
                residuals[:, 0] = solution.residuals[part]
            if within.weights is not None:
                residuals *= within.weights[part, None]
            instruments = (
                exogenous if own is None else np.hstack([exogenous[:, : form.n_controls], own[part]])
            )
            out = np.empty((len(matrix), len(influence) + n_stages * size))
            np.multiply(instruments @ influence.T, residuals[:, :1], out=out[:, : len(influence)])
            for at, block in enumerate(
                np.split(out[:, len(influence) :], n_stages, axis=1) if n_stages else ()
            ):
                np.multiply(exogenous, residuals[:, at + 1, None], out=block)
            yield part, out

    return form.vcov.meat_of(scores()), plain


def _tied_roots(cov: Array, factors: list[Array], corrections: Array) -> list[Array]:
    """Return each equation's columns of a root of the original coefficients' covariance.

    Two-way clusters can leave a covariance that is not positive. Each equation's own block is then mended by
    itself, as it would be in a regression of its own, and the whole only ties them together.
    """
    whole, roots, start = covariance_root(cov), [], 0
    for factor, correction in zip(factors, corrections, strict=True):
        at = slice(start, start + len(factor))
        own, root = cov[at, at], whole[:, at]
        if positive_part(own) is not own:
            inverse = np.linalg.inv(factor)
            own = factor @ positive_part(inverse @ own @ inverse.T) @ factor.T
        if not np.allclose(root.T @ root, own, rtol=1e-9, atol=1e-12 * own.max()):
            left, _, right = np.linalg.svd(root, full_matrices=False)
            root = left @ right @ matrix_power(own, 0.5)
        roots.append(np.sqrt(correction) * linalg.solve_triangular(factor, root.T).T)
        start = at.stop
    return roots
