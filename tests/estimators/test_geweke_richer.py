"""Geweke's test for counts, survival times, the errors' own equations, intervals and shrink(). See `geweke`."""

from dataclasses import replace

import numpy as np
import pytest

from ivsmooth.estimators.mcmc import fields
from ivsmooth.estimators.mcmc.collapsed_slices import CollapsedSliceSampler
from ivsmooth.estimators.mcmc.hmc import HMCTuning, NormalLikelihood
from ivsmooth.estimators.mcmc.samplers import GradientSampler
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.families import time_spline
from ivsmooth.families.binary import Binary
from ivsmooth.families.continuous import Continuous
from ivsmooth.families.count import Count
from ivsmooth.families.interval import Interval
from ivsmooth.families.survival import Survival
from ivsmooth.families.time_spline import TimeSpline
from ivsmooth.kernels.smoothing import INVERSE_GAMMA
from ivsmooth.system.curvature import RowCurvature
from ivsmooth.system.delayed_entry import DelayedEntryLikelihood, SurvivalPath
from ivsmooth.system.design import Design
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.observations import Observations
from ivsmooth.system.predictor import IndexChange, LargeTerm, Predictor, Variance
from ivsmooth.system.rowwise import ErrorLayout, RowwiseLikelihood
from ivsmooth.system.system import System
from ivsmooth.system.vine import CVine
from ivsmooth.terms.fields import IndependentField
from tests.estimators import geweke
from tests.estimators.geweke import Case, Eq, z_scores

LIMIT, ROWS, SD, TAU2 = 4.5, 5, 0.4, (5.0, 0.5)
X, LEVEL, EVERY_ROW = np.linspace(-1.5, 1.5, ROWS), np.arange(ROWS) % 2, slice(0, ROWS)


class Shrunk(geweke.Experiment):
    def steps(self, system, state):
        return CollapsedSliceSampler(system).steps()


class Bracketed(geweke.Experiment):
    """The first response is exact in two gaps, and otherwise in one of three brackets."""

    def __init__(self, case, seed):
        super().__init__(case, seed)
        brackets = np.array([[-np.inf, -1], [-1, 0], [0.5, 2]])
        self.responses[0] = Interval(np.array([-1.5, -0.5, 1.25]), brackets, True)

    def simulate(self, theta):
        data = super().simulate(theta)
        latent = data["latent"][0]
        data["y"][0] = np.select(
            [latent < -1, latent < 0, (latent > 0.5) & (latent < 2)], [-1.5, -0.5, 1.25], latent
        )
        return data


def predictor(*columns, **more):
    design = Design(EVERY_ROW, np.array([np.ones(ROWS), *columns]))
    priors = np.zeros(design.size), np.full(design.size, 2 * np.log(SD))
    return replace(Predictor("", design, 0.0, 1.0, *priors, (), (), (), None, None), **more)


class Treated:
    """Two steps of the test on ``y ~ d | d ~ x`` with a binary d, whose subclasses give y its law."""

    def __init__(self, case, seed):
        self.rng = np.random.default_rng(seed)

    def simulate(self, state):
        u, v = self.rng.standard_normal((2, ROWS))
        d = 1.0 * (state.coefs[2] + state.coefs[3] * X + u > 0)
        return self.outcome(state, state.coefs[0] + state.coefs[1] * d, d, u, v), d

    def features(self, state, y, d):
        values = [state.coefs, state.aux, state.log_variances + 2, *state.fields, y[:1] / 2]
        values = np.tanh(np.concatenate(values))
        return np.concatenate([values, values**2, values[1:] * values[:-1], values * d.mean()])

    def independent(self, count):
        return np.array(
            [self.features(state := self.prior_draw(), *self.simulate(state)) for _ in range(count)]
        )

    def successive(self, count, spoil):
        state, rows = self.prior_draw(), []
        for _ in range(count):
            y, d = self.simulate(state)
            predictors = [predictor(d), predictor(X), *self.error_predictors(d)]
            codes = np.array([self.response.intervals(y), d], dtype=np.int32)
            layout = ErrorLayout(CVine(((1,), ())), self.varying, frozenset(), np.ones(2))
            observations = Observations(np.array([y, d]), codes)
            likelihood = self.likelihood(predictors, [self.response, Binary()], observations, layout)
            for step in self.steps(
                System(predictors, likelihood, np.arange(ROWS), 0 * state.coefs, None), state
            ):
                step(state)
            rows.append(self.features(state, y, d))
        return np.array(rows)

    def likelihood(self, *arguments):
        return RowwiseLikelihood(*arguments, NormalErrors())

    def made_up(self, system):
        size = system.n_coefs + system.likelihood.n_aux
        return [NormalLikelihood(1.5 * np.eye(size) + 0.1, np.linspace(-0.3, 0.3, size))]


class Counted(Treated):
    response, varying = Count(), ()

    def prior_draw(self):
        aux = np.array([self.rng.standard_normal(), np.log(self.rng.rayleigh())])
        return ChainState(self.rng, SD * self.rng.standard_normal(4), aux, np.empty(0), [])

    def outcome(self, state, index, d, u, v):
        return 1.0 * self.rng.poisson(np.exp(index + state.aux[0] * u + np.exp(state.aux[1]) * v))

    def error_predictors(self, d):
        return []

    def steps(self, system, state):
        state.tuning["gradient"] = HMCTuning(self.made_up(system)[0], step=0.6)
        return GradientSampler(system, self.made_up(system)).steps()


class Surviving(Counted):
    """Rows enter late, and their times are exact, known only to be before 0.6, or censored at 2."""

    response = Survival(
        TimeSpline.on(np.array([-1.0, 0.0])), np.array([0.6, 9]), np.array([True, False]), 0, 2, 0
    )
    entry = np.array([0.0, 0.8, 0.3, 0.0, 0.5])

    def prior_draw(self):
        logs = self.rng.normal(0, SD) + self.rng.normal(0, 0.75) * np.array([-0.5, 0.5])
        aux = np.r_[np.arctanh(self.rng.uniform(-1, 1)), logs]
        return ChainState(self.rng, SD * self.rng.standard_normal(4), aux, np.empty(0), [])

    def simulate(self, state):
        """Draw each row anew, treatment and all, until it survives to its entry."""
        y, d = np.zeros((2, ROWS))
        while (waiting := abs(y) <= self.entry).any():
            new_y, new_d = super().simulate(state)
            y[waiting], d[waiting] = new_y[waiting], new_d[waiting]
        return np.where(y > 0, np.maximum(y, 0.6), y), d

    def outcome(self, state, index, d, u, v):
        rho, logs = np.tanh(state.aux[0]), np.r_[-600, np.linspace(-1, 0, 200), np.log(2)]
        slopes = np.exp(np.interp((logs[1:] + logs[:-1]) / 2, [-1, 0], state.aux[1:]))
        slopes[0] = np.hypot(slopes[0], 0.25)
        heights = np.r_[0, np.cumsum(slopes * np.diff(logs))]
        latent = index + rho * u + np.sqrt(1 - rho**2) * v + heights[-2]
        return np.where(latent > heights[-1], -2, np.exp(np.interp(latent, heights, logs)))

    def likelihood(self, predictors, responses, observations, layout):
        changes = [
            IndexChange(0, Design(EVERY_ROW, np.array([0 * X, level - observations.values[1]])), 0.0, None)
            for level in (0, 1)
        ]
        return DelayedEntryLikelihood(
            predictors,
            responses,
            replace(observations, entry=self.entry),
            layout,
            NormalErrors(),
            paths=[SurvivalPath(0, {1: level}, 2 + level) for level in (0, 1)],
            slopes={},
            changes=changes,
        )


class Varying(Treated):
    """The log scale has the treatment and a large term, and the correlation is a constant."""

    response, varying = Continuous(), ((0, 0),)

    def prior_draw(self):
        rng = self.rng
        tau2, aux = TAU2[1] / rng.gamma(TAU2[0], size=1), np.arctanh(rng.uniform(-1, 1, 1))
        return ChainState(
            rng, SD * rng.standard_normal(6), aux, np.log(tau2), [np.sqrt(tau2) * rng.standard_normal(2)]
        )

    def outcome(self, state, index, d, u, v):
        scale, rho = np.exp(state.coefs[4] + state.coefs[5] * d + state.fields[0][LEVEL]), self.rho(state, d)
        return index + scale * (rho * u + np.sqrt(1 - rho**2) * v)

    def rho(self, state, d):
        return np.tanh(state.aux[0])

    def error_predictors(self, d):
        term = LargeTerm("", IndependentField(2), LEVEL, np.ones(ROWS), (0,), 1.0, None, None, 1, None)
        return [predictor(d, variances=(Variance("", 1, (INVERSE_GAMMA, *TAU2), 0, None),), large=(term,))]

    def steps(self, system, state):
        size, n_aux, own = len(system.predictors), system.likelihood.n_aux, self.made_up(system)[0]
        weights = np.tile((np.eye(size) + 0.1)[:, :, None], ROWS)
        cross, linear = np.full((n_aux, size, ROWS), 0.05), np.full((size, ROWS), 0.05)
        quadratic = fields.QuadraticLikelihood(
            RowCurvature(weights, cross, own.information), linear, own.linear
        )
        state.tuning["large"] = fields.FieldTuning.of(system, quadratic, angle=0.5)
        return fields.FieldSampler(system, [own]).steps()


class Correlated(Varying):
    """The correlation depends on the treatment too."""

    varying = ((0, 0), (0, 1))

    def prior_draw(self):
        return replace(super().prior_draw(), coefs=SD * self.rng.standard_normal(8), aux=np.empty(0))

    def rho(self, state, d):
        return np.tanh(state.coefs[6] + state.coefs[7] * d)

    def error_predictors(self, d):
        return [*super().error_predictors(d), predictor(d)]


CASES = {
    "shrink": (Shrunk, Case([Eq(uses=1), Eq(smooth=True)], cov="t", sweeps=2000)),
    "interval": (Bracketed, Case([Eq(uses=1), Eq()], sweeps=1000)),
    "count": (Counted, Case([], sweeps=700)),
    "survival": (Surviving, Case([], sweeps=400)),
    "scale": (Varying, Case([], sweeps=450)),
    "scale and correlation": (Correlated, Case([], sweeps=400)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(name, monkeypatch):
    experiment, case = CASES[name]
    monkeypatch.setattr(geweke, "Experiment", experiment)
    # Five rows would take too long to cross the default prior of the slopes.
    monkeypatch.setattr(time_spline, "_MEAN_SD", SD)
    assert np.abs(z_scores(case)).max() < LIMIT
