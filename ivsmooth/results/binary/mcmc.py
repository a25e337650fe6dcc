"""A binary model's posterior."""

from __future__ import annotations

import numpy as np

from ivsmooth.results.binary.agreement import AgreementMixin
from ivsmooth.results.binary.link_test import BENT, LinkTest, Row, link_test
from ivsmooth.results.binary.propensity import PropensityMixin
from ivsmooth.results.binary.region import CredibleRegion
from ivsmooth.results.core import UnavailableError
from ivsmooth.results.mcmc import MCMCResults

# The posterior gives the probit itself no mass, so a Gosset link that no data could tell from it stands in.
_NEARLY_PROBIT = 30.0


class BinaryMCMCResults(PropensityMixin, AgreementMixin, MCMCResults):  # type: ignore[misc]
    """A binary model's posterior, over the coefficients and any estimated shape together."""

    def credible_region(self, alpha: float = 0.05) -> CredibleRegion:
        """Return the joint region of highest posterior density for the Pregibon link's two shapes.

        Parameters
        ----------
        alpha : float
            One minus its posterior probability.

        Returns
        -------
        CredibleRegion
        """
        if len(self._shape_names) != 2:
            raise UnavailableError("A joint region needs link='pregibon'. For one parameter, use conf_int().")
        return CredibleRegion(self._shapes(self._parameters), alpha)

    def test_link(self) -> LinkTest:
        """Say how far into the shape's posterior tail the familiar links lie.

        For Pregibon's family that is the probability outside the density contour through the logit, and the
        statistic is the logit's squared distance from the posterior mean. For Gosset's it is the two-sided
        tail probability of nu = 30, in effect the probit, and of nu = 1, the cauchit; the statistic is the
        distance of log nu in standard deviations. To weigh links against each other, see `ivsmooth.compare`.

        Returns
        -------
        LinkTest
        """
        if not self._shape_names:
            raise UnavailableError(
                "After MCMC, test_link() needs an estimated shape. Fit with link='pregibon' or "
                "link='gosset', or with method='ml' for the goodness-of-link test."
            )
        shapes = self._shapes(self._parameters)
        if len(self._shape_names) == 2:
            mean, tail = shapes.mean(axis=0), self.credible_region().pvalue((0, 0))
            distance = mean @ np.linalg.solve(np.cov(shapes.T), mean)
            return link_test(
                [("logit", "posterior contour", distance, np.nan, tail)], BENT, "distance", len(shapes)
            )
        rows: list[Row] = []
        for name, nu in ((f"probit (as nu = {_NEARLY_PROBIT:g})", _NEARLY_PROBIT), ("cauchit", 1.0)):
            gaps = np.log(shapes[:, 0] / nu)
            rows.append(
                (
                    name,
                    "posterior tail",
                    gaps.mean() / gaps.std(),
                    np.nan,
                    float(self._uncertainty.tail(gaps)),
                )
            )
        return link_test(rows, "the link has other tails", "z", len(shapes))

    def _summary_notes(self) -> list[str]:
        notes = []
        if self._scale_spread() > 0.5:
            notes.append(
                "The coefficients' common scale varies greatly with the link's shape, so a few draws can "
                "dominate their means. Prefer their intervals, draws.median() and marginal_effects()."
            )
        return [*notes, *super()._summary_notes()]
