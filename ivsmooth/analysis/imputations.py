"""The fits of several imputed data sets, read as one."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._wording import listing
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.rubin import pooled_points
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import Bounded, Uncertainty
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.curve import Curve
from ivsmooth.report.estimates import Estimates
from ivsmooth.report.inference import Estimate, estimate_of

_SHARED: dict[str, Callable[[Fit], Any]] = {
    "kind of model": lambda fit: fit.spec.as_written.kind,
    "formula": lambda fit: " ".join(fit.spec.formula.split()),
    "method": lambda fit: "a posterior" if fit.is_bayesian else fit.method,
    "cov_type": lambda fit: fit.vcov.cov_type,
    "error distribution": lambda fit: fit.spec.errors,
    "link": lambda fit: str(fit.spec.options.get("link")),
    "kinds of response": lambda fit: [each.response.kind for each in fit.spec.equations],
    "weights": lambda fit: [key for key in ("weights", "freq_weights") if key in fit.spec.options],
    "fixed correlations": lambda fit: sorted(map(sorted, fit.spec.uncorrelated)),
}


class Imputations:
    """Fits of one model, and the rule that combines what is computed from each."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        first = fits[0]
        for at, fit in enumerate(fits[1:], start=2):
            for what, read in _SHARED.items():
                if "".join(str(read(fit)).split()) != "".join(str(read(first)).split()):
                    raise IVSmoothError(
                        f"pool() combines fits of one model by one method, and the {what} is {read(first)!r} in "
                        f"fit 1 but {read(fit)!r} in fit {at}."
                    )
            if differing := sorted(fit.named.keys() ^ first.named.keys()):
                raise IVSmoothError(
                    f"Fits 1 and {at} have different parameters: only one has {listing(differing)}. A category may be "
                    "absent from an imputed data set; merge it with another in all of them."
                )
        self.fits, self.is_bayesian = list(fits), first.is_bayesian
        self._shared: dict[tuple[int, ...], tuple[Any, Uncertainty]] = {}

    def combine(self, parts: Sequence[tuple[Array, Uncertainty]]) -> tuple[Array, Uncertainty]:
        """Combine each fit's (S, k) values."""
        return pooled_points(parts, self.is_bayesian)

    @cached_property
    def fit(self) -> Fit:
        """The first fit with the pooled named parameters, for what reads only those."""
        first, names = self.fits[0], list(self.fits[0].named)
        parts = [
            (fit.matrix[:, [list(fit.named).index(name) for name in names]], fit.uncertainty)
            for fit in self.fits
        ]
        points, uncertainty = self.combine(parts)
        # The clusters were counted in each fit, and these points are not theirs.
        return replace(
            first, named=dict(zip(names, points.T, strict=True)), uncertainty=uncertainty, vcov=Vcov()
        )

    def pool(self, found: Sequence[Any]) -> Any:
        """Combine one `Estimate`, `Estimates` or `Curve` from each fit."""
        first = found[0]
        caveat = next((each.caveat for each in found if each.caveat), "")
        if isinstance(first, Curve):
            return self._curve(found, caveat)
        means = {level: self.pool([each.means[level] for each in found]) for level in first.means}
        if isinstance(first, Estimate):
            return replace(self._estimate(found), means=means, note=first.note, caveat=caveat)
        assert isinstance(first, Estimates)
        if not all(each.labels.equals(first.labels) for each in found):
            raise IVSmoothError(
                "The imputed data sets do not all have the same groups or levels. Merge the rare ones."
            )
        points, uncertainty = self.combine([(each.points, each.uncertainty) for each in found])
        return replace(first, points=points, uncertainty=uncertainty, means=means, caveat=caveat)

    def _estimate(self, found: Sequence[Estimate]) -> Estimate:
        parts = [(np.asarray(each.points)[:, None], each.uncertainty) for each in found if each.uncertainty]
        points, uncertainty = pooled_points(parts, self.is_bayesian, compress=False)
        # Two estimates can be contrasted if one object reads both, which holds when it does in every fit.
        key = tuple(id(read.plain) for _, read in parts)
        _, plain = self._shared.setdefault(key, (parts, uncertainty.plain))
        read = replace(uncertainty, unbounded=plain) if isinstance(uncertainty, Bounded) else plain
        return estimate_of(read, points[:, 0], found[0].name)

    def _curve(self, curves: Sequence[Curve], caveat: str) -> Curve:
        pooled = copy.copy(curves[0])
        if not all(each.grid.equals(pooled.grid) for each in curves):
            raise IVSmoothError(f"The imputed data sets give {pooled.name} different points. Pass a grid.")
        pooled.points, pooled.uncertainty = self.combine([(each.points, each.uncertainty) for each in curves])
        if slopes := [(each.slope, each.uncertainty) for each in curves if each.slope is not None]:
            pooled.slope = lambda: self.combine([(slope(), read) for slope, read in slopes])[0]
        pooled.caveat = caveat
        return pooled
