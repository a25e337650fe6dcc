"""Members of the results: the effect of a policy that changes the instruments."""

from typing import Any

from ivsmooth.analysis.checks.assumptions import with_caveat
from ivsmooth.analysis.effects.policy import policy_effect
from ivsmooth.api.members.base import ResultsBase
from ivsmooth.report.inference import Estimate


class PolicyMembers(ResultsBase):
    """The effect of a policy that changes the instruments."""

    def policy_effect(self, data: Any) -> Estimate:
        """Return the effect for each person moved when the instruments take their values in `data`.

        This is the policy-relevant treatment effect of a switching model: the change in the mean outcome, over the
        change in the share treated. It is an average of the MTE over those whom the policy moves, into treatment or
        out of it.

        Parameters
        ----------
        data : DataFrame or dict
            The model's own rows, with new values of some instruments. A dict may give one value for all rows.

        Returns
        -------
        Estimate
            Its ``note`` gives the share treated before and after and, after ``method="control"``, the share of the
            effect's weight that lies outside the common support.

        Warns
        -----
        ExtrapolationWarning
            If that share is over a fifth.

        Examples
        --------
        >>> card = ivs.datasets.load("card")
        >>> res = ivs.switching("lwage ~ exper + black | college ~ nearc4 + .", card).fit("ml")
        >>> res.policy_effect(card.assign(nearc4=1)).name
        'Policy effect of college on lwage, by nearc4'
        """
        return with_caveat(self.record, policy_effect(self.record, data))
