"""The members that statsmodels gives to a vector of estimates."""

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.results.uncertainty import Uncertainty


class Coefficients:
    """Named parameters, read as statsmodels reads them."""

    _named: dict[str, Array]
    _uncertainty: Uncertainty

    @property
    def params(self) -> pd.Series:
        """The posterior means, or the point estimates. Spline coefficients are left out."""
        return self._series(self._uncertainty.centre(self._matrix()))

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviations, or the standard errors."""
        return self._series(self._uncertainty.sd(self._matrix()))

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal law; for draws, two-sided posterior tail probabilities.

        A tail probability is twice the smaller of the shares of draws on either side of zero. It is below
        ``alpha`` when ``conf_int(alpha)`` excludes zero, and it is not a frequentist p-value.
        """
        return self._series(self._uncertainty.tail(self._matrix()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals, or Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            Lower ends in column ``0`` and upper ends in column ``1``, as in statsmodels.
        """
        return pd.DataFrame(
            np.column_stack(self._uncertainty.interval(self._matrix(), alpha)), self._labels()
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of `params`, or their estimated sampling covariance."""
        return pd.DataFrame(self._uncertainty.cov(self._matrix()), self._labels(), self._labels())

    def _labels(self) -> pd.Index:
        return pd.Index(list(self._named))

    def _matrix(self) -> Array:
        """Return the (S, parameters) values."""
        return np.column_stack(list(self._named.values())) if self._named else np.empty((1, 0))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._labels())
