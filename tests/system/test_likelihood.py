"""The observed-data likelihood against SciPy's distributions, and its gradient against differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs
from ivsmooth.system.density import Density
from ivsmooth.system.parameters import Points

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((60, 7)), columns=["x", "z", "w", "y", "m", "u", "v"])
    return frame.assign(
        y=3 + 2 * frame.y,
        d=(frame.u > 0).astype(int),
        b=(frame.v > 0.2).astype(int),
        level=np.digitize(frame.u, [-0.6, 0, 0.7]),
        grade=np.digitize(frame.v, [-0.3, 0.5]),
        hours=np.clip(4 * frame.u + 1, 0, 5),
    )


MODELS = {
    "continuous": (ivs.iv, "y ~ m + x | m ~ z + x"),
    "binary treatment": (ivs.iv, "y ~ d + x | d ~ z + x"),
    "iv probit": (ivs.iv, "b ~ m + x | m ~ z + x"),
    "bivariate probit": (ivs.iv, "b ~ d + x | d ~ z + x"),
    "two ordered and a continuous": (ivs.sur, "ordered(grade) ~ x | y ~ w | ordered(level) ~ z"),
    "tobit selection": (ivs.selection, "y ~ m + x | m ~ w + x | censored(hours, lower=0, upper=5) ~ z + x"),
    "heckprobit": (ivs.selection, "b ~ x | d ~ z + x"),
    "ordered switching": (ivs.switching, "y ~ x | ordered(level) ~ z + x"),
}
LAWS = ["normal", "t"]


def somewhere(model):
    rng = np.random.default_rng(1)
    x = np.concatenate([model.system.start, model.system.likelihood.starts()[0]])
    return x + 0.3 * rng.standard_normal(len(x))


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_matches_finite_differences(data, name, errors):
    build, formula = MODELS[name]
    model = build(formula, data, errors=errors)
    density, x = Density(model.system, np.empty(0)), somewhere(model)
    steps = 1e-5 * np.eye(len(x))
    expected = [
        (density.value_and_gradient(x + h)[0] - density.value_and_gradient(x - h)[0]) / 2e-5 for h in steps
    ]
    np.testing.assert_allclose(density.value_and_gradient(x)[1], expected, rtol=1e-5, atol=1e-5)


def test_the_information_matches_finite_differences(data):
    model = ivs.selection("y ~ m + s(x, k=5) | m ~ w + x | d ~ z", data)
    density, x = Density(model.system, np.zeros(1)), somewhere(model)
    steps = 1e-5 * np.eye(len(x))
    expected = [
        (density.value_and_gradient(x - h)[1] - density.value_and_gradient(x + h)[1]) / 2e-5 for h in steps
    ]
    np.testing.assert_allclose(
        density.information(x, central=True) + np.diag(density.precision), expected, atol=1e-4
    )


def row_by_definition(model, parameters, row):
    """Integrate the joint density of the row's errors over what its responses hide."""
    df = np.inf if parameters.df is None else parameters.df[0]
    seen, hidden, errors, bounds = [], [], [], []
    for j, equation in enumerate(model.equations):
        if row not in equation.rows:
            continue
        y = equation.y[np.searchsorted(equation.rows, row)]
        index = equation.linear(model.data.iloc[[row]])[0] @ parameters.coefs[j][0]
        kind = equation.response.kind
        if kind == "continuous" or (kind == "censored" and 0 < y < 5):
            seen.append(j)
            errors.append(y - index)
            continue
        edges = {"binary": [0], "ordered": parameters.cuts[j][0], "censored": [0, 5]}[kind]
        at = int(2 * (y > 0) if kind == "censored" else y)
        hidden.append(j)
        bounds.append(np.array([-np.inf, *edges, np.inf])[at : at + 2] - index)
    cov = parameters.cov[0][np.ix_(hidden + seen, hidden + seen)]
    law = stats.multivariate_normal(cov=cov) if np.isinf(df) else stats.multivariate_t(shape=cov, df=df)

    def density(points):
        return law.pdf(np.column_stack([points, np.tile(errors, (len(points), 1))])).reshape(-1)

    if not hidden:
        return law.logpdf(errors)
    # Gauss-Legendre rules on each interval, after the substitution e = tan(angle).
    nodes, weights = np.polynomial.legendre.leggauss(120)
    axes, masses = [], []
    for low, high in np.arctan(bounds):
        angles = (low + high + (high - low) * nodes) / 2
        axes.append(np.tan(angles))
        masses.append(weights * (high - low) / 2 / np.cos(angles) ** 2)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return np.log(density(points) @ np.prod(np.meshgrid(*masses), axis=0).ravel())


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("name", MODELS)
def test_rows_match_the_integrated_joint_density(data, name, errors):
    build, formula = MODELS[name]
    model = build(formula, data, errors=errors)
    system, x = model.system, somewhere(model)
    parameters = system.parameters(
        Points(x[None, : system.n_coefs], x[None, system.n_coefs :], np.empty((1, 0)))
    )
    found = np.empty(model.nobs)
    for rows, values in system.row_log_likelihood(parameters):
        found[rows] = values[0]
    np.testing.assert_allclose(
        found[:12], [row_by_definition(model, parameters, row) for row in range(12)], atol=1e-6
    )
    assert found.sum() == pytest.approx(Density(system).value_and_gradient(x)[0], abs=1e-8)


@pytest.mark.parametrize("name", ["binary treatment", "bivariate probit", "tobit selection"])
def test_impossible_parameters_have_no_density_and_raise_nothing(data, name):
    build, formula = MODELS[name]
    system = build(formula, data).system
    for value in (-800.0, 800.0, 1e200, np.nan):
        x = np.concatenate([system.start, np.full(system.likelihood.n_aux, value)])
        assert Density(system, np.empty(0)).value_and_gradient(x)[0] < -1e3
