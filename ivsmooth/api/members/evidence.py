"""Members of the results: the scores by which posteriors are compared."""

from __future__ import annotations

from ivsmooth.analysis.evidence.loo import LeaveOneOut, loo
from ivsmooth.analysis.evidence.marginal_likelihood import log_marginal_likelihood
from ivsmooth.api.members.base import ResultsBase
from ivsmooth.report.inference import Estimate


class EvidenceMembers(ResultsBase):
    """The scores by which posteriors are compared."""

    def log_marginal_likelihood(
        self, method: str = "auto", *, draws: int | None = None, seed: int | None = None
    ) -> Estimate:
        """Estimate the log density of all the responses under the model and its priors.

        The value is in natural logs, on the data's own scale. It takes short chains of its own, whatever the
        fit's length, and is cached. A Laplace fit has the value already, from its importance weights, and runs
        chains only if it is given a `method`, `draws` or a `seed`.

        Parameters
        ----------
        method : {"auto", "bridge", "chib"}
            ``"auto"`` is bridge sampling. Chib's method is slower, and serves as a check on it.
        draws : int, optional
            Posterior draws for each run. By default, runs go on until the error is at most 0.1, up to a cap.
        seed : int, optional
            By default the fit's own, so a fit gives the same value again after it is saved and loaded.

        Returns
        -------
        Estimate
            Its ``se`` is the numerical error.

        Raises
        ------
        IVSmoothError
            Without posterior draws, under mixture errors, and if a row has more than two responses that are
            binary, ordered or censored.

        Warns
        -----
        ReliabilityWarning
            If the error is above 0.3, or may be understated.
        """
        return log_marginal_likelihood(self.record, method, draws, seed)

    def loo(self, *, draws: int | None = None) -> LeaveOneOut:
        """Score how well each row's responses are predicted from the other rows.

        It uses Pareto-smoothed importance sampling on the observed-data likelihood, so nothing is refitted.
        Unlike the marginal likelihood, it hardly depends on how wide a weak prior is.

        Parameters
        ----------
        draws : int, optional
            The most draws to use. By default 4,000, and for more than 50,000 rows fewer, down to 400.

        Returns
        -------
        LeaveOneOut
            With ``elpd``, ``se``, ``p_loo``, and each row's ``pointwise`` score and ``pareto_k``.

        Warns
        -----
        ReliabilityWarning
            If leaving out some row would move the posterior too far for importance sampling.
        """
        return loo(self.record, draws)
