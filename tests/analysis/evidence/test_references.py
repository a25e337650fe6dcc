"""Log marginal likelihoods that independent programs found, and the honesty of the reported error."""

import numpy as np
import pytest
from scipy import stats

import ivsmooth as ivs
from tests.analysis.evidence.support import METHODS, assert_near, confounded, fit

CARD = {"exper + expersq": -3022.2, "s(exper, bs='rw2')": -2900.3}
MROZ = [
    ("educ + exper", "age + exper", -4237.40),
    ("educ + exper + expersq", "age + exper + expersq", -4244.58),
    ("s(educ, bs='rw2') + exper", "age + exper", -4235.46),
    ("s(educ, bs='rw2') + s(exper, bs='rw2')", "s(age, bs='rw2') + s(exper, bs='rw2')", -4231.8),
]
# The references' rounding and their own Monte Carlo error.
SLACK = 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("experience", CARD)
def test_card(dataset, experience, method):
    curve = {"tau2": ivs.InverseGamma(2.25, 0.0625), "first_step": ivs.InverseGamma(3, 2)}
    priors = ivs.Priors(
        coef={"*": ivs.Normal(0, 10), "Intercept": ivs.Normal(5, 100)},
        cov=ivs.ConditionalCov(variance=ivs.InverseGamma(2, 0.2), slope_sd=3),
        **(curve if "rw2" in experience else {}),
    )
    formula = f"lwage ~ college + {experience} + black + smsa + south | college ~ nearc4 + ."
    res = fit(ivs.iv(formula, dataset("card"), priors=priors))
    assert_near(res.log_marginal_likelihood(method, draws=600), CARD[experience], SLACK)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("wage", "others", "reference"), MROZ)
def test_mroz(dataset, wage, others, reference, method):
    curve = {"tau2": ivs.InverseGamma(3, 0.02), "first_step": 100} if "rw2" in wage else {}
    priors = ivs.Priors(coef=ivs.Normal(0, 5**0.5), cov=ivs.InverseWishart(7, 1.2), **curve)
    right = f"kidslt6 + kidsge6 + nwinc + motheduc + fatheduc + huseduc + {others}"
    formula = f"lwage ~ {wage} | educ ~ {right} | censored(root_hours, lower=0) ~ {right}"
    res = fit(ivs.selection(formula, dataset("mroz"), priors=priors))
    assert_near(res.log_marginal_likelihood(method, draws=200), reference, SLACK)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_is_the_spread_over_seeds(method):
    res = fit(ivs.iv("y ~ t + s(x, k=8) | t ~ z + x", confounded(120)))
    estimates = [res.log_marginal_likelihood(method, draws=400, seed=seed) for seed in range(12)]
    values, errors = np.array([(estimate.value, estimate.se) for estimate in estimates]).T
    mean = np.average(values, weights=errors**-2)
    low, high = stats.chi2(len(values) - 1).interval(0.999)
    assert low < np.square((values - mean) / errors).sum() < high
