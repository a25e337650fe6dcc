"""A fit as a table sees it, whatever package made it: plain numbers and words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Kind = Literal["coefficient", "slope", "edf", "error"]


class Entry(NamedTuple):
    """An estimate. An ``"edf"`` has only its value, and a `pvalue` is NaN where zero is no sensible null."""

    estimate: float
    se: float
    lower: float
    upper: float
    pvalue: float
    kind: Kind = "coefficient"
    latent: bool = False


class Stage(NamedTuple):
    """A first stage, a selection equation or a reduced form, with its entries under their bare names.

    Attributes
    ----------
    title, response, prefix : str
        What it is, what it explains, and what its entries' names start with in the fit.
    instruments : tuple of str
        The entries that the outcome's equation excludes.
    """

    title: str
    response: str
    prefix: str
    entries: dict[str, Entry]
    instruments: tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """One fit.

    Attributes
    ----------
    entries : name to Entry
        Under their full names, those of the `stages` included.
    facts : name to function
        Each gives a statistic, or None if it does not apply. They are called only for the rows that are shown.
    stages : tuple of Stage
    reduced_form : function
        Returns a `Stage`, or None.
    is_posterior, is_averaged, converged : bool
        Whether the entries sum up a posterior, and whether they are average effects in place of coefficients.
    """

    entries: dict[str, Entry]
    facts: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    stages: tuple[Stage, ...] = ()
    reduced_form: Callable[[], Stage | None] = lambda: None
    is_posterior: bool = False
    is_averaged: bool = False
    converged: bool = True

    def fact(self, name: str) -> Any:
        """Return a statistic, or None."""
        return self.facts[name]() if name in self.facts else None


class Verdict(NamedTuple):
    """The outcome of a fit's checks in a word or two, and in full if that leaves something out."""

    short: str
    full: str
