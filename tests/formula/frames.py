"""Small frames, and shortcuts, for the tests of formulas and models."""

import numpy as np
import pandas as pd

import ivsmooth as ivs


def survey(n=240, seed=0):
    """Return a frame with a column of every role: y is the outcome, d and t are endogenous."""
    rng = np.random.default_rng(seed)
    x, w, z, z2, e, u, v = rng.normal(size=(7, n))
    d = z + 0.5 * x + u
    t = (z2 + 0.5 * x + v > 0).astype(int)
    return pd.DataFrame(
        {
            "y": 1 + 0.5 * d + t - x + 0.5 * u + e,
            "d": d,
            "d2": z2 - z + v,
            "t": t,
            "x": x,
            "w": w,
            "z": z,
            "z2": z2,
            "p": rng.uniform(1, 5, n),
            "k": rng.integers(1, 5, n),
            "g": rng.choice(["north", "south", "west"], n),
            "h": rng.choice(["a", "b"], n),
        }
    )


def equation(formula, data, **options):
    """Return the one equation of a formula."""
    options.setdefault("context", {})
    return ivs.sur(formula, data, **options).equations[0]


def design(formula, data, **options):
    """Return the linear design of a one-equation formula, as a frame."""
    options.setdefault("context", {})
    model = ivs.sur(formula, data, **options)
    (only,) = model.equations
    return pd.DataFrame(only.linear(model.data), columns=only.column_names)


def on_new_data(model, data):
    """Return the first equation's linear design on the complete rows of new data, and which those are."""
    first = model.equations[0]
    frame, complete, _ = model.prepare(data, first.variables)
    return first.linear(frame[complete]), complete


def assert_same_equations(first, second):
    """Assert that two models have the same names, types, rows, responses and designs."""
    assert [item.name for item in first.equations] == [item.name for item in second.equations]
    for one, other in zip(first.equations, second.equations, strict=True):
        assert (one.column_names, one.response) == (other.column_names, other.response)
        assert [smooth.name for smooth in one.smooths] == [smooth.name for smooth in other.smooths]
        np.testing.assert_array_equal(one.rows, other.rows)
        np.testing.assert_array_equal(one.y, other.y)
        linear, bases = one.design(first.data.iloc[one.rows])
        other_linear, other_bases = other.design(second.data.iloc[other.rows])
        np.testing.assert_array_equal(linear, other_linear)
        if bases is not None:
            np.testing.assert_array_equal(bases.toarray(), other_bases.toarray())
