"""The penalised GLM against statsmodels and direct maximisation, and its stacked scores against finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import ivsmooth as ivs
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import fit_glm
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import (
    LogitResponse,
    NormalResponse,
    PoissonResponse,
    ProbitResponse,
    TobitResponse,
)
from ivsmooth.estimators.glm.stacking import Dependence, Step, stack_scores
from ivsmooth.estimators.glm.term_bases import TermBasis, equation_terms
from ivsmooth.estimators.sandwich import Vcov

RNG = np.random.default_rng(5)
DATA = pd.DataFrame(RNG.standard_normal((900, 5)), columns=["x", "z", "u", "e", "o"])
DATA = DATA.assign(g=RNG.integers(8, size=900), w=RNG.uniform(0.5, 2, 900), o=DATA["o"] / 4)
DATA["y"] = 0.5 * DATA["x"] + 0.1 * DATA["g"] + DATA["o"] + DATA["e"] - 0.3
ABOVE, COUNTS = 1.0 * (DATA["y"] > 0).to_numpy(), RNG.poisson(np.exp(DATA["y"] / 2)).astype(float)
FAMILIES = {
    "normal": (NormalResponse(DATA["y"].to_numpy(), 1.0), sm.families.Gaussian()),
    "probit": (ProbitResponse(ABOVE), sm.families.Binomial(sm.families.links.Probit())),
    "logit": (LogitResponse(ABOVE), sm.families.Binomial()),
    "poisson": (PoissonResponse(COUNTS), sm.families.Poisson()),
}


def parts(formula, data=DATA):
    spec = ivs.sur(formula, data, weights="w").spec
    sample = EstimationSample.of(spec.rows, Vcov("robust"))
    return spec.equations[0], equation_terms(spec.equations[0], sample), sample


@pytest.mark.parametrize("groups", ["C(g)", "fe(g)"])
@pytest.mark.parametrize("name", FAMILIES)
def test_estimates_and_sandwich_are_those_of_statsmodels(name, groups):
    (response, family), (equation, terms, sample) = FAMILIES[name], parts(f"y ~ x + z + {groups}")
    fit = fit_glm(PenalisedDesign.of(terms, sample, equation.fixed_effects), response, DATA["o"].to_numpy())
    columns = np.column_stack([DATA[["x", "z"]], np.eye(8)[DATA["g"]]])
    model = sm.GLM(response.y, columns, family, offset=DATA["o"], var_weights=sample.weights)
    theirs = model.fit(method="newton", cov_type="HC0", tol=1e-12)
    slopes = fit.design.to_equation()[[equation.column_names.index(each) for each in "xz"]]
    assert fit.converged
    np.testing.assert_allclose(slopes @ fit.coefs, theirs.params[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.index, columns @ theirs.params + DATA["o"], atol=1e-6)
    influence = sample.weights[:, None] * fit.scores() @ fit.bread @ slopes.T
    np.testing.assert_allclose(np.linalg.norm(influence, axis=0), theirs.bse[:2], rtol=1e-4)


def test_a_tobit_with_two_limits_and_fixed_effects_is_the_maximum():
    y = DATA["y"].clip(-0.5, 1.2).to_numpy()
    censored, (equation, terms, sample) = 1 * (y == 1.2) - (y == -0.5), parts("y ~ x + fe(g)")
    response = TobitResponse(y, censored, terms[0], sample.weights)
    fit = fit_glm(
        PenalisedDesign.of([*terms, response.inverse_scale], sample, equation.fixed_effects), response
    )
    sd = response.sd / fit.coefs[response.column(fit.design)]

    def loss(theta):
        errors = (y - theta[0] * DATA["x"] - theta[2:][DATA["g"]]) / np.exp(theta[1])
        seen = stats.norm.logpdf(errors) - theta[1]
        return -sample.weights @ np.where(censored, stats.norm.logcdf(-censored * errors), seen)

    best = optimize.minimize(loss, np.zeros(10)).x
    np.testing.assert_allclose(
        [sd * fit.design.to_equation()[0] @ fit.coefs, np.log(sd)], best[:2], atol=1e-5
    )
    np.testing.assert_allclose(sample.weights @ fit.scores(), 0, atol=1e-6)


def test_a_smooth_in_a_poisson_regression_finds_its_curve():
    truth = 2 + np.sin(2 * DATA["x"].to_numpy())
    _, terms, sample = parts("y ~ s(x)")
    fit = fit_glm(
        PenalisedDesign.of(terms, sample), PoissonResponse(np.random.default_rng(0).poisson(np.exp(truth)))
    )
    # The error's squared length, in standard errors, is at most a chi-square on the curve's degrees of freedom.
    distance = (sample.weights * fit.curvature) @ (fit.index - truth) ** 2 / fit.dispersion
    assert distance < stats.chi2.isf(1e-4, fit.smoothing.edf.sum())


def test_a_separated_fit_has_not_converged():
    _, terms, sample = parts("y ~ x + sure", DATA.assign(sure=ABOVE * (DATA["g"] == 0)))
    design = PenalisedDesign.of(terms, sample)
    for response in (ProbitResponse(ABOVE), LogitResponse(ABOVE), PoissonResponse(1 - ABOVE)):
        assert not fit_glm(design, response).converged


def test_stacked_scores_carry_a_first_steps_fixed_effects_into_a_poisson_regression():
    d = (DATA["z"] + DATA["g"] / 4 + DATA["e"]).to_numpy()
    equation, terms, sample = parts("y ~ z + fe(g)")
    first = fit_glm(PenalisedDesign.of(terms, sample, equation.fixed_effects), NormalResponse(d, 1.0))
    columns = np.column_stack([np.ones(len(d)), d, first.residuals])
    second = fit_glm(PenalisedDesign.of([TermBasis.linear(columns)], sample), PoissonResponse(COUNTS))
    earlier = Step.of(first)
    later = Step.of(second, [Dependence(earlier, second.curvature * second.coefs[2], (2, -np.ones(len(d))))])
    root = stack_scores([later], sample).coefficient_root(later)

    instruments = np.column_stack([DATA["z"], np.eye(8)[DATA["g"]]])

    def scores(theta):
        error = d - instruments @ theta[3:]
        x = np.column_stack([columns[:, :2], error])
        both = [x * (COUNTS - np.exp(x @ theta[:3]))[:, None], instruments * error[:, None]]
        return sample.weights[:, None] * np.hstack(both)

    theta = np.r_[second.coefs, np.linalg.lstsq(instruments, first.index, rcond=None)[0]]
    jacobian = approx_fprime(theta, lambda at: scores(at).sum(axis=0), centered=True)
    influence = np.linalg.solve(jacobian, scores(theta).T)[:3]
    np.testing.assert_allclose(root.T @ root, influence @ influence.T, rtol=1e-4)
