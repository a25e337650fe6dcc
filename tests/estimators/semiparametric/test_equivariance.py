"""With one seed, the estimators in steps give the same numbers however the data and the formula are written."""

import numpy as np
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
FORMULAS = {
    "continuous": "y ~ {} | {} | {}",
    "binary": "above ~ {} | {} | {}",
    "censored": "censored(top, lower={lower!r}, upper={upper!r}) ~ {} | {} | {}",
}


def estimates(data, outcome, method, reverse=False, **keywords):
    order = slice(None, None, -1 if reverse else 1)
    terms = ["d", "d2", "x", "C(c)", *([] if method == "twostep" else ["s(t, k=8)", "s(w, k=8)"])]
    stages = [f"{name} ~ " + " + ".join(["z", "z2", *terms[2:]][order]) for name in ("d", "d2")]
    limits = {"lower": float(data["top"].min()), "upper": float(data["top"].max())}
    formula = FORMULAS[outcome].format(" + ".join(terms[order]), *stages[order], **limits)
    res = ivs.iv(formula, data, **keywords).fit(
        method, **({} if method == "twostep" else {"seed": 1, "draws": 200})
    )
    return np.array([each[["d", "d2", "x"]] for each in (res.params, res.bse)])


@pytest.mark.parametrize(
    ("outcome", "method"),
    [*((name, "control") for name in FORMULAS), ("continuous", "moments"), ("binary", "twostep")],
)
def test_units_origins_order_and_frequencies(data, outcome, method):
    data = data.head(600).assign(top=data["y"].clip(-0.5, 1.5))
    expected = estimates(data, outcome, method, freq_weights="f")
    units = {"y": 1e-3, "top": 1e-3, "d": 1e4, "d2": 0.1, "x": 1e-5, "z": 7.0, "z2": 1e3}
    moved = data.assign(**{name: unit * (data[name] + 1e6) for name, unit in units.items()})
    moved = moved.loc[moved.index.repeat(moved["f"])].sample(frac=1, random_state=0)
    found = estimates(moved, outcome, method, reverse=True) * [units[name] for name in ("d", "d2", "x")]
    found /= 1 if outcome == "binary" else units["y"]
    np.testing.assert_allclose((found - expected) / expected[1], 0, atol=1e-3)
