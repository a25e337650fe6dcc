"""Groups as instruments, ``[d ~ fe(judge)]``, in any number.

A few groups become indicators. Many are condensed: each other column is fitted by the groups, and those fits take the
indicators' place. Every first stage lies in their span, so the estimates and their sandwich are the same.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, indicators
from ivsmooth.estimators.linear.design import Chunk, ColumnBlock, GroupBlock, IVDesign
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import FixedEffects

# Indicators allow the tests that look at each instrument. They are used for this few groups on any number of rows, and
# for up to the second number while they would take at most 24 MB.
_FEW_GROUPS, _MOST_GROUPS, _MOST_CELLS = 20, 300, 3_000_000


def instrument_groups(stages: Sequence[Equation], outcome: Equation) -> tuple[FixedEffects, ...]:
    """Return the first stages' fixed effects that the outcome's equation lacks."""
    included = {term.spec for term in outcome.fixed_effects}
    found = {term.spec: term for stage in stages for term in stage.fixed_effects if term.spec not in included}
    return tuple(found.values())


def with_groups(view: IVDesign, terms: Sequence[FixedEffects], more: Array | None = None) -> IVDesign:
    """Add groups, given on the view's rows, to its instruments. Its other columns must be final.

    Condensed groups also keep their fit of any `more` (rows, k) values.
    """
    if not terms:
        return view
    absorbed = replace(view, fixed_effects=(*view.fixed_effects, *terms), pool=None)
    design = sparse.hstack(
        [indicators(term.fitted, len(term.levels), term.fitted_by) for term in terms], format="csr"
    )
    size, effects = design.shape[1], None
    if size > _FEW_GROUPS and (size > _MOST_GROUPS or size * len(view.rows) > _MOST_CELLS):
        within = absorbed.columns[0]
        fitted = within.effects
        if more is not None and within.absorber is not None:
            fitted = [
                np.hstack(pair) for pair in zip(fitted, within.absorber.residualize(more)[1], strict=True)
            ]
        own = zip(terms, fitted[len(view.fixed_effects) :], strict=True)
        # With the constant in a column of its own, no far origin costs the others digits.
        effects = np.vstack(
            [
                np.insert(each - each.mean(axis=0), 0, 1, axis=1)
                if term.slope is None
                else np.insert(each, 0, 0, axis=1)
                for term, each in own
            ]
        )
    name = " + ".join(term.name for term in terms)
    block = GroupBlock(
        name,
        [f"{name}[{k}]" for k in range(size if effects is None else effects.shape[1])],
        frozenset().union(*(term.spec.variables for term in terms)),
        partial(_group_columns, view.rows, design, effects),
        terms=tuple(terms),
        absorbed=absorbed,
        is_condensed=effects is not None,
    )
    return replace(view, instruments=[*view.instruments, block], pool=None)


def _group_columns(rows: Array, design: sparse.csr_array, effects: Array | None, chunk: Chunk) -> Array:
    own = design[chunk.rows if isinstance(chunk.rows, slice) else np.searchsorted(rows, chunk.rows)]
    return own.toarray() if effects is None else own @ effects


def changed(
    view: IVDesign, kept: Array | None = None, more: Array | None = None, **blocks: list[ColumnBlock]
) -> IVDesign:
    """Return a view with other blocks, or on the marked ones of its rows, and with its groups fitted to those."""
    terms = () if view.groups is None else view.groups.terms
    plain = replace(view, **blocks, pool=None)  # type: ignore[arg-type]
    plain.instruments = [block for block in plain.instruments if block is not view.groups]
    if kept is not None and not kept.all():
        plain.rows, plain.fixed_effects = view.rows[kept], tuple(term.on(kept) for term in view.fixed_effects)
        terms = tuple(term.on(kept) for term in terms)
    return with_groups(plain, terms, more)
