"""The wild bootstrap's samples, as cross-products.

Every statistic of a sample is a function of the clusters' cross-products and their weights, so the rows are read only
once, whatever the number of samples and of nulls (Roodman, Nielsen, MacKinnon and Webb, 2019).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ivsmooth._arrays import Array, chunks, indicators, triangular, weights_or_ones
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov, is_nested
from ivsmooth.exceptions import IVSmoothError

KEPT_CELLS = 30_000_000
_MOST_CELLS = 250_000_000  # 2 GB


class _BootstrapSamples(NamedTuple):
    """The errors' parts, times some samples' weights and less the controls and fixed effects.

    Attributes
    ----------
    by_cell : (samples, cells, instruments, parts)
        Their products with the instruments.
    totals : (samples, instruments, parts)
    noise : (samples, parts, parts)
        The cross-products of what the instruments leave of them.
    meat : (samples, terms, terms) or None
        The clusters' cross-products of every term that a score can have under any null. It replaces `by_cell`.
    """

    by_cell: Array
    totals: Array
    noise: Array
    meat: Array | None = None


class WildSampler:
    """A regression with the controls that are not tested taken out. Those tested are their own instruments.

    The targets are the regressors and then the outcome, scaled to a length of one. Every error under any null is a
    combination of the parts: what the instruments leave of each target, and what they fit of it. The cells are
    the clusters, or the intersections of two ways. Without clusters, each row is one.
    """

    def __init__(self, form: ReducedForm, tested: list[int], method: str) -> None:
        size, within = len(form.kept), form.within
        order = [at for at in range(form.n_controls) if at not in tested]
        controls = len(order)
        order += [*tested, *range(form.n_controls, len(form.triangle))]
        triangle = triangular(form.triangle[:, order])
        targets = [*range(controls, form.n_controls), *range(size, len(order))]
        self.units = np.linalg.norm(triangle[controls:, targets], axis=0)
        fitted, left = np.split(triangle[:, targets] / self.units, [size])
        self.signal, self.noise = fitted[controls:], left.T @ left
        self.is_liml = method in ("liml", "fuller")
        self.fuller = (1.0 if method == "fuller" else 0.0) / (
            form.n_rows - size - Vcov().absorbed_df(form.view.fixed_effects)
        )

        to_exogenous = np.zeros((len(order), size))
        to_exogenous[order[:size]] = linalg.solve_triangular(triangle[:size, :size], np.eye(size))
        to_left = np.eye(len(order))[:, [order[at] for at in targets]] / self.units - to_exogenous @ fitted
        to_left[:, : len(tested)] = 0
        to_controls, to_instruments = np.split(form.lifted(to_exogenous), [controls], axis=1)
        self._read_rows(
            form, to_controls, to_instruments, np.hstack([form.lifted(to_left), to_instruments @ self.signal])
        )
        self._absorber = within.absorber

    def _read_rows(
        self, form: ReducedForm, to_controls: Array, to_instruments: Array, to_parts: Array
    ) -> None:
        within = form.within
        ways = sorted(form.vcov.ways, key=lambda way: way[1]) or [(np.arange(within.n_rows), within.n_rows)]
        # Of two ways, the one with fewer clusters takes the weights (MacKinnon, Nielsen and Webb, 2021).
        (groups, self.n_clusters), (others, n_others) = ways[0], ways[-1]
        cells, pairs = pd.factorize(groups.astype(np.int64) * n_others + others)
        self._cluster = pairs // n_others
        self._ways = [indicators(self._cluster, self.n_clusters), indicators(pairs % n_others, n_others)][
            : 2 * len(ways) - 2
        ]
        weights = weights_or_ones(within.weights, within.n_rows)
        to_all, width = np.hstack([to_parts, to_controls]), to_parts.shape[1]
        if len(pairs) * (to_instruments.shape[1] + width) * to_all.shape[1] > _MOST_CELLS:
            raise IVSmoothError(
                f"wild_bootstrap() cannot hold {len(pairs):,} rows or clusters with this many instruments and "
                "controls. With so many, t_test() is reliable."
            )
        by_cell = np.zeros((len(pairs), to_instruments.shape[1], to_all.shape[1]))
        by_cluster = np.zeros((self.n_clusters, width, to_all.shape[1]))
        for part, matrix in within.chunks():
            columns, weighted = matrix @ to_all, matrix * weights[part, None]
            for sums, codes, coefs in ((by_cell, cells, to_instruments), (by_cluster, groups, to_parts)):
                for at, values in enumerate(coefs.T @ weighted.T):
                    sums[:, at] += indicators(codes[part], len(sums), values).T @ columns
        self._cell_parts, self._cell_controls = np.split(by_cell, [width], axis=2)
        self._squares, self._cluster_controls = np.split(by_cluster, [width], axis=2)

        # Weights leave the errors orthogonal to the effects of groups that lie within a cluster, but not to others.
        self._effects: list[Any] = []
        absorber = within.absorber
        if absorber is not None and not all(
            is_nested(each.codes, each.size, groups) for each in absorber.groupings
        ):
            design, parts = absorber.design().T.tocsr(), within.times(to_parts)
            self._floors = np.square(parts).sum(axis=0)
            self._effects = [design @ indicators(groups, self.n_clusters, weights * each) for each in parts.T]
            self._cell_effects = [
                (design @ indicators(cells, len(pairs), weights * each)).T
                for each in within.times(to_instruments).T
            ]
        self._solved: list[Array] | None = None

    @property
    def cells_per_sample(self) -> int:
        """The numbers that a sample holds."""
        return self._cell_parts.size

    def _solve(self, weights: Array) -> list[Array]:
        """Return each part's fixed effects under (clusters, samples) weights."""
        assert self._absorber is not None
        return [
            self._absorber.solve(np.vstack([totals @ weights, np.full(weights.shape[1], floor)]))
            for totals, floor in zip(self._effects, self._floors, strict=True)
        ]

    def samples(self, weights_of: Callable[[slice], Array], count: int) -> Iterator[_BootstrapSamples]:
        """Yield the samples in turn, given the function that returns some samples' (samples, clusters) weights."""
        n_effects = sum(each.shape[0] for each in self._effects)
        if n_effects and self._solved is None and self.n_clusters < min(count, KEPT_CELLS / n_effects):
            self._solved = self._solve(np.eye(self.n_clusters))
        for part in chunks(count, self.cells_per_sample + n_effects):
            weights = weights_of(part)
            on_controls = np.tensordot(weights, self._cluster_controls, 1)
            by_cell = weights[:, self._cluster, None, None] * self._cell_parts
            by_cell -= np.tensordot(on_controls, self._cell_controls, (2, 2)).transpose(0, 2, 3, 1)
            noise = np.tensordot(np.square(weights), self._squares, 1) - on_controls @ on_controls.mT
            if n_effects:
                solved = (
                    self._solve(weights.T)
                    if self._solved is None
                    else [each @ weights.T for each in self._solved]
                )
                for at, effects in enumerate(solved):
                    for column, products in enumerate(self._cell_effects):
                        by_cell[:, :, column, at] -= (products @ effects).T
                    for other, totals in enumerate(self._effects if self.is_liml else ()):
                        noise[:, at, other] -= np.einsum("gb,bg->b", totals.T @ effects, weights)
            sums = by_cell.sum(axis=1)
            yield _BootstrapSamples(by_cell, sums, noise - sums.mT @ sums)

    def kept_samples(self, weights_of: Callable[[slice], Array], count: int) -> list[_BootstrapSamples]:
        """Return the samples for testing many nulls, in the smaller of their forms; none if neither fits in memory."""
        samples, condensed_size = self.samples(weights_of, count), (3 * self.signal.size) ** 2
        if count * min(condensed_size, self.cells_per_sample) > KEPT_CELLS:
            return []
        if condensed_size >= self.cells_per_sample:
            return list(samples)
        return [_BootstrapSamples(*map(np.concatenate, zip(*map(self._condensed, samples), strict=True)))]

    def _condensed(self, draws: _BootstrapSamples) -> _BootstrapSamples:
        """Sum over the clusters once, so that each further null costs the same however many there are."""
        fixed = self._cell_parts[:, :, len(self.noise) :]
        fixed = np.broadcast_to(fixed, (len(draws.noise), *fixed.shape))
        terms = np.concatenate([draws.by_cell, fixed], axis=3).reshape(*fixed.shape[:2], -1)
        return draws._replace(by_cell=np.empty(0), meat=self._meat(terms))

    def _meat(self, scores: Array) -> Array:
        """Return the clusters' cross-products of (samples, cells, k) scores."""
        meat = scores.mT @ scores
        if not self._ways:
            return meat
        size, cells, width = scores.shape
        flat = scores.transpose(1, 0, 2).reshape(cells, -1)
        first, second = ((way.T @ flat).reshape(-1, size, width).transpose(1, 0, 2) for way in self._ways)
        return first.mT @ first + second.mT @ second - meat

    def null_error(self, rows: Array, values: Array) -> Array:
        """Return the combination of the targets that is the error, by LIML under ``rows @ effects == values``."""
        fixed = np.r_[-np.linalg.lstsq(rows, values)[0], 1]
        basis = np.column_stack(
            [np.pad(linalg.null_space(rows), ((0, 1), (0, 0))), fixed / np.linalg.norm(fixed)]
        )
        whole = self.noise + self.signal.T @ self.signal
        return basis @ linalg.eigh(basis.T @ self.noise @ basis, basis.T @ whole @ basis)[1][:, -1]

    def statistics(self, draws: _BootstrapSamples, rows: Array, values: Array) -> Array:
        """Return each sample's t statistic or, for several restrictions, Wald statistic. NaN where it has none."""
        error = self.null_error(rows, values)
        # What the instruments seem to explain of the null's error is noise, and so is each target's regression on it.
        moved = np.outer(error, self.noise @ error) / (error @ self.noise @ error)
        eye = np.eye(len(error))
        mix = np.vstack([eye, moved])
        signal = self.signal @ (eye - moved) + draws.totals @ mix
        gram = signal.mT @ signal
        if self.is_liml:
            noise = mix.T @ draws.noise @ mix
            largest = _largest_eigenvalue(_inverse(gram + noise) @ noise)
            gram = gram - (1 / largest - self.fuller - 1)[:, None, None] * noise
        inverse = _inverse(gram[:, :-1, :-1])
        effects = inverse @ gram[:, :-1, -1:]
        residual = np.concatenate([-effects, np.ones((len(effects), 1, 1))], axis=1)
        directions = signal[:, :, :-1] @ inverse @ rows.T
        if draws.meat is None:
            moments = draws.by_cell.reshape(len(effects), -1, len(mix)) @ (mix @ residual)
            fixed = self._cell_parts[:, :, len(eye) :].reshape(-1, len(eye)) @ (eye - moved)
            moments = moments[:, :, 0] + residual[:, :, 0] @ fixed.T
            cov = self._meat(moments.reshape(draws.by_cell.shape[:3]) @ directions)
        else:
            loadings = np.vstack([mix, eye - moved]) @ residual
            loadings = (directions[:, :, None] * loadings[:, None]).reshape(len(effects), -1, len(rows))
            cov = loadings.mT @ draws.meat @ loadings
        gaps = rows @ effects - values[:, None]
        if len(rows) == 1:
            return gaps[:, 0, 0] / np.sqrt(np.where(cov > 0, cov, np.nan)[:, 0, 0])
        return np.where(np.linalg.eigvalsh(cov)[:, 0] > 0, (gaps.mT @ _inverse(cov) @ gaps)[:, 0, 0], np.nan)


def _largest_eigenvalue(matrices: Array) -> Array:
    if matrices.shape[1] != 2:
        return np.linalg.eigvals(matrices).real.max(axis=1)
    # One regressor is the usual case, and LAPACK's overhead would be most of an interval's time.
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return (a + d) / 2 + np.sqrt(np.maximum((a - d) ** 2 / 4 + b * c, 0))


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # Some weights can cancel a discrete regressor's first stage exactly.
        return np.linalg.pinv(matrices)
