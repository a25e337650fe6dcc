"""The methods by which a fit is compared with others."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsmooth._options import check_choice, check_whole
from ivsmooth.exceptions import IVSmoothError, ReliabilityWarning, warn
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.estimate import Estimate
from ivsmooth.results.evidence.availability import (
    FEWEST_DRAWS,
    METHODS,
    why_no_evidence,
    why_no_loo,
)
from ivsmooth.results.evidence.leave_one_out import LeaveOneOut, leave_one_out

if TYPE_CHECKING:
    from ivsmooth.backends.evidence.estimator import Evidence


class EvidenceMixin(ResultsCore):
    """Adds `log_marginal_likelihood` and `loo` to a fit."""

    _record: Any

    def log_marginal_likelihood(
        self, method: str = "auto", *, draws: int | None = None, seed: int | None = None
    ) -> Estimate:
        """Estimate the log density of all the responses under the model and its priors.

        The value is in natural logs, on the data's own scale. It takes short chains of its own, whatever the
        fit's length, and is remembered.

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
        check_choice("method", method, METHODS)
        check_whole("draws", draws, FEWEST_DRAWS)
        check_whole("seed", seed, 0)
        if reason := why_no_evidence(self, method):
            raise IVSmoothError(f"The marginal likelihood is not available: {reason}")
        found = self._evidence(method, draws, seed)
        if found.doubt:
            warn(
                f"The log marginal likelihood is not reliable: {found.doubt}. Ask for more draws, as with "
                f"draws={4 * found.draws}, and see whether another seed= or method= agrees.",
                ReliabilityWarning,
            )
        return Estimate("log marginal likelihood", found.value, found.se)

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
        check_whole("draws", draws, FEWEST_DRAWS)
        if reason := why_no_loo(self):
            raise IVSmoothError(f"The leave-one-out score is not available: {reason}")
        found = self._leave_one_out(draws)
        if doubt := found._doubt():
            warn(
                f"The leave-one-out score may be too high: {doubt}. Such a row sways the fit, as an outlier "
                "or a member of a very small group does. Look at .pareto_k, and try heavier tails or a simpler "
                "model.",
                ReliabilityWarning,
            )
        return copy.deepcopy(found)

    @cached_property
    def _measures(self) -> dict[tuple[Any, ...], Any]:
        return {}

    def _evidence(self, method: str, draws: int | None, seed: int | None = None) -> Evidence:
        from ivsmooth.backends.evidence.bridge import Bridge
        from ivsmooth.backends.evidence.chib import Chib

        estimator = Chib if method == "chib" else Bridge
        key = (estimator.__name__, draws, self._record.seed if seed is None else seed)
        if key not in self._measures:
            # The second word keeps the streams apart from the fit's chains, and from the other method's.
            rng = np.random.default_rng([key[2], 1 + (estimator is Chib)])
            self._measures[key] = estimator.run(self.model._sampler, rng, draws)
        return self._measures[key]

    def _leave_one_out(self, draws: int | None = None) -> LeaveOneOut:
        if ("loo", draws) not in self._measures:
            self._measures["loo", draws] = leave_one_out(self, draws)
        return self._measures["loo", draws]
