"""The priors in force, in words."""

from collections.abc import Iterator, Mapping
from html import escape


class PriorTable(Mapping[str, str]):
    """The priors in force: a description for each parameter's name. Printing it gives a table."""

    def __init__(self, entries: Mapping[str, str]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> str:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        width = max(map(len, self._entries), default=0)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in self._entries.items())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'
        rows = (
            f"<tr>{cell.format(escape(name))}{cell.format(escape(text))}</tr>" for name, text in self.items()
        )
        return f"<table>{''.join(rows)}</table>"
