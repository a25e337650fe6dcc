"""One equation's predictor: its design, its coefficients' priors, and the way back to the data's scale.

Samplers work on a scale of their own. The response is centred and scaled, and the coefficients are rotated
so that their priors are independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.kernels.smoothing import log_variance_prior
from ivsmooth.system.design import Design
from ivsmooth.terms.fields import Field


@dataclass(frozen=True)
class Variance:
    """A smoothing variance, or the multiple of one that a Markov process's first step takes.

    Attributes
    ----------
    name : str
    unit : float
        Its reported value when its working value is one.
    prior : (family, shape, scale)
        See `log_variance_prior`.
    start : float
        A working log value to start from.
    columns : slice or None
        The working coefficients whose variance it multiplies; None for a large term's.
    is_shrinkage : bool
        Whether it is that of a ``shrink()``.
    """

    name: str
    unit: float
    prior: tuple[float, float, float]
    start: float
    columns: slice | None
    is_shrinkage: bool = False

    def log_prior(self, log_variance: float) -> float:
        """Return the prior's log density at a working log value."""
        return log_variance_prior(log_variance, *self.prior)


@dataclass(frozen=True)
class LargeTerm:
    """A term with too many levels for dense algebra. It adds ``multiplier * values[level]`` to the index.

    Attributes
    ----------
    name : str
    field : Field
    level, multiplier : (rows,)
    variances : tuple of int
        The positions, among its equation's, of its smoothing variance and of any estimated first step.
        Fixed effects have none: their working prior is standard normal.
    first_step : float
        The first step's working multiple, where it is not estimated.
    kept : (size,) or slice
        The levels whose values are reported.
    span : slice
        Their place among the equation's reported coefficients.
    unit : float
        The reported value of a working value of one.
    basis : sparse (rows, size)
        Maps the reported values to the rows.
    """

    name: str
    field: Field
    level: Array
    multiplier: Array
    variances: tuple[int, ...]
    first_step: float
    kept: Array | slice
    span: slice
    unit: float
    basis: sparse.csr_array

    def field_variances(self, log_variances: Array) -> Array:
        """Return the field's variances, given its equation's log variances."""
        values = np.array([1.0, self.first_step])
        values[: len(self.variances)] = np.exp(log_variances[list(self.variances)])
        return values

    def times(self, values: Array) -> Array:
        """Return the term's value on each row."""
        return self.multiplier * values[self.level]

    def totals(self, weights: Array) -> Array:
        """Return the sum of ``multiplier * weights`` at each level."""
        return np.bincount(self.level, self.multiplier * weights, self.field.size)


@dataclass(frozen=True)
class SmoothColumns:
    """Where a smooth lies among the working coefficients, for counting its degrees of freedom."""

    name: str
    n_free: int
    columns: slice | None


@dataclass(frozen=True)
class CoefficientMap:
    """The map from working coefficients to the reported ones: linear columns, then each smooth's.

    Attributes
    ----------
    names : list of str
        The linear coefficients' public names.
    size : int
    matrix : sparse (size, working size)
    offset : (size,)
    absorbed_intercept : (working size,) or None
        The map to an intercept that the family's parameters absorb, as cut points do.
    constant : (size,) or None
        Reported coefficients that make the index one on every row, if there are any.
    centred : tuple of (slice, weights)
        Terms whose weighted mean is moved into that constant.
    linear : (n_fixed, linear columns)
        The linear columns as combinations of the design's fixed ones.
    basis_at : (r,)
        The reported coefficient that each column of the design's sparse basis multiplies.
    origins : tuple of (slice, slice, means)
        The places of groups' intercepts and slopes, and the points about which the working slopes turn.
    """

    names: list[str]
    size: int
    matrix: sparse.csr_array
    offset: Array
    absorbed_intercept: Array | None
    constant: Array | None
    centred: tuple[tuple[slice, Array], ...]
    linear: Array
    basis_at: Array
    origins: tuple[tuple[slice, slice, Array], ...] = ()


@dataclass(frozen=True)
class IndexChange:
    """How an equation's index would change under other values of its regressors, on all the system's rows.

    Attributes
    ----------
    equation : int
    design, offset
        The change is ``design @ coefs + offset``, in that equation's working coefficients.
    reported : sparse (rows, size)
        The same for its reported coefficients.
    """

    equation: int
    design: Design
    offset: Array
    reported: sparse.csr_array


@dataclass(frozen=True)
class Predictor:
    """An equation's index, ``design @ coefs`` plus its large terms, on the working scale.

    Attributes
    ----------
    name : str
    design : Design
    location, scale : float
        The index on the data's scale is ``location + scale * working index``.
    prior_mean, prior_log_variance : (size,)
        The coefficients' independent normal priors, when every smoothing variance is one.
    variances : tuple of Variance
    large : tuple of LargeTerm
    smooths : tuple of SmoothColumns
    constant : (size,) or None
        Working coefficients that make the index one on every row, if there are any.
    reporting : CoefficientMap
    offset : (rows,) or None
        The part of the index whose coefficients are known.
    """

    name: str
    design: Design
    location: float
    scale: float
    prior_mean: Array
    prior_log_variance: Array
    variances: tuple[Variance, ...]
    large: tuple[LargeTerm, ...]
    smooths: tuple[SmoothColumns, ...]
    constant: Array | None
    reporting: CoefficientMap
    offset: Array | None = None

    @property
    def rows(self) -> slice:
        """The system's rows on which the equation counts."""
        return self.design.rows

    @cached_property
    def _loading(self) -> Array:
        loading = np.zeros((self.design.size, len(self.variances)))
        for at, variance in enumerate(self.variances):
            if variance.columns is not None:
                loading[variance.columns, at] = 1
        return loading

    def prior_precision(self, log_variances: Array) -> Array:
        """Return the coefficients' prior precisions, given the equation's log variances."""
        return np.exp(-self.prior_log_variance - self._loading @ log_variances)

    def report(self, coefs: Array, kept: list[Array]) -> tuple[Array, Array | None]:
        """Convert (S, size) working coefficients, and the large terms' kept values, to the data's scale.

        Any intercept that the family absorbs is returned beside them.
        """
        reporting = self.reporting
        reported = np.ascontiguousarray(coefs @ reporting.matrix.T)
        reported += reporting.offset
        intercept = None if reporting.absorbed_intercept is None else coefs @ reporting.absorbed_intercept
        for term, values in zip(self.large, kept, strict=True):
            reported[:, term.span] += term.unit * values
        for intercepts, slopes, means in reporting.origins:
            reported[:, intercepts] -= means * reported[:, slopes]
        for span, weights in reporting.centred:
            mean = reported[:, span] @ weights
            reported[:, span] -= mean[:, None]
            if intercept is not None:
                intercept += mean
            elif reporting.constant is not None:
                self.shift(reported, mean)
        return reported, intercept

    def shift(self, reported: Array, amounts: Array) -> None:
        """Raise the index by a constant at each point, in place."""
        constant = self.reporting.constant
        assert constant is not None
        at = np.flatnonzero(constant)
        reported[:, at] += amounts[:, None] * constant[at]

    def reported_index(self, reported: Array, rows: slice) -> Array:
        """Return the (S, rows) index on the data's scale, from reported coefficients."""
        design, reporting = self.design, self.reporting
        local = design.local(rows)
        index = reported[:, : len(reporting.names)] @ reporting.linear.T @ design.fixed[:, local]
        if self.offset is not None:
            index += self.scale * self.offset[local]
        if design.basis is not None:
            index += reported[:, reporting.basis_at] @ design.basis[local].toarray().T
        for term in self.large:
            basis = term.basis[local]
            used = np.unique(basis.indices)
            index += reported[:, term.span.start + used] @ basis[:, used].T
        return index

    def mean_row(self, weights: Array | None) -> tuple[Array, float]:
        """Return the mean of `reported_index` under the system's weights: a vector to multiply, and a constant."""
        design, reporting = self.design, self.reporting
        shares = weights_or_ones(weights, self.rows.stop)[self.rows]
        shares, row = shares / shares.sum(), np.zeros(reporting.size)
        row[: len(reporting.names)] = design.fixed @ shares @ reporting.linear
        if design.basis is not None:
            row[reporting.basis_at] += shares @ design.basis
        for term in self.large:
            row[term.span] += shares @ term.basis
        return row, 0.0 if self.offset is None else self.scale * float(shares @ self.offset)
