"""Several fits' estimates, chosen and laid out as a paper prints them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from ivsmooth._wording import not_found
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import Column, Entry, Stage
from ivsmooth.report.document import Section
from ivsmooth.report.formatting import level, number
from ivsmooth.report.grid import GridRow
from ivsmooth.report.markup import Row, joined
from ivsmooth.report.patterns import Labels, Patterns, matches
from ivsmooth.report.statistics import Statistics
from ivsmooth.report.table import Table

_DAGGER = "†"
_OUTCOME, _REDUCED = "Outcome equation", "Reduced form"


class Selection:
    """The names that the user's options pick, among all that the fits have.

    Attributes
    ----------
    wanted : list of str or None
        None if the user named none, which leaves the choice to the table.
    indicated : label to list of str
    """

    def __init__(
        self,
        known: Sequence[str],
        params: Iterable[Any] | None,
        keep: Patterns,
        drop: Patterns,
        order: Patterns,
        indicate: Mapping[str, Patterns] | None = None,
    ) -> None:
        named = [] if params is None else [params] if isinstance(params, str) else list(map(str, params))
        for name in named:
            if name not in known:
                raise IVSmoothError(not_found("parameter", name, known))
        self.wanted = None if params is None and keep is None else named + matches("keep", keep, known)
        self.indicated = {label: matches("indicate", each, known) for label, each in (indicate or {}).items()}
        self._dropped = {
            *matches("drop", drop, known),
            *(name for each in self.indicated.values() for name in each),
        }
        first = [*matches("order", order, known), *(self.wanted or ())]
        self._ranks = {name: at for at, name in enumerate(dict.fromkeys(first))}

    def arranged(self, names: Iterable[str]) -> list[str]:
        """Put names in order, without those that are dropped."""
        kept = (name for name in dict.fromkeys(names) if name not in self._dropped)
        return sorted(kept, key=lambda name: self._ranks.get(name, len(self._ranks)))

    def of_stage(self, stage: Stage, with_controls: bool) -> dict[str, Entry]:
        """Return a stage's entries that are asked for and, unless some of its instruments are, all of those."""
        wanted = {name.removeprefix(stage.prefix) for name in self.wanted or ()}
        if wanted.isdisjoint(stage.instruments):
            wanted.update(stage.instruments)
        shown = stage.entries if with_controls and self.wanted is None else wanted
        return {
            name: stage.entries[name]
            for name in dict.fromkeys([*stage.instruments, *stage.entries])
            if name in shown and stage.prefix + name not in self._dropped
        }


class Part(NamedTuple):
    """What one fit has in one column of one panel."""

    fit: int
    title: str
    response: str | None
    entries: dict[str, Entry]


def merged_rows(
    parts: Sequence[Mapping[str, Entry]], names: Iterable[str], labels: Labels
) -> dict[str, list[Entry | None]]:
    """Return each label's entries. Names that get one label share a row."""
    rows: dict[str, list[Entry | None]] = {}
    for name in names:
        found = [part.get(name) for part in parts]
        if not any(found):
            continue
        label = labels.parameter(name, any(entry and entry.kind == "slope" for entry in found))
        row = rows.setdefault(label, [None] * len(parts))
        if any(old and new for old, new in zip(row, found, strict=True)):
            raise IVSmoothError(
                f"rename= gives the label {str(label)!r} to two parameters of one fit, {name!r} among them."
            )
        row[:] = [old or new for old, new in zip(row, found, strict=True)]
    return rows


def check_labels(labels: Labels, known: Iterable[str]) -> None:
    """Refuse a label for something that no fit has, as it may be a slip."""
    for name in known:
        labels.parameter(name)
    for name in labels.given.keys() - labels.asked:
        raise IVSmoothError(not_found("parameter", name, sorted(labels.asked)))


@dataclass(frozen=True)
class Style:
    """The options of `ivsmooth.table` that say how it looks. `stars` holds their p-values, the largest first."""

    first_stage: bool | None
    reduced_form: bool
    in_panels: bool
    stats: Sequence[str]
    extra: Mapping[str, Sequence[Any]]
    intervals: bool
    alpha: float
    stars: Sequence[float]
    digits: int
    caption: str = ""
    label: str | None = None
    notes: Sequence[str] = field(default_factory=tuple)
    explain: bool = True


class Layout:
    """Lays the fits out as panels of parts, where each panel has a part or None for every column."""

    def __init__(
        self, columns: list[Column], headings: list[str], labels: Labels, style: Style, **choice: Any
    ) -> None:
        self._columns, self._headings, self._labels, self._style = columns, headings, labels, style
        self._stages = [self._stages_of(column) for column in columns]
        for title, is_asked in (("first stage", style.first_stage), (_REDUCED.lower(), style.reduced_form)):
            found = [
                (each.title == _REDUCED) == (title != "first stage") for own in self._stages for each in own
            ]
            if is_asked and not any(found):
                raise IVSmoothError(f"None of these fits has a {title} to show.")
        names = [name for column in columns for name in column.entries]
        names += [name for own in self._stages for stage in own for name in stage.entries]
        self._known = list(dict.fromkeys(names))
        self._selection = Selection(self._known, **choice)
        self._panels = self._in_panels() if style.in_panels else self._in_columns()
        self._parts = next(iter(self._panels.values()))
        self._latent = [self._latent_states(at) for at in range(len(self._parts))]

    def _stages_of(self, column: Column) -> list[Stage]:
        """Return the stages that get a place of their own."""
        reduced = column.reduced_form() if self._style.reduced_form else None
        return [*(column.stages if self._style.first_stage else ()), *filter(None, [reduced])]

    def _main(self, at: int) -> Part:
        """Return a fit's own list. Unasked, it leaves out smoothing variances and the first stages' controls."""
        column, wanted = self._columns[at], self._selection.wanted
        hidden = set()
        for stage in column.stages:
            if self._style.first_stage or (wanted is None and self._style.first_stage is False):
                hidden |= {stage.prefix + name for name in stage.entries}
            elif wanted is None and stage.title != "Selection":
                hidden |= {stage.prefix + name for name in stage.entries if name not in stage.instruments}
        if wanted is None:
            hidden |= {name for name in column.entries if name.startswith(("tau2(", "first_step("))}
        shown = (name for name in column.entries if name not in hidden and (wanted is None or name in wanted))
        return Part(at, _OUTCOME, None, {name: column.entries[name] for name in shown})

    def _part(self, at: int, stage: Stage) -> Part:
        with_controls = not self._style.in_panels or stage.title == "Selection"
        return Part(at, stage.title, stage.response, self._selection.of_stage(stage, with_controls))

    def _in_columns(self) -> dict[tuple[str, str], list[Part]]:
        parts = [
            part
            for at, stages in enumerate(self._stages)
            for part in (*(self._part(at, stage) for stage in stages), self._main(at))
        ]
        return {("", ""): parts}

    def _in_panels(self) -> dict[tuple[str, str], list[Part]]:
        fits = range(len(self._columns))
        panels = {(_OUTCOME, ""): [self._main(at) for at in fits]}
        for at, stages in enumerate(self._stages):
            for stage in stages:
                key = stage.title, stage.response * (stage.title != _REDUCED)
                panels.setdefault(key, [Part(k, stage.title, None, {}) for k in fits])[at] = self._part(
                    at, stage
                )
        return dict(sorted(panels.items(), key=lambda item: item[0][0] == _REDUCED))

    def _names(self, parts: Sequence[Part]) -> list[str]:
        """Put the outcome's terms first, then the other equations', and the errors' parameters last."""
        places: dict[str, int] = {}
        for part in sorted(parts, key=lambda part: part.title != _OUTCOME):
            for name, entry in part.entries.items():
                places.setdefault(
                    name, 3 if entry.kind == "error" else 2 if "~" in name else int(name == "Intercept")
                )
        return self._selection.arranged(sorted(places, key=places.__getitem__))

    def _shown(self, at: int) -> list[tuple[Part, str, Entry]]:
        """Return all that stands in one column."""
        parts = (panel[at] for panel in self._panels.values())
        return [(part, name, part.entries[name]) for part in parts for name in self._names([part])]

    def _latent_states(self, at: int) -> set[bool]:
        return {entry.latent for *_, entry in self._shown(at) if entry.kind in ("coefficient", "slope")}

    def _cells(self, entry: Entry | None, at: int) -> tuple[str, str]:
        """Return an estimate, and what stands under it."""
        style = self._style
        if entry is None or entry.kind == "edf":
            return "" if entry is None else f"edf {entry.estimate:.1f}", ""
        value, se, lower, upper = (number(x, style.digits, entry.se) for x in entry[:4])
        marks = "*" * sum(entry.pvalue < bound for bound in style.stars)
        marks += _DAGGER * (entry.latent and len(self._latent[at]) > 1)
        below = f"[{lower}, {upper}]" if style.intervals else f"({se})"
        return value + marks, "" if math.isnan(entry.lower if style.intervals else entry.se) else below

    def _body(self, parts: Sequence[Part]) -> list[Row]:
        rows: list[Row] = []
        for label, entries in merged_rows(
            [part.entries for part in parts], self._names(parts), self._labels
        ).items():
            estimates, errors = zip(
                *(self._cells(entry, at) for at, entry in enumerate(entries)), strict=True
            )
            rows += [[label, *estimates], *[["", *errors]] * any(errors)]
        return rows

    def _footer(self, statistics: Statistics) -> list[Row]:
        labels = self._labels
        rows: list[Row] = []

        def spread(row: Row, is_shared: bool = True) -> Row:
            """Give each fit's cell to its stages' columns too, if it holds for them."""
            return [
                row[0],
                *(row[1 + part.fit] if is_shared or part.title == _OUTCOME else "" for part in self._parts),
            ]

        if {True} in self._latent:
            words = {
                frozenset([True]): "latent",
                frozenset([False]): "observed",
                frozenset([True, False]): "as marked",
            }
            rows.append([labels.whole("Scale"), *(words.get(frozenset(each), "") for each in self._latent)])
        own: list[Row] = [
            spread(
                [
                    label,
                    *(statistics.cell(not set(names).isdisjoint(column.entries)) for column in self._columns),
                ]
            )
            for label, names in self._selection.indicated.items()
        ]
        own += [spread([label, *map(statistics.cell, values)]) for label, values in self._style.extra.items()]
        for name in self._style.stats:
            if name not in ("outcome", "method", "fixed_effects"):
                rows, own = rows + own, []
            for row in statistics.rows(name):
                row = spread(row, name in ("errors", "clusters", "weights", "nobs", "fixed_effects"))
                if name == "outcome":
                    responses = (part.response and labels.whole(part.response) for part in self._parts)
                    row = [row[0], *(own or cell for own, cell in zip(responses, row[1:], strict=True))]
                rows.append(row)
        return rows + own

    def _notes(self, statistics: Statistics) -> list[str]:
        style, columns = self._style, self._columns
        kinds = {entry.kind for at in range(len(self._parts)) for *_, entry in self._shown(at)}
        posterior = any(column.is_posterior for column in columns)
        notes = [
            f"{level(style.alpha)} intervals in brackets"
            + "; for Bayesian fits, posterior means and credible intervals" * posterior
            if style.intervals
            else "Standard errors in parentheses"
            + "; for Bayesian fits, posterior means and standard deviations" * posterior
        ]
        if any(column.is_averaged for column in columns):
            others = ", except from other packages, which are coefficients" * (
                not all(c.is_averaged for c in columns)
            )
            notes.append(f"Estimates are average effects on the observed outcome{others}")
        marked = ["latent"] * ({True} in self._latent) + [_DAGGER] * ({True, False} in self._latent)
        if marked:
            lead = " and ".join(marked)
            notes.append(
                f"{lead[0].upper()}{lead[1:]}: an effect on a latent index, not on the observed response"
            )
        notes += ["A curve, s(), is shown as its average slope over the sample"] * ("slope" in kinds)
        notes += ["edf: a term's effective degrees of freedom"] * ("edf" in kinds)
        if style.stars:
            stars = ", ".join("*" * (k + 1) for k in range(len(style.stars)))
            notes.append(f"{stars}: the {', '.join(map(level, style.stars))} interval excludes zero")
        warnings = list(statistics.warnings)
        if unsettled := [
            str(at + 1) for at, part in enumerate(self._parts) if not columns[part.fit].converged
        ]:
            warnings.append(f"Not converged: column {', '.join(unsettled)}.")
        explained = [*(f"{note}." for note in notes), *statistics.notes] * style.explain
        return [*style.notes, *explained, *warnings]

    def _header(self) -> tuple[Row, GridRow | None]:
        """Return the columns' headings and, if a fit has several columns, the fits' names above them."""
        if len(self._parts) == len(self._columns):
            return ["", *self._headings], None
        spans = [sum(part.fit == at for part in self._parts) for at in range(len(self._columns))]
        above = (heading if span > 1 else "" for heading, span in zip(self._headings, spans, strict=True))
        below = (
            self._labels.whole("Second stage" if part.title == _OUTCOME else part.title)
            if spans[part.fit] > 1
            else self._headings[part.fit]
            for part in self._parts
        )
        return ["", *below], GridRow("header", ["", *above], True, [1, *spans])

    def _numbers(self) -> pd.DataFrame:
        rows = [
            [
                str(self._headings[part.fit]),
                ": ".join(filter(None, [part.title, part.response])),
                name,
                *entry[:5],
                entry.latent,
            ]
            for at in range(len(self._parts))
            for part, name, entry in self._shown(at)
            if entry.kind != "edf"
        ]
        return pd.DataFrame(rows, columns=["fit", "stage", "name", *Entry._fields[:5], "latent"])

    def table(self) -> Table:
        """Return the table."""
        style, labels = self._style, self._labels
        statistics = Statistics(self._columns, self._headings, labels, style.digits, style.alpha)
        (header, groups), footer = self._header(), self._footer(statistics)
        bodies = {key: rows for key, parts in self._panels.items() if (rows := self._body(parts))}
        sections = []
        for at, ((title, response), rows) in enumerate(bodies.items()):
            name = joined(labels.whole(title), *[", ", labels.whole(response)] * bool(response))
            is_titled = len(bodies) > 1 or title not in ("", _OUTCOME)
            sections.append(
                Section(joined(f"Panel {chr(ord('A') + at)}: ", name) if is_titled else "", header, rows)
            )
        last = sections.pop() if sections else Section("", header, [])
        sections.append(Section(last.title, header, last.rows, footer))
        check_labels(labels, self._known)
        return Table(
            style.caption, (), sections, self._notes(statistics), style.label, groups, self._numbers()
        )
