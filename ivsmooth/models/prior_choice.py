"""Matching the user's priors to parameters by name, and recording those in force."""

from collections.abc import Mapping
from typing import Any

from ivsmooth._wording import listing, suggestion
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula import Equation
from ivsmooth.system.prior_table import PriorTable
from ivsmooth.system.priors import Priors

_BY_NAME = ("coef", "tau2", "first_step")


def _squeeze(name: str) -> str:
    return "".join(name.split())


class PriorChoice:
    """Looks up priors while a system is built, and afterwards refuses any name that matched nothing."""

    def __init__(self, priors: Priors | None) -> None:
        if not isinstance(priors, Priors | None):
            raise IVSmoothError(f"priors must be an ivsmooth.Priors(...), not {type(priors).__name__}.")
        self.priors = priors or Priors()
        self.described: dict[str, str] = {}
        self._offered: dict[str, set[str]] = {field: set() for field in _BY_NAME}

    def find(self, field: str, equation: Equation, *names: str) -> Any:
        """Return the prior given for the first of an equation's bare names that has one, or for ``"*"``."""
        prefixes = [equation.prefix]
        if equation.prefix.endswith("]~") and equation.response_column != equation.name:
            prefixes.append("")  # An arm of a switching model.
        keys = [prefix + name for prefix in prefixes for name in names]
        if field != "coef":
            keys += [f"{field}({key})" for key in keys]
        self._offered[field].update(keys)
        given = getattr(self.priors, field)
        if not isinstance(given, Mapping):
            return given
        by_key = {_squeeze(key): prior for key, prior in given.items()}
        return next((by_key[key] for key in map(_squeeze, [*keys, "*"]) if key in by_key), None)

    def finish(self) -> PriorTable:
        """Return the priors in force."""
        for field, offered in self._offered.items():
            given = getattr(self.priors, field)
            known = {"*", *map(_squeeze, offered)}
            for key in given if isinstance(given, Mapping) else ():
                if _squeeze(key) not in known:
                    names = sorted(sorted(offered), key=len)
                    elsewhere = [name for name in names if name.endswith(f"~{key}")]
                    advice = suggestion(key, names, f"names for {field}")
                    if elsewhere:
                        advice = f"Outside the first equation, names have a prefix: {listing(elsewhere)}."
                    raise IVSmoothError(
                        f"Priors: {field} names {key!r}, which the model does not have. {advice}"
                    )
        return PriorTable(self.described)
