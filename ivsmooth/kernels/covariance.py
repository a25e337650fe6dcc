"""The error covariance as a function of unconstrained coordinates.

Each error is a regression on its parents' errors. The coordinates are its slopes over its residual standard
deviation, and the log of a variance. A binary or ordered equation has no variance to estimate: it takes the
residual variance that makes the whole one.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel

NOT_A_PARENT, UNCORRELATED = -1, -2
COMPLEX_STEP = 1e-30


@kernel
def fill_covariance(
    coordinates: Array,
    order: Array,
    at: Array,
    units: Array,
    cov: Array,
    slopes: Array,
    variances: Array,
    work: Array,
) -> None:
    """Fill the covariance and the regressions. The numbers may be complex.

    ``at[j, p]`` is the coordinate of equation j's slope on p, and ``at[j, j]`` that of its variance. `units`
    holds each error's rough scale, and how much a slope on it adds to the variance's coordinate. `work` is
    (2, J, J).
    """
    size = len(order)
    partial, to_residual = work[0], work[1]
    for position in range(size):
        j = order[position]
        for a in range(size):
            slopes[j, a] = 0.0
            for b in range(size):
                partial[a, b] = cov[a, b]
                to_residual[a, b] = 1.0 if a == b else 0.0
        # A zero correlation holds if the other parents enter only through their residuals on that one.
        for z in range(size):
            if at[j, z] == UNCORRELATED:
                for earlier in range(position):
                    a = order[earlier]
                    if a != z and (at[j, a] != UNCORRELATED or a > z):
                        ratio = partial[a, z] / partial[z, z]
                        for b in range(size):
                            partial[a, b] -= ratio * partial[z, b]
                            to_residual[a, b] -= ratio * to_residual[z, b]
        explained = inflation = 0.0 * cov[0, 0]
        for a in range(size):
            if a != j and at[j, a] >= 0:
                inflation += units[1, a] * coordinates[at[j, a]] * coordinates[at[j, a]]
                for b in range(size):
                    if b != j and at[j, b] >= 0:
                        product = coordinates[at[j, a]] * coordinates[at[j, b]]
                        explained += product * partial[a, b] / (units[0, a] * units[0, b])
        variances[j] = (
            np.exp(coordinates[at[j, j]]) / (1 + inflation) if at[j, j] >= 0 else 1 / (1 + explained)
        )
        for earlier in range(position):
            cov[j, order[earlier]] = 0.0
        for a in range(size):
            if a != j and at[j, a] >= 0:
                slope = coordinates[at[j, a]] / units[0, a] * np.sqrt(variances[j])
                for earlier in range(position):
                    b = order[earlier]
                    slopes[j, b] += slope * to_residual[a, b]
                    if at[j, b] != UNCORRELATED:
                        cov[j, b] += slope * partial[a, b]
        for earlier in range(position):
            cov[order[earlier], j] = cov[j, order[earlier]]
        cov[j, j] = variances[j] * (1 + explained) if at[j, j] >= 0 else 1.0


@kernel
def covariance_log_prior(
    coordinates: Array,
    at: Array,
    units: Array,
    variances: Array,
    priors: Array,
    means: Array,
    precisions: Array,
) -> complex:
    """Return the coordinates' log prior, less its constant. See `RegressionPriors` for the last three."""
    total = 0.0 * variances[0]
    for j in range(len(at)):
        if at[j, j] >= 0:
            total -= priors[j, 0] * np.log(variances[j]) + priors[j, 1] / variances[j]
        distance, count, sd = 0.0 * variances[0], 0, np.sqrt(variances[j])
        for a in range(len(at)):
            if a != j and at[j, a] >= 0:
                count += 1
                left = coordinates[at[j, a]] / units[0, a] - means[j, a] / sd
                for b in range(len(at)):
                    if b != j and at[j, b] >= 0:
                        distance += (
                            left
                            * precisions[j, a, b]
                            * (coordinates[at[j, b]] / units[0, b] - means[j, b] / sd)
                        )
        df = priors[j, 2]
        total -= 0.5 * (df + count) * np.log(1 + distance / df) if df > 0 else 0.5 * distance
    return total


@kernel
def differentiate_covariance(
    coordinates: Array,
    order: Array,
    at: Array,
    units: Array,
    priors: Array,
    means: Array,
    precisions: Array,
    cov: Array,
    jacobian: Array,
    prior_gradient: Array,
) -> float:
    """Fill the covariance and its exact derivatives by the complex step, and return the log prior."""
    size = len(order)
    shifted = np.zeros(len(coordinates), np.complex128)
    space = np.zeros((5, size, size), np.complex128)
    log_prior = 0.0
    for k in range(max(len(coordinates), 1)):
        for i in range(len(coordinates)):
            shifted[i] = coordinates[i] + (COMPLEX_STEP * 1j if i == k else 0j)
        fill_covariance(shifted, order, at, units, space[0], space[1], space[2, 0], space[3:])
        value = covariance_log_prior(shifted, at, units, space[2, 0], priors, means, precisions)
        log_prior = value.real
        for a in range(size):
            for b in range(size):
                cov[a, b] = space[0, a, b].real
                if k < len(coordinates):
                    jacobian[k, a * size + b] = space[0, a, b].imag / COMPLEX_STEP
        if k < len(coordinates):
            prior_gradient[k] = value.imag / COMPLEX_STEP
    return log_prior


@kernel
def store_regression(
    j: int, slopes: Array, variance: float, at: Array, units: Array, coordinates: Array
) -> None:
    """Write the coordinates of an equation whose slopes and variance are free."""
    inflation = 0.0
    for a in range(len(at)):
        if a != j and at[j, a] >= 0:
            coordinate = slopes[a] * units[0, a] / np.sqrt(variance)
            coordinates[at[j, a]] = coordinate
            inflation += units[1, a] * coordinate * coordinate
    coordinates[at[j, j]] = np.log(variance * (1 + inflation))
