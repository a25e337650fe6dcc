"""Models of lazy frames, which are fitted to the distinct rows with their frequencies."""

from collections.abc import Iterable, Mapping
from typing import Any

from ivsmooth.exceptions import DataError, silenced
from ivsmooth.formula.lazy import LazyData
from ivsmooth.formula.plan import read_formula
from ivsmooth.formula.reader import InputData, no_such_column
from ivsmooth.formula.scope import Scope
from ivsmooth.spec.kinds import BUILDERS
from ivsmooth.spec.spec import Spec
from ivsmooth.spec.weights import KEYWORDS, read_weights

_COLUMN_KEYWORDS = ("groups", "time", "strata", "fpc", "coords", "shares", "by")


def build_spec(
    kind: str, formula: str, data: Any, context: Mapping[str, Any] | None, options: dict[str, Any]
) -> Spec:
    """Build a model of eager or lazy data."""
    lazy = LazyData.of(data)
    return (
        BUILDERS[kind](options).build(formula, data, context)
        if lazy is None
        else _of_lazy(kind, formula, lazy, context, options)
    )


def with_named_columns(spec: Spec, keywords: Mapping[str, Any]) -> Spec:
    """Count a lazy frame's rows again if some keywords, such as ``groups=``, name columns that were not collected."""
    table = spec.rows.table
    if table is None or table.lazy is None:
        return spec
    given = (keywords.get(keyword) for keyword in _COLUMN_KEYWORDS)
    names = [name for each in given for name in (each if isinstance(each, list | tuple) else [each])]
    if not (more := [name for name in names if isinstance(name, str) and name not in table.names]):
        return spec
    with silenced():  # The model gave its warnings when it was built.
        return _of_lazy(spec.kind, spec.formula, table.lazy, spec.context_used, table.lazy.options, more)


def _of_lazy(
    kind: str,
    formula: str,
    lazy: LazyData,
    context: Mapping[str, Any] | None,
    options: dict[str, Any],
    more: Iterable[str] = (),
) -> Spec:
    weights = {keyword: options[keyword] for keyword in KEYWORDS if keyword in options}
    for keyword in (keyword for keyword, given in weights.items() if not isinstance(given, str)):
        raise DataError(f"With a lazy frame, {keyword}= must be the name of one of its columns.")
    named, builder = [*weights.values(), *more], BUILDERS[kind]
    for name in (name for name in named if name not in lazy.names):
        raise DataError(no_such_column(name, lazy.names))
    scope = Scope(
        lazy.names, lazy.n_rows, context, dot=[name for name in lazy.names if name not in weights.values()]
    )
    read_formula(formula, scope, counts=builder.takes_counts, arms=builder.takes_arms)
    for name in (*scope.lags, *scope.vectors):
        raise DataError(
            f"{name} needs the rows in their order, and only a lazy frame's distinct rows are collected. Compute it "
            "as a column of that frame."
        )
    frequency = "frequency"
    while frequency in lazy.names:
        frequency += "_"
    rows = lazy.distinct([name for name in lazy.names if name in scope.mentioned or name in named], frequency)
    if "freq_weights" in weights:
        rows[frequency] = rows[frequency] * read_weights(InputData(rows), weights)["freq_weights"]
    spec = builder(options | {"freq_weights": frequency}).build(formula, rows, context)
    assert spec.rows.table is not None
    spec.rows.table.lazy, lazy.options = lazy, options
    return spec
