"""Leave-one-out scores against refits without each row."""

import numpy as np
import pytest
from scipy import special, stats

import ivsmooth as ivs
from ivsmooth.analysis.evidence import loo
from tests.analysis.evidence.support import confounded, fit

PRIORS = ivs.Priors(coef=ivs.Normal(0, 3), cov=ivs.InverseWishart(5, 2))


def test_each_row_against_a_refit_without_it():
    data = confounded(40)

    def model(frame):
        return ivs.iv("y ~ t | t ~ z", frame, priors=PRIORS)

    def log_densities(res, row):
        p = res.draws
        first = (row.t - p["t~Intercept"] - p["t~z"] * row.z) / p["sigma(t)"]
        mean = p["Intercept"] + p["t"] * row.t + p["rho(y,t)"] * p["sigma(y)"] * first
        given = stats.norm.logpdf(row.y, mean, p["sigma(y)"] * np.sqrt(1 - p["rho(y,t)"] ** 2))
        return (given + stats.norm.logpdf(first) - np.log(p["sigma(t)"])).to_numpy()

    res = fit(model(data), draws=4000)
    loo, gaps, errors, optimism = res.loo(), [], [], 0.0
    for row in data.itertuples():
        refit = np.exp(log_densities(fit(model(data.drop(row.Index)), draws=600, seed=row.Index), row))
        inside = log_densities(res, row)
        gaps.append(loo.pointwise[row.Index] - np.log(refit.mean()))
        # Two sweeps for each effective draw, on both sides.
        errors.append(
            np.sqrt(2 * (stats.variation(refit) ** 2 / 600 + stats.variation(np.exp(-inside)) ** 2 / 4000))
        )
        optimism += special.logsumexp(inside, b=1 / 4000) - loo.pointwise[row.Index]
    assert (np.abs(gaps) < 4 * np.array(errors)).all()
    assert abs(sum(gaps)) < 4 * np.linalg.norm(errors) < loo.p_loo / 4
    assert loo.p_loo == pytest.approx(optimism)
    assert float(loo) == pytest.approx(loo.pointwise.sum())
    assert loo.se == pytest.approx(40 * loo.pointwise.sem())


@pytest.mark.filterwarnings("ignore::ivsmooth.ReliabilityWarning")
def test_the_mixture_scores_near_the_true_law_of_two_humps():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=300), rng.choice([-2, 2], 300) + 0.5 * rng.normal(size=300)
    data = {"y": x + errors, "x": x}
    truth = np.log(stats.norm.pdf(errors[:, None], [-2, 2], 0.5).mean(axis=1)).sum()
    mixture, normal = (fit(ivs.sur("y ~ x", data, errors=law), draws=500).loo() for law in ("dpm", "normal"))
    # Estimating its six parameters costs about three.
    assert truth - 15 < mixture.elpd < truth + 5
    assert normal.elpd < truth - 150


def test_rows_keep_their_labels_when_the_system_sorts_them():
    data = confounded(150).set_axis([f"row {k}" for k in range(150)])
    data.loc["row 3", "z"] = np.nan
    data.loc["row 8", ["y", "d"]] = 60, 1
    res = fit(ivs.selection("y ~ w | d ~ z", data), draws=400)
    with pytest.warns(ivs.ReliabilityWarning, match="'row 8'"):
        loo = res.loo()
    assert loo.to_frame().index.equals(data.index)
    assert loo.pointwise.isna().tolist() == [label == "row 3" for label in data.index]
    assert loo.pointwise.idxmin() == loo.unreliable[0] == "row 8"
    assert "'row 8'" in repr(loo)


def test_skipping_the_tails_of_even_weights_changes_no_score(monkeypatch):
    model = ivs.sur("y ~ x + w", confounded(400))
    smoothed = fit(model, draws=500).loo()
    monkeypatch.setattr(loo, "MANY_ROWS", 0)
    quick = fit(model, draws=500).loo()
    assert smoothed.pareto_k.count() == 400
    assert 0 < quick.pareto_k.count() < 100
    np.testing.assert_allclose(quick.pointwise, smoothed.pointwise, atol=0.005)


def test_what_has_no_score_says_why():
    model = ivs.sur("y ~ x", confounded(50))
    for res, message in [(model.fit("ml"), "aic"), (fit(model), "at least 100 draws")]:
        with pytest.raises(ivs.IVSmoothError, match=message):
            res.loo()
