"""A first stage with a smooth mean and a smooth log scale: ``d = m(z, x) + exp(s(z, x)) r``.

Both have the formula's terms, and a penalised bend for each number that it enters as a line. The mean is fitted
by least squares, weighted by the scale. The scale solves the bounded score of a t law, which is consistent for
any law of r and is not led by outliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.ranks import Ranks, unit_spline
from ivsmooth.estimators.curves.regression import Piece, Regression, free_response, least_squares, pieces_of
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.curves.smoothing import Smoothing
from ivsmooth.formula.equation import Equation

_MOST_BENDS, _FEWEST_VALUES, _SEGMENTS = 6, 3, 6
_DF = 5.0
_EXACT = 1e-8
_CLEAR_SIGNAL = 15.0
_LOG_SCALE_SIZE = 0.5
_MOST_PRECISION = 25.0


@dataclass(frozen=True)
class Estimated:
    """A regression whose score is ``factors`` times each row of its working columns."""

    regression: Regression
    smoothing: Smoothing
    factors: Array


@dataclass(frozen=True)
class FirstStage:
    """One endogenous regressor's mean and log scale.

    Attributes
    ----------
    equation : Equation
    mean, log_scale : Estimated
    bends : list of Piece
        Those that were added to the formula's terms.
    errors, scales : (rows,)
    coupling : (log scale's size, mean's size)
        How fast the log scale's score falls as the mean's coefficients rise.
    """

    equation: Equation
    mean: Estimated
    log_scale: Estimated
    bends: list[Piece]
    errors: Array
    scales: Array
    coupling: Array

    @property
    def standardised(self) -> Array:
        """The errors over their scales."""
        return self.errors / self.scales

    @property
    def spread_varies(self) -> bool:
        """Whether the log scale's chi-square is well beyond what noise would give it."""
        fitted = self.log_scale.smoothing
        signal = fitted.mode[1:] @ fitted.precision[1:, 1:] @ fitted.mode[1:]
        return bool(signal > _CLEAR_SIGNAL + fitted.edf[1:].sum())


def fit_first_stage(equation: Equation, instruments: frozenset[str], sample: Sample) -> FirstStage:
    """Fit the mean, then the scale, and then each again given the other."""
    own, bends = pieces_of(equation, sample, instruments), _added_bends(equation, instruments, sample)
    pieces = [*own, *(replace(bend, apart=len(own)) for bend in bends)]
    mean = Regression.of(pieces, sample, sample.absorber(equation))
    scale = Regression.of(_shrunk(pieces), sample)
    d = mean.within(free_response(equation, sample))
    spread = mean.spread(d, sample, equation.name)
    smoothing, errors, dispersion = least_squares(mean, d, sample, spread)
    log_scale, scales, gain = _fit_scale(scale, errors, sample, None)
    precision = np.ones(len(d))
    if not equation.fixed_effects:  # Under new weights they would have to be absorbed again.
        typical = np.exp(sample.mean(np.log(scales)))
        precision = np.clip((typical / scales) ** 2, 1 / _MOST_PRECISION, _MOST_PRECISION)
        smoothing, errors, dispersion = least_squares(mean, d, sample, spread, precision)
        log_scale, scales, gain = _fit_scale(scale, errors, sample, log_scale.smoothing)
    r = errors / scales
    slope = float(sample.mean(2 * _DF * (_DF + 1) * r / (_DF + r**2) ** 2))
    coupling = (
        scale.transform.T @ scale.columns.cross([mean.columns], sample.weights / scales) @ mean.transform
    )
    fitted = Estimated(mean, smoothing, precision * errors / dispersion)
    return FirstStage(equation, fitted, log_scale, bends, errors, scales, gain * slope * coupling)


def curved_variables(equation: Equation) -> frozenset[str]:
    """Return the data columns in which an equation has a curve or a surface already."""
    return frozenset().union(*(each.columns for each in equation.smooths if each.by_name is None))


def _added_bends(equation: Equation, instruments: frozenset[str], sample: Sample) -> list[Piece]:
    """Return a bend for each number without a smooth: for the instruments alone, or for none, if they are many."""
    frame = sample.rows.data
    curved = curved_variables(equation)
    alone = (
        {min(used) for used in equation.column_variables if len(used) == 1}
        - curved
        - equation.level_variables
    )
    numbers = [
        name
        for name in equation.variable_order
        if name in alone and frame[name].dtype.kind in "iuf" and frame[name].nunique() >= _FEWEST_VALUES
    ]
    if len(numbers) > _MOST_BENDS:
        numbers = [name for name in numbers if name in instruments]
    size = _SEGMENTS + 3
    root = np.column_stack([np.linalg.pinv(np.diff(np.eye(size), 2, axis=0)), np.arange(size)])
    pieces = []
    for name in numbers if len(numbers) <= _MOST_BENDS else ():
        x = frame[name].to_numpy(dtype=float)
        ranks = Ranks.of(x, sample.weights)
        # Knots halfway between even ones and quantiles serve both a skewed variable and its tails.
        places = (ranks.shares[ranks.codes] + (x - x.min()) / np.ptp(x)) / 2
        basis = unit_spline(places, _SEGMENTS)
        centred = root - sample.mean(basis) @ root
        pieces.append(
            Piece(
                f"{equation.prefix}bend({name})", basis, root[:, :0], (centred,), variables=frozenset([name])
            )
        )
    return pieces


def _shrunk(pieces: list[Piece]) -> list[Piece]:
    """Give every direction but the constant a prior: a free dummy of a few rows would have a scale near zero."""
    shrunk = [Piece("", np.ones((pieces[0].basis.shape[0], 1)), np.eye(1))]
    for piece in pieces:
        free = piece.free if piece.level is None else np.column_stack([piece.free, piece.level])
        roots = (free, *piece.roots) if free.size else piece.roots
        shrunk.append(replace(piece, free=free[:, :0], roots=roots, level=None, apart=1))
    return shrunk


def _fit_scale(
    regression: Regression, errors: Array, sample: Sample, start: Smoothing | None
) -> tuple[Estimated, Array, float]:
    """Fit the log scale by Fisher's scoring; return it, the scales, and what multiplies the t law's score."""
    gram, squares, smoothing = regression.gram(), errors**2, start
    # A row that is fitted exactly, as one alone in its category is, would draw its scale down without end.
    typical = float(sample.mean(np.abs(errors)))
    squares[np.abs(errors) < _EXACT * typical] = typical**2
    coefs = np.zeros(regression.size) if start is None else start.mode
    if start is None:
        coefs[0] = np.log(typical)
    logs = regression.times(coefs)
    for _ in range(30):
        shares = 1 / (1 + _DF * np.exp(2 * logs) / squares)
        scores = (_DF + 1) * shares - 1
        slope = max(float(sample.mean(2 * (_DF + 1) * shares * (1 - shares))), 0.5)
        gain = slope / max(sample.dispersion(scores, sample.weights, 0), 1e-2)
        precision = gain * slope * gram
        score = precision @ coefs + gain * regression.project(sample.weights * scores)
        smoothing = Smoothing(precision, score, regression.bends, _LOG_SCALE_SIZE, smoothing)
        change = regression.times(smoothing.mode - coefs)
        share = 1 / max(1.0, np.abs(change).max() / 1.5)
        coefs, logs = coefs + share * (smoothing.mode - coefs), logs + share * change
        if sample.mean(change**2) < 1e-3 / sample.size:
            break
    assert smoothing is not None
    return Estimated(regression, smoothing, gain * scores), np.exp(logs), gain
