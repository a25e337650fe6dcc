"""Generalised residuals against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

import ivsmooth as ivs
from ivsmooth.analysis.checks.residuals import (
    GeneralisedResiduals,
    generalised_residuals,
    observed_response,
    response_residuals,
)
from tests.support import fit_by_hand, simulate

DATA = simulate(60)
ROWS, RHO, SIGMA = np.arange(60), 0.6, 1.5
COV = [[SIGMA**2, RHO * SIGMA], [RHO * SIGMA, 1]]


def by_hand(outcome, regressor, df=None):
    model = ivs.iv(f"{outcome} ~ {regressor} | {regressor} ~ z", DATA, errors="t" if df else "normal")
    fit = fit_by_hand(model, [[0.2, 0.5], [0.1, 0.9]], COV, df=df).record
    error = (DATA[outcome] - 0.2 - 0.5 * DATA[regressor]).to_numpy() / SIGMA
    return fit, error, (0.1 + 0.9 * DATA["z"]).to_numpy()


def placed(fit):
    return generalised_residuals(
        fit, 0, observed_response(fit, 0, ROWS), {1: observed_response(fit, 1, ROWS)}
    )


def test_given_a_seen_error_the_score_is_the_regression_residual():
    fit, error, index = by_hand("y", "dose")
    expected = (error - RHO * (DATA["dose"].to_numpy() - index)) / np.sqrt(1 - RHO**2)
    assert placed(fit).hermite(1) == pytest.approx(expected, abs=1e-6)


def test_under_t_errors_the_conditional_law_is_a_wider_t():
    fit, error, index = by_hand("y", "dose", df=5)
    other = DATA["dose"].to_numpy() - index
    scale = np.sqrt((1 - RHO**2) * (5 + other**2) / 6)
    assert placed(fit).below == pytest.approx(stats.t.cdf((error - RHO * other) / scale, 6), abs=5e-4)


def test_given_a_treatment_the_law_is_the_truncated_one():
    fit, error, index = by_hand("wage", "d")
    sign = 2 * DATA["d"].to_numpy() - 1
    grid = np.linspace(-9, error, 801)
    density = stats.norm.pdf(grid) * stats.norm.cdf(sign * (index + RHO * grid) / np.sqrt(1 - RHO**2))
    expected = integrate.simpson(density, x=grid, axis=0) / stats.norm.cdf(sign * index)
    assert placed(fit).below == pytest.approx(expected, abs=1e-6)
    mills = sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)
    assert response_residuals(fit, 0, [1]) == pytest.approx(SIGMA * (error - RHO * mills), abs=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_moments_over_intervals_that_part_the_line_sum_to_zero(order):
    edges = np.array([0, 0.03, 0.4, 0.45, 0.9, 1])
    found, widths = GeneralisedResiduals(edges[:-1], edges[1:]), np.diff(edges)
    assert np.abs(found.hermite(order)).max() > 1
    assert widths @ found.hermite(order) == pytest.approx(0, abs=1e-9)
    assert widths @ found.cosines(order) == pytest.approx(np.zeros(order), abs=1e-12)
