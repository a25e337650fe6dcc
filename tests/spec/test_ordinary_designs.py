"""Ordinary designs that must be fitted, and inference that must not collapse in silence."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import ivsmooth as ivs
from tests.estimators.designs import assert_same, study

DATA = study()


@pytest.mark.parametrize("treatment", ["arm", "C(arm)"])
def test_linear_estimators_take_an_unordered_treatment(treatment, tmp_path):
    offer = np.resize(["a", "b", "c"], len(DATA))
    data = DATA.assign(offer=offer, arm=np.select([DATA["d"] < -1, DATA["d"] > 1.5], ["a", "b"], offer))
    model = ivs.iv(f"y ~ x + [{treatment} ~ offer]", data)
    fit, names = model.fit("2sls", cov_type="robust"), [f"{treatment}[T.b]", f"{treatment}[T.c]"]
    arms, offers = (pd.get_dummies(data[[name]], drop_first=True, dtype=float) for name in ("arm", "offer"))
    other = IV2SLS(data["y"], data[["x"]].assign(one=1.0), arms, offers).fit()
    np.testing.assert_allclose(
        [fit.params[names], fit.bse[names]], [other.params[arms.columns], other.std_errors[arms.columns]]
    )
    assert fit.treatment_effect(treatment="arm", levels=["a", "c"]).value == pytest.approx(
        fit.params[names[1]]
    )
    fit.save(tmp_path / "fit.ivs")
    assert str(ivs.load(tmp_path / "fit.ivs").summary()) == str(fit.summary())
    assert len(fit.test_instruments().effective_f) == 2
    for method in ("mcmc", "ml"):
        with pytest.raises(ivs.DataError, match=r"no stated order.*2sls"):
            model.fit(method)


@pytest.mark.parametrize("terms", ["C(g) + C(g // 5)", "C(g // 10):C(t * (g > 9) // 10)", "cr(z2, df=4)"])
@pytest.mark.parametrize("method", ["ols", "ml"])
def test_columns_that_the_formula_made_redundant_are_dropped(terms, method):
    import formulaic

    with pytest.warns(ivs.IVSmoothWarning, match="Dropped from the equation for y"):
        fit = ivs.sur(f"y ~ x + {terms}", DATA).fit(method, small=True)
    design = formulaic.model_matrix(f"x + {terms}", DATA).to_numpy()
    np.testing.assert_allclose(
        fit.predict(), design @ np.linalg.lstsq(design, DATA["y"], rcond=None)[0], atol=1e-6
    )


@pytest.mark.parametrize("more", ["", "+ C(g)", "+ fe(g)"])
def test_collinear_columns_of_the_users_own_are_refused(more):
    with pytest.raises(ivs.IVSmoothError, match="twice"):
        ivs.iv(f"y ~ x + twice {more} + [d ~ z]", DATA.assign(twice=2 * DATA["x"]))


def test_linear_estimators_leave_a_two_valued_number_as_it_is():
    coded = ivs.iv("won ~ x + [took ~ z]", DATA).fit("2sls")
    fit = ivs.iv("won ~ x + [took ~ z]", DATA.assign(won=100 * DATA["won"], took=5 * DATA["took"])).fit(
        "2sls"
    )
    assert fit.params["took"] == pytest.approx(20 * coded.params["took"])
    assert fit.params["took~z"] == pytest.approx(5 * coded.params["took~z"])
    assert fit.reduced_form().params["z"] == pytest.approx(fit.params["took"] * fit.params["took~z"])


def test_t_errors_at_the_normal_limit_keep_the_other_standard_errors():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=DATA["x"] + rng.uniform(-1, 1, len(DATA)))
    with pytest.warns(ivs.BoundaryWarning):
        fit = ivs.sur("y ~ x", data, errors="t").fit("ml")
    assert_same(fit, ivs.sur("y ~ x", data).fit("ml"), ["Intercept", "x", "sigma(y)"], rtol=1e-3)


def test_a_control_supplied_for_a_joint_fit_is_no_instrument_of_2sls():
    fit = ivs.iv("y ~ [d + d:x ~ z + z:x]", DATA).fit("2sls")
    other = IV2SLS.from_formula("y ~ 1 + [d + d:x ~ z + z:x]", DATA).fit()
    np.testing.assert_allclose(fit.params[other.params.index], other.params)
    fit = ivs.iv("pay ~ 0 + x + [took ~ z]", DATA).fit("2sls")
    other = IV2SLS.from_formula("pay ~ 0 + x + [took ~ z]", DATA).fit()
    np.testing.assert_allclose(fit.params[other.params.index], other.params)


@pytest.mark.parametrize("method", ["2sls", "ml"])
def test_a_cluster_that_looks_like_a_missing_code_is_warned_of(method):
    with pytest.warns(ivs.IVSmoothWarning, match="-99"):
        ivs.iv("y ~ x + [d ~ z]", DATA).fit(method, cov_type="cluster", groups=DATA["g"].replace(3, -99))
