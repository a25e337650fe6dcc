import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivsmooth as ivs
from ivsmooth.analysis.instruments.clr import conditional_pvalue
from ivsmooth.analysis.instruments.tf import tf_critical_value

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
ERRORS = [{}, {"cov_type": "robust"}, {"cov_type": "cluster", "groups": "g"}]


def sample(seed, strength, n=240):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=["x", "z1", "z2", "z3", "u", "e"])
    frame["d"] = strength * (frame["z1"] + frame["z2"]) + frame["u"]
    frame["y"] = frame.eval("0.3 * d + u + 0.5 * e * (1 + abs(z1))")
    return frame.assign(g=np.arange(n) % 24, w=rng.integers(1, 4, n))


def diagnose(frame, errors, formula="y ~ x + [d ~ z1 + z2 + z3]", alpha=0.05, **options):
    return ivs.iv(formula, frame, **options).fit("2sls", **errors).test_instruments(alpha)


# From ivmodels 0.10.0: conditional_likelihood_ratio_test at zero with critical_values="kleibergen2007generalizing",
# and inverse_conditional_likelihood_ratio_test with the other regressor as W.
@pytest.mark.parametrize(
    ("terms", "statistic", "pvalue", "sets"),
    [
        ("smsa + [educ ~ nearc2 + nearc4]", 11.26993196, 0.00115156648, [[(0.0750905511, 0.3287726417)]]),
        (
            "smsa + [educ ~ nearc2 + momdad14 + step14]",
            18.12067602,
            3.64826e-05,
            [[(0.0824320128, 0.2322705704)]],
        ),
        (
            "smsa + [educ ~ nearc2 + reg662]",
            8.07333793,
            0.0142335836,
            [[(-np.inf, -1.338175296), (0.0904881314, np.inf)]],
        ),
        (
            "[educ + smsa ~ nearc2 + nearc4 + smsa66 + momdad14]",
            106.8540267,
            0.0,
            [[(0.077975912, 0.2016905489)], [(0.0728171458, 0.2115976129)]],
        ),
    ],
)
def test_clr_matches_ivmodels_on_cards_data(dataset, terms, statistic, pvalue, sets):
    tests = diagnose(dataset("card"), {}, f"lwage ~ exper + black + south + {terms}")
    assert (tests.clr.statistic, tests.clr.pvalue) == pytest.approx((statistic, pvalue), rel=1e-7)
    for found, expected in zip(tests.clr_sets.values(), sets, strict=True):
        np.testing.assert_allclose(found.intervals, expected, rtol=1e-7)
        assert str(found) in str(tests)


@pytest.mark.parametrize(("seed", "strength"), [(0, 1.0), (1, 0.15), (2, 0.08), (3, 0.0)])
@pytest.mark.parametrize("others", [[], ["c"]])
def test_tests_and_sets_match_ivmodels_from_strong_instruments_to_none(seed, strength, others):
    from ivmodels import tests as peer
    from ivmodels.confidence_set import ConfidenceSet

    frame, names = sample(seed, strength), ["d", *others]
    frame["c"] = frame.eval("z3 + 0.5 * e + u * x")
    ours = diagnose(frame, {}, f"y ~ x + [{' + '.join(names)} ~ z1 + z2 + z3]", alpha=0.1)
    data = {
        "Z": frame[["z1", "z2", "z3"]].to_numpy(),
        "y": frame["y"].to_numpy(),
        "C": frame[["x"]].to_numpy(),
    }
    null = data | {"X": frame[names].to_numpy(), "beta": np.zeros(len(names))}
    for test, expected in (
        (ours.anderson_rubin, peer.anderson_rubin_test(**null, critical_values="f")),
        (
            ours.clr,
            peer.conditional_likelihood_ratio_test(
                **null, critical_values="kleibergen2007generalizing", tol=1e-9
            ),
        ),
    ):
        assert (test.statistic, test.pvalue) == pytest.approx(expected, rel=1e-6, abs=1e-9)
    data |= {"X": frame[["d"]].to_numpy(), "W": frame[others].to_numpy(), "alpha": 0.1}
    for sets, expected in (
        (ours.confidence_sets, peer.inverse_anderson_rubin_test(**data, critical_values="f")),
        (ours.clr_sets, peer.inverse_conditional_likelihood_ratio_test(**data, tol=1e-8)),
    ):
        if not hasattr(expected, "boundaries"):
            expected = ConfidenceSet.from_quadric(expected)
        np.testing.assert_allclose(sets["d"].intervals, sorted(expected.boundaries), rtol=1e-5)


@pytest.mark.parametrize(("strength", "tested", "spare"), [(0, 1, 1), (3, 2, 4), (150, 1, 179), (1e7, 3, 20)])
def test_the_conditional_law_matches_a_simulation(strength, tested, spare):
    k, j = np.random.default_rng(0).chisquare([[tested], [spare]], (2, 200_000))
    ratios = (k + j - strength + np.sqrt((k + j + strength) ** 2 - 4 * j * strength)) / 2
    for share in (0.5, 0.05):
        found = conditional_pvalue(np.quantile(ratios, 1 - share), strength, tested, spare)
        assert found == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / len(k)))


@settings(max_examples=9, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([0, 0.15, 30]), st.sampled_from(ERRORS))
def test_the_clr_set_inverts_the_test(seed, strength, errors):
    frame = sample(seed, strength)
    found = diagnose(frame, errors, alpha=0.1).clr_sets["d"]

    def pvalue(effect):
        return diagnose(frame.assign(y=frame["y"] - effect * frame["d"]), errors).clr.pvalue

    ends = np.ravel(found.intervals)
    assert len(ends) and (0.3 in found) == (pvalue(0.3) > 0.1)
    for end in ends[np.isfinite(ends)][:2]:
        assert pvalue(end) == pytest.approx(0.1, rel=1e-4)


def test_the_robust_statistic_is_kleibergens_when_rows_are_many():
    frame = sample(0, 0.02, n=20_000).assign(y=lambda frame: frame["y"] - 0.1 * frame["d"])
    centred = frame - frame.mean()
    scores = np.hstack([centred[["z1", "z2", "z3"]].mul(centred[name], axis=0) for name in "yd"])
    (g, slopes), cov = np.split(scores.sum(axis=0), 2), len(frame) * np.cov(scores.T)
    inverse = np.linalg.inv(cov[:3, :3])
    slopes -= cov[3:, :3] @ inverse @ g
    whole, k = g @ inverse @ g, (g @ inverse @ slopes) ** 2 / (slopes @ inverse @ slopes)
    rank = slopes @ np.linalg.solve(cov[3:, 3:] - cov[3:, :3] @ inverse @ cov[:3, 3:], slopes)
    expected = (whole - rank + np.sqrt((whole + rank) ** 2 - 4 * (whole - k) * rank)) / 2
    assert diagnose(frame, ERRORS[1], "y ~ [d ~ z1 + z2 + z3]").clr.statistic == pytest.approx(
        expected, rel=2e-3
    )


@pytest.mark.parametrize("errors", ERRORS[:2])
@pytest.mark.parametrize(("instruments", "member"), [("z1 + z2 + z3", "clr_sets"), ("z1", "tf_intervals")])
def test_frequencies_and_fixed_effects_equal_repeated_rows_and_dummies(errors, instruments, member):
    frame = sample(1, 0.5)
    short = diagnose(frame, errors, f"y ~ fe(g) + [d ~ {instruments}]", freq_weights="w")
    long = diagnose(frame.loc[frame.index.repeat(frame["w"])], errors, f"y ~ C(g) + [d ~ {instruments}]")
    np.testing.assert_allclose(*(getattr(each, member)["d"].intervals for each in (short, long)), rtol=1e-6)


def test_sampling_weights_equal_scaled_rows():
    frame = sample(2, 0.5)
    scaled = frame.mul(np.sqrt(frame["w"]), axis=0).assign(g=frame["g"])
    formula = "y ~ 0 + x + [d ~ 0 + z1 + z2 + z3]"
    first, second = diagnose(frame, ERRORS[2], formula, weights="w"), diagnose(scaled, ERRORS[2], formula)
    np.testing.assert_allclose(first.clr_sets["d"].intervals, second.clr_sets["d"].intervals, rtol=1e-6)


def test_clr_says_when_it_cannot_be_had(linear):
    several = diagnose(linear, ERRORS[1], "y ~ [d + c ~ z1 + z2 + z3]")
    few = diagnose(linear.assign(g=linear["g"] % 6), ERRORS[2])
    for tests, cause in ((several, "several regressors"), (few, "twice as many clusters")):
        assert tests.clr is None and not tests.clr_sets and cause in tests.notes[-1]


def test_tf_critical_values_are_the_published_ones():
    # Lee, McCrary, Moreira and Porter's Table 3, which rounds up.
    for root, value in {
        2.0: 18.66,
        2.1: 9.74,
        2.5: 4.92,
        3.0: 3.65,
        5.0: 2.46,
        7.0: 2.16,
        10.3: 1.96,
    }.items():
        assert value - 0.01 < tf_critical_value(root**2, 0.05) <= value
    assert tf_critical_value(104.6, 0.05) > tf_critical_value(104.8, 0.05) == stats.norm.isf(0.025)
    assert tf_critical_value(3.84, 0.05) == np.inf > tf_critical_value(3.8415, 0.05) > 1000


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
def test_the_tf_test_keeps_its_size_and_needs_all_of_it(alpha):
    first, second = np.random.default_rng(0).normal(size=(2, 400_000))
    grid, error = np.linspace(0, 30, 3001), 4 * np.sqrt(alpha / len(first))
    curve = np.minimum([tf_critical_value(root**2, alpha) for root in grid], 1e9)
    for mean, rho in [(1, 1.0), (4, 1.0), (2, 0.6), (12, 0.95), (20, 1.0)]:
        f, u = mean + first, rho * first + np.sqrt(1 - rho**2) * second
        size = np.mean(u**2 / (1 - 2 * rho * u / f + (u / f) ** 2) > np.interp(abs(f), grid, curve) ** 2)
        assert size < alpha + error and (size > alpha - error or rho < 1 or mean > 4)


@pytest.mark.parametrize("errors", ERRORS)
def test_the_tf_interval_widens_that_of_2sls(errors):
    res = ivs.iv("y ~ x + [d ~ z1]", sample(3, 0.3)).fit("2sls", small=True, **errors)
    tests = res.test_instruments()
    reach = tf_critical_value(res.tvalues["d~z1"] ** 2, 0.05) * res.bse["d"]
    np.testing.assert_allclose(
        tests.tf_intervals["d"].intervals[0], res.params["d"] + np.array([-reach, reach])
    )
    assert "tF" in str(tests) and tests.clr_sets == tests.confidence_sets
    assert tests.clr.pvalue == tests.anderson_rubin.pvalue
    assert "needs an alpha" in res.test_instruments(0.5).notes[-1]
    assert diagnose(sample(3, 0.3), errors, "y ~ [d ~ z3]").tf_intervals["d"].kind == "everything"
