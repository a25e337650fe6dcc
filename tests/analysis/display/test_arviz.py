import numpy as np
import pytest
from scipy import stats

import ivsmooth as ivs
from tests.support import fit_by_hand

arviz = pytest.importorskip("arviz")


def test_arviz_reads_the_chains_and_smooths(smooth_fit, terms_fit):
    exported = smooth_fit.to_arviz()
    np.testing.assert_array_equal(exported.posterior["dose"].sel(chain=1), smooth_fit.draws.loc[1, "dose"])
    assert float(arviz.ess(exported, var_names=["dose"])["dose"]) == pytest.approx(
        smooth_fit.diagnostics.loc["dose", "ess_bulk"], rel=0.02
    )
    curve = exported.posterior["s(x)"].mean(["chain", "draw"])
    np.testing.assert_allclose(curve.to_series(), smooth_fit.smooth("s(x)").to_frame()["mean"])
    assert "rho(y,dose)" in arviz.summary(exported).index
    assert terms_fit.to_arviz().posterior["te(w, z)"].shape[:2] == (2, 250)


def test_log_likelihood_and_awkward_names(frame):
    coefs = np.random.default_rng(0).normal(size=(20, 3))
    res = fit_by_hand(ivs.sur("y ~ I(x / 2) + chain", frame.assign(chain=frame["z"])), [coefs], [[4.0]])
    exported = res.to_arviz(log_likelihood=True)
    assert len(exported.posterior.data_vars) == 3
    mean = coefs @ np.array([np.ones(400), frame["x"] / 2, frame["z"]])
    np.testing.assert_allclose(exported.log_likelihood["joint"][0], stats.norm(mean, 2).logpdf(frame["y"]))
