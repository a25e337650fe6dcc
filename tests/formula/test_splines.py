"""Unpenalised splines beyond the rows that they learned from."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_lsq_spline

import ivsmooth as ivs

X, Z, U, E = np.random.default_rng(0).standard_normal((4, 300))
DATA = pd.DataFrame({"x": X, "z": Z, "y": np.sin(X) + 0.5 * U + E, "s": 1 * ((Z + U > 0) & (X < 2))})
NEW = pd.DataFrame({"x": [-9, X.min(), 0, X.max(), 5, np.nan]})


@pytest.mark.parametrize("origin", [0, 1e6])
def test_bs_goes_on_as_a_straight_line(origin):
    knots = np.r_[[X.min()] * 4, np.median(X), [X.max()] * 4]
    spline = make_lsq_spline(np.sort(X), DATA.y[np.argsort(X)], knots)
    within = NEW.x.clip(X.min(), X.max())
    fit = ivs.sur("y ~ bs(x, df=4)", DATA.assign(x=X + origin)).fit("ols")
    with pytest.warns(ivs.ExtrapolationWarning, match=r"2 of 5 rows .* bs\(x, df=4\)"):
        found = fit.predict(NEW + origin)
    np.testing.assert_allclose(found, spline(within) + (NEW.x - within) * spline(within, nu=1), rtol=1e-3)


@pytest.mark.parametrize("term", ["bs(x, df=4)", "cr(x, df=3, constraints='center')", "bs(center(x), df=4)"])
@pytest.mark.parametrize(
    ("model", "formula"),
    [(ivs.selection, "y ~ {0} | s ~ z + x"), (ivs.switching, "y[0] ~ x | y[1] ~ {0} | s ~ z + x")],
)
def test_rows_that_an_equation_does_not_see_are_extrapolated(model, formula, term):
    fit = model(formula.format(term), DATA).fit("ml", check=False)
    with pytest.warns(ivs.ExtrapolationWarning, match="outside the range"):
        assert np.isfinite(fit.marginal_effects("x").to_numpy(dtype=float)).all()
        assert fit.predict().notna().all()


@pytest.mark.filterwarnings("error::ivsmooth.ExtrapolationWarning")
def test_the_user_s_choice_of_extrapolation_holds():
    clipped = ivs.sur("y ~ bs(x, df=4, extrapolation='clip')", DATA).fit("ols").predict(NEW)
    np.testing.assert_allclose(clipped[[0, 4]], clipped[[1, 3]])
    ivs.sur("y ~ bs(x, df=4, lower_bound=-9, upper_bound=9)", DATA).fit("ols").predict(NEW)
    for spline in ("bs(x, df=4", "0 + cr(x, df=4"):
        with pytest.raises(ivs.DataError, match="reaches -9, outside the spline's bounds"):
            ivs.sur(f"y ~ {spline}, extrapolation='raise')", DATA).fit("ols").predict(NEW)
    with pytest.raises(ivs.FormulaError, match="outside the spline's bounds of -1 and"):
        ivs.sur("y ~ bs(x, df=4, lower_bound=-1)", DATA)
