"""The warning of a slow fit, on a clock that advances only by the work that a test puts a price on."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.estimators import slow_fits
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.mcmc.gibbs.sweep import GibbsPass
from ivsmooth.estimators.mcmc.mixture.sampler import MixtureSweep
from ivsmooth.system import clock, subsample
from ivsmooth.system.density import Density
from ivsmooth.system.normal_form import NormalDensity

TREATED = "y ~ x + [d ~ z]"


def study(n=600):
    rng = np.random.default_rng(0)
    x, z, u, e = rng.standard_normal((4, n))
    d = 1 * (0.8 * z + 0.3 * x + u > 0)
    y = 0.5 * d + 0.4 * x + 0.5 * u + 0.85 * e
    columns = {"x": x, "z": z, "d": d, "dose": z + u, "y": y, "high": 1 * (y > 0), "g": np.arange(n) // 10}
    return pd.DataFrame(columns | {"visits": rng.poisson(np.exp(0.5 * y)), "region": np.arange(n) % 8})


class Interrupt(BaseException):
    pass


class FakeClock:
    def __init__(self, monkeypatch):
        self.seconds, self._monkeypatch = 0.0, monkeypatch
        monkeypatch.setattr(clock, "now", lambda: self.seconds)
        monkeypatch.setattr(slow_fits, "_WORTH_TIMING", 0)

    def charge(self, owner, name, seconds):
        """Let each call of a method take so long, or as long as a function of its object says."""
        method = getattr(owner, name)

        def priced(instance, *args, **options):
            result = method(instance, *args, **options)
            self.seconds += seconds(instance) if callable(seconds) else seconds
            return result

        self._monkeypatch.setattr(owner, name, priced)

    def listen(self, work, to_the_end=True):
        """Return the time, the class and the text of each warning; or of those up to the first of a slow fit."""
        heard = []

        def note(message, category, *_):
            heard.append((self.seconds, category, str(message)))
            if category is ivs.SlowFitWarning and not to_the_end:
                raise Interrupt

        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = note
            with suppress(Interrupt):
                self.result = work()
        return heard

    def notices(self, work, to_the_end=True):
        return [
            (when, text) for when, kind, text in self.listen(work, to_the_end) if kind is ivs.SlowFitWarning
        ]


@pytest.fixture
def fake(monkeypatch):
    return FakeClock(monkeypatch)


def promised(text):
    return 60 * int(re.search(r"about (\d+) minute", text)[1])


def test_an_estimate_is_rounded_and_revised_only_when_it_has_doubled(fake):
    def estimates():
        with clock.timing():
            for seconds in (59, 80, 150, 500, 900, 18_000):
                clock.expect(seconds)

    texts = [text for _, text in fake.notices(estimates)]
    assert texts[0] == "This fit will take about 1 minute."
    assert [text.split("about ")[1] for text in texts[1:]] == ["8 minutes in all.", "5 hours in all."]


def test_a_guess_at_an_extension_can_make_the_first_estimate_but_not_a_revision(fake):
    def estimates():
        with clock.timing():
            clock.expect(120, may_be_spared=100)
            clock.expect(600, may_be_spared=400)
            clock.expect(540, may_be_spared=100)

    assert [promised(text) for _, text in fake.notices(estimates)] == [120, 540]


def test_maximum_likelihood_warns_before_it_searches_a_subsample(fake, monkeypatch):
    monkeypatch.setattr(subsample, "_ROWS", 500)
    for density in (Density, NormalDensity):
        fake.charge(density, "data_part", lambda density: density.system.n_rows / 2000)
    model = ivs.iv(TREATED, study(4000))
    assert subsample.subsample_size(model.spec.system)
    ((when, _),) = fake.notices(lambda: model.fit("ml"), to_the_end=False)
    assert when <= 5


def test_the_estimate_allows_for_a_run_that_is_extended(fake):
    data = study(200)
    model = ivs.iv("y ~ x + [d ~ z]", data.assign(z=data.z + 0.8 * np.sin(np.arange(200))))
    options = {"seed": 1, "n_jobs": 1, "check": False, "warmup": 100}
    fake.charge(GibbsPass, "__call__", 0.02)
    notices = fake.notices(lambda: model.fit("gibbs", **options))
    first_length = 0.02 * 4 * 1100
    assert fake.seconds > 2 * first_length
    assert notices[0][0] <= 5 and promised(notices[0][1]) > first_length
    assert 0.5 < promised(notices[-1][1]) / fake.seconds < 2


def test_a_mixture_is_not_timed_on_its_first_sweeps_with_one_cluster(fake, monkeypatch):
    sweep = MixtureSweep.__call__

    def priced(self, state):
        sweep(self, state)
        fake.seconds += 0.4 * (state.sweeps > 12)

    monkeypatch.setattr(MixtureSweep, "__call__", priced)
    model = ivs.iv(TREATED, study(100), errors="dpm")
    ((when, text),) = fake.notices(lambda: model.fit(draws=100, warmup=50, seed=1, n_jobs=1, check=False))
    assert when <= 5 and 0.8 < promised(text) / fake.seconds < 1.25


def test_a_costly_start_of_the_warm_up_does_not_revise_the_estimate(fake):
    costs = iter([0.1] * 12 + [0.4] * 60)
    fake.charge(GibbsPass, "__call__", lambda _: next(costs, 0.1))
    model = ivs.iv(TREATED, study(100))

    def fit():
        with clock.timing():
            clock.expect(170)
            model.fit("gibbs", draws=300, warmup=100, seed=1, n_jobs=1, check=False)

    assert [promised(text) for _, text in fake.notices(fit)] == [180]
    assert fake.seconds == pytest.approx(178)


def test_the_draws_do_not_depend_on_the_clock(fake):
    model, options = (
        ivs.iv(TREATED, study(100), errors="t"),
        {"draws": 40, "warmup": 45, "thin": 2, "seed": 1},
    )
    assert not fake.notices(lambda: model.fit("gibbs", **options, n_jobs=1, check=False))
    quick = fake.result
    fake.charge(GibbsPass, "__call__", 0.25)
    ((when, text),) = fake.notices(lambda: model.fit("gibbs", **options, n_jobs=1, check=False))
    assert when <= 5 and promised(text) == 120 and fake.seconds == 125
    pd.testing.assert_frame_equal(fake.result.draws, quick.draws, check_exact=True)
    pd.testing.assert_series_equal(fake.result.row_weights, quick.row_weights, check_exact=True)


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("count(visits) ~ x + [dose ~ z]", "mcmc"),
        ("count(visits) ~ x + fe(region) + [dose ~ z]", "mcmc"),
        (TREATED, "hmc"),
        (TREATED, "ml"),
        (TREATED, "laplace"),
    ],
)
def test_the_warning_comes_before_the_search_for_a_mode(fake, formula, method):
    for density in (Density, NormalDensity):
        fake.charge(density, "data_part", 2.0)
    ((when, _),) = fake.notices(lambda: ivs.iv(formula, study()).fit(method), to_the_end=False)
    assert when <= 5


def test_a_learner_is_timed_from_its_first_folds(fake):
    class Neighbour:
        def fit(self, features, values):
            self.features, self.values = features[:, 0], values

        def predict(self, features):
            return self.values[np.abs(features[:, :1] - self.features).argmin(axis=1)]

    fake.charge(Neighbour, "fit", 2.0)
    model = ivs.iv("y ~ x + [dose ~ z]", study(200))
    (when, text), *_ = fake.notices(lambda: model.fit("dml", learner=Neighbour(), seed=1, draws=100))
    assert when <= 5 and 0.5 < promised(text) / fake.seconds < 2


def test_a_control_function_is_timed_on_a_subsample(fake, monkeypatch):
    monkeypatch.setattr(slow_fits, "_WORTH_A_TRIAL", 0)
    monkeypatch.setattr(slow_fits, "_TRIAL_ROWS", 100)
    fake.charge(GLMFit, "__init__", lambda fit: 0.002 * len(fit.index))
    model = ivs.iv("y ~ x + [dose ~ z]", study(20_000), weights=np.linspace(1, 2, 20_000))
    ((when, text),) = fake.notices(lambda: model.fit("control", seed=1, draws=100, check=False))
    assert when <= 5 and 0.5 < promised(text) / fake.seconds < 2
    assert re.findall(r"'(\w+)'", text) == ["2sls"]


@pytest.mark.parametrize(
    ("build", "formula", "errors", "method", "advised"),
    [
        (ivs.iv, TREATED, "normal", "gibbs", ["auto", "laplace", "ml"]),
        (ivs.iv, TREATED, "normal", "laplace", ["auto", "ml"]),
        (ivs.iv, TREATED, "dpm", "mcmc", ["auto"]),
        (ivs.iv, "y ~ s(x) + [d ~ z]", "normal", "gibbs", ["auto", "laplace"]),
        (ivs.iv, "y ~ x + fe(region) + [d ~ z]", "normal", "gibbs", ["auto", "ml"]),
        (ivs.selection, "y ~ x | d ~ x", "normal", "gibbs", ["laplace", "ml"]),
        (ivs.sur, "high ~ x | d ~ z | censored(visits) ~ x", "normal", "mcmc", []),
    ],
)
def test_the_advice_names_auto_first_and_only_methods_that_work(
    fake, build, formula, errors, method, advised, monkeypatch
):
    with warnings.catch_warnings(action="ignore", category=ivs.IdentificationWarning):
        model = build(formula, study(), errors=errors)
    with monkeypatch.context() as patch:
        patch.setattr(clock, "elapsed", lambda: 4.0)
        patch.setattr(clock, "SLOW", -1.0)
        ((_, text),) = fake.notices(lambda: model.fit(method), to_the_end=False)
    assert re.findall(r"'(\w+)'", text) == advised
    for each in advised:
        fake.listen(lambda each=each: model.fit(each, check=False))
        assert fake.result.record.converged or build is ivs.selection


@pytest.mark.parametrize("method", ["gibbs", "ml", "laplace"])
def test_what_the_design_decides_is_said_once_and_before_any_work(fake, method):
    model = ivs.iv("high ~ x + fe(g) + [dose ~ z]", study(200))
    fake.charge(GibbsPass, "__call__", 1e-3)
    fake.charge(Density, "evaluate", 1e-3)
    options = {"gibbs": {"draws": 20, "warmup": 5, "seed": 1}, "ml": {}, "laplace": {"seed": 1}}[method]
    heard = fake.listen(
        lambda: model.fit(method, cov_type="cluster", groups="region", check=False, **options)
    )
    for words in ("rows for each fixed effect", r"only \d+ clusters"):
        assert [when for when, _, text in heard if re.search(words, text)] == [0.0]
    assert fake.seconds > 0 and "fixed effect" in str(fake.result.summary())
