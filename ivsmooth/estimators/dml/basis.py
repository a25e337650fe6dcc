"""The columns of the default learner: a formula's terms, and a spline in each number that it enters as a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array, consecutive_slices, indicators, weighted_sd
from ivsmooth.estimators.dml.roles import TermSet
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.term_bases import smooth_term
from ivsmooth.estimators.semiparametric.ranks import Ranks, unit_spline

# A spline has about twice the fourth root of the rows as its segments, within these limits, and all at most so many.
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _ALL_SEGMENTS = 2, 16, 80
# Those of a curve that the formula asks for.
_SMOOTH_SEGMENTS = 20
# Each smoothing variance costs a factorisation, so more splines than this share one.
_MOST_VARIANCES = 8
# A factor with this many levels tells its own variance.
_MANY_LEVELS = 6
_MOST_DENSE_CELLS = 8_000_000


@dataclass(frozen=True)
class AdditiveBasis:
    """Columns that start with a constant, and the directions in which their coefficients move.

    Attributes
    ----------
    matrix : (rows, size) array or sparse array
    lines, curves : lists of (size, any)
        Roots of the priors of the straight parts and of the nonlinear ones: one for each smoothing variance. A factor's
        levels are exchangeable, so that the reference level plays no part and a rare level is shrunk.
    """

    matrix: Any
    lines: list[Array]
    curves: list[Array]

    @property
    def constant(self) -> Array:
        """The (size, 1) direction of the constant."""
        return np.eye(self.matrix.shape[1], 1)

    @classmethod
    def of(cls, terms: TermSet, sample: EstimationSample, *, adds_splines: bool) -> "AdditiveBasis":
        """Build the columns of some terms, with any fixed effects as dummies."""
        linear = terms.columns.matrix(sample.frame)
        blocks: list[Any] = [np.ones((len(sample), 1))]
        # Each holds the positions of blocks with their roots.
        lines: dict[str, list[tuple[int, Array]]] = {}
        curves: dict[str, list[tuple[int, Array]]] = {}

        def add_line(name: str, block: Any, root: Array) -> None:
            lines.setdefault(name if root.shape[1] >= _MANY_LEVELS else "", []).append((len(blocks), root))
            blocks.append(block)

        def add_curve(name: str, block: Any, root: Array) -> None:
            curves.setdefault(name, []).append((len(blocks), root))
            blocks.append(block)

        for name, found in terms.columns.terms.items():
            add_line(name, *_standardised(linear[:, found], sample))
        for each in terms.fixed_effects:
            by = (
                None
                if each.fitted_by is None
                else each.fitted_by / weighted_sd(each.fitted_by, sample.weights)
            )
            add_line(each.name, indicators(each.fitted, len(each.levels), by), np.eye(len(each.levels)))
        for smooth in terms.smooths:
            if smooth.term.kind == "ps" and smooth.by_name is None and not smooth.source.spec.options:
                # Even knots would follow the few rows in a tail, which makes predictions for other folds noisy.
                (x,) = smooth.inputs(sample.frame)
                add_line(smooth.name, *_standardised(x[:, None], sample))
                add_curve(smooth.name, *spline_of(x, sample, _SMOOTH_SEGMENTS))
                continue
            term = smooth_term(smooth, sample)
            curves |= {f"{smooth.name}{k}": [(len(blocks), root)] for k, root in enumerate(term.roots)}
            trend = (
                term.unpenalised if term.level is None else np.column_stack([term.unpenalised, term.level])
            )
            add_line(smooth.name, term.basis, trend / np.sqrt(sample.mean((term.basis @ trend) ** 2)))
        numbers = numbers_among(terms, linear) if adds_splines else []
        most = np.clip(_ALL_SEGMENTS // max(len(numbers), 1), _FEWEST_SEGMENTS, _MOST_SEGMENTS)
        for at in numbers:
            name = terms.columns.names[at] if len(numbers) <= _MOST_VARIANCES else ""
            add_curve(name, *spline_of(linear[:, at], sample, min(int(2 * sample.size**0.25) + 1, most)))

        spans = consecutive_slices([block.shape[1] for block in blocks])
        if len(sample) * spans[-1].stop <= _MOST_DENSE_CELLS:
            matrix = np.hstack([block.toarray() if sparse.issparse(block) else block for block in blocks])
        else:
            del linear  # This is the fit's peak of memory, so nothing is held twice.
            for at in range(len(blocks)):
                blocks[at] = sparse.csr_array(blocks[at])
            matrix = sparse.hstack(blocks, format="csr")
        means = sample.mean(matrix)

        def centred(parts: list[tuple[int, Array]]) -> Array:
            root = np.hstack([np.eye(len(means))[:, spans[at]] @ own for at, own in parts])
            root[0] -= means @ root
            return root

        roots = ([centred(parts) for parts in kind.values()] for kind in (lines, curves))
        return cls(matrix, *([root for root in kind if root.size] for kind in roots))


def _standardised(columns: Array, sample: EstimationSample) -> tuple[Array, Array]:
    """Return a linear term's columns in units that the data's do not change, and the root of their prior."""
    identity, lowest, highest = np.eye(columns.shape[1]), columns.min(axis=0), columns.max(axis=0)
    if ((columns == lowest) | (columns == highest)).all():
        dummies = (columns == highest).astype(float)
        if dummies.sum(axis=1).max() == 1:
            return dummies, np.column_stack([identity, -np.ones(len(identity))])
    columns = columns - sample.mean(columns)
    sds = np.sqrt(sample.mean(columns**2))
    return columns / np.where(sds > 0, sds, 1.0), identity


def numbers_among(terms: TermSet, linear: Array) -> list[int]:
    """Return one linear column for each number that has no smooth: the bare one, if the formula has it."""
    smoothed = [smooth.columns for smooth in terms.smooths if smooth.by_name is None]
    chosen: dict[frozenset[str], int] = {}
    for at, (name, used) in enumerate(zip(terms.columns.names, terms.columns.variables, strict=True)):
        column = linear[:, at]
        is_number = ":" not in name and ((column > column.min()) & (column < column.max())).any()
        if is_number and not any(used <= each for each in smoothed) and (used not in chosen or name in used):
            chosen[used] = at
    return list(chosen.values())


def spline_of(x: Array, sample: EstimationSample, segments: int) -> tuple[sparse.csr_array, Array]:
    """Return a cubic spline's basis, and the root of a prior on its second differences and its slope."""
    ranks = Ranks.of(x, sample.weights)
    lower, median, upper = np.interp([0.25, 0.5, 0.75], ranks.shares, ranks.values)
    # Knots are nearly even in the bulk and logarithmic in long tails. The ranks leave room for a jump beside a heap.
    scaled = np.arcsinh((x - median) / (1.5 * (upper - lower)))
    places = 0.8 * (scaled - scaled.min()) / np.ptp(scaled) + 0.2 * ranks.shares[ranks.codes]
    segments = min(segments, len(ranks.values) - 1)
    steps = linalg.pinv(np.diff(np.eye(segments + 3), 2, axis=0))
    return unit_spline(places, segments), np.column_stack([steps, np.arange(segments + 3) / 2])
