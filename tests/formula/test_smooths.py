"""Penalised terms in formulas."""

import numpy as np
import pytest

import ivsmooth as ivs
from ivsmooth.terms.kinds import make_term
from tests.formula.frames import equation, survey

DATA = survey()
NEIGHBORS = {"north": ["west"], "west": ["north", "south"], "south": ["west"]}


@pytest.mark.parametrize(
    ("term", "name", "kind", "inputs", "options"),
    [
        ("s(x, k=K, degree=2, order=1)", "s(x)", "ps", [DATA.x], {"k": 7, "degree": 2, "order": 1}),
        ("s(log(p), bs='rw2')", "s(log(p))", "rw2", [np.log(DATA.p)], {}),
        ("te(x,w,k=5)", "te(x, w)", "te", [DATA.x, DATA.w], {"k": 5}),
        ("(1|g)", "s(g)", "re", [DATA.g], {}),
        ("s(k, bs='re')", "s(k)", "re", [DATA.k], {}),
        ("s(g, bs='mrf', neighbors=nb)", "s(g)", "mrf", [DATA.g], {"neighbors": NEIGHBORS}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inputs_and_options_reach_the_term(term, name, kind, inputs, options):
    (smooth,) = equation(f"y ~ {term}", DATA, context={"K": 7, "nb": NEIGHBORS}).smooths
    inputs = [column.to_numpy() for column in inputs]
    assert (smooth.name, smooth.term.kind) == (name, kind)
    expected = make_term(kind, name, inputs, **options).basis(inputs)
    np.testing.assert_array_equal(smooth.basis(DATA).toarray(), expected.toarray())


def test_an_option_never_reads_a_column():
    (ours,) = equation("y ~ s(x, k=k)", DATA, context={"k": 6}).smooths
    assert ours.term.size == equation("y ~ s(x, k=6)", DATA).smooths[0].term.size


def test_a_numeric_by_scales_the_curve_and_adds_no_term():
    eq = equation("y ~ s(x) + s(x, by=w)", DATA)
    plain, varying = eq.smooths
    assert (varying.name, varying.by_name, eq.column_names) == ("s(x):w", "w", ["Intercept"])
    np.testing.assert_allclose(
        varying.basis(DATA).toarray(), plain.basis(DATA).toarray() * DATA[["w"]].to_numpy()
    )
    bases = eq.design(DATA)[1].toarray()
    start = eq.span(varying).start - len(eq.column_names)
    np.testing.assert_array_equal(bases[:, start:], varying.basis(DATA).toarray())
    assert eq.span(varying).stop == eq.size


def test_a_categorical_by_gives_a_curve_on_the_rows_of_each_level():
    eq = equation("y ~ C(h) + s(x, by=h)", DATA)
    assert eq.column_names == ["Intercept", "C(h)[T.b]"]
    assert [(smooth.name, smooth.by_level) for smooth in eq.smooths] == [
        ("s(x):h[a]", "a"),
        ("s(x):h[b]", "b"),
    ]
    for smooth in eq.smooths:
        own = (DATA.h == smooth.by_level).to_numpy()
        basis, x = smooth.basis(DATA).toarray(), [DATA.x.to_numpy()[own]]
        np.testing.assert_array_equal(basis[own], make_term("ps", "", x).basis(x).toarray())
        assert not basis[~own].any()


def test_a_field_and_a_random_intercept_for_one_variable_have_different_names():
    eq = equation("y ~ s(g, bs='mrf', neighbors=nb) + (1|g)", DATA, context={"nb": NEIGHBORS})
    assert [smooth.name for smooth in eq.smooths] == ["s(g)", "s(g, bs='re')"]


def test_an_unseen_group_has_no_effect_but_can_be_predicted():
    model = ivs.sur("y ~ (1|g)", DATA)
    frame, complete, _ = model.prepare({"g": ["east", "west", None]}, ["g"])
    assert complete.tolist() == [True, True, False]
    assert (model.equations[0].smooths[0].basis(frame[complete]).toarray() != 0).sum(axis=1).tolist() == [
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(g)", "a curve needs numbers"),
        ("s(t)", r"equation for 'y'.*s\(t\)"),
        ("s(x, k=5) + s(x, k=9)", r"two different terms named s\(x\)"),
        ("s(x, by=C(w)) - C(w)", "limit is 100 curves"),
        ("s(poly(x, 2))", "where one is needed"),
    ],
)
def test_smooths_that_cannot_be_built(right, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        equation(f"y ~ {right}", DATA)
