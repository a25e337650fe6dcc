"""The fixed effects of a regression that is not linear, as functions of its other coefficients.

They are kept as `loadings` on those, so that no number of groups makes a draw longer. Unlike a linear regression's,
the loadings depend on the estimates, so the `Fit` records them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.absorbed import incidental_bias
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import with_loadings
from ivsmooth.spec.spec import Spec

Loadings = dict[str, Array]
"""The (groups, size) loadings of some fixed effects, by the terms' public names."""


def without_loadings(equation: Equation) -> Equation:
    """Return the equation with no coefficients for its fixed effects, until they have been estimated."""
    empty = [np.empty((len(term.levels), 0)) for term in equation.fixed_effects]
    return replace(equation, fixed_effects=with_loadings(equation.fixed_effects, empty))


def with_estimated_effects(spec: Spec, loadings: Mapping[str, Array]) -> Spec:
    """Give a model's fixed effects the loadings that a fit recorded."""
    if not loadings:
        return spec

    def completed(equation: Equation) -> Equation:
        terms = equation.fixed_effects
        own = (
            replace(each, loadings=loadings.get(equation.prefix + each.name, each.loadings)) for each in terms
        )
        return replace(equation, fixed_effects=tuple(own))

    return replace(spec, equations=tuple(map(completed, spec.equations)))


def with_recorded_effects(fit: Fit, loadings: Loadings, stratum_hazards: Array | None = None) -> Fit:
    """Complete a fit with the fixed effects that it estimated."""
    spec = with_estimated_effects(fit.spec, loadings)
    return replace(fit, spec=spec, loadings=loadings, stratum_hazards=stratum_hazards)


def probit_effects_bias(spec: Spec) -> list[str]:
    """Return the warning about small groups in a probit first stage. They do not bias a Poisson or Cox regression."""
    plain = (
        each if each.response.is_probability else replace(each, fixed_effects=()) for each in spec.equations
    )
    return incidental_bias(replace(spec, equations=tuple(plain)))


def formula_coefs(equation: Equation, design: PenalisedDesign, working: Array) -> Array:
    """Return the linear columns' and the smooths' coefficients at (S, k) working ones."""
    width = len(equation.columns)
    coefs = working @ design.to_equation()[: width + sum(each.size for each in equation.smooths)].T
    coefs[:, equation.n_estimated : width] = equation.held
    return np.asarray(coefs)


def centring(equation: Equation, design: PenalisedDesign) -> Array:
    """Return the (k,) map to what the working columns lack of the formula's, since those were centred."""
    size = equation.n_estimated
    means = design.sample.mean(equation.linear(design.sample.frame)[:, :size])
    return np.asarray(means @ design.to_equation()[:size])


def effect_loadings(equation: Equation, effects: Sequence[Array], slopes: Sequence[Array]) -> Loadings:
    """Join each term's (groups, 1) effects at working coefficients of zero, and minus its (groups, k) slopes in those.

    The last column shifts the level of the first set of intercepts.
    """
    terms = equation.fixed_effects
    first = next(term for term in terms if term.slope is None)
    return {
        equation.prefix + term.name: np.hstack([own, -slope, np.full(own.shape, float(term is first))])
        for term, own, slope in zip(terms, effects, slopes, strict=True)
    }


def group_means(equation: Equation, design: PenalisedDesign, kept: Sequence[Array] = ()) -> list[Array]:
    """Return the (groups, k) effects that each absorbed term takes from the equation's index, per working column.

    `kept` holds, in the same form, any part of the working columns that is to count among the fixed effects.
    """
    absorber = design.columns.absorber
    assert absorber is not None
    means = absorber.effects(design.columns.effects @ design.transform)
    means = [own - part for own, part in zip(means, kept, strict=True)] if kept else means
    means[[each.slope is None for each in absorber.groupings].index(True)] += centring(equation, design)
    return means


def fitted_loadings(equation: Equation, fit: GLMFit, kept: Sequence[Array] = ()) -> Loadings:
    """Return the loadings of the effects that a GLM absorbed, which follow its coefficients to first order."""
    design = fit.design
    if design.columns.absorber is None:
        return {}
    left = fit.index - equation.offset(design.sample.frame) - design.times(fit.coefs)
    effects = design.columns.absorber.residualize(left[:, None])[1]
    return effect_loadings(equation, effects, group_means(equation, design, kept))


def all_coefs(
    equation: Equation, design: PenalisedDesign, working: Array, level: Array | float = 0.0
) -> Array:
    """Return all of the equation's coefficients at (S, k) working ones, given (S, 1) shifts in the effects' level."""
    ones = np.ones((len(working), 1))
    of_effects = [ones, working, ones * level] * len(equation.fixed_effects)
    return np.hstack([formula_coefs(equation, design, working), *of_effects])
