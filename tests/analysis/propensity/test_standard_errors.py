"""An effect's standard error follows the fit's kind, and not the way in which the score's model is written."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ivsmooth as ivs

rng, ROWS = np.random.default_rng(2), np.arange(900)
DATA = pd.DataFrame(rng.normal(size=(900, 4)), columns=list("xzwv")).assign(g=ROWS % 12, h=ROWS // 30, t=ROWS)
LEVELS = rng.normal(size=12)[DATA["g"]]
DATA["d"] = 1 * (rng.random(900) < special.expit(0.5 * DATA["x"] + 0.4 * LEVELS))
DATA["y"] = DATA["d"] + DATA["x"] + 3 * LEVELS + 2 * DATA["w"] + rng.normal(size=900)
DATA["count"] = rng.integers(1, 4, 900)
KINDS = [
    {},
    {"cov_type": "cluster", "groups": "h"},
    {"cov_type": "cluster", "groups": ["h", "g"]},
    {"cov_type": "hac", "time": "t", "lags": 3},
]
pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ReliabilityWarning")


def effect(formula, data=DATA, options=None, method="ipw", **model):
    fit = ivs.binary(formula, data, **model).fit("ml", **{"small": False} | (options or {}), check=False)
    found = fit.treatment_effect("att", outcome="y", method=method)
    return pytest.approx((found.value, found.se), rel=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(("options", "method"), [({}, "matching"), *((kind, "ipw") for kind in KINDS)])
def test_fixed_effects_count_as_their_dummies_do(link, options, method):
    absorbed, dummies = (effect(f"d ~ x + {f}(g)", DATA, options, method, link=link) for f in ("fe", "C"))
    assert absorbed.expected == dummies


def test_a_score_from_fixed_effects_alone():
    assert effect("d ~ fe(g) + fe(h)").expected == effect("d ~ C(g) + C(h)")


@pytest.mark.parametrize("options", KINDS)
def test_units_origins_and_the_order_of_rows_change_nothing(options):
    moved = DATA.assign(x=1000 + 50 * DATA["x"], y=DATA["y"] + 1e4).sample(frac=1, random_state=0)
    assert effect("d ~ x + z", moved, options).expected == effect("d ~ z + x", DATA, options)


@pytest.mark.parametrize(("options", "method"), [({}, "matching"), *((kind, "ipw") for kind in KINDS[:3])])
def test_frequencies_count_as_repeated_rows(options, method):
    repeated = DATA.loc[DATA.index.repeat(DATA["count"])].reset_index(drop=True)
    weighted = effect("d ~ x + fe(g)", DATA, options, method, freq_weights="count")
    assert weighted.expected == effect("d ~ x + fe(g)", repeated, options, method)


def test_fewer_clusters_than_coefficients_lose_no_part_of_the_correction():
    model, groups = ivs.binary("d ~ x + z + w + v", DATA), ROWS % 3
    own = model.fit("ml", cov_type="cluster", groups=groups, check=False).treatment_effect(outcome="y")
    assert own.se == pytest.approx(model.fit("ml").treatment_effect(outcome="y", groups=groups).se, rel=1e-4)


def test_small_gives_the_interval_the_clusters_degrees_of_freedom():
    fit = ivs.binary("d ~ x", DATA).fit("ml", cov_type="cluster", groups="h", small=True, check=False)
    assert fit.treatment_effect(outcome="y").df == 29


def test_one_treated_cluster_is_warned_of():
    fit = ivs.binary("d ~ x", DATA.assign(d=1 * (DATA["h"] == 0))).fit("ml", check=False)
    with pytest.warns(ivs.ReliabilityWarning, match=r"rests on [12]\.\d effective clusters, of 30"):
        fit.treatment_effect("att", outcome="y", groups="h")


def test_matching_refuses_dependent_rows():
    with pytest.raises(ivs.IVSmoothError, match="independent rows"):
        effect("d ~ x", DATA, KINDS[3], "matching")
