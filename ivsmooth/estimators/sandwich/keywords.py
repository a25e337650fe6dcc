"""Reading the keywords of `fit` that choose the standard errors."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ivsmooth._options import check_choice
from ivsmooth._wording import listing, plain
from ivsmooth.estimators.sandwich.conley import read_spatial
from ivsmooth.estimators.sandwich.serial import DriscollKraay, read_series, read_shared_periods
from ivsmooth.estimators.sandwich.shares import read_shares
from ivsmooth.estimators.sandwich.shift_share import ShiftShareDesign
from ivsmooth.estimators.sandwich.survey import read_survey
from ivsmooth.estimators.sandwich.vcov import Vcov
from ivsmooth.exceptions import DataError, IVSmoothError
from ivsmooth.spec.panel import warn_of_lags_by_row
from ivsmooth.spec.rows import Rows
from ivsmooth.spec.spec import Spec

COV_TYPES = {
    "nonrobust": (),
    "robust": (),
    "cluster": ("groups",),
    "hac": ("time",),
    "jackknife": ("groups",),
    "survey": (),
    "conley": ("coords", "cutoff"),
    "driscoll_kraay": ("time",),
    "shift_share": ("shares",),
}
"""Each kind of standard error, with the keywords that it cannot do without."""

_OPTIONAL = {
    "hac": ("groups", "lags"),
    "survey": ("strata", "groups", "fpc", "lonely_psu"),
    "conley": ("kernel", "time", "lags"),
    "driscoll_kraay": ("lags",),
    "shift_share": ("sectors",),
}
_MEANINGS = {
    "groups": "a column's name, or one label for each row",
    "time": "a column's name, or one period or date for each row",
    "coords": "the latitude and the longitude in degrees, as in coords=['lat', 'lon']",
    "cutoff": "the distance in kilometres up to which errors may be correlated",
    "shares": "a matrix with the data's rows, and a column for each sector",
}
# These are chosen for their few degrees of freedom, which the normal distribution would ignore.
_SMALL_BY_DEFAULT = ("jackknife", "survey")


def choose_vcov(
    spec: Spec,
    cov_type: str | Vcov | None,
    groups: Any = None,
    time: Any = None,
    lags: Any = None,
    small: Any = None,
    **others: Any,
) -> Vcov:
    """Read the keywords. A `Vcov` of the same rows stands for itself."""
    if isinstance(cov_type, Vcov):
        return cov_type
    given = {"groups": groups, "time": time, "lags": lags} | others
    given = {name: value for name, value in given.items() if value is not None}
    _check_keywords(cov_type, given)
    if spec.rows.table is not None and spec.rows.table.lazy is not None:
        for name in (name for name in given if name != "sectors" and not _is_literal(given[name])):
            raise DataError(f"A lazy frame's rows have no order, so {name}= must name its columns.")
    if not isinstance(small, bool | np.bool_ | None):
        raise IVSmoothError(f"small must be True or False, not {small!r}.")
    keywords = _as_literals({"cov_type": cov_type} | given | {"small": small}, len(spec.rows))
    if small is None:
        small = cov_type in _SMALL_BY_DEFAULT or any(each.fixed_effects for each in spec.equations)
    rows, ways = spec.rows, spec.rows.split_columns(groups)
    if len(ways) > (2 if cov_type == "cluster" else 1):
        raise IVSmoothError(
            f"groups= takes {'one or two columns' if cov_type == 'cluster' else 'one column'} here, not {len(ways)}."
            + (" Name the units of the first stage of sampling." if cov_type == "survey" else "")
        )
    vcov = Vcov(cov_type, small=bool(small), counts=rows.counts, keywords=keywords)
    first, periods = next(iter(ways), None), None
    if cov_type == "survey":
        return replace(vcov, design=read_survey(rows, **given | {"groups": first}))
    if cov_type == "conley":
        vcov = replace(vcov, design=read_spatial(rows, **given))
    elif cov_type == "shift_share":
        vcov = replace(vcov, design=ShiftShareDesign(read_shares(rows, **given), np.empty((len(rows), 0))))
    elif cov_type == "driscoll_kraay":
        periods, lags = read_shared_periods(rows, time, lags)
        vcov = replace(vcov, design=DriscollKraay(periods, lags))
    elif ways:
        vcov = _with_groups(vcov, rows, ways)
    if cov_type == "hac":
        periods, lags = read_series(rows, time, lags, vcov.groups)
        vcov = replace(vcov, time=periods, lags=lags)
    warn_of_lags_by_row(spec, first, time, periods)
    return vcov


def _check_keywords(cov_type: Any, given: dict[str, Any]) -> None:
    if isinstance(cov_type, str) and cov_type.upper() in ("HC0", "HC1", "HC2", "HC3"):
        raise IVSmoothError(
            f"cov_type must be one of {listing(COV_TYPES, len(COV_TYPES))}, not {cov_type!r}. 'robust' is HC0, and "
            "with small=True HC1."
        )
    if cov_type is not None:
        check_choice("cov_type", cov_type, list(COV_TYPES))
    for name in COV_TYPES.get(cov_type, ()):
        if name not in given:
            raise IVSmoothError(f"cov_type={cov_type!r} needs {name}=: {_MEANINGS[name]}.")
    for name in given:
        takers = [kind for kind, needed in COV_TYPES.items() if name in (*needed, *_OPTIONAL.get(kind, ()))]
        if cov_type not in takers:
            raise IVSmoothError(
                f"{name}= is used only with cov_type={' or '.join(map(repr, takers))}. Pass both, or neither."
            )


def _is_literal(value: Any) -> bool:
    """Tell whether a keyword holds a number or names, and not data."""
    if isinstance(value, list | tuple):
        return all(isinstance(each, str) for each in value)
    return isinstance(plain(value), str | int | float)


def _as_literals(keywords: dict[str, Any], n_rows: int) -> dict[str, Any]:
    """Return the keywords that were given if code could spell them all, and otherwise none."""
    found = {name: copy(plain(value)) for name, value in keywords.items() if value is not None}
    is_short = all(not isinstance(value, list | tuple) or len(value) < n_rows for value in found.values())
    return found if is_short and all(map(_is_literal, found.values())) else {}


def _with_groups(vcov: Vcov, rows: Rows, ways: list[Any]) -> Vcov:
    groups, second = (rows.group_codes(way) for way in (*ways, None)[:2])
    names = [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]
    known = tuple(name for name in names if isinstance(name, str))
    return replace(vcov, groups=groups, second=second, names=known if len(known) == len(ways) else ())
