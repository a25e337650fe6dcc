"""The first stage without each row's own part in it, or without its whole cluster's.

Let Q project on the controls, P on those and the instruments, and M be ``I - P``. Kolesár's (2013) UJIVE
instruments d by ``G d``, where ``G = P - Q - B M`` and the diagonal B makes the diagonal of G zero. Under clusters B
has a block for each, which does the same to the blocks of G (Frandsen, Leslie and McIntyre, 2023). The controls are
then taken out of ``G d``, so that nothing depends on the outcome's origin.
"""

from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array, indicators, weights_on
from ivsmooth.estimators.linear.hat_matrix import conjugate_gradients
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.sandwich.conley import SpatialDesign
from ivsmooth.exceptions import IVSmoothError

_FITTED_EXACTLY = 1 - 1e-8
# Leaving out a cluster loses what the instruments say within it alone. Beyond this share, rows are left out instead.
_MOST_LOST, _ROUNDING = 0.5, 1e-12


class LeaveOut:
    """The operator G of a regression. Use `leave_out`, which keeps it.

    Attributes
    ----------
    way : int or None
        Which of the `cluster_choices` is left out; None if rows are.
    clusters : (rows,) or None
    usable : (rows, 1) bool
        The rows that have a fit without themselves. The others get no weight.
    short, long : Projection
        Q and P.
    """

    def __init__(self, form: ReducedForm) -> None:
        self.short, self.long = form.projections
        self.usable = self.long.leverage < _FITTED_EXACTLY
        if not self.usable.any():
            raise IVSmoothError(
                "A leave-out first stage drops the rows that the instruments fit exactly, and that is all of them."
            )
        if not self.usable.all():  # Dropping them changes nothing in P for the other rows.
            factors = np.ones(len(form.view.data))
            factors[form.view.rows] = self.usable[:, 0]
            controls = replace(form.view, instruments=[]).reweighted(factors)
            self.short = ReducedForm(controls, Vcov()).projections[0]
        self._sampling = weights_on(form.view.source.sampling, form.view.rows)[:, None]
        self.way: int | None = None
        self.clusters: Array | None = None
        self._loses_some = False
        for way, codes in enumerate(cluster_choices(form.vcov)):
            self.clusters, self._loses_some = codes, True
            noise = np.random.default_rng(0).standard_normal(len(codes))
            fitted = self._by_instruments(np.column_stack([form.targets[:, 0], noise]))
            lost, whole = (self.short.weights.T @ each**2 for each in (fitted - self._shared(fitted), fitted))
            if lost[0, 0] <= _MOST_LOST * whole[0, 0]:
                self.way, self._loses_some = way, bool(lost[0, 1] > _ROUNDING * whole[0, 1])
                return
        self.clusters, self._loses_some = None, False

    def less_controls(self, values: Array) -> Array:
        """Return (rows, k) values less their fit by the controls."""
        return self.usable * self.short.residuals(values)

    def _by_instruments(self, values: Array) -> Array:
        return self.less_controls(values) - self.long.residuals(values)

    def instrument(self, values: Array) -> Array:
        """Return the leave-out fit of (rows, k) values, less the controls."""
        values = self.less_controls(values)
        deleted = self._solve(self.long.residuals(values), values)
        return self.less_controls(self._shared(values - deleted + self.short.own_fit(deleted, self.clusters)))

    def transposed(self, values: Array) -> Array:
        """Return how each row's value moves the products of (rows, k) errors with the other rows' instrument."""
        values = self._shared(self.less_controls(values))
        return self.less_controls(values) - self.long.residuals(self._enlarged(values))

    def _enlarged(self, values: Array) -> Array:
        """Multiply by ``(I + B)'``, which is about how much larger G is than ``P - Q`` off the diagonal."""
        return self._solve(self._shared(values - self.short.own_fit(values, self.clusters)), values)

    def noise(self, errors: Array, first: Array) -> tuple[Array, Array]:
        """Return the variance of ``e'G u``, and the mean of ``u'(P - Q) u``, for each of the first stages' errors u.

        The variance sums over pairs of rows or clusters. Each one's partners are given the squared errors that the
        instruments predict from the others. That is exact for judges without controls, and needs no rows by rows.
        """
        weights, size, clusters = self.short.weights, first.shape[1], self.clusters
        both = np.hstack([self._shared(errors), first])
        own = self.long.own_fit(both, clusters) - self.short.own_fit(both, clusters)
        leverage = self.usable * (self.long.leverage - self.short.leverage) / self._sampling
        enlarged, products = self._enlarged(both), np.hstack([first * own[:, 1:], first * own[:, :1]])
        information, totals = weights * leverage, weights * products
        if clusters is not None:
            members = indicators(clusters, int(clusters.max()) + 1).T
            information, totals = (members @ information)[clusters], (members @ totals)[clusters]
        mean = weights.T @ products / np.sum(weights * leverage)
        is_known = information > _ROUNDING * information.mean()
        partners = mean + self.instrument(
            np.where(is_known, totals / np.where(is_known, information, 1), mean)
        )
        variance = enlarged[:, :1] * (own[:, :1] * partners[:, :size] + own[:, 1:] * partners[:, size:])
        return (weights.T @ variance)[0], (weights.T @ (enlarged[:, 1:] * own[:, 1:]))[0]

    def inflated(self, errors: Array) -> Array:
        """Scale (rows, k) residuals up for the part of them that the regression fits, as HC2 and CR2 errors do."""
        if self.clusters is None:
            return errors * np.sqrt(self._solve(np.ones((len(errors), 1)), errors))
        # To first order, the inverse root of a cluster's block is halfway to its inverse.
        return (errors + self._solve(self._shared(errors), errors)) / 2

    def _shared(self, values: Array) -> Array:
        """Take out what only one cluster determines, such as the leniency of a judge who sits in no other."""
        if not self._loses_some:
            return values
        return self._solve(values - self.long.own_fit(values, self.clusters), values)

    def _solve(self, right: Array, source: Array) -> Array:
        """Divide by the diagonal, or the blocks, of M. `right` was computed from `source`, and has its rounding."""
        if (clusters := self.clusters) is None:
            return self.usable * right / np.where(self.usable, 1 - self.long.leverage, 1)
        members = indicators(clusters, int(clusters.max()) + 1, self.short.weights[:, 0]).T

        def sums(products: Array) -> Array:
            return (members @ products)[clusters]

        scale = sums(source**2)
        solution = conjugate_gradients(
            lambda values: values - self.long.own_fit(values, clusters),
            self.usable * right,
            sums,
            scale + scale.mean(axis=0),
        )
        if solution is None:
            raise IVSmoothError(
                "The first stage cannot be computed without each cluster, because some controls or instruments vary "
                "almost only within one. Drop those, or use method='liml'."
            )
        return solution


def cluster_choices(vcov: Vcov) -> list[Array]:
    """Return the groupings of rows whose errors may be correlated: each way of clustering, or a design's units."""
    is_spatial = isinstance(vcov.design, SpatialDesign)
    if is_spatial and vcov.fold_groups is None and vcov.counts is not None:  # A row's copies share its place.
        return [np.arange(len(vcov.counts))]
    return [codes for codes, _ in vcov.ways] or ([] if vcov.fold_groups is None else [vcov.fold_groups])


def leave_out(form: ReducedForm) -> LeaveOut:
    """Return the leave-out operator of a regression, for the clusters of its errors."""
    key = "leave-out", *(codes.tobytes() for codes in cluster_choices(form.vcov))
    if key not in form.view.memo:
        form.view.memo[key] = LeaveOut(form)
    return form.view.memo[key]
