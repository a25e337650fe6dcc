"""The link that a model was given: a family, with its shape fixed or left to be estimated."""

from dataclasses import astuple, dataclass
from typing import Any

from ivsmooth.exceptions import IVSmoothError
from ivsmooth.links.families import FAMILIES, Family


@dataclass(frozen=True)
class Link:
    """A family and its `fixed` shape, which is empty if it has none or if that is estimated."""

    family: Family
    fixed: tuple[float, ...] = ()

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the shapes to estimate."""
        return () if self.fixed else self.family.shape_names

    def parameter_names(self, response: str) -> list[str]:
        """Return the public names of the estimated shapes."""
        return [f"{name}({response})" for name in self.estimated]

    def __str__(self) -> str:
        if not self.family.shape_names:
            return self.family.name
        values = (
            f"{name} = {value:g}" for name, value in zip(self.family.shape_names, self.fixed, strict=False)
        )
        return self.family.name.capitalize() + (f" ({', '.join(values)})" if self.fixed else "")


def resolve_link(value: Any) -> Link:
    """Read the ``link`` keyword."""
    if isinstance(value, str) and value.lower() in FAMILIES:
        return Link(FAMILIES[value.lower()])
    if isinstance(getattr(value, "_family", None), Family) and not isinstance(value, type):
        return Link(value._family, astuple(value))
    raise IVSmoothError(
        f"link must be one of {', '.join(map(repr, FAMILIES))}, or a fixed shape such as "
        f"ivsmooth.links.Gosset(2) or ivsmooth.links.Pregibon(-0.5, 0.2), not {value!r}."
    )


LOGIT, PROBIT, CAUCHIT = (Link(FAMILIES[name]) for name in ("logit", "probit", "cauchit"))
