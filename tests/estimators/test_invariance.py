"""The contract of every estimator: an answer must not move when the data or the model are only written another way.

It runs over the table of estimators and over every `cov_type`, so a new one of either is held to it without being
listed. An estimator takes part with each of the `MODELS` that it does not refuse. A new keyword of a `cov_type` needs a
value in `KEYWORDS`.
"""

import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import ivsmooth as ivs
from ivsmooth.estimators.sandwich import COV_TYPES
from ivsmooth.estimators.table import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")

SECTORS = [f"share{k}" for k in range(40)]
KEYWORDS = {"groups": "cluster", "time": "period", "coords": ["lat", "lon"], "cutoff": 300, "shares": SECTORS}
ERRORS = {name: {"cov_type": name} | {key: KEYWORDS[key] for key in keys} for name, keys in COV_TYPES.items()}
ERRORS["survey"] |= {"strata": "stratum", "groups": "cluster"}
ERRORS["driscoll_kraay"] |= {"time": "cluster"}
# The year's dummies leave a two-way covariance that is not positive.
ERRORS["two-way"] = {"cov_type": "cluster", "groups": ["cluster", "year"]}
OPTIONS = {"draws": 1500, "warmup": 200, "chains": 1, "seed": 1, "n_jobs": 1}


@dataclass(frozen=True)
class Model:
    build: object
    formula: str
    outcome: str
    treatment: str | None
    is_linear: bool = True


MODELS = {
    "linear": Model(ivs.iv, "y ~ {controls} + [d ~ {instruments}]", "y", "d"),
    "treated": Model(ivs.iv, "pay ~ {controls} + [took ~ {instruments}]", "pay", "took"),
    "probit": Model(ivs.iv, "won ~ {controls} + [d ~ {instruments}]", "won", "d", is_linear=False),
    "count": Model(
        ivs.iv, "count(visits) ~ {controls} + [d ~ {instruments}]", "visits", "d", is_linear=False
    ),
    "selection": Model(ivs.selection, "pay ~ {controls} | took ~ {instruments} + {controls}", "pay", None),
}


def sample():
    rng, n = np.random.default_rng(0), 480
    x, z, z2, z3, u, v = rng.standard_normal((6, n))
    region, error = rng.integers(4, size=n), 0.5 * u + 0.85 * v
    d = 0.7 * z + 0.4 * z2 + 0.3 * z3 + 0.4 * x + 0.2 * region + u
    y, took = 0.5 * d + 0.3 * x - 0.2 * region + error, 1 * (d > 0.3)
    columns = {
        "x": x,
        "z": z,
        "z2": z2,
        "z3": z3,
        "d": d,
        "y": y,
        "took": took,
        "pay": took + 0.3 * x + error,
    }
    columns |= {"won": 1 * (y > 0), "visits": rng.poisson(np.exp(1 + 0.4 * y)), "region": region}
    columns |= {"cluster": np.arange(n) // 12, "year": np.arange(n) % 6, "period": np.arange(n)}
    columns |= {
        "w": rng.lognormal(0, 0.3, n),
        "copies": 1 + (rng.random(n) < 0.15),
        "stratum": np.arange(n) // 48,
    }
    columns |= {"lat": rng.uniform(25, 50, n), "lon": rng.uniform(-120, -70, n)}
    return pd.DataFrame(
        columns | dict(zip(SECTORS, rng.dirichlet(np.full(len(SECTORS), 0.1), n).T, strict=True))
    )


@dataclass(frozen=True)
class Study:
    """One way of writing a study. Its coefficients are ``units[outcome] / units[name] * (b + added[name])``."""

    model: Model
    data: pd.DataFrame
    controls: tuple = ("x", "C(year)", "C(region)")
    instruments: tuple = ("z", "z2", "z3")
    keywords: dict = field(default_factory=dict)
    units: dict = field(default_factory=dict)
    added: dict = field(default_factory=dict)
    is_reloaded: bool = False

    def build(self):
        terms = {"controls": " + ".join(self.controls), "instruments": " + ".join(self.instruments)}
        return self.model.build(self.model.formula.format(**terms), self.data, **self.keywords)


def frequencies_for_repeated_rows(study, rng):
    if not study.data["period"].duplicated().any():
        return study
    return replace(
        study, data=study.data.drop_duplicates(), keywords=study.keywords | {"freq_weights": "copies"}
    )


def a_control_added_to_the_outcome(study, rng):
    if not study.model.is_linear:
        return study
    outcome, slope = study.model.outcome, rng.uniform(-1, 1)
    data = study.data.assign(**{outcome: study.data[outcome] + slope * study.data["x"]})
    return replace(study, data=data, added={"x": slope})


def a_groups_constant_added_to_the_outcome(study, rng):
    if not study.model.is_linear:
        return study
    outcome, constants = study.model.outcome, rng.standard_normal(4)[study.data["region"]]
    return replace(study, data=study.data.assign(**{outcome: study.data[outcome] + constants}))


def other_units_and_origins(study, rng):
    names = ["x", "z", "z2", "d", "y", "pay"]
    units = dict(zip(names, 10 ** rng.uniform(-4, 4, len(names)), strict=True))
    moved = {name: units[name] * (study.data[name] + rng.uniform(-1000, 1000)) for name in names}
    return replace(study, data=study.data.assign(**moved), units=units)


def other_reference_levels(study, rng):
    relabelled = {
        name: (study.data[name] + rng.integers(1, size)) % size for name, size in (("year", 6), ("region", 4))
    }
    return replace(study, data=study.data.assign(**relabelled))


def rows_in_another_order(study, rng):
    return replace(study, data=study.data.sample(frac=1, random_state=rng))


def terms_in_another_order(study, rng):
    return replace(study, controls=study.controls[::-1], instruments=study.instruments[::-1])


def weights_times_a_constant(study, rng):
    return replace(study, data=study.data.assign(w=study.data["w"] * 10 ** rng.uniform(-6, 6)))


def fixed_effects_for_dummies(study, rng):
    return replace(study, controls=tuple(term.replace("C(region)", "fe(region)") for term in study.controls))


def saved_and_loaded(study, rng):
    return replace(study, is_reloaded=True)


CHANGES = [
    frequencies_for_repeated_rows,
    a_control_added_to_the_outcome,
    a_groups_constant_added_to_the_outcome,
    other_units_and_origins,
    other_reference_levels,
    rows_in_another_order,
    terms_in_another_order,
    weights_times_a_constant,
    fixed_effects_for_dummies,
    saved_and_loaded,
]


def original(name, errors):
    """Repeat some rows, unless the errors need a period for each; and weight them, unless that needs a sandwich."""
    data = sample()
    if errors != "hac":
        data = data.loc[data.index.repeat(data["copies"])].reset_index(drop=True)
    return Study(MODELS[name], data, keywords={} if errors == "nonrobust" else {"weights": "w"})


def answers(study, method, errors):
    """Return what must not change: estimates in the original units, test statistics, and the checks' verdict."""
    options = {name: value for name, value in OPTIONS.items() if name in ESTIMATORS[method].options}
    res = study.build().fit(method, small=True, **ERRORS[errors], **options)
    if study.is_reloaded:
        with tempfile.TemporaryDirectory() as folder:
            res.save(Path(folder, "fit.ivs"))
            res = ivs.load(Path(folder, "fit.ivs"))
    names = ["x", *filter(None, [study.model.treatment])]
    units = pd.Series(
        {name: study.units.get(study.model.outcome, 1) / study.units.get(name, 1) for name in names}
    )
    estimates = res.params[names] / units - [study.added.get(name, 0) for name in names]
    exact = {}
    if res.record.spec.kind != "sur":
        tests = res.test_instruments()
        exact["first stage"] = tests.statistic
        if tests.overidentification is not None:
            exact["over-identification"] = tests.overidentification.statistic
        for name, found in tests.confidence_sets.items():
            exact["Anderson-Rubin"] = np.ravel(found.intervals) / units[name]
    # Independent draws have as many effective ones.
    size = (
        res.diagnostics["ess_bulk"][names].min() if isinstance(res, ivs.MCMCResults) else options.get("draws")
    )
    wald = None if errors == "two-way" else res.test_term("C(year)").statistic
    return estimates, res.bse[names] / units, wald, exact, verdict_of(res), size


def verdict_of(res):
    try:
        return res.check().passed
    except ivs.IVSmoothError as refusal:  # The estimator has nothing to check.
        return str(refusal)


@cache
def expected(name, method, errors):
    return answers(original(name, errors), method, errors)


def cases():
    """Give each estimator every kind of errors on the first model that it takes, and one kind on each of the others.

    The samplers are slow, so they share the kinds and the models out. Shift-share errors need linear moments.
    """
    kinds = [errors for errors in ERRORS if errors != "shift_share"]
    specs = {name: original(name, "nonrobust").build().spec for name in MODELS}
    for at, (method, estimator) in enumerate(ESTIMATORS.items()):
        first, *others = (name for name, spec in specs.items() if estimator.refusal(spec) is None)
        own = list(ERRORS) if first == "linear" and method not in ("control", "dml") else kinds
        if "chains" in estimator.options:
            own, others = own[at % 3 :: 3], [others[at % len(others)]]
        yield from ((first, method, errors) for errors in own)
        yield from ((name, method, kinds[(at + k) % len(kinds)]) for k, name in enumerate(others))


def assert_unchanged(name, method, errors, changes, seed):
    study, rng = original(name, errors), np.random.default_rng(seed)
    for change in changes:
        changed = change(study, rng)
        if (
            change is not fixed_effects_for_dummies
            or ESTIMATORS[method].refusal(changed.build().spec) is None
        ):
            study = changed
    before, se_before, wald_before, exact_before, verdict_before, size_before = expected(name, method, errors)
    after, se_after, wald_after, exact_after, verdict_after, size_after = answers(study, method, errors)
    # Without draws only the optimiser's precision is allowed, and with them four Monte Carlo errors.
    error = 1e-3 if size_before is None else 4 * np.sqrt(1 / size_before + 1 / size_after)
    np.testing.assert_allclose((after - before) / se_before, 0, atol=error, err_msg="estimates")
    np.testing.assert_allclose(np.log(se_after / se_before), 0, atol=error, err_msg="standard errors")
    if wald_before is not None:
        assert np.sqrt(wald_after) == pytest.approx(np.sqrt(wald_before), rel=error, abs=error)
    assert exact_after.keys() == exact_before.keys()
    for test, value in exact_before.items():
        np.testing.assert_allclose(exact_after[test], value, rtol=1e-5, err_msg=test)
    assert verdict_after == verdict_before


@pytest.mark.parametrize(("name", "method", "errors"), list(cases()))
def test_all_the_changes_at_once_leave_the_answers(name, method, errors):
    assert_unchanged(name, method, errors, CHANGES, seed=0)


@settings(max_examples=40, derandomize=True, deadline=None, phases=[Phase.generate, Phase.shrink])
@given(st.sampled_from(list(cases())), st.sets(st.sampled_from(CHANGES), min_size=1), st.integers(0, 2**32))
def test_any_of_the_changes_leave_the_answers(case, chosen, seed):
    assert_unchanged(*case, [change for change in CHANGES if change in chosen], seed)
