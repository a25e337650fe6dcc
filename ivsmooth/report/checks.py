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
_MARKS = {True: "passed", False: "FAILED", None: "not made"}


class Check(NamedTuple):
    """One question and its answer. `passed` is None if it could not be asked, and `finding` then says why."""

    name: str
    question: str
    passed: bool | None
    finding: str
    statistic: float = math.nan
    pvalue: float = math.nan
    advice: str = ""


def verdict_of(checks: Sequence[Check]) -> str:
    """Sum some checks up in a line."""
    names = {state: [each.name for each in checks if each.passed is state] for state in _MARKS}
    unmade = f"; not made: {', '.join(names[None])}" * bool(names[None])
    if names[False]:
        return f"FAILED: {', '.join(names[False])}{unmade}"
    return f"{len(names[True])} passed{unmade}" if names[True] else "none could be made"


class Checks(StrictMethods):
    """What the data say of a fit's assumptions. `Results.check` makes it; the constructor is not public.

    A check fails only if the evidence is clear and the answer can move by an amount that matters. So a small
    p-value alone is no failure.

    Attributes
    ----------
    passed : bool
        Whether some check was made, and none failed.
    verdict : str
        The outcome in one line.
    """

    def __init__(self, checks: Sequence[Check], conclusion: str, plot: Callable[[], Figure]) -> None:
        self._checks, self._conclusion, self._plot = tuple(checks), conclusion, plot
        self.passed = {each.passed for each in checks} - {None} == {True}
        self.verdict = verdict_of(checks)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the checks.

        Returns
        -------
        pandas.DataFrame
            A row for each check, with its ``statistic``, ``pvalue``, ``passed``, ``finding`` and ``advice``.
            ``passed`` is missing where a check could not be made.
        """
        frame = pd.DataFrame(self._checks, columns=Check._fields).set_index("name").rename_axis("check")
        return frame[["statistic", "pvalue", "passed", "finding", "advice"]].astype({"passed": "boolean"})

    def plot(self) -> Figure:
        """Draw each effect beside its rivals, and the residuals that the checks look at.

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
            lines += wrapped(check.question, _MARKS[check.passed].ljust(_INDENT))
            lines += wrapped(check.finding, " " * _INDENT)
        return "\n".join([*lines, "=" * WIDTH, *wrapped(self._conclusion)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
