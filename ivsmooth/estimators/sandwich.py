"""The kinds of standard error, and the sandwich ``A^-1 J A^-1`` that makes them robust.

A is the estimating equations' derivative. J sums the outer products of the rows' scores (White, 1980); of the
clusters' (Liang and Zeger, 1986); of two ways' clusters less their intersections' (Cameron, Gelbach and Miller,
2011); or of scores a few periods apart, with weights that fall in a line (Newey and West, 1987).
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array, indicators
from ivsmooth._linalg import covariance_root, is_positive_semidefinite
from ivsmooth._options import check_choice, check_whole
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import DataError, IVSmoothError
from ivsmooth.formula.fixed_effects import FixedEffects, rank_of
from ivsmooth.formula.periods import periods_of_rows
from ivsmooth.spec.panel import warn_of_lags_by_row
from ivsmooth.spec.rows import Rows
from ivsmooth.spec.spec import Spec

COV_TYPES = {"nonrobust": (), "robust": (), "cluster": ("groups",), "hac": ("time",)}
"""Each kind of standard error, with the keywords that it cannot do without."""

FEW_CLUSTERS = 20
# Below this many degrees of freedom, a 5% test with the usual critical value rejects about 10% of true nulls.
_FEW_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Vcov:
    """The kind of standard errors. No kind means a posterior's own covariance.

    Attributes
    ----------
    cov_type : str or None
    groups, second : ndarray or None
        Each row's cluster, or its panel under ``"hac"``; and its cluster of a second kind.
    time : ndarray or None
        Each row's period, counted from the first.
    lags : int
    small : bool
        Whether to use the finite-sample factors, and t and F distributions, that are fixest's defaults.
    counts : ndarray or None
        The rows' frequencies.
    names : tuple of str
        Those of the groups' columns, if all have one.
    """

    cov_type: str | None = None
    groups: Array | None = None
    second: Array | None = None
    time: Array | None = None
    lags: int = 0
    small: bool = False
    counts: Array | None = None
    names: tuple[str, ...] = ()

    @property
    def is_sandwich(self) -> bool:
        """Whether the covariance comes from the scores."""
        return self.cov_type not in (None, "nonrobust")

    @property
    def has_independent_rows(self) -> bool:
        """Whether no two rows' scores may be correlated. Any shortcut that sums over rows must ask this."""
        return self.cov_type in (None, "nonrobust", "robust")

    @cached_property
    def ways(self) -> list[tuple[Array, int]]:
        """The codes and the number of the clusters of each kind."""
        given = (self.groups, self.second) if self.cov_type == "cluster" else ()
        return [(codes, int(codes.max()) + 1) for codes in given if codes is not None]

    @cached_property
    def n_clusters(self) -> int:
        """The number of clusters of the scarcer kind; of periods, or of a panel's units if more; otherwise zero."""
        if self.time is None:
            return min((size for _, size in self.ways), default=0)
        return max(len(np.unique(self.time)), 0 if self.groups is None else int(self.groups.max()) + 1)

    @cached_property
    def intersections(self) -> "Vcov":
        """Clustering by the cells that two ways form."""
        (first, _), (second, size) = self.ways
        return replace(self, groups=pd.factorize(first.astype(np.int64) * size + second)[0], second=None)

    def on(self, rows: Array) -> "Vcov":
        """Return the same choice for some of the rows, or for the rows in another order."""
        given = {
            name: values
            for name in ("groups", "second", "time", "counts")
            if (values := getattr(self, name)) is not None
        }
        if all(len(rows) == len(values) for values in given.values()) and (np.diff(rows) > 0).all():
            return self
        chosen = {name: values[rows] for name, values in given.items()}
        return replace(
            self,
            **chosen | {name: pd.factorize(chosen[name])[0] for name in {"groups", "second"} & set(chosen)},
        )

    def meat(self, scores: Array) -> Array:
        """Return J for (rows, k) scores that include the rows' weights. With two ways it may not be positive."""
        return self.meat_of([(slice(None), scores)])

    def meat_of(self, chunks: Iterable[tuple[slice, Array]]) -> Array:
        """Return J for scores that come a slice of the rows at a time."""
        if len(self.ways) == 1:
            ((codes, size),) = self.ways
            totals = reduce(np.add, (indicators(codes[part], size).T @ scores for part, scores in chunks))
            return totals.T @ totals
        if not self.has_independent_rows:
            scores = np.concatenate([scores for _, scores in chunks])
            meat = scores.T @ self.neighbours(scores)
            return (meat + meat.T) / 2
        counts = self.counts
        each = (
            scores if counts is None else scores / np.sqrt(counts[part])[:, None] for part, scores in chunks
        )
        return reduce(np.add, (scores.T @ scores for scores in each))

    def neighbours(self, scores: Array) -> Array:
        """Return, for each row, the weighted sum of the scores that its own may be correlated with."""
        if self.time is not None:
            keys = (
                self.time
                if self.groups is None
                else self.groups * (self.time.max() + self.lags + 1) + self.time
            )
            lookup, sums = pd.Index(keys), scores.copy()
            for lag in range(1, self.lags + 1):
                earlier = lookup.get_indexer(keys - lag)
                later, weight = np.flatnonzero(earlier >= 0), 1 - lag / (self.lags + 1)
                sums[later] += weight * scores[earlier[later]]
                sums[earlier[later]] += weight * scores[later]
            return sums
        if self.has_independent_rows:
            return scores if self.counts is None else scores / self.counts[:, None]
        sums = reduce(np.add, ((indicators(codes, size).T @ scores)[codes] for codes, size in self.ways))
        if len(self.ways) == 2:
            sums -= self.intersections.neighbours(scores)
        return sums

    def absorbed_df(self, effects: Sequence[FixedEffects]) -> int:
        """Return the degrees of freedom that fixed effects cost. Those nested in the clusters cost none."""
        nested = [
            term
            for term in effects
            if term.slope is None
            and any(is_nested(term.fitted, len(term.levels), codes) for codes, _ in self.ways)
        ]
        if not nested:
            return rank_of(effects)
        # The intercept that they replace is still counted.
        return 1 if len(nested) == len(effects) else 1 + rank_of(effects) - rank_of(nested)

    def factor(self, n: int, k: int) -> float:
        """Return the finite-sample factor of a covariance from `n` observations and `k` coefficients."""
        if n <= k:
            return math.nan
        clusters = self.n_clusters
        return (n - 1) / (n - k) * clusters / (clusters - 1) if clusters else n / (n - k)

    def df(self, n: int, k: int) -> int:
        """Return the degrees of freedom of the t distribution."""
        return self.n_clusters - 1 if self.n_clusters else n - k

    def describe(self, plain: str, robust: str = "robust (sandwich)") -> str:
        """Describe the choice, given the descriptions of the two kinds that have no groups."""
        if self.time is not None:
            panels = "" if self.groups is None else f", within {int(self.groups.max()) + 1:,} groups"
            return f"Newey-West with {count(self.lags, 'lag')}{panels}"
        if self.ways:
            return f"clustered, {' and '.join(f'{size:,}' for _, size in self.ways)} groups"
        return robust if self.is_sandwich else plain


def is_nested(inner: Array, size: int, outer: Array) -> bool:
    """Tell whether each of `size` inner groups lies within one outer group."""
    example = np.empty(size, dtype=outer.dtype)
    example[inner] = outer
    return bool((example[inner] == outer).all())


def choose_vcov(spec: Spec, cov_type: str | None, groups: Any, time: Any, lags: Any, small: Any) -> Vcov:
    """Read the keywords of `fit` that choose the standard errors."""
    rows = spec.rows
    if isinstance(cov_type, str) and cov_type.upper() in ("HC0", "HC1", "HC2", "HC3"):
        raise IVSmoothError(
            f"cov_type must be one of {listing(COV_TYPES)}, not {cov_type!r}. 'robust' is HC0, and with small=True HC1."
        )
    if cov_type is not None:
        check_choice("cov_type", cov_type, list(COV_TYPES))
    if cov_type == "cluster" and groups is None:
        raise IVSmoothError("cov_type='cluster' needs groups=: a column's name, or one label for each row.")
    if cov_type not in ("cluster", "hac") and groups is not None:
        raise IVSmoothError("groups= is used only with cov_type='cluster' or 'hac'. Pass both, or neither.")
    if cov_type != "hac" and (time is not None or lags is not None):
        raise IVSmoothError("time= and lags= are used only with cov_type='hac'.")
    if not isinstance(small, bool | np.bool_ | None):
        raise IVSmoothError(f"small must be True or False, not {small!r}.")
    given = _ways(groups, rows)
    ways = [rows.group_codes(way) for way in given]
    names = tuple(way if isinstance(way, str) else getattr(way, "name", None) for way in given)
    if len(ways) > 2 - (cov_type == "hac"):
        raise IVSmoothError(
            f"groups= takes {'one column' if cov_type == 'hac' else 'one or two columns'} here, not {len(ways)}."
        )
    small = any(each.fixed_effects for each in spec.equations) if small is None else bool(small)
    names = names if all(isinstance(name, str) for name in names) else ()
    vcov = Vcov(cov_type, *ways, small=small, counts=rows.counts, names=names)  # type: ignore[misc, arg-type]
    if cov_type == "hac":
        vcov = _with_periods(vcov, rows, time, lags)
    warn_of_lags_by_row(spec, next(iter(given), None), time, vcov.time)
    return vcov


def _ways(groups: Any, rows: Rows) -> list[Any]:
    """Split `groups` into its columns. A list as long as the data holds one column's labels."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    is_several = isinstance(groups, list | tuple) and 0 < len(groups) < min(len(rows), 5)
    if is_several and all(isinstance(way, str) or np.ndim(way) == 1 for way in groups):
        return list(groups)
    return [] if groups is None else [groups]


def _with_periods(vcov: Vcov, rows: Rows, time: Any, lags: Any) -> Vcov:
    if time is None:
        raise IVSmoothError(
            "cov_type='hac' needs time=: a column's name, or one period or date for each row."
        )
    if rows.counts is not None and (rows.counts > 1).any():
        raise DataError("cov_type='hac' needs one row for each period, and freq_weights= repeats rows.")
    name = time if isinstance(time, str) else getattr(time, "name", None) or "time"
    periods = periods_of_rows(rows.column(time, "time"), name, rows.index, vcov.groups)
    size = len(np.unique(periods))
    lags = int(4 * (size / 100) ** (2 / 9)) if lags is None else check_whole("lags", lags, 0)
    if lags >= size or size < 2:
        raise DataError(f"The time {name!r} has {count(size, 'period')}, which is too few for lags={lags}.")
    return replace(vcov, time=periods, lags=lags)


def sandwich_root(cov_under: Callable[[Vcov], Array], vcov: Vcov) -> tuple[Array, int]:
    """Return a root of the covariance that a function computes, and how many of its last rows are subtracted.

    Two-way clusters can give a matrix that is no covariance. Any repair of the whole would move every standard error
    by an amount that depends on the other coefficients, so its two positive parts are kept, for `DeltaMethod` to read.
    """
    cov = cov_under(vcov)
    if len(vcov.ways) < 2 or is_positive_semidefinite(cov):
        return covariance_root(cov), 0
    overlap = cov_under(vcov.intersections)
    return np.vstack([covariance_root(cov + overlap), covariance_root(overlap)]), len(overlap)


def definite_meat(vcov: Vcov, scores: Array) -> Array:
    """Return J for a few scores. Where two ways leave it indefinite, it is the sum of the two one-way ones."""
    meat = vcov.meat(scores)
    is_usable = len(vcov.ways) < 2 or is_positive_semidefinite(meat)
    return meat if is_usable else meat + vcov.intersections.meat(scores)


def vcov_warnings(vcov: Vcov, omitted: float, ratios: Mapping[str, float]) -> list[str]:
    """Return the warnings that a fit's standard errors call for.

    `omitted` is the factor by which ``small=True`` would raise the variances, and `ratios` holds some
    coefficients' standard errors over those that the model implies.
    """
    found = []
    if vcov.ways and vcov.n_clusters < FEW_CLUSTERS:
        found.append(
            f"There are only {vcov.n_clusters} clusters. With fewer than {FEW_CLUSTERS}, clustered standard errors "
            "tend to be too small, and tests reject too often."
            + ("" if vcov.small else " small=True allows for part of that.")
            + " After least squares, 2SLS or LIML, use wild_bootstrap()."
        )
    if vcov.time is not None and (blocks := _independent_blocks(vcov)) < _FEW_BLOCKS:
        found.append(
            f"With {count(vcov.lags, 'lag')}, the sample holds only about {blocks:.0f} independent stretches of "
            "periods. Newey-West standard errors are then too small, and tests reject too often. Use fewer lags."
        )
    if not vcov.small and not omitted**-0.5 >= 0.95:
        found.append(
            f"Without the small-sample correction the standard errors are "
            f"{np.nan_to_num(1 - omitted**-0.5, nan=1):.0%} too short. Pass small=True."
        )
    if collapsed := [name for name, ratio in ratios.items() if ratio < 0.1]:
        unit = "cluster" if vcov.ways else "row"
        found.append(
            f"The {vcov.cov_type} standard errors of {listing(collapsed)} have collapsed, and mean nothing: each rests "
            f"on a single {unit} or group that the fit matches exactly. Merge or drop such groups, or "
            "absorb them with fe()."
        )
    return found


def _independent_blocks(vcov: Vcov) -> float:
    """Return the equivalent degrees of freedom of a Newey-West variance, which is at least one for each unit."""
    assert vcov.time is not None
    periods = np.array([len(vcov.time)]) if vcov.groups is None else np.bincount(vcov.groups)
    return float(np.maximum(1.5 * periods / (vcov.lags + 1), 1).sum()) if vcov.lags else math.inf
