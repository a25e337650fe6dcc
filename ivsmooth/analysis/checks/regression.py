"""The Gauss-Newton regression of an equation's generalised residuals (Davidson and MacKinnon, 1984).

A test adds probes to it (Pagan and Vella, 1989). Their fit, regressed on the equation's own columns, is the bias from
having left them out.
"""

from functools import cached_property

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.moments import Evidence, Projection, inverse_root
from ivsmooth.analysis.checks.residuals import (
    Residuals,
)
from ivsmooth.analysis.checks.stage import Probes, Stage, unnamed

SHAPE, SPREAD = "shape", "spread"
WAVES = 4
HEARD = 0.01
"""The p-value below which a test's size of departure is believed."""
_BEYOND_CHANCE, _LARGEST_SQUARE, _FURTHEST = 3.0, 9.0, 5.0


class Regression:
    """An equation's Gauss-Newton regression, and the contrasts of its coefficients that stand for the answers."""

    def __init__(self, stage: Stage, found: Residuals, columns: Array, contrasts: Probes) -> None:
        self.stage, self.sample, self.residuals, self.names = stage, stage.sample, found, list(contrasts)
        self.score, self.excess = found.hermite(1), found.hermite(2)
        self.curvature = np.clip(np.square(self.score) - self.excess, 1e-6, 1.0)
        self.projection = Projection(self.sample, columns, self.sample.weights * self.curvature)
        wide = np.zeros((len(contrasts), columns.shape[1]))
        for row, contrast in zip(wide, contrasts.values(), strict=True):
            row[: len(contrast)] = contrast
        self.loadings = self.projection.loadings(wide)
        self.pulls = self.projection.basis @ self.loadings

    @cached_property
    def _se(self) -> Array:
        se = self.sample.sd_of_totals(self.pulls * self.score[:, None]) * np.sqrt(self.sample.share)
        return np.where(se > 0, se, np.inf)

    def fitted_by(self, probes: Probes) -> tuple[list[Evidence], Array]:
        """Test that probes add nothing to the index, and return what they would add beyond the equation's columns."""
        raw, sample = np.column_stack([np.empty((len(self.sample), 0)), *probes.values()]), self.sample
        left = self.projection.residuals(raw)
        expected = left * np.sqrt(self.curvature)[:, None] if self.stage.equation.response.limited else None
        if (evidence := sample.test(left * self.score[:, None], list(probes), expected)) is None:
            return [], np.zeros(len(sample))
        root = inverse_root(left.T * self.projection.weights @ left)
        coefs = root @ (root.T @ (left.T @ (sample.weights * self.score)))
        return [evidence._replace(move=self.moved_by(raw @ coefs, left @ coefs))], left @ coefs

    def moved_by(self, omitted: Array, left: Array) -> float:
        """Return the bias, in standard errors, from a part of the index, of which the columns leave `left`."""
        bias = self.projection.weights * omitted @ self.pulls
        return self._beyond_chance(bias, self.pulls * (self.curvature * left)[:, None])

    def _beyond_chance(self, bias: Array, noise: Array) -> float:
        is_real = np.abs(bias) > _BEYOND_CHANCE * self.sample.sd_of_totals(noise)
        return float(np.abs(bias / self._se)[is_real].max(initial=0.0))

    @cached_property
    def _own_scores(self) -> tuple[Array, Array]:
        """The scores of the coefficients, the scale and any cut points, and a root of their inverse product."""
        scores = [self.projection.basis * self.score[:, None], self.score, self.excess]
        if n_cuts := self.stage.equation.response.n_cuts:
            codes, densities = (
                self.stage.observed(self.stage.j).y[:, None],
                self.residuals.ends[1][:, :, None],
            )
            scores.append(
                (codes == np.arange(n_cuts)) * densities[1] - (codes == np.arange(n_cuts) + 1) * densities[0]
            )
        own = np.column_stack(scores)
        return own, inverse_root(own.T * self.sample.weights @ own)

    def _tilted_by(self, moments: Array, labels: list[str]) -> list[Evidence]:
        """Test that the law needs no tilt by some moments. A censored response's coefficients would move with it."""
        (own, root), weights = self._own_scores, self.sample.weights
        slopes = root @ (root.T @ (own.T * weights @ moments))
        left = moments - own @ slopes
        left *= weights @ np.square(left) > 1e-7 * (weights @ np.square(moments))
        if (evidence := self.sample.test(left, labels)) is None:
            return []
        response, size = self.stage.equation.response, len(self.loadings)
        if response.has_levels or not response.limited:
            return [evidence]
        spread = inverse_root(left.T * weights @ left)
        tilt, pulls = spread @ (spread.T @ (weights @ left)), own @ (root @ (root[:size].T @ self.loadings))
        bias = slopes[:size] @ tilt @ self.loadings
        # Only hidden rows make the law matter, and each can be wrong by about half a standard deviation.
        hidden = np.average(~self.stage.observed(self.stage.j).is_seen, weights=weights)
        most = hidden / 2 * np.sqrt(len(self.sample) / self.sample.share)
        return [evidence._replace(move=min(self._beyond_chance(bias, pulls * (left @ tilt)[:, None]), most))]

    @cached_property
    def _threshold(self) -> Array | None:
        """For a binary response, the normal score of each row's threshold: all that a wrong law can change."""
        response = self.stage.equation.response
        if not response.has_levels or len(response.categories) > 2:
            return None
        is_first = self.stage.observed(self.stage.j).y == 0
        return np.clip(np.where(is_first, *self.residuals.ends[0][::-1]), -_FURTHEST, _FURTHEST)

    def shape(self) -> list[Evidence]:
        """Test the skewness and the tails of the error (Neyman, 1937; for a binary response, Ruud, 1984)."""
        if (score := self._threshold) is not None:
            found = self.fitted_by(unnamed([score * score, score * score * score]))[0]
            return [each._replace(suspect=SHAPE, move=0.0) for each in found]
        return self._tilted_by(self.residuals.waves(WAVES), [SHAPE] * WAVES)

    def spread(self, columns: Probes) -> list[Evidence]:
        """Test that the error's scale does not vary with some columns, whose labels are terms for a ``sigma()``."""
        if (score := self._threshold) is not None:
            found = self.fitted_by({label: score * column for label, column in columns.items()})[0]
            found = [each._replace(move=0.0) for each in found]
        else:
            found = self._tilted_by(
                self.excess[:, None] * np.column_stack([*columns.values()]), list(columns)
            )
        return [each._replace(suspect=SPREAD, along=each.suspect.strip()) for each in found]

    def error_ratio(self, score: Array | None = None) -> tuple[float, float, str] | None:
        """Return the largest ratio of a robust standard error to the model's, its p-value, and whose it is.

        The p-value is Koenker's (1981), on squares that are capped so that one outlier is no evidence.
        """
        weights, used = self.sample.weights, np.flatnonzero(np.abs(self.pulls).max(axis=0, initial=0.0) > 0)
        if not len(used):
            return None
        leverage = np.square(self.pulls[:, used])
        squares = np.square(self.score if score is None else score)
        expected = self.curvature * (weights @ squares) / (weights @ self.curvature)
        ratios = np.sqrt((weights * squares) @ leverage / ((weights * expected) @ leverage))
        cap = _LARGEST_SQUARE * np.average(squares, weights=weights)
        excess = self.sample.standardised(np.minimum(squares - expected, cap))
        correlations = weights * excess @ self.sample.standardised(leverage) / np.sqrt(weights @ weights)
        pvalues = np.minimum(len(used) * special.ndtr(-correlations), 1.0)
        worst = int(np.lexsort((ratios, pvalues < HEARD))[-1])
        return float(ratios[worst]), float(pvalues[worst]), self.names[used[worst]]
