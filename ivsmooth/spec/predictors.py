"""From an equation bound to data to its predictor: arrays on the working scale, with priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array, mean_gram, weighted_sd, weights_or_ones
from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.scanner import SHRINK
from ivsmooth.formula.smooths import Smooth
from ivsmooth.kernels.smoothing import HALF_T, INVERSE_GAMMA
from ivsmooth.spec.ordered_rows import OrderedRows
from ivsmooth.spec.priors import PriorChoice
from ivsmooth.spec.shrinkage import ShrunkColumns
from ivsmooth.system import fixed_columns
from ivsmooth.system.absorption import Absorber
from ivsmooth.system.design import Design
from ivsmooth.system.predictor import LargeTerm, Predictor, Reporting, SmoothPlace, Variance
from ivsmooth.system.priors import InverseGamma, Normal
from ivsmooth.terms.base import Shape
from ivsmooth.terms.fields import IndependentField

MAX_DENSE = 2000
# By default a term's typical size, in standard deviations of the response, is half t.
TERM_DF, TERM_SCALE = 3.0, 1.0
_START_SIZE = 0.3


@dataclass
class _Piece:
    """One smooth on an equation's rows."""

    smooth: Smooth
    span: slice
    basis: sparse.csr_array
    by: Array | None
    shape: Shape
    first_step: float | InverseGamma | None
    weights: Array | None
    free: list[Array] = field(default_factory=list)

    @property
    def active(self) -> Array | slice:
        return slice(None) if self.by is None else self.by != 0

    @property
    def own_weights(self) -> Array | None:
        return None if self.weights is None else self.weights[self.active]

    @property
    def gram(self) -> Array:
        return mean_gram(self.basis if self.by is None else self.basis[self.active], self.own_weights)

    @property
    def by_size(self) -> float:
        return (
            1.0
            if self.by is None
            else float(np.sqrt(np.average(self.by[self.active] ** 2, weights=self.own_weights)))
        )


class _Dense(NamedTuple):
    """Penalised columns, ``basis @ root``. The leading columns of the basis have the reported coefficients `at`."""

    basis: sparse.csr_array
    root: Array
    at: Sequence[int]


def working_offset(equation: Equation, data: OrderedRows, absorber: Absorber | None) -> Array | None:
    """Return an equation's offset, less any absorbed fixed effects, if it has one."""
    if not equation.held:
        return None
    offset = np.asarray(equation.offset(data.frame))
    return offset if absorber is None else absorber.residualize(offset[:, None])[0][:, 0]


class PredictorBuilder:
    """Builds one equation's predictor.

    Parameters
    ----------
    equation : Equation
    data : OrderedRows
    rows : slice
        Their place in the system.
    location, scale : float
        The latent response's rough centre and spread.
    choice : PriorChoice
    weights : (rows,) or None
    absorber : Absorber or None
        Takes fixed effects, which the equation then lacks, out of every column.
    sds : (float, float)
        The default prior's working standard deviations, for the index's level and for each slope.
    """

    def __init__(
        self,
        equation: Equation,
        data: OrderedRows,
        rows: slice,
        location: float,
        scale: float,
        choice: PriorChoice,
        weights: Array | None = None,
        absorber: Absorber | None = None,
        sds: tuple[float, float] = (fixed_columns.LEVEL_SD, fixed_columns.SLOPE_SD),
    ) -> None:
        self.sds = sds
        self.equation, self.data, self.rows, self.choice = equation, data, rows, choice
        self.location, self.scale, self.weights, self.absorber = location, scale, weights, absorber
        self.hidden = len(equation.absorbed)
        shrunk = {at for found in equation.shrunk_columns.values() for at in found}
        # The positions of the linear columns that are estimated without a penalty.
        self.plain = [at for at in range(equation.n_estimated) if at not in shrunk]
        self.columns = equation.columns.take(self.plain)
        self.centres = np.zeros(equation.n_estimated)
        self.variances: list[Variance] = []
        self.large: list[LargeTerm] = []
        self.places: list[SmoothPlace] = []
        self.dense: list[_Dense] = []
        self.n_columns, self.has_given_priors = 0, False

    def build(self) -> Predictor:
        """Return the predictor."""
        pieces = [self._piece(smooth) for smooth in self.equation.smooths]
        self._check_size(self.equation.n_estimated)
        fixed = self._fixed_columns(pieces)
        self.n_columns = n_fixed = len(fixed.factor)
        for piece in pieces:
            self._add_penalised(piece)
        for name, found in self.equation.shrunk_columns.items():
            self._add_shrunk(name, found, centred=fixed.constant is not None and not self.has_given_priors)
        self._check_size(self.n_columns)
        origins = self._add_fixed_effects()
        design = Design(self.rows, fixed.columns)
        if self.dense:
            basis = sparse.csr_array(sparse.hstack([each.basis for each in self.dense], format="csr"))
            design = Design(
                self.rows, fixed.columns, basis, linalg.block_diag(*(each.root for each in self.dense))
            )
        offset = working_offset(self.equation, self.data, self.absorber)

        def padded(values: Array) -> Array:
            return np.pad(values, (0, self.n_columns - n_fixed))

        return Predictor(
            self.equation.name,
            design,
            self.location,
            self.scale,
            padded(fixed.prior_mean),
            padded(fixed.prior_log_variance),
            tuple(self.variances),
            tuple(self.large),
            tuple(self.places),
            None if fixed.constant is None else padded(fixed.constant),
            replace(self._reporting(pieces, fixed, design), origins=origins),
            None if offset is None else offset / self.scale,
        )

    def _within(self, matrix: Array) -> Array:
        return matrix if self.absorber is None else self.absorber.residualize(matrix)[0]

    def _mean(self, basis: sparse.csr_array) -> Array:
        return basis.mean(axis=0) if self.weights is None else self.weights @ basis / self.weights.sum()

    def _add_fixed_effects(self) -> tuple[tuple[slice, slice, Array], ...]:
        """Add those that are not absorbed as large terms with a wide prior, and return their slopes' origins."""
        equation, origins = self.equation, []
        for term in equation.fixed_effects:
            weights = weights_or_ones(self.weights, len(self.data))
            level, size, by = term.codes(self.data.frame), len(term.levels), term.multiplier(self.data.frame)
            multiplier, unit = np.ones(len(level)), self.sds[0]
            if by is not None:
                # About its group's mean, a slope is nearly independent of the intercept, whatever the origin.
                means = np.bincount(level, weights * by, size) / np.bincount(level, weights, size)
                multiplier = by - means[level]
                unit /= weighted_sd(multiplier, self.weights) or 1.0
                intercepts = next(
                    each for each in equation.fixed_effects if each.spec == replace(term.spec, by=None)
                )
                origins.append((equation.span(intercepts), equation.span(term), means))
            name, prior, basis = (
                equation.prefix + term.name,
                IndependentField(size),
                term.basis(self.data.frame),
            )
            self.choice.described[name] = (
                f"default: each is Normal(0, {unit * self.scale:.4g}) about their common level"
            )
            self.large.append(
                LargeTerm(
                    name,
                    prior,
                    level,
                    unit * multiplier,
                    (),
                    1.0,
                    slice(None),
                    equation.span(term),
                    unit * self.scale,
                    basis,
                )
            )
        return tuple(origins)

    def _check_size(self, size: int) -> None:
        if size > MAX_DENSE:
            raise FormulaError(
                f"The equation for {self.equation.name!r} has {size:,} dense coefficients, and the limit is "
                f"{MAX_DENSE:,}. Enter a variable with many levels as fixed effects, fe(g), or a "
                "random intercept, (1|g); or lower k."
            )

    def _piece(self, smooth: Smooth) -> _Piece:
        by, inputs = smooth.by(self.data.frame), smooth.inputs(self.data.frame)
        active = slice(None) if by is None else by != 0
        shape = smooth.term.shape(
            [x[active] for x in inputs], None if self.weights is None else self.weights[active]
        )
        stepped = shape.field is not None and shape.field.first_step is not None
        first_step = self.choice.find("first_step", self.equation, smooth.name) if stepped else None
        piece = _Piece(
            smooth,
            self.equation.span(smooth),
            smooth.basis(self.data.frame),
            by,
            shape,
            first_step,
            self.weights,
        )
        if first_step is None:  # Otherwise the first step gives the curve its slope.
            piece.free = list(shape.trend.T)
        return piece

    def _fixed_columns(self, pieces: list[_Piece]) -> fixed_columns.FixedColumns:
        equation = self.equation
        leading = ["Intercept"] * self.hidden + self.columns.names
        has_intercept = leading[:1] == ["Intercept"]

        def factorise() -> tuple[Array, Array, list[str]]:
            names = leading + [piece.smooth.name for piece in pieces for _ in piece.free]
            if not names and equation.shrunk_columns:
                return np.empty((0, len(self.data))), np.empty((0, 0)), names
            if not names:
                raise FormulaError(
                    f"The equation for {equation.name!r} has only group effects. Keep its intercept."
                )
            matrix = np.ones((len(self.data), len(names)), order="F")
            self.data.fill(self.columns, matrix[:, self.hidden : len(leading)])
            curves = (piece.basis @ direction for piece in pieces for direction in piece.free)
            for at, curve in enumerate(curves, start=len(leading)):
                matrix[:, at] = curve
            return *fixed_columns.orthonormalise(self._within(matrix), self.weights), names

        columns, factor, names = factorise()
        if (found := np.flatnonzero(fixed_columns.redundant(factor, has_intercept))).size:
            raise fixed_columns.refuse_redundant(factor, found[0], names, equation.name, len(self.data))
        for piece in reversed(pieces):
            if piece.by is not None and piece.smooth.term.holds_level:
                left = self._within(piece.by[:, None])[:, 0]
                left = left - np.average(columns * left, axis=1, weights=self.weights) @ columns
                if np.linalg.norm(left) > 1e-7 * np.linalg.norm(piece.by):
                    piece.free.append(np.ones(piece.smooth.term.size))
                    columns, factor, names = factorise()
        if (constant := fixed_columns.constant_in(columns, self.weights)) is None:
            wider = math.hypot(self.location, self.scale)
            if equation.response.has_own_noise:  # Its likelihood takes the working scale to be the data's.
                self.sds, wider = (self.sds[0] * wider, self.sds[1] * wider), self.scale
            self.location, self.scale = 0.0, wider
        given: list[Normal | None] = [None] * len(names)
        term_of = {at: term for term, positions in self.columns.terms.items() for at in positions}
        for at, name in enumerate(self.columns.names):
            prior = given[self.hidden + at] = self.choice.find("coef", equation, name, term_of.get(at, name))
            self.choice.described[equation.prefix + name] = repr(prior) if prior else self._default_text(name)
        self.has_given_priors = any(given)
        if not names:
            nothing = np.empty(0)
            return fixed_columns.FixedColumns(columns, factor, factor, nothing, nothing, nothing, None, None)
        return fixed_columns.with_priors(
            columns, factor, given, self.location, self.scale, constant, self.sds
        )

    def _default_text(self, name: str) -> str:
        level, slope = (sd * self.scale for sd in self.sds)
        if name == "Intercept":
            return f"default: the mean index is Normal({self.location:.4g}, {level:.4g})"
        return f"default: Normal(0, {slope:.4g}) per sd of its part that the other columns do not explain"

    def _add_variance(
        self,
        kind: str,
        name: str,
        unit: float,
        prior: InverseGamma | None,
        columns: slice | None,
        is_shrinkage: bool = False,
    ) -> int:
        public = f"{kind}({self.equation.prefix}{name})"
        if prior is None:
            law, start = (HALF_T, TERM_DF, TERM_SCALE), 2 * math.log(_START_SIZE)
            text = f"default: its root is half t with {TERM_DF:g} df and scale {TERM_SCALE * math.sqrt(unit):.4g}"
        else:
            law, text = (INVERSE_GAMMA, prior.shape, prior.scale / unit), repr(prior)
            start = (
                math.log(law[2] / prior.shape)
                if prior.shape >= 1
                else max(math.log(law[2]), 2 * math.log(_START_SIZE))
            )
        self.choice.described[public] = text
        self.variances.append(Variance(public, unit, law, start, columns, is_shrinkage))
        return len(self.variances) - 1

    def _add_tau2(self, name: str, label: str, unit: float, columns: slice | None) -> int:
        return self._add_variance(
            "tau2", name + label, unit, self.choice.find("tau2", self.equation, name + label, name), columns
        )

    def _add_penalised(self, piece: _Piece) -> None:
        name, first = piece.smooth.name, self.n_columns
        if piece.free:
            self.choice.described[self.equation.prefix + name] = (
                "its straight line has a coefficient's default"
            )
        if piece.shape.field is not None:
            self._add_field(piece)
        else:
            gram = piece.gram
            roots = []
            for penalty in piece.shape.penalties:
                size = math.sqrt(np.sum(penalty.root * (gram @ penalty.root)))
                roots.append(_decorrelate(penalty.root / size, gram))
                self._add_tau2(
                    name, penalty.label, (self.scale / size) ** 2, self._take(penalty.root.shape[1])
                )
            self._add_dense(piece, np.hstack(roots))
        columns = slice(first, self.n_columns) if self.n_columns > first else None
        self.places.append(SmoothPlace(self.equation.prefix + name, len(piece.free), columns))

    def _add_dense(self, piece: _Piece, root: Array) -> None:
        basis = (
            piece.basis if self.absorber is None else sparse.csr_array(self._within(piece.basis.toarray()))
        )
        self.dense.append(_Dense(basis, root, range(piece.span.start, piece.span.stop)))

    def _add_shrunk(self, name: str, found: list[int], centred: bool) -> None:
        """Add columns whose standardised coefficients share a variance. Together they are the size of a smooth."""
        equation, size = self.equation, len(found)
        shrunk = ShrunkColumns.of(
            equation.columns.take(found), self.data.frame, self.weights, self.absorber, centred
        )
        root, columns = _decorrelate(np.diag(1 / shrunk.sds / math.sqrt(size)), shrunk.gram), self._take(size)
        self.choice.described[equation.prefix + name] = (
            "each standardised column's coefficient is Normal(0, tau2)"
        )
        prior = self.choice.find("tau2", equation, name, SHRINK)
        self._add_variance("tau2", name, self.scale**2 / size, prior, columns, is_shrinkage=True)
        self.centres[found] = shrunk.centres
        self.dense.append(_Dense(shrunk.basis, shrunk.combination @ root, found))
        self.places.append(SmoothPlace(equation.prefix + name, 0, columns))

    def _take(self, count: int) -> slice:
        self.n_columns += count
        return slice(self.n_columns - count, self.n_columns)

    def _add_field(self, piece: _Piece) -> None:
        prior, name, shape = piece.shape.field, piece.smooth.name, piece.shape
        assert prior is not None
        assert shape.level is not None
        # Dense algebra costs the cube of the levels; the alternative is a few passes over the rows.
        is_dense = prior.size <= max(64, (30 * len(self.data)) ** (1 / 3)) and shape.kept is None
        is_dense |= self.absorber is not None
        root = prior.root() / piece.by_size if is_dense else None
        columns = None if root is None else self._take(root.shape[1])
        variances = [self._add_tau2(name, "", prior.unit * (self.scale / piece.by_size) ** 2, columns)]
        first_step = 1.0
        if prior.first_step is not None and isinstance(piece.first_step, InverseGamma):
            lead = None if columns is None else slice(columns.start, columns.start + 1)
            variances.append(self._add_variance("first_step", name, prior.first_step, piece.first_step, lead))
        elif prior.first_step is not None:
            first_step = (piece.first_step or prior.first_step) / prior.first_step  # type: ignore[operator]
            origin = "" if piece.first_step else "default: "
            self.choice.described[f"first_step({self.equation.prefix}{name})"] = (
                f"{origin}{first_step * prior.first_step:.4g}"
            )
        if root is not None:
            root[:, 0] *= math.sqrt(first_step)
            apart = len(variances) - 1
            root[:, apart:] = _decorrelate(root[:, apart:], piece.gram)
            self._add_dense(piece, root)
            return
        level = np.zeros(len(self.data), dtype=np.int64)
        level[piece.active] = shape.level
        multiplier = weights_or_ones(piece.by, len(level)) / piece.by_size
        kept, unit = slice(None) if shape.kept is None else shape.kept, self.scale / piece.by_size
        public = self.equation.prefix + name
        self.large.append(
            LargeTerm(
                public,
                prior,
                level,
                multiplier,
                tuple(variances),
                first_step,
                kept,
                piece.span,
                unit,
                piece.basis,
            )
        )

    def _reporting(
        self, pieces: list[_Piece], fixed: fixed_columns.FixedColumns, design: Design
    ) -> Reporting:
        equation, n_linear, n_plain = self.equation, self.equation.n_estimated, len(self.plain)
        # Maps the original fixed coefficients to the reported ones.
        spread = np.zeros((equation.size, design.n_fixed))
        spread[self.plain, self.hidden + np.arange(n_plain)] = 1
        effects = [term for term in equation.fixed_effects if term.slope is None]
        absorbs_intercept = equation.response.absorbs_intercept
        if effects and not absorbs_intercept:  # The first set of intercepts holds the level.
            spread[equation.span(effects.pop(0)), 0] = 1
        free = ((piece.span, direction) for piece in pieces for direction in piece.free)
        for at, (span, direction) in enumerate(free, start=self.hidden + n_plain):
            spread[span, at] = direction
        # Indicators of absorbed effects may pad a basis. They have no reported coefficient.
        basis_at = np.array(
            [at for each in self.dense for at in [*each.at, *[-1] * (len(each.root) - len(each.at))]],
            dtype=int,
        )
        real = np.flatnonzero(basis_at >= 0)
        placed = sparse.csr_array(
            (np.ones(len(real)), (basis_at[real], real)), (equation.size, len(basis_at))
        )
        parts = [
            sparse.csr_array(spread) @ sparse.csr_array(fixed.matrix),
            placed @ sparse.csr_array(self.scale * design.root),
        ]
        constant = (
            None if fixed.original_constant is None or absorbs_intercept else spread @ fixed.original_constant
        )
        linear = np.zeros((design.n_fixed, n_linear))
        linear[:, self.plain] = fixed.factor[:, self.hidden : self.hidden + n_plain]
        # What centring took out of the shrunk columns goes back into the constant.
        level = self.centres @ parts[1][:n_linear]
        if fixed.constant is not None:
            linear += np.outer(fixed.constant, self.centres)
        if constant is not None and level.any():
            parts[1] = parts[1] - sparse.csr_array(constant[:, None]) @ sparse.csr_array(level[None])
        centred = [
            piece
            for piece in pieces
            if piece.shape.centred and piece.by is None and (constant is not None or self.absorber)
        ]
        offset = spread @ fixed.offset
        offset[n_linear : n_linear + len(equation.held)] = equation.held
        return Reporting(
            names=[equation.prefix + name for name in equation.column_names[:n_linear]],
            size=equation.size,
            matrix=sparse.csr_array(sparse.hstack(parts, format="csr")),
            offset=offset,
            hidden_intercept=np.concatenate([fixed.matrix[0], -level]) if absorbs_intercept else None,
            constant=constant,
            centred=(
                *((piece.span, self._mean(piece.basis)) for piece in centred),
                *((equation.span(term), self._mean(term.basis(self.data.frame))) for term in effects),
            ),
            linear=linear,
            basis_at=basis_at,
        )


def _decorrelate(root: Array, gram: Array) -> Array:
    """Rotate a root so that its curves are orthogonal over the rows, which keeps later factorisations stable."""
    vectors = np.linalg.eigh(root.T @ gram @ root)[1][:, ::-1]
    largest = np.abs(vectors).argmax(axis=0)
    return root @ (vectors * np.sign(vectors[largest, np.arange(len(largest))]))
