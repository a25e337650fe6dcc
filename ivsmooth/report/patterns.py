"""Choosing and labelling parameters by their names."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ivsmooth._wording import a_type, suggestion
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.markup import as_label, joined

Patterns = str | re.Pattern[str] | Iterable[str | re.Pattern[str]] | None


def matches(option: str, patterns: Patterns, names: Collection[str]) -> list[str]:
    """Return the names that some patterns pick, in the patterns' order. Each must pick one."""
    if patterns is None:
        return []
    found = []
    for pattern in (
        patterns if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]
    ):
        if not isinstance(pattern, str | re.Pattern):
            raise IVSmoothError(f"{option}= takes names or patterns, and {pattern!r} is {a_type(pattern)}.")
        if not (own := _picked(pattern, names)):
            text = pattern if isinstance(pattern, str) else pattern.pattern
            raise IVSmoothError(
                f"{option}={text!r} matches no parameter. {suggestion(text, names, 'parameters')}"
            )
        found += own
    return list(dict.fromkeys(found))


def _picked(pattern: str | re.Pattern[str], names: Collection[str]) -> list[str]:
    """Read a text as a name or a term; failing that, with * for any characters; and last as a regular expression."""
    if isinstance(pattern, str):
        text = re.escape(pattern)
        for form in (rf"({text}|s\({text}\)|C\({text}\))(\[[^:]*\])?", text.replace(r"\*", ".*")):
            if found := [name for name in names if re.fullmatch(form, name, re.DOTALL)]:
                return found
        # As a regular expression, a mistyped reg* would match every name that holds "re".
        if not pattern or ("*" in pattern and not set(pattern) & set(r".\^$|")):
            return []
    try:
        return [name for name in names if re.search(pattern, name)]
    except re.error:
        return []


@dataclass(frozen=True)
class Labels:
    """The user's labels, which also stand for a name inside a longer one. It records those that were asked for."""

    given: dict[str, str]
    asked: set[str]

    @classmethod
    def of(cls, rename: Mapping[Any, Any] | None) -> "Labels":
        """Read the option."""
        if not isinstance(rename, Mapping | None):
            raise IVSmoothError(f"rename= takes a dict from names to labels, not {a_type(rename)}.")
        return cls({str(name): as_label(label) for name, label in (rename or {}).items()}, set())

    def whole(self, name: str) -> str:
        """Return a name's label, or else the name."""
        self.asked.add(name)
        return self.given.get(name, name)

    def parameter(self, name: str, is_slope: bool = False) -> str:
        """Return a parameter's label, if need be from those of its equation and its variables."""
        if (label := self.whole(name)) is not name:
            return label
        prefix, tilde, term = name.rpartition("~")
        factors = [_FACTOR.fullmatch(each) for each in re.split(r":(?![^(\[]*[)\]])", term)]
        parts = [prefix] * bool(tilde) + [_variable(each) for each in factors if each]
        if not all(factors) or all([self.whole(part) is part for part in parts]):  # noqa: C419
            return name
        pieces = [self.whole(prefix), ": "] * bool(tilde)
        for each in filter(None, factors):
            pieces += [self._factor(each, is_slope), " \N{MULTIPLICATION SIGN} "]
        return joined(*pieces[:-1])

    def _factor(self, match: re.Match[str], is_slope: bool) -> str:
        label = self.whole(_variable(match))
        if match["curve"]:
            return joined(label, ", average slope") if is_slope else joined("s(", label, ")")
        return joined(label, f" = {match['level']}") if match["level"] else label


_FACTOR = re.compile(
    r"(s\((?P<curve>.+)\)|C\((?P<coded>[^,]+)\)|(?P<plain>.+?))(\[(T\.)?(?P<level>.+)\])?", re.DOTALL
)


def _variable(match: re.Match[str]) -> str:
    return match["curve"] or match["coded"] or match["plain"]
