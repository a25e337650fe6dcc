"""The order condition: each endogenous regressor needs a source of variation that is its alone.

A source is a column that the equation excludes, or the error of an equation declared uncorrelated with its
own. Sources reach the regressors through the other equations, and each equation passes on one dimension. So
the condition is that there are as many paths without a common equation as regressors: a maximum flow.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ivsmooth.exceptions import FormulaError, IdentificationError, IdentificationWarning, warn
from ivsmooth.formula import Equation
from ivsmooth.formula.wording import count, listing

_SAMPLE_ROWS = 20_000


def check(
    equations: Sequence[Equation],
    data: pd.DataFrame,
    regressors: Sequence[Sequence[int]],
    conditions: Sequence[int | None],
    uncorrelated: frozenset[frozenset[int]],
) -> None:
    """Raise for a continuous regressor without an instrument, and warn for any other, or for selection.

    For each equation, `regressors` lists the equations whose responses it uses, and `conditions` names the
    one that decides on which rows it is seen.
    """
    warnings: dict[str, None] = {}
    for j, equation in enumerate(equations):
        for k in regressors[j]:
            _check_coarsened(equation, equations[k])
        condition = conditions[j]
        needy = list(dict.fromkeys([*regressors[j], *([] if condition is None else [condition])]))
        if not needy:
            continue
        network = _Network(j, equations, data, regressors, uncorrelated)
        continuous = [k for k in regressors[j] if equations[k].response.kind == "continuous"]
        # Paths are never given up, so those that must have one go first.
        if lacking := [k for k in continuous if not network.connect(k)]:
            raise IdentificationError(
                _too_few(equation, [equations[k] for k in continuous], lacking, network)
            )
        for k in needy:
            if k not in continuous and not network.connect(k):
                warnings[
                    _by_form_alone(equations[0], equation, equations[k], k in regressors[j], network)
                ] = None
    for message in warnings:
        warn(message, IdentificationWarning)


class _Network:
    """Finds paths from the sources that one equation excludes, by augmenting them one at a time."""

    def __init__(
        self,
        j: int,
        equations: Sequence[Equation],
        data: pd.DataFrame,
        regressors: Sequence[Sequence[int]],
        uncorrelated: frozenset[frozenset[int]],
    ) -> None:
        self.equations = equations
        self.excluded: dict[int, list[str]] = {}
        self.redundant: list[str] = []
        included = equations[j].variables.union(*(equation.explains for equation in equations))
        # Edges point from a regressor towards its sources.
        self._edges: dict[Hashable, list[Hashable]] = {}
        for k in _ancestors(j, equations, regressors):
            sources = self._sources(equations[k], equations[j], included, data)
            self.excluded[k] = [name for name, copy in sources if copy == 0]
            own: list[Hashable] = [("error", k)] if frozenset((j, k)) in uncorrelated else []
            self._edges["in", k] = [("out", k)]
            self._edges["out", k] = [*own, *sources, *(("in", m) for m in regressors[k] if m != j)]
            self._edges |= {source: ["sink"] for source in [*own, *sources]}

    def _sources(
        self, first_stage: Equation, equation: Equation, included: frozenset[str], data: pd.DataFrame
    ) -> list[tuple[str, int]]:
        columns = [i for i, used in enumerate(first_stage.column_variables) if used - included]
        useful = _not_spanned(first_stage, columns, equation, data)
        self.redundant += [first_stage.column_names[i] for i in columns if i not in useful]
        sources = [(":".join(sorted(first_stage.column_names[i].split(":"))), 0) for i in useful]
        for smooth in first_stage.smooths:
            if smooth.columns - included:
                sources += [(smooth.name, copy) for copy in range(min(smooth.term.size, len(self.equations)))]
        return sources

    def connect(self, k: int) -> bool:
        """Give equation `k` a path of its own, rerouting earlier paths if need be."""
        return self._augment(("in", k), set())

    def _augment(self, node: Hashable, seen: set[Hashable]) -> bool:
        if node == "sink":
            return True
        seen.add(node)
        for following in self._edges.get(node, []):
            if following not in seen and self._augment(following, seen):
                self._edges[node].remove(following)
                self._edges.setdefault(following, []).append(node)
                return True
        return False


def _ancestors(j: int, equations: Sequence[Equation], regressors: Sequence[Sequence[int]]) -> list[int]:
    """Return the equations that may lie on a path to `j`: all but those seen only on other rows."""
    return [
        k
        for k, other in enumerate(equations)
        if k != j and (any(k in used for used in regressors) or len(other.rows) > len(equations[j].rows))
    ]


def _not_spanned(
    first_stage: Equation, columns: list[int], equation: Equation, data: pd.DataFrame
) -> list[int]:
    """Keep the instruments that are more than the equation's own regressors under another name."""
    rows = np.intersect1d(first_stage.rows, equation.rows, assume_unique=True)
    if not columns or len(rows) <= 2 * len(equation.column_names) or len(rows) < len(first_stage.rows):
        return columns
    own = [i for i, used in enumerate(equation.column_variables) if not used & first_stage.explains]
    # A column that varies on a few rows only may be missed by a sample, so all rows have the last word.
    suspects = columns
    for step in dict.fromkeys([max(1, len(rows) // _SAMPLE_ROWS), 1]):
        frame = data if step == 1 and len(rows) == len(data) else data.iloc[rows[::step]]
        regressors, instruments = equation.linear(frame)[:, own], first_stage.linear(frame)[:, suspects]
        if "Intercept" in equation.terms:
            regressors, instruments = (
                regressors - regressors.mean(axis=0),
                instruments - instruments.mean(axis=0),
            )
        regressors /= np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
        left = instruments - regressors @ np.linalg.lstsq(regressors, instruments, rcond=None)[0]
        spanned = np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(instruments, axis=0)
        suspects = [column for column, lost in zip(suspects, spanned, strict=True) if lost]
        if not suspects:
            break
    return [column for column in columns if column not in suspects]


def _check_coarsened(user: Equation, source: Equation) -> None:
    """Refuse ``y ~ x | I(x > 12) ~ z``, in which what is left of x would pass for exogenous."""
    if source.response_column is not None or source.response.kind not in ("binary", "ordered"):
        return
    if stray := user.uses_apart_from(source):
        raise FormulaError(
            f"The equation for {user.name!r} uses {stray}, but only {source.name} has an equation. "
            f"Use {source.name} itself, or explain the variable behind it."
        )


def _too_few(equation: Equation, endogenous: list[Equation], lacking: list[int], network: _Network) -> str:
    names = [other.name for other in endogenous]
    offered = {network.equations[k].name: found for k, found in network.excluded.items()}
    instruments = list(dict.fromkeys(source for name in names for source in offered[name]))
    needy = network.equations[lacking[0]].name
    message = (
        f"The equation for {equation.name!r} has {count(len(names), 'continuous endogenous regressor')} "
        f"({listing(names)}) and {count(len(instruments), 'excluded instrument')}"
        + (f" ({listing(instruments)})" if instruments else "")
        + (f", but none is left for {needy!r}. " if len(instruments) >= len(names) else ". ")
        + f"Add to the equation for {needy!r} a variable that the one for {equation.name!r} does not use. "
        "A function of an included variable does not count"
    )
    if network.redundant:
        message += f", and {listing(network.redundant)} is constant or a linear combination of included ones"
    return message + "."


def _by_form_alone(
    first: Equation, equation: Equation, source: Equation, regressor: bool, network: _Network
) -> str:
    outcome = "the outcome's" if equation.prefix and first.prefix else f"that for {equation.name!r}"
    if regressor or first.prefix:
        subject = f"The effect of {source.name!r}"
    else:
        subject = f"The correction of {equation.name!r} for selection by {source.name!r}"
    shared = any(network.excluded.get(k) for k, other in enumerate(network.equations) if other is source)
    cause = "its instruments are needed for other regressors" if shared else "it has no excluded instrument"
    return (
        f"{subject} is identified by functional form alone, because {cause}. "
        f"Add to the equation for {source.name!r} a variable that {outcome} does not use."
    )
