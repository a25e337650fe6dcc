"""The exogenous part of terms that also hold an endogenous variable.

``s(x, by=g)`` and ``te(g, x)`` hold a curve in x even if g has no effect, and ``s(g, by=x)`` holds x itself.
Left out of the controls, that part would pass for an effect of g whenever an instrument moves with x.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.results.smooths import GROUP_KINDS
from ivsmooth.results.testing import design
from ivsmooth.results.testing.design import Block, Chunk, LinearView

if TYPE_CHECKING:
    from ivsmooth.formula import Equation, Smooth


@dataclass(frozen=True)
class Margin:
    """A smooth of some of another's arguments, with or without its `by`."""

    smooth: Smooth
    axes: list[int]
    keeps_by: bool

    @property
    def variables(self) -> tuple[str, ...]:
        """The text of its arguments."""
        return tuple(self.smooth.variables[axis] for axis in self.axes)

    @property
    def name(self) -> str:
        """The name that it would have as a term."""
        name, level = (
            f"{'te' if len(self.axes) > 1 else 's'}({', '.join(self.variables)})",
            self.smooth.by_level,
        )
        if not self.keeps_by:
            return name
        return f"{name}:{self.smooth.by_name}" + ("" if level is None else f"[{level}]")

    @property
    def columns(self) -> frozenset[str]:
        """The data columns behind the whole smooth."""
        return self.smooth.columns

    def inputs(self, frame: pd.DataFrame) -> list[Array]:
        """Return one array for each argument."""
        inputs = self.smooth.inputs(frame)
        return [inputs[axis] for axis in self.axes]

    def by(self, frame: pd.DataFrame) -> Array | None:
        """Return what multiplies it on each row, if anything does."""
        return self.smooth.by(frame) if self.keeps_by else None


def add_main_effects(view: LinearView, equation: Equation, endogenous: frozenset[str]) -> None:
    """Add as controls what an equation's terms hold when the endogenous variables have no effect."""
    found = [_of_smooth(view, smooth, endogenous) for smooth in equation.smooths]
    found += [_of_linear(view, equation, block, endogenous) for block in design.linear_blocks(equation)]
    for block in filter(None, found):
        if not any(block.names == other.names for other in view.controls):
            view.controls.append(block)


def _of_smooth(view: LinearView, smooth: Smooth, endogenous: frozenset[str]) -> Block | None:
    if smooth.term.kind in GROUP_KINDS or not smooth.columns & endogenous:
        return None
    spec = smooth._source.spec
    keeps_by = spec.by is not None and endogenous.isdisjoint(spec.by.columns)
    if spec.by is not None and not keeps_by and smooth.by_level is None:
        return None  # An endogenous number multiplies all of it.
    axes = [axis for axis, item in enumerate(spec.inputs) if endogenous.isdisjoint(item.columns)]
    if axes:
        return design.curve_block(view, Margin(smooth, axes, keeps_by), is_control=True)
    if keeps_by:
        return Block(smooth.name, [smooth.name], smooth.columns, partial(_multiplier, smooth))
    return None


def _of_linear(
    view: LinearView, equation: Equation, block: Block, endogenous: frozenset[str]
) -> Block | None:
    """Return an interaction with an endogenous category, such as ``C(d):x``, with all rows in one level."""
    held = block.variables & endogenous
    if not held or held == block.variables or not held <= equation.level_variables:
        return None
    row = view.data[sorted(held)].iloc[equation.rows[:1]]
    return Block(block.term, block.names, block.variables, partial(_in_one_level, block, row))


def _multiplier(smooth: Smooth, chunk: Chunk) -> Array:
    return np.asarray(smooth.by(chunk.frame), dtype=float)[:, None]


def _in_one_level(block: Block, row: pd.DataFrame, chunk: Chunk) -> Array:
    first = np.zeros(len(chunk.frame), dtype=int)
    frame = chunk.frame.assign(**{name: row[name].array.take(first) for name in row})
    return block.values(Chunk(frame, chunk.rows))
