"""The sampler for many group effects: that it is exact, and that it mixes."""

import numpy as np
import pytest
from scipy import sparse

import ivsmooth as ivs
from ivsmooth.estimators.mcmc.groups.effects import SplitLogistic
from ivsmooth.estimators.mcmc.groups.pilot import group_sampler
from ivsmooth.estimators.mcmc.groups.sampler import GroupSampler, LocalApproximation
from ivsmooth.estimators.mcmc.groups.transport import (
    CardinalSpline,
    ConditionalNormal,
    GroupModel,
    Transport,
    TransportedDensity,
)
from ivsmooth.estimators.mcmc.hmc import NormalLikelihood
from ivsmooth.system.groupings import GroupCholesky, find_groupings
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.one_sided import OneSidedLikelihood, with_quick_likelihood
from tests.estimators import geweke
from tests.estimators.designs import assert_near, build, study
from tests.estimators.geweke import Case, Eq

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
DATA = study(groups=60, periods=10)
# No one in two of the groups is selected, so the outcome lacks them; and everyone in two others is.
DATA["took"] = np.select([DATA["g"] < 2, DATA["g"] < 4], [0, 1], DATA["took"])


def made_up_mode(model, sign):
    """Any approximations must give an exact sampler. These are wrong in every part, and `sign` gives two of them."""
    rng, size, n_coefs = np.random.default_rng(0), model.terms.size, model.system.n_coefs
    shapes = [each.levels.shape for each in model.groupings]
    centre = np.r_[np.zeros(model.aux.stop - 1), 0.15 * sign, np.full(len(model.random), -1.5)]
    sds = [rng.uniform(0.3, 0.5, shape) * (1 + 0.06 * sign) for shape in shapes]
    factors = [GroupCholesky(own, rng.normal(0, 0.3, own[1:].shape)) for own in sds]
    at_centre = ConditionalNormal(np.zeros(n_coefs), rng.normal(0, 0.1, size), factors[0]).flatten()
    splines = [CardinalSpline(np.array([-0.4, 0.5]))] * len(centre[n_coefs:])
    table, response = (
        rng.normal(0, 0.03, (2 * len(splines), len(at_centre))),
        rng.normal(0, 0.1, (size, n_coefs)),
    )
    is_first, cross = np.isin(np.arange(size), model.groupings[0].levels), rng.random((size, size))
    couplings = [sparse.csr_array(cross * np.outer(own, ~own)) for own in (is_first, ~is_first) if shapes[1:]]
    transport = Transport(
        centre, response, np.ones(len(splines)), splines, at_centre, table, factors, couplings
    )
    proposals = [SplitLogistic(*rng.uniform(0.5, 0.9, (2, *shape))) for shape in shapes]
    information, walks = (7 + sign) * np.eye(len(centre)) + 0.3, rng.normal(0, 0.1, (1, len(centre)))
    likelihood = NormalLikelihood(information, information @ centre)
    return LocalApproximation(transport, proposals, likelihood, walks, None, None)


@pytest.mark.parametrize(
    ("equations", "is_crossed", "sweeps"),
    [
        ([Eq(uses=1, smooth=True, large="re"), Eq("binary", large="re")], False, 1200),
        ([Eq("binary", uses=1, large="re"), Eq("binary", large="re")], True, 500),
    ],
)
def test_a_sweep_keeps_the_joint_distribution(equations, is_crossed, sweeps, monkeypatch):
    class Experiment(geweke.Experiment):
        modes = None

        def __init__(self, case, seed):
            super().__init__(case, seed)
            self.by[:] = 0.8  # Intercepts, which also trade a shift with the constant.

        def steps(self, system, state):
            if is_crossed:
                monkeypatch.setattr(
                    "ivsmooth.system.levels.find_groupings",
                    lambda spans, cells: find_groupings(spans, cells[:, :0]),
                )
            model, state.tuning["step"] = GroupModel(with_quick_likelihood(system)), 0.6
            self.modes = self.modes or [made_up_mode(model, sign) for sign in (1, -1)]
            # The last step's draw of the variances would hide a fault in the others' moves of them.
            return GroupSampler(model, self.modes).steps()[: 2 if state.sweeps % 5 else 3]

    monkeypatch.setattr(geweke, "Experiment", Experiment)
    assert np.abs(geweke.z_scores(Case(equations, sweeps=sweeps))).max() < 4.5


def test_the_posterior_is_that_of_data_augmentation():
    model = build("selection", DATA, "+ fe(g)")
    ours = model.fit(draws=600, chains=1, seed=1)
    gibbs = model.fit("gibbs", draws=3000, warmup=300, chains=1, seed=1)
    assert "by group" in str(ours.summary())
    assert ours.diagnostics["ess_bulk"].min() > 150
    assert_near(ours, gibbs, ours.params.index)


def test_the_gradient_is_that_of_the_transported_density():
    sampler = group_sampler(
        ivs.iv("won ~ x + fe(t) + (1|pair) + [took ~ z]", DATA.assign(pair=DATA.index // 4)).spec.system
    )
    mode, rng = sampler.modes[0], np.random.default_rng(0)
    density = TransportedDensity(sampler.model, mode.transport, mode.residuals, mode.log_variances)
    assert len(sampler.model.groupings) == 2
    position = mode.transport.centre + 0.05 * rng.standard_normal(len(density.mean))
    position[-1] += 9 * mode.transport.spacing[-1]  # Where the splines have become lines.
    moves = 1e-5 * np.eye(len(position))
    expected = [(density.visit(position + h).value - density.visit(position - h).value) / 2e-5 for h in moves]
    np.testing.assert_allclose(density.visit(position).gradient, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "more", "shapes"),
    [
        ("treated", "+ fe(t) + fe(g)", [(2, 60), (2, 10)]),
        ("treated", "+ fe(t, by=z2)", [(4, 10)]),
        ("selection", "+ fe(g)", [(2, 60)]),
        ("switching", "+ fe(t)", [(3, 10)]),
    ],
)
def test_terms_that_share_groups_are_solved_together(name, more, shapes):
    system, rng = build(name, DATA, more).spec.system, np.random.default_rng(0)
    terms, roots = LargeTerms(system), rng.standard_normal((len(system.designs),) * 2 + (system.n_rows,))
    assert [each.levels.shape for each in terms.layout.groupings] == shapes
    block, variances = (
        terms.level_block(np.einsum("acn,bcn->abn", roots, roots)),
        [np.array([0.5, 1])] * len(terms.spans),
    )
    precision, columns = block.matrix.toarray() + 2 * np.eye(terms.size), rng.standard_normal((terms.size, 2))
    factor = block.factorize(variances)
    for solution in (block.solve_iteratively(variances, columns), factor.solve(columns)):
        np.testing.assert_allclose(precision @ solution, columns, atol=1e-6)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(precision / 2)[1])


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (ivs.iv, "pay ~ x + [took ~ z]"),
        (ivs.iv, "won ~ x + [took ~ z]"),
        (ivs.iv, "won ~ x + [d ~ z]"),
        (ivs.selection, "won ~ x | took ~ z + x"),
        (ivs.switching, "pay ~ x | took ~ z + x"),
    ],
)
def test_the_quick_likelihood_is_the_general_one(function, formula):
    system, rng = function(formula, DATA, weights="w").spec.system, np.random.default_rng(0)
    quick = with_quick_likelihood(system).likelihood
    assert isinstance(quick, OneSidedLikelihood)
    index, aux = system.index(2 * rng.standard_normal(system.n_coefs) / 3), rng.normal(0, 0.6, quick.n_aux)
    for found, expected in zip(
        quick.evaluate(index, aux), system.likelihood.evaluate(index, aux), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(quick.row_terms(index, aux), quick.evaluate(index, aux).rows)


@pytest.mark.parametrize(("outcome", "is_pulled"), [("won", True), ("pay", False)])
def test_a_binary_outcomes_effects_are_said_to_pull_the_correlation(outcome, is_pulled):
    with pytest.warns(ivs.IVSmoothWarning) as caught:
        ivs.iv(f"{outcome} ~ x + fe(g) + [took ~ z]", DATA).fit(draws=40, warmup=10, chains=1, seed=1)
    assert any("towards zero" in str(each.message) for each in caught) == is_pulled


def test_a_pulled_mixture_is_told_to_change_its_errors_since_ml_refuses_them():
    model = ivs.iv("won ~ x + fe(g) + [took ~ z]", DATA, errors="dpm")
    with pytest.warns(ivs.IVSmoothWarning) as caught:
        model.fit(draws=40, warmup=20, chains=1, seed=1, check=False)
    assert any("Set errors='t', and use method='ml'" in str(each.message) for each in caught)
    with pytest.warns(ivs.IVSmoothWarning):
        assert np.isfinite(model.respecify(errors="t").fit("ml", check=False).bse["took"])
