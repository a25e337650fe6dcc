import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import ivsmooth as ivs
from ivsmooth.analysis.hypotheses import wild_bootstrap, wild_samples
from ivsmooth.system import within

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
CLUSTERED = {"cov_type": "cluster", "groups": "g"}


def sample(clusters=6, strength=0.6, n=150, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 7)), columns=["x", "z1", "z2", "z3", "u", "v", "e"])
    frame["g"], frame["t"] = np.arange(n) % clusters, rng.integers(8, size=n)
    frame["w"], frame["unit"] = rng.integers(1, 4, size=n), np.arange(n) % (2 * clusters)
    frame[["z1", "u", "e"]] += 0.6 * rng.normal(size=(clusters, 3))[frame["g"]]
    frame["d"] = strength * (frame["z1"] + 0.5 * frame["z2"]) + frame["x"] + frame["u"]
    frame["c"] = frame["z3"] - 0.5 * frame["z2"] + frame["v"]
    frame["y"] = frame.eval("0.3 * d + 0.2 * x + 0.1 * t + 0.7 * u + e")
    return frame


def refitted(frame, endogenous, instruments, null, method="2sls", dummies=(), weights=None, second=None):
    """Build every sample of signs row by row, refit it from the textbook's formulas, and return the statistics."""
    root = np.sqrt(frame[weights].to_numpy(float))[:, None] if weights else np.ones((len(frame), 1))
    other = np.column_stack([np.ones(len(frame)), *(pd.get_dummies(frame[name]) for name in dummies)])
    other, names = linalg.orth(root * other), [*endogenous, "x"]
    x, y = np.hstack([root * frame[names], other]), root[:, 0] * frame["y"].to_numpy()
    z = np.hstack([root * frame[[*instruments, "x"]], other])
    away = np.eye(len(y)) - z @ np.linalg.pinv(z)

    def k_class(y, x, method):
        both = np.column_stack([y, x])
        kappa = 1.0
        if method != "2sls":
            kappa = 1 / linalg.eigvalsh(both.T @ away @ both, both.T @ both)[-1] - (method == "fuller") / (
                len(y) - z.shape[1]
            )
        tilted = x - kappa * away @ x
        return np.linalg.solve(tilted.T @ x, tilted.T @ y), np.linalg.inv(tilted.T @ x)

    free = [at for at in range(x.shape[1]) if at not in map(names.index, null)]
    tested, values = [names.index(name) for name in null], np.array(list(null.values()))
    coefs = np.zeros(x.shape[1])
    coefs[tested], coefs[free] = values, k_class(y - x[:, tested] @ values, x[:, free], "liml")[0]
    error = y - x @ coefs
    fitted = z @ np.linalg.lstsq(np.column_stack([z, error]), x)[0][:-1]
    same = np.equal.outer(*[frame["g"].to_numpy()] * 2)
    same |= np.equal.outer(*[frame[second or "g"].to_numpy()] * 2)
    found = []
    for signs in itertools.product([1, -1], repeat=frame["g"].nunique()):
        signs = np.array(signs)[frame["g"]]
        new_x = fitted + signs[:, None] * (x - fitted)
        new_y = new_x @ coefs + signs * error
        estimate, bread = k_class(new_y, new_x, method)
        scores = (new_x - away @ new_x) * (new_y - new_x @ estimate)[:, None] @ bread[:, tested]
        gap, cov = estimate[tested] - values, scores.T @ same @ scores
        if np.linalg.eigvalsh(cov)[0] > 0:
            found.append(gap[0] / np.sqrt(cov[0, 0]) if len(gap) == 1 else gap @ np.linalg.solve(cov, gap))
    return np.array(found)


@pytest.mark.parametrize(
    ("terms", "null", "method", "options"),
    [
        ("[d ~ z1]", {"d": 0.0}, "2sls", {}),
        ("[d ~ z1 + z2]", {"d": 0.5}, "liml", {"weights": "w"}),
        ("[d ~ z1 + z2]", {"x": 0.0}, "2sls", {}),
        ("[d + c ~ z1 + z2 + z3]", {"c": 0.1}, "fuller", {}),
        ("[d + c ~ z1 + z2 + z3]", {"d": 0.2, "x": 0.3}, "2sls", {}),
        ("fe(unit) + [d ~ z1 + z2]", {"d": 0.0}, "2sls", {"dummies": ["unit"]}),
        ("fe(unit) + fe(t) + [d ~ z1 + z2]", {"d": 0.2}, "liml", {"dummies": ["unit", "t"], "weights": "w"}),
        ("[d ~ z1 + z2]", {"d": 0.1}, "2sls", {"second": "t"}),
        ("fe(t) + [d ~ z1]", {"d": 0.5}, "ols", {"dummies": ["t"]}),
    ],
)
def test_every_sample_matches_a_refit_row_by_row(terms, null, method, options, monkeypatch):
    frame, ranked, rank = sample(), [], wild_bootstrap._rank
    monkeypatch.setattr(
        wild_bootstrap, "_rank", lambda found, side: ranked.append(found) or rank(found, side)
    )
    monkeypatch.setattr(within, "_CHUNK_CELLS", 500)
    model = ivs.iv(f"y ~ x + {terms}", frame, weights=options.get("weights"))
    res = model.fit(method, cov_type="cluster", groups=["t", "g"] if "second" in options else "g")
    test = res.wild_bootstrap([f"{name} = {value}" for name, value in null.items()], weights="rademacher")
    endogenous, instruments = (side.split(" + ") for side in terms.split("[")[1][:-1].split(" ~ "))
    if method == "ols":
        instruments, method = endogenous, "2sls"
    expected = refitted(frame, endogenous, instruments, null, method, **options)
    np.testing.assert_allclose(np.sort(ranked[0][~np.isnan(ranked[0])]), np.sort(expected), rtol=1e-6)
    above, below = (expected >= expected[0]).mean(), (expected <= expected[0]).mean()
    assert (test.pvalue, test.reps) == (min(1, 2 * min(above, below)) if len(null) == 1 else above, 63)
    if len(null) == 1:  # The sample of the data themselves has the fit's own statistic.
        factor = res.record.vcov.factor(
            len(frame), 2 + res.record.vcov.absorbed_df(res.model.equations[0].fixed_effects)
        )
        assert test.statistic == pytest.approx(expected[0] / (np.sqrt(factor) if "fe(" in terms else 1))


def test_sides_tails_and_spellings():
    frame = sample()
    res = ivs.iv("y ~ x + [d ~ z1]", frame).fit("2sls", **CLUSTERED)
    t = refitted(frame, ["d"], ["z1"], {"d": 0.1})

    def pvalue(text, **options):
        return res.wild_bootstrap(text, weights="rademacher", **options).pvalue

    assert pvalue("d = 0.1", tails="symmetric") == (abs(t) >= abs(t[0])).mean()
    assert pvalue("d < 0.1") == pvalue("0.2 > 2 * d") == (t >= t[0]).mean()
    assert pvalue("d > 0.1") == (t <= t[0]).mean()
    summed = ivs.iv("y ~ x + [d ~ z1]", frame.assign(d=frame["d"] - frame["x"])).fit("2sls", **CLUSTERED)
    assert summed.wild_bootstrap("x = d", seed=1).pvalue == res.wild_bootstrap("x = 0", seed=1).pvalue


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from(["equal", "symmetric"]), st.sampled_from([1.0, 1e5]))
def test_the_interval_holds_the_values_that_the_test_accepts(seed, tails, unit):
    frame = sample(12, 1.0, seed=seed).assign(y=lambda frame: unit * frame["y"])
    res = ivs.iv("y ~ x + [d ~ z1 + z2]", frame).fit("2sls", **CLUSTERED)
    options = {"reps": 199, "seed": seed, "tails": tails}
    lower, upper = res.wild_bootstrap("0 = d", **options).conf_int(0.1)
    assert lower < res.params["d"] < upper
    for end, outwards in ((lower, -1e-4 * res.bse["d"]), (upper, 1e-4 * res.bse["d"])):
        outside, inside = (
            res.wild_bootstrap(f"d = {end + step}", **options).pvalue for step in (outwards, -outwards)
        )
        assert outside < 0.1 <= inside


def test_an_irrelevant_instrument_gives_an_interval_without_ends():
    frame = sample(12, 0.0)
    frame["z3"] -= np.c_[np.ones(150), frame["d"]] @ np.polyfit(frame["d"], frame["z3"], 1)[::-1] * 0.9
    test = ivs.iv("y ~ [d ~ z3]", frame).fit("2sls", **CLUSTERED).wild_bootstrap("d = 0", 199, 1)
    assert test.conf_int() == (-np.inf, np.inf) and test.confidence_set().kind != "bounded"


def test_an_interval_over_a_gap_says_so(dataset):
    card = dataset("card")
    model = ivs.iv("lwage ~ exper + black + [educ ~ nearc4]", card)
    res = model.fit("2sls", cov_type="cluster", groups=card.filter(regex="^reg66").idxmax(axis=1))
    test = res.wild_bootstrap("educ = 0", seed=1)
    with pytest.warns(ivs.ReliabilityWarning, match="also holds values that it rejects"):
        lower, upper = test.conf_int()
    assert lower < 0 < upper and test.pvalue < 0.05 and 0 not in test.confidence_set()


def test_frequencies_saving_and_memory_limits_change_nothing(tmp_path, monkeypatch):
    frame, formula = sample(12), "y ~ x + fe(t) + [d ~ z1 + z2]"
    res = ivs.iv(formula, frame, freq_weights="w").fit("liml", **CLUSTERED)
    test = res.wild_bootstrap("d = 0.2")
    assert "12 clusters, Rademacher weights, 999 samples" in str(test)
    res.save(tmp_path / "fit")
    repeated = ivs.iv(formula, frame.loc[frame.index.repeat(frame["w"])]).fit("liml", **CLUSTERED)
    monkeypatch.setattr(wild_samples, "KEPT_CELLS", 0)
    for other in (repeated, ivs.load(tmp_path / "fit")):
        assert other.wild_bootstrap("d = 0.2", seed=test.seed).pvalue == test.pvalue


def test_the_reduced_form_is_bootstrapped_as_least_squares():
    frame = sample(8)
    reduced = ivs.iv("y ~ x + fe(t) + [d ~ z1]", frame).fit("2sls", **CLUSTERED).reduced_form()
    plain = ivs.sur("y ~ x + fe(t) + z1", frame).fit("ols", **CLUSTERED)
    first, second = (each.wild_bootstrap("z1 = 0", seed=1) for each in (reduced, plain))
    assert first.pvalue == second.pvalue and "Webb" in first.name


def test_what_cannot_be_bootstrapped_is_refused():
    model = ivs.iv("y ~ x + [d ~ z1 + z2]", sample())
    res = model.fit("2sls", **CLUSTERED)
    for call, cause in [
        (lambda: model.fit("jive", **CLUSTERED).wild_bootstrap("d = 0"), "linear fit by"),
        (lambda: res.wild_bootstrap("d / x = 1"), "linear restrictions"),
        (lambda: res.wild_bootstrap("abs(d) = 1"), "linear restrictions"),
        (lambda: res.wild_bootstrap("d * x = 0"), "linear restrictions"),
        (lambda: res.wild_bootstrap("d~z1 = 0"), "outcome's coefficients"),
        (lambda: res.wild_bootstrap("dd = 0"), "dd"),
        (lambda: res.wild_bootstrap("d = d"), "does not depend"),
        (lambda: res.wild_bootstrap("d = 0, d = 1"), "together"),
        (lambda: res.wild_bootstrap("d = 0", reps=5), "reps"),
        (lambda: res.wild_bootstrap("d = 0", weights="mammen"), "weights"),
        (lambda: res.wild_bootstrap("d = 0, x = 0").conf_int(), "single restriction"),
        (lambda: res.wild_bootstrap("d = 0", reps=19).conf_int(), "too few"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=cause):
            call()


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
def test_without_clusters_each_row_has_a_sign_of_its_own(cov_type):
    frame = sample(clusters=9, n=9, strength=3)
    model = ivs.iv("y ~ x + [d ~ z1]", frame)
    test = model.fit("2sls", cov_type=cov_type).wild_bootstrap("d = 0.1", weights="rademacher")
    t = refitted(frame, ["d"], ["z1"], {"d": 0.1})
    assert (test.reps, test.statistic) == (511, pytest.approx(t[0]))
    assert test.pvalue == 2 * min((t >= t[0]).mean(), (t <= t[0]).mean())
    assert "cluster" not in str(test)


@pytest.mark.parametrize(
    ("terms", "method", "errors"),
    [
        ("[d ~ z1]", "2sls", {"cov_type": "robust"}),
        ("fe(t) + [d ~ z1 + z2]", "liml", {"cov_type": "robust"}),
        ("[d ~ z1]", "2sls", {"cov_type": "cluster", "groups": ["g", "t"]}),
    ],
)
def test_the_interval_from_condensed_samples_ends_where_the_test_rejects(terms, method, errors):
    res = ivs.iv(f"y ~ x + {terms}", sample(clusters=30, strength=1.5)).fit(method, **errors)
    lower, upper = res.wild_bootstrap("d = 0", seed=3).conf_int()
    step = 1e-3 * (upper - lower)
    pvalues = [
        res.wild_bootstrap(f"d = {value}", seed=3).pvalue
        for value in np.add.outer([lower, upper], [-step, step]).flat
    ]
    assert [each >= 0.05 for each in pvalues] == [False, True, True, False]


def test_rows_that_are_not_independent_units_are_refused():
    frame = sample().assign(period=range(150))
    with pytest.raises(ivs.IVSmoothError, match="independent rows or clusters"):
        ivs.iv("y ~ [d ~ z1]", frame).fit("2sls", cov_type="hac", time="period").wild_bootstrap("d = 0")
    with pytest.raises(ivs.IVSmoothError, match="Repeat the rows"):
        ivs.iv("y ~ [d ~ z1]", frame, freq_weights="w").fit("2sls").wild_bootstrap("d = 0")
