"""What the outcome's own errors add to the covariance of a control function's stacked scores."""

from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import covariance_root
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.glm.stacking import Step


def with_outcome_variance(step: Step, outcome: GLMFit, information: Array) -> Step:
    """Give the outcome's step what its rows' scores lack or, without a sandwich, the variance that its model implies.

    `information` is the regression's with any tested columns. The prior adds its noise later, in the draws, where it
    varies with the smoothing variances.
    """
    design, sample = outcome.design, outcome.design.sample
    if sample.vcov.is_jackknife:  # It allows for the rows' leverage itself.
        return replace(step, variance=0 * information)
    if not sample.vcov.is_sandwich:
        return replace(step, variance=outcome.dispersion**2 * information)
    is_quasi = outcome.response.least_dispersion is not None
    dispersion = sample.mean(outcome.residuals**2 / outcome.curvature) if is_quasi else 1.0
    variances = outcome.residuals**2 + dispersion * outcome.curvature
    root = design.transform @ covariance_root(outcome.bread).T
    lost = design.transform.T @ sample.leverage_meat(design.columns, root, outcome.curvature, variances)
    return replace(step, variance=np.pad(lost @ design.transform, (0, len(information) - design.size)))
