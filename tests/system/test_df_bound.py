"""With normal data, the degrees of freedom of t errors run to their bound, and the search must stop there."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs


@pytest.mark.parametrize("formula", ["y ~ x", "censored(c) ~ x", "y ~ x | sigma(y) ~ x"])
def test_the_search_ends_at_the_normal_fit(formula, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    y = 1 + x + rng.uniform(-1, 1, 300)
    data = pd.DataFrame({"x": x, "y": y, "c": np.maximum(y, 0)})
    model = ivs.sur(formula, data, errors="t")
    likelihood, calls = type(model.spec.system.likelihood), []
    evaluate = likelihood.evaluate
    monkeypatch.setattr(likelihood, "evaluate", lambda *args: calls.append(1) or evaluate(*args))
    with pytest.warns(ivs.BoundaryWarning, match="the errors look normal"):
        res = model.fit("ml", check=False)
    # A Newton step takes about ten evaluations, and a search that does not stop takes a hundred steps.
    assert res.converged and len(calls) < 500
    normal = ivs.sur(formula, data).fit("ml", small=False, check=False)
    assert res.llf == pytest.approx(normal.llf, abs=1e-3)
    assert res.params["x"] == pytest.approx(normal.params["x"], abs=1e-5)
