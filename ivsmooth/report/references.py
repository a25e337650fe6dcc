"""The reference levels of factors. One name, such as ``g[T.b]``, is another contrast under another reference."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from ivsmooth.report.columns import EstimatesByName, FitColumn
from ivsmooth.report.spelling import canonical, split_name

_CONTRAST = re.compile(r"(?P<factor>.+?)\[T\.(?P<level>.+)\]", re.DOTALL)


def contrasts_in(names: Iterable[str]) -> dict[str, set[str]]:
    """Return the levels of each factor that some parameters compare with its reference."""
    levels: dict[str, set[str]] = {}
    for name in names:
        for found in filter(None, map(_CONTRAST.fullmatch, split_name(canonical(name))[1])):
            levels.setdefault(found["factor"], set()).add(found["level"])
    return levels


def with_distinct_contrasts(fits: Sequence[FitColumn]) -> list[FitColumn]:
    """Put the reference into the names of a factor's contrasts, as ``g[b vs a]``, if the fits disagree on it."""
    contrasts, changed = [contrasts_in(fit.estimates) for fit in fits], list(fits)
    for factor in {factor for each in contrasts for factor in each}:
        own = {at: each[factor] for at, each in enumerate(contrasts) if factor in each}
        known = {at: fits[at].references[factor] for at in own if factor in fits[at].references}
        levels = set(known.values()).union(*own.values())
        # Another package's fit does not tell its reference, but the levels that it lacks do.
        is_crossed = any(
            own[a] - own[b] and own[b] - own[a] for a, b in combinations(own, 2) if {a, b} - known.keys()
        )
        if is_crossed or len(set(known.values())) > 1 or set(known.values()) & set().union(*own.values()):
            for at in own:
                changed[at] = _renamed(
                    changed[at], factor, known.get(at) or " or ".join(sorted(levels - own[at]))
                )
    return changed


def _renamed(fit: FitColumn, factor: str, reference: str) -> FitColumn:
    def of_name(name: str) -> str:
        for part in split_name(name)[1]:
            if (found := _CONTRAST.fullmatch(canonical(part))) and found["factor"] == factor:
                name = name.replace(part, f"{factor}[{found['level']} vs {reference}]")
        return name

    def of_all(estimates: EstimatesByName) -> EstimatesByName:
        return {of_name(name): each for name, each in estimates.items()}

    auxiliary = (
        each._replace(estimates=of_all(each.estimates), instruments=tuple(map(of_name, each.instruments)))
        for each in fit.auxiliary
    )
    return replace(fit, estimates=of_all(fit.estimates), auxiliary=tuple(auxiliary))
