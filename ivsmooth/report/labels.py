"""The labels of a table's rows, from the option ``rename=``."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ivsmooth._wording import a_type, not_found
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import EstimatesByName, ParameterEstimate
from ivsmooth.report.markup import as_label, joined, separated
from ivsmooth.report.spelling import canonical, split_name

_FACTOR = re.compile(
    r"(s\((?P<curve>.+)\)|C\((?P<coded>[^,]+)\)|(?P<plain>.+?))(\[(T\.)?(?P<level>.+)\])?", re.DOTALL
)


class RowLabels:
    """The user's labels, which also stand for a variable inside a longer name.

    It records the names that are looked up, so that `refuse_unused` can point out a mistyped one.

    Parameters
    ----------
    rename : dict or None
    spellings : dict
        From every name that the fits have to its first spelling, by which all of them are labelled.
    """

    def __init__(self, rename: Mapping[Any, Any] | None, spellings: Mapping[str, str]) -> None:
        if not isinstance(rename, Mapping | None):
            raise IVSmoothError(f"rename= takes a dict from names to labels, not {a_type(rename)}.")
        self._labels = {str(name): as_label(label) for name, label in (rename or {}).items()}
        self._spellings = spellings
        self._renamed_as = {canonical(name): name for name in reversed(self._labels)}
        self._looked_up: set[str] = set()

    def given(self, name: str) -> str | None:
        """Return the user's label for a name in any spelling, or None."""
        other = self._renamed_as.get(canonical(name), name)
        is_another_parameter = (
            name in self._spellings
            and self._spellings.get(other, self._spellings[name]) != self._spellings[name]
        )
        key = name if name in self._labels or is_another_parameter else other
        self._looked_up.add(key)
        return self._labels.get(key)

    def of(self, name: str) -> str:
        """Return a name's label, or else the name."""
        label = self.given(name)
        return name if label is None else label

    def of_parameter(self, name: str, is_slope: bool = False) -> str:
        """Return a parameter's label, if need be built from those of its equation and its variables."""
        if (label := self.given(name)) is not None:
            return label
        name = self._spellings.get(name, name)
        equation, texts = split_name(name)
        factors = [match for text in texts if (match := _FACTOR.fullmatch(text))]
        parts = [*filter(None, [equation]), *map(_variable, factors)]
        if len(factors) < len(texts) or not [part for part in parts if self.given(part) is not None]:
            return name
        term = separated([self._of_factor(each, is_slope) for each in factors], " \N{MULTIPLICATION SIGN} ")
        return joined(self.of(equation), ": ", term) if equation else term

    def rows(
        self, columns: Sequence[EstimatesByName], names: Iterable[str]
    ) -> dict[str, list[ParameterEstimate | None]]:
        """Return each label's estimate in each column. Names that get one label share a row."""
        rows: dict[str, list[ParameterEstimate | None]] = {}
        for name in names:
            found = [column.get(name) for column in columns]
            if not any(found):
                continue
            label = self.of_parameter(name, any(each and each.kind == "slope" for each in found))
            row = rows.setdefault(label, [None] * len(columns))
            if any(old and new for old, new in zip(row, found, strict=True)):
                raise IVSmoothError(
                    f"rename= gives the label {str(label)!r} to two parameters of one fit, {name!r} among them."
                )
            row[:] = [old or new for old, new in zip(row, found, strict=True)]
        return rows

    def refuse_unused(self) -> None:
        """Refuse a label for something that no fit has. Call it when everything else is labelled."""
        for name in self._spellings:
            self.of_parameter(name)
        for name in self._labels.keys() - self._looked_up:
            raise IVSmoothError(not_found("parameter", name, sorted(self._looked_up)))

    def _of_factor(self, match: re.Match[str], is_slope: bool) -> str:
        label = self.of(_variable(match))
        if match["curve"]:
            return joined(label, ", average slope") if is_slope else joined("s(", label, ")")
        return joined(label, f" = {match['level']}") if match["level"] else label


def _variable(match: re.Match[str]) -> str:
    return match["curve"] or match["coded"] or match["plain"]
