"""The report of a fit's checks of its own assumptions."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ivsmooth._options import StrictMethods
from ivsmooth.report.formatting import WIDTH, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INDENT = 10


class Check(NamedTuple):
    """One question and its answer.

    `passed` is None if the check was not made, and `finding` then says why. Either it does not apply to this model
    or these data, or it `crashed`, which is our own fault and leaves the verdict incomplete.
    """

    name: str
    question: str
    passed: bool | None
    finding: str
    statistic: float = math.nan
    pvalue: float = math.nan
    advice: str = ""
    crashed: bool = False

    @property
    def status(self) -> str:
        """The result in a word or two."""
        if self.passed is None:
            return "ERROR" if self.crashed else "not made"
        return "passed" if self.passed else "FAILED"


def verdict_of(checks: Sequence[Check]) -> str:
    """Sum some checks up in a line."""
    passed, failed, crashed, unmade = (
        [each.name for each in checks if each.status == status]
        for status in ("passed", "FAILED", "ERROR", "not made")
    )
    parts = [f"FAILED: {', '.join(failed)}"] if failed else []
    if crashed:
        parts.append(f"INCOMPLETE: {', '.join(crashed)} could not be computed")
    if passed and not failed:
        parts.append(f"{len(passed)} passed")
    if not parts:
        return "none could be made"
    if unmade:
        parts.append(f"not made: {', '.join(unmade)}")
    return "; ".join(parts)


def short_verdict(checks: Sequence[Check]) -> str:
    """Sum some checks up for a table's cell."""
    statuses = [each.status for each in checks]
    if "FAILED" in statuses:
        return "failed"
    if "ERROR" in statuses:
        return "incomplete"
    return f"{statuses.count('passed')} passed" if "passed" in statuses else "none made"


class Checks(StrictMethods):
    """What the data say of a fit's assumptions. `Results.check` makes it; the constructor is not public.

    A check fails only if the evidence is clear and the answer can move by an amount that matters. So a small
    p-value alone is no failure.

    Attributes
    ----------
    passed : bool
        Whether some check was made, and none failed or broke with an error.
    verdict : str
        The outcome in one line.
    """

    def __init__(self, checks: Sequence[Check], conclusion: str, plot: Callable[[], Figure]) -> None:
        self._checks, self._conclusion, self._plot = tuple(checks), conclusion, plot
        self.passed = {each.status for each in checks} - {"not made"} == {"passed"}
        self.verdict = verdict_of(checks)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the checks.

        Returns
        -------
        pandas.DataFrame
            A row for each check, with its ``statistic``, ``pvalue``, ``passed``, ``finding`` and ``advice``.
            ``passed`` is missing where a check could not be made, or broke with an error.
        """
        frame = pd.DataFrame(self._checks, columns=Check._fields).set_index("name").rename_axis("check")
        return frame[["statistic", "pvalue", "passed", "finding", "advice"]].astype({"passed": "boolean"})

    def plot(self) -> Figure:
        """Draw each effect beside its estimates by other methods, and the residuals that the checks look at.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._plot()

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [*wrapped(f"Checks of the assumptions: {self.verdict}"), "=" * WIDTH]
        for check in self._checks:
            lines += wrapped(check.question, check.status.ljust(_INDENT))
            lines += wrapped(check.finding, " " * _INDENT)
        return "\n".join([*lines, "=" * WIDTH, *wrapped(self._conclusion)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
