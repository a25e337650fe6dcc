"""A binary model fitted by maximum likelihood."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.backends.link_profile import ShapeProfile, fit_held
from ivsmooth.exceptions import IVSmoothError, ReliabilityWarning, warn
from ivsmooth.links.choice import LOGIT, PROBIT
from ivsmooth.results import predictor
from ivsmooth.results.binary.agreement import AgreementMixin
from ivsmooth.results.binary.link_test import (
    BENT,
    HEAVY,
    LinkTest,
    Row,
    chi2_row,
    goodness_of_link,
    link_test,
    refit_with_bends,
)
from ivsmooth.results.binary.profile import Profile
from ivsmooth.results.binary.propensity import PropensityMixin
from ivsmooth.results.core import UnavailableError
from ivsmooth.results.formatting import number
from ivsmooth.results.ml import MLResults
from ivsmooth.system.link_likelihood import LinkLikelihood


class BinaryMLResults(PropensityMixin, AgreementMixin, MLResults):  # type: ignore[misc]
    """A binary model's maximum-likelihood fit. Its standard errors allow for an estimated shape."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals; but for nu, and for any shape at its limit, the profile interval.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            Lower ends in column ``0`` and upper ends in column ``1``. Under a robust or clustered covariance,
            which a profile ignores, nu has the Wald interval of its logarithm.
        """
        ends, names = super().conf_int(alpha), self._shape_names
        if self._uses_profile:
            ends.loc[names] = self._profile.conf_int(alpha)
        elif len(names) == 1:
            with np.errstate(over="ignore"):
                ends.loc[names[0]] = np.exp(self._uncertainty.interval(np.log(self._named[names[0]]), alpha))
        return ends

    def profile(self) -> Profile:
        """Return the profile likelihood of the estimated shape, with its intervals and its plot."""
        if not self._shape_names:
            raise UnavailableError(
                f"The link {self.model._link} has no shape to profile. Use link='gosset' or link='pregibon'."
            )
        return self._profile

    def test_link(self) -> LinkTest:
        """Test the link.

        With an estimated shape, likelihood ratios test the links that the family holds: the logit within
        Pregibon's; the probit, on its boundary, and the cauchit within Gosset's. Pregibon's goodness-of-link
        test, a score test against skewness and other tails, follows for the logit. For a fixed link it is the
        only test, and is of that link.

        Returns
        -------
        LinkTest
        """
        if self.cov_type == "cluster":
            warn(
                "The tests of the link assume independent rows, and this fit has clusters, so their p-values "
                "may be too small. The standard errors of an estimated shape do allow for the clusters.",
                ReliabilityWarning,
            )
        name = "logit" if self._shape_names else str(self.model._link)
        score = goodness_of_link(*self._without_shape())
        if not self._shape_names and not score.df:
            raise IVSmoothError(
                "The model fits the rows freely or perfectly, so every link gives the same probabilities "
                "and none can be tested. A test needs a regressor with more values than it has coefficients."
            )
        rows = [*self._ratio_tests(), chi2_row(name, "goodness of link", score.statistic, score.df)]
        return link_test(rows, HEAVY if len(self._shape_names) == 1 else BENT)

    def one_step(self, *, refit: bool = True) -> pd.DataFrame:
        """Return Pregibon's estimate of (alpha, delta), from the link made linear in them at the logit.

        It is about as good as the maximum if the truth is near the logit, and biased if it is not.

        Parameters
        ----------
        refit : bool
            Fit the logit again with his two constructed regressors. Otherwise take only the first step of
            that fit, which is one step of Fisher's scoring in the Pregibon family.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` and ``se``, which assumes the logit and independent rows. Both are NaN if the index
            takes too few values to show two shapes.
        """
        if not self._shape_names and self.model._link != LOGIT:
            raise UnavailableError("The one-step estimate starts from the logit. Fit with link='logit'.")
        fit = self._without_shape()
        score = goodness_of_link(*fit)
        estimate, cov = refit_with_bends(*fit) if refit and score.df == 2 else (score.step, score.cov)
        return pd.DataFrame({"estimate": estimate, "se": np.sqrt(cov.diagonal())}, ["alpha", "delta"])

    @property
    def _uses_profile(self) -> bool:
        names = self._shape_names
        if not names:
            return False
        return bool(
            np.isnan(self._named[names[0]]).any() or (len(names) == 1 and self.cov_type == "nonrobust")
        )

    def _clusters(self) -> Array | None:
        return self._record.groups

    def _working(self) -> Array:
        """Return the estimate's working coefficients, by projecting its index on the orthonormal columns."""
        system, point = self.model.system, self._parameters.take(slice(1))
        likelihood = system.likelihood
        index = predictor.index(self.model.equations[0], self.model.data, point.coefs[0])[0]
        if likelihood.anchors is not None:
            location, scale = likelihood.anchors.line(likelihood.link.family, self._shapes(point)[0])[0]
            index = (index - location) / scale
        return (
            system.predictors[0].design.fixed
            @ (index - likelihood.location)
            / (likelihood.scale * len(index))
        )

    @cached_property
    def _fits(self) -> ShapeProfile:
        fits = ShapeProfile(self.model.system)
        fits.remember(
            np.concatenate([self._working(), fits.likelihood.auxiliary(self._shapes(self._parameters)[0])])
        )
        return fits

    @cached_property
    def _profile(self) -> Profile:
        names = self._shape_names
        return Profile(self._fits, self.params[names], self.bse[names].to_numpy(), self.llf)

    def _without_shape(self) -> tuple[LinkLikelihood, Array, Array]:
        """Return the likelihood, columns and maximum of the fixed link, or else of the logit."""
        system = self.model.system
        columns = system.predictors[0].design.fixed
        if self._shape_names:
            return system.likelihood.held(LOGIT), columns, self._fits.logit.x
        return system.likelihood, columns, self._working()

    def _ratio_tests(self) -> list[Row]:
        test = "likelihood ratio"
        if not self._shape_names:
            return []
        if len(self._shape_names) == 2:
            return [chi2_row("logit", test, 2 * (self.llf - self._fits.logit.value), 2)]
        system = self.model.system
        probit = fit_held(system, system.likelihood.held(PROBIT), self._fits.logit.x)
        *_, statistic, _, pvalue = chi2_row("probit", test, 2 * (self.llf - probit.value), 1)
        # The probit is on the family's boundary, so under it half of all samples give a statistic of zero.
        boundary = ("probit", test, statistic, 1, 1.0 if statistic < 1e-4 else pvalue / 2)
        return [boundary, chi2_row("cauchit", test, 2 * (self.llf - self._profile.loglike(1.0)), 1)]

    def _interval_cells(self, alpha: float) -> tuple[list[str], dict[str, list[str]]]:
        headings, rows = super()._interval_cells(alpha)
        ends, errors = self.conf_int(alpha), self.bse
        for name in self._shape_names:
            rows[name][1] = rows[name][1].replace("nan", "")
            rows[name][2:] = [number(end, spread=min(errors[name], 1.0)) for end in ends.loc[name]]
        return headings, rows

    def _summary_notes(self) -> list[str]:
        notes = []
        if self._uses_profile:
            notes.append("The link's interval is from the profile likelihood; see profile() and test_link().")
        if self._scale_spread() > 0.2:
            notes.append(
                "The coefficients share a scale that depends on the uncertain shape, which makes every z "
                "small. To judge a regressor, see marginal_effects()."
            )
        return [*notes, *super()._summary_notes()]
