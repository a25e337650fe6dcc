from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ivsmooth.terms.fields import GraphField, IndependentField, MarkovField


def exact_markov(points, tau2, first_step, weights, linear):
    """Solve Chib and Greenberg's banded system in rational arithmetic."""
    points, size = [Fraction(point) for point in points], len(points) - 1
    gaps = np.diff(np.array(points, dtype=object))
    system = np.diag([Fraction(weight) for weight in weights[1:]]) + Fraction(0)
    variances = [Fraction(tau2) * step for step in [Fraction(first_step), *gaps[1:]]]
    for k, variance in enumerate(variances):
        row = np.array([Fraction(0)] * (size + 1))
        row[k + 1] = Fraction(1)
        if k:
            row[k], row[k - 1] = -1 - gaps[k] / gaps[k - 1], gaps[k] / gaps[k - 1]
        system = system + np.outer(row[1:], row[1:]) / variance
    table, log_det = np.column_stack([system, [Fraction(value) for value in linear[1:]]]), 0.0
    for k in range(size):
        log_det += np.log(float(table[k, k] * variances[k]))
        table[k] = table[k] / table[k, k]
        for other in set(range(size)) - {k}:
            table[other] = table[other] - table[other, k] * table[k]
    return np.append(0, table[:, -1].astype(float)), log_det


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sampled_from([1.0, 0.3, 2.5, 1e-6, 1e-12]), min_size=3, max_size=8), st.integers(0, 1000))
def test_the_markov_field_is_exact_even_on_near_ties(gaps, seed):
    rng, points = np.random.default_rng(seed), np.cumsum([0, 1.0, *gaps, 1.0])
    field, weights, linear = (
        MarkovField(points),
        rng.integers(1, 4, len(points)) * 1.0,
        rng.normal(size=len(points)),
    )
    solution, log_det = field.solve(weights, linear[:, None], np.array([0.7, 0.2]))
    expected, expected_log_det = exact_markov(
        points, 0.7 * field.unit, 0.2 * field.first_step, weights, linear
    )
    np.testing.assert_allclose(solution[:, 0], expected, atol=1e-6)
    assert log_det == pytest.approx(expected_log_det, abs=1e-6)


def chain_with_an_island():
    adjacency = np.eye(7, k=1) + np.eye(7, k=-1)
    adjacency[5, 6] = adjacency[6, 5] = 0
    order = np.array([3, 6, 0, 5, 1, 4, 2])
    return GraphField(sparse.csr_array(adjacency[np.ix_(order, order)]))


@pytest.mark.parametrize(
    "field", [IndependentField(7), MarkovField(np.array([0, 1, 1.5, 4, 4.1, 6, 9])), chain_with_an_island()]
)
def test_solves_and_draws_agree_with_dense_algebra(field):
    rng = np.random.default_rng(0)
    weights, columns, variances = rng.integers(0, 3, 7) * 1.0, rng.normal(size=(7, 3)), np.array([0.4, 1.0])
    prior = 0.4 * field.root() @ field.root().T
    posterior = np.linalg.solve(np.eye(7) + prior * weights, prior)
    solution, log_det = field.solve(weights, columns, variances)
    np.testing.assert_allclose(solution, posterior @ columns, atol=1e-9)
    assert log_det == pytest.approx(np.linalg.slogdet(np.eye(7) + prior * weights)[1])
    root = np.hstack([field.solve(weights, np.zeros((7, 1)), variances, noise)[0] for noise in np.eye(7)])
    np.testing.assert_allclose(root @ root.T, posterior, atol=1e-9)
