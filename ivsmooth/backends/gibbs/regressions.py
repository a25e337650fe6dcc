"""The error regressions that the steps of one Gibbs pass share."""

from dataclasses import dataclass

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.kernels.regressions import fill_weights
from ivsmooth.system.covariance import RegressionPriors


@dataclass
class Regressions:
    """Each error's regression on the others and a constant, in K clusters (one, except for a mixture).

    Attributes
    ----------
    slopes : (K, J, J + 1)
    variances : (K, J)
    counts : (K, J)
        The rows behind each regression.
    priors : RegressionPriors
    """

    slopes: Array
    variances: Array
    counts: Array
    priors: RegressionPriors

    def loadings(self, j: int, involved: Array) -> Array:
        """Return the (involved, K) weight of error j in the residual of each regression; its own is first."""
        loadings = -self.slopes[:, :, j].T[involved]
        loadings[0] = 1
        return loadings

    def weights(self, j: int, involved: Array) -> Array:
        """Return the (involved, K) precision that each regression gives error j."""
        weights = np.empty((len(involved), len(self.variances)))
        fill_weights(j, involved, self.slopes, self.variances, weights)
        return weights
