"""An equation as a penalised regression: columns without a prior, then those of each smoothing variance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.columns import Tall, orthonormal, spans
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.curves.smoothing import Bend, Caution, Smoothing
from ivsmooth.exceptions import DataError, IdentificationError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import with_absorbed
from ivsmooth.formula.smooths import Smooth
from ivsmooth.system.absorption import Absorber

_EXACT, _NOTHING = 1e-7, 1e-10


@dataclass(frozen=True)
class Piece:
    """Some columns, and the directions in which their coefficients move.

    Attributes
    ----------
    name : str
    basis : (rows, size) array or sparse array
    free : (size, any)
        The directions without a prior.
    roots : tuple of (size, any)
        For each smoothing variance, the map from its independent normals.
    level : (size,) or None
        One more free direction, unless the other pieces hold it already.
    variables : frozenset of str
        The data columns behind it.
    active : float
        The share of the weight on which it is not switched off by its `by`.
    to_equation : (equation's size, size) or None
        The map to the equation's coefficients, if the piece is in the formula.
    apart : int
        Its roots give up all that the free columns of this many leading pieces can fit, which so keep their meaning.
    rescaled : bool
        Whether each root is scaled to a root mean square of one.
    caution : Caution
    """

    name: str
    basis: Any
    free: Array
    roots: tuple[Array, ...] = ()
    level: Array | None = None
    variables: frozenset[str] = frozenset()
    active: float = 1.0
    to_equation: Array | None = None
    apart: int = 0
    rescaled: bool = True
    caution: Caution = field(default_factory=Caution)


def linear_pieces(equation: Equation, sample: Sample, last: frozenset[str] = frozenset()) -> list[Piece]:
    """Return the estimated linear columns, made orthonormal; those that use `last` form a second piece."""
    size = len(equation.columns) - len(equation.held)
    late = np.array([bool(used & last) for used in equation.column_variables[:size]], dtype=bool)
    order = np.argsort(late, kind="stable")
    columns = equation.linear(sample.rows.data)[:, order]
    if equation.fixed_effects:  # They stand for the intercept, and a far origin would cost digits.
        columns = columns - sample.mean(columns)
    shares = np.sqrt(sample.weights / sample.weights.sum())
    triangle = np.linalg.qr(columns * shares[:, None], mode="r")
    rotation = linalg.solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(size))
    to_equation = np.zeros((equation.size, size))
    to_equation[order] = rotation
    first, second = spans([size - late.sum(), late.sum()])
    return [
        Piece(
            "",
            columns @ rotation[:, span],
            np.eye(span.stop - span.start),
            variables=used,
            to_equation=to_equation[:, span],
        )
        for span, used in ((first, frozenset()), (second, last))
    ]


def smooth_piece(equation: Equation, smooth: Smooth, sample: Sample) -> Piece:
    """Return one of an equation's penalised terms."""
    frame = sample.rows.data
    by, inputs, basis = smooth.by(frame), smooth.inputs(frame), smooth.basis(frame)
    active = slice(None) if by is None else by != 0
    shape = smooth.term.shape([x[active] for x in inputs], sample.weights[active])
    roots = [penalty.root for penalty in shape.penalties]
    if shape.field is not None:
        root = shape.field.root()
        roots = [root - (sample.mean(basis) @ root) * (shape.centred and by is None)]
    return Piece(
        equation.prefix + smooth.name,
        basis,
        shape.trend,
        tuple(roots),
        np.ones(smooth.term.size) if by is not None and smooth.term.holds_level else None,
        smooth.columns,
        float(sample.weights[active].sum() / sample.weights.sum()),
        np.eye(equation.size, smooth.term.size, -equation.span(smooth).start),
    )


def pieces_of(
    equation: Equation, sample: Sample, marked: frozenset[str] = frozenset(), caution: Caution | None = None
) -> list[Piece]:
    """Return all of an equation's terms. Those that use the `marked` columns are kept apart, and take `caution`."""
    smooths = [smooth_piece(equation, smooth, sample) for smooth in equation.smooths]
    smooths = [
        replace(each, caution=caution) if caution and each.variables & marked else each for each in smooths
    ]
    return [*linear_pieces(equation, sample, marked), *smooths]


def free_response(equation: Equation, sample: Sample) -> Array:
    """Return the response less the part of its index whose coefficients are known."""
    y, width = equation.response.as_number(equation.y), len(equation.columns)
    if not equation.held:
        return y
    return y - equation.linear(sample.rows.data)[:, width - len(equation.held) :] @ equation.held


def completed(equation: Equation, coefs: Array) -> Array:
    """Add to (S, size) coefficients those that are known, and those of the fixed effects' loadings."""
    width = len(equation.columns)
    coefs[:, width - len(equation.held) : width] = equation.held
    return with_absorbed(
        coefs[:, : width + sum(smooth.size for smooth in equation.smooths)], equation.fixed_effects
    )


@dataclass(frozen=True)
class Regression:
    """Pieces side by side. Its k working columns are ``columns @ transform``.

    Attributes
    ----------
    pieces : sequence of Piece
    columns : Tall
        The pieces' bases.
    raw_gram : (columns, columns)
        Their weighted cross-products.
    transform : (columns, k)
    owners : (k,)
        The piece of each working column.
    bends : list of Bend
    """

    pieces: Sequence[Piece]
    columns: Tall
    raw_gram: Array
    transform: Array
    owners: Array
    bends: list[Bend] = field(default_factory=list)

    @classmethod
    def of(cls, pieces: Sequence[Piece], sample: Sample, absorber: Absorber | None = None) -> "Regression":
        """Join some pieces, and remove any fixed effects from them."""
        columns = Tall(tuple(piece.basis for piece in pieces)).within(absorber, sample.weights)
        sizes = None if absorber is None else columns.sizes(sample.weights / sample.weights.sum())
        raw_gram = columns.gram(sample.weights)
        gram, places = raw_gram / sample.weights.sum(), np.eye(columns.width)
        embed = [places[:, span] for span in columns.spans]
        parts = [(j, embed[j] @ piece.free) for j, piece in enumerate(pieces)]
        known, ends = np.empty((columns.width, 0)), np.cumsum([0, *(part.shape[1] for _, part in parts)])
        for j, directions in parts:
            added = orthonormal(directions, gram, known, sizes)
            if added.shape[1] < directions.shape[1]:
                raise IdentificationError(
                    f"The straight part of {pieces[j].name or 'a linear term'} is a combination of the "
                    "equation's other terms. Remove one of them, or add an instrument that varies beyond them."
                )
            known = np.hstack([known, added])
        for j, piece in reversed(list(enumerate(pieces))):
            if piece.level is not None:
                level = embed[j] @ piece.level[:, None]
                if (added := orthonormal(level, gram, known, sizes)).size:
                    parts.append((j, level))
                    known = np.hstack([known, added])
        bends = []
        for j, piece in enumerate(pieces):
            for root in piece.roots:
                root = embed[j] @ root
                before = np.sum(root * (gram @ root))
                leading = known[:, : ends[piece.apart]]
                root = root - leading @ (leading.T @ gram @ root)
                if not np.sum(root * (gram @ root)) > _NOTHING * before:
                    continue
                directions = _principal(root, gram / piece.active, piece.rescaled)
                start = sum(part.shape[1] for _, part in parts)
                bends.append(Bend(piece.name, slice(start, start + directions.shape[1]), piece.caution))
                parts.append((j, directions))
        owners = np.concatenate([np.full(part.shape[1], j) for j, part in parts])
        return cls(pieces, columns, raw_gram, np.hstack([part for _, part in parts]), owners, bends)

    @property
    def size(self) -> int:
        """The number of working columns."""
        return len(self.owners)

    @property
    def n_free(self) -> int:
        """The number of columns without a prior, which come first."""
        return self.bends[0].columns.start if self.bends else self.size

    def gram(self, weights: Array | None = None) -> Array:
        """Return the working columns' cross-products, by default under the sample's weights."""
        raw = self.raw_gram if weights is None else self.columns.gram(weights)
        return self.transform.T @ raw @ self.transform

    def within(self, values: Array) -> Array:
        """Return a response less the fixed effects."""
        absorbed = self.columns.absorbed
        return values if absorbed is None else absorbed.absorber.residualize(values[:, None])[0][:, 0]

    @property
    def n_effects(self) -> int:
        """The number of fixed effects."""
        return 0 if self.columns.absorbed is None else self.columns.absorbed.absorber.rank

    def times(self, coefs: Array) -> Array:
        """Return the index."""
        return self.columns.times(self.transform @ coefs)

    def project(self, values: Array) -> Array:
        """Return the working columns' products with some values."""
        return self.transform.T @ self.columns.project(values)

    def to_piece(self, j: int) -> Array:
        """Return the map from the working coefficients to those of one piece's basis."""
        return self.transform[self.columns.spans[j]]

    def to_equation(self) -> Array:
        """Return the map from the working coefficients to the equation's."""
        maps = [piece.to_equation for piece in self.pieces]
        total = sum(own @ self.to_piece(j) for j, own in enumerate(maps) if own is not None)
        # A piece that is not in the formula leaves no trace, not even in the free columns that it is kept apart from.
        return np.asarray(total * np.array([own is not None for own in maps])[self.owners])

    def edf(self, smoothing: Smoothing) -> dict[str, float]:
        """Return the effective degrees of freedom of the pieces under each name."""
        names = np.array([piece.name for piece in self.pieces])[self.owners]
        return {piece.name: float(smoothing.edf[names == piece.name].sum()) for piece in self.pieces}

    def spread(self, y: Array, sample: Sample, name: str) -> float:
        """Return the root mean square of what the free columns leave of a response: the most that bends explain."""
        free, coefs = slice(self.n_free), np.zeros(self.size)
        coefs[free] = np.linalg.solve(self.gram()[free, free], self.project(sample.weights * y)[free])
        spread = float(np.sqrt(sample.mean((y - self.times(coefs)) ** 2)))
        if sample.size <= self.n_free + self.n_effects + 2 or not spread > _EXACT * np.sqrt(
            sample.mean((y - sample.mean(y)) ** 2)
        ):
            raise DataError(
                f"The regressors of {name!r} fit it exactly on the {len(y):,} rows used, so it has no error. "
                "Remove the regressor that is made from it, or use more rows."
            )
        return spread


def _principal(root: Array, gram: Array, rescaled: bool) -> Array:
    """Rotate a root to curves that are orthogonal over the rows, the largest first."""
    sizes, axes = np.linalg.eigh(root.T @ gram @ root)
    directions = root @ axes[:, ::-1] / (np.sqrt(sizes.sum()) if rescaled else 1.0)
    # Signs that rounding cannot flip keep a seed's draws the same when the rows are reordered.
    return np.asarray(directions * np.where(np.cos(np.arange(len(root))) @ directions < 0, -1, 1))


def least_squares(
    regression: Regression, y: Array, sample: Sample, scale: float, precision: Array | None = None
) -> tuple[Smoothing, Array, float]:
    """Fit a response, perhaps with each row's relative precision; return the fit, its residuals and dispersion."""
    weights = sample.weights if precision is None else sample.weights * precision
    gram, score = regression.gram(None if precision is None else weights), regression.project(weights * y)
    dispersion, smoothing = sample.dispersion(np.full(len(y), scale), sample.weights, 0), None
    for _ in range(6):
        smoothing = Smoothing(gram / dispersion, score / dispersion, regression.bends, scale, smoothing)
        residuals, used = y - regression.times(smoothing.mode), dispersion
        dispersion = sample.dispersion(residuals, weights, smoothing.edf.sum() + regression.n_effects)
        dispersion = max(dispersion, (_EXACT * scale) ** 2)
        if abs(np.log(dispersion / used)) < 0.01:
            break
    assert smoothing is not None
    return smoothing, residuals, used
