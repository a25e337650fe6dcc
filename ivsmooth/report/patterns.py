"""Choosing and ordering a table's rows by their parameters' names."""

import re
from collections.abc import Collection, Iterable, Mapping
from itertools import permutations
from typing import Any, NamedTuple

from ivsmooth._wording import a_type, not_found, suggestion
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import AuxiliaryEquation, EstimatesByName
from ivsmooth.report.spelling import canonical, split_name

Patterns = str | re.Pattern[str] | Iterable[str | re.Pattern[str]] | None


class RowOptions(NamedTuple):
    """The options of `ivsmooth.table` that say which rows it has."""

    params: Iterable[Any] | None
    keep: Patterns
    drop: Patterns
    order: Patterns
    indicate: Mapping[str, Patterns] | None = None


class RowSelector:
    """The names that the user's options pick. Picking one spelling of a parameter picks them all.

    Parameters
    ----------
    spellings : dict
        From every name that the fits have to its first spelling.
    options : RowOptions

    Attributes
    ----------
    wanted : list of str or None
        None if the user named none, which leaves the choice to the table.
    indicated : label to list of str
        The names for which each row of Yes and No stands.
    """

    def __init__(self, spellings: Mapping[str, str], options: RowOptions) -> None:
        alike: dict[str, list[str]] = {}
        for name, first in spellings.items():
            alike.setdefault(first, []).append(name)

        def in_all_spellings(names: Iterable[str]) -> list[str]:
            return [each for name in names for each in alike[spellings[name]]]

        def picked(option: str, patterns: Patterns) -> list[str]:
            return in_all_spellings(matches(option, patterns, spellings))

        params, keep, drop, order, indicate = options
        named = [] if params is None else [params] if isinstance(params, str) else list(map(str, params))
        exact = in_all_spellings(_known_spelling(name, spellings) for name in named)
        self.wanted = None if params is None and keep is None else exact + picked("keep", keep)
        self.indicated = {label: picked("indicate", each) for label, each in (indicate or {}).items()}
        self._dropped = {*picked("drop", drop), *(name for each in self.indicated.values() for name in each)}
        first_names = [*picked("order", order), *(self.wanted or ())]
        self._ranks = {name: at for at, name in enumerate(dict.fromkeys(first_names))}

    def arranged(self, names: Iterable[str]) -> list[str]:
        """Put names in order, without those that are dropped."""
        kept = (name for name in dict.fromkeys(names) if name not in self._dropped)
        return sorted(kept, key=lambda name: self._ranks.get(name, len(self._ranks)))

    def estimates_of(self, equation: AuxiliaryEquation, with_controls: bool) -> EstimatesByName:
        """Return an equation's estimates that are asked for. If none of its instruments is, add them all."""
        wanted = {name.removeprefix(equation.prefix) for name in self.wanted or ()}
        if wanted.isdisjoint(equation.instruments):
            wanted.update(equation.instruments)
        shown = equation.estimates if with_controls and self.wanted is None else wanted
        return {
            name: equation.estimates[name]
            for name in dict.fromkeys([*equation.instruments, *equation.estimates])
            if name in shown and equation.prefix + name not in self._dropped
        }


def matches(option: str, patterns: Patterns, names: Collection[str]) -> list[str]:
    """Return the names that some patterns pick, in the patterns' order. Each must pick at least one."""
    if patterns is None:
        return []
    found = []
    for pattern in (
        patterns if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]
    ):
        if not isinstance(pattern, str | re.Pattern):
            raise IVSmoothError(f"{option}= takes names or patterns, and {pattern!r} is {a_type(pattern)}.")
        if not (own := _matched(pattern, names)):
            text = pattern if isinstance(pattern, str) else pattern.pattern
            raise IVSmoothError(
                f"{option}={text!r} matches no parameter. {suggestion(text, names, 'parameters')}"
            )
        found += own
    return list(dict.fromkeys(found))


def _known_spelling(name: str, known: Collection[str]) -> str:
    found = (
        name if name in known else next((each for each in known if canonical(each) == canonical(name)), None)
    )
    if found is None:
        raise IVSmoothError(not_found("parameter", name, known))
    return found


def _matched(pattern: str | re.Pattern[str], names: Collection[str]) -> list[str]:
    """Read a text as a name or a term; failing that, with * for any characters; and last as a regular expression."""
    if isinstance(pattern, str):
        is_match = _is_of_variable if pattern in names else _is_of_term
        if found := [name for name in names if is_match(name, pattern)]:
            return found
        if found := [name for name in names if canonical(name) == canonical(pattern)]:
            return found
        wildcards = re.escape(pattern).replace(r"\*", ".*")
        if found := [name for name in names if re.fullmatch(wildcards, name, re.DOTALL)]:
            return found
        # As a regular expression, a mistyped reg* would match every name that holds "re".
        if not pattern or ("*" in pattern and not set(pattern) & set(r".\^$|")):
            return []
    try:
        return [name for name in names if re.search(pattern, name)]
    except re.error:
        return []


def _is_of_term(name: str, term: str) -> bool:
    """Tell whether a name is the term's own, its curve's or one of its levels', with the factors in any order."""
    if _is_of_variable(name, term):
        return True
    (equation, factors), (term_equation, variables) = split_name(name), split_name(term)
    return (
        len(factors) == len(variables) > 1
        and canonical(equation) == canonical(term_equation)
        and any(all(map(_is_of_variable, factors, each)) for each in permutations(variables))
    )


def _is_of_variable(name: str, variable: str) -> bool:
    text = re.escape(variable)
    return re.fullmatch(rf"({text}|s\({text}\)|C\({text}\))(\[[^:]*\])?", name, re.DOTALL) is not None
