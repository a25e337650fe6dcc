"""Whether an instrument's mean is nonlinear in the controls, and whether that moves the answer of a linear fit.

2SLS is an average of compliers' effects only if that mean is linear (Blandhol, Bonney, Mogstad and Torgovitsky, 2022).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import inverse_root, quadratic_form
from ivsmooth.estimators.dml.basis import numbers_among, spline_of
from ivsmooth.estimators.dml.roles import effect_positions, roles_of, why_no_dml
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.sandwich import Vcov, definite_meat
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.spec import Spec, memoized

# The test sees at most so many rows, and so many cells of the design, so that it costs a fit next to nothing.
_MOST_ROWS, _MOST_CELLS = 20_000, 1_000_000
_SEGMENTS, _ALPHA = 2, 0.001
# A shift matters if it is this many of the estimate's standard errors, and this many of its own.
_MATERIAL, _CLEAR = 0.5, 2.6
_ROUNDING = 1e-9


class InstrumentNonlinearity(NamedTuple):
    """A test that the instruments' mean is linear in each number among the controls.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-square of the clearest control, and its p-value times the number of tests.
    controls : list of str
        Those in which it is clearly nonlinear, the clearest first. None of this depends on the outcome.
    shift : float
        The most that splines in them move an effect, in its standard errors.
    matters : bool
        Whether that is both material and more than noise.
    """

    statistic: float
    pvalue: float
    controls: list[str]
    shift: float = 0.0
    matters: bool = False


def nonlinear_controls(spec: Spec, vcov: Vcov) -> list[str]:
    """Return the controls in which the instruments' mean is clearly nonlinear."""
    found = instrument_nonlinearity(spec, vcov)
    return [] if found is None else found.controls


@memoized
def instrument_nonlinearity(spec: Spec, vcov: Vcov) -> InstrumentNonlinearity | None:
    """Test a model as written. Return None unless ``"dml"`` takes it, and it enters some number as a line."""
    if why_no_dml(spec) or (roles := roles_of(spec)).instruments.smooths or not roles.controls.columns:
        return None
    outcome, controls = spec.equations[0], roles.controls
    sample = EstimationSample.of(spec.rows, vcov, _some_rows(spec))
    frame, roots = sample.frame, np.sqrt(sample.weights)[:, None]
    linear = controls.columns.matrix(frame)
    if not (numbers := numbers_among(controls, linear)):
        return None
    absorber = absorber_of([each.on(sample.positions) for each in controls.fixed_effects], sample.weights)
    known = np.empty((len(sample), 0))

    def added(columns: Array) -> Array:
        """Return an orthonormal basis of what some columns, times the weights' roots, add to the controls."""
        sizes = np.linalg.norm(roots * (columns - sample.mean(columns)), axis=0)
        rest = left(columns)
        rest = rest[:, np.linalg.norm(rest, axis=0) > _ROUNDING * sizes]
        return np.asarray(rest @ inverse_root(rest.T @ rest, _ROUNDING))

    def left(columns: Array) -> Array:
        centred = columns - sample.mean(columns)
        weighted = roots * (centred if absorber is None else absorber.residualize(centred)[0])
        return np.asarray(weighted - known @ (known.T @ weighted))

    curves = [each.basis(frame).toarray() for each in controls.smooths if not each.term.by_group]
    known = added(np.hstack([linear, *curves]))
    z, d = (
        added(roles.instruments.columns.matrix(frame)),
        left(outcome.columns.take(effect_positions(spec)).matrix(frame)),
    )
    if z.shape[1] < d.shape[1]:
        return None
    splines = [added(spline_of(linear[:, at], sample, _SEGMENTS)[0].toarray()) for at in numbers]
    tests = {
        j: found
        for j, spline in enumerate(splines)
        if (found := _score_test(z @ (z.T @ d), spline, sample.vcov)) is not None
    }
    if not tests:
        return None
    ranked = sorted(tests, key=tests.__getitem__)
    pvalue, statistic = tests[ranked[0]]
    clear = [j for j in ranked if tests[j][0] * len(tests) < _ALPHA]
    result = InstrumentNonlinearity(
        statistic, min(pvalue * len(tests), 1.0), [controls.columns.names[numbers[j]] for j in clear]
    )
    if not clear:
        return result
    y = outcome.response.as_written(outcome.y[sample.positions]) - outcome.offset(frame)
    shifts, own = _shifts(left(y[:, None]), d, z, np.hstack([splines[j] for j in clear]), sample.vcov)
    shifts *= np.sqrt(spec.rows.size() / sample.size)
    return result._replace(
        shift=float(shifts.max()), matters=bool(((shifts > _MATERIAL) & (own > _CLEAR)).any())
    )


def _some_rows(spec: Spec) -> Array:
    """Return evenly spaced rows; or, where fixed effects have small groups, all the rows of evenly spaced groups."""
    outcome = spec.equations[0]
    width = 5 * len(outcome.columns) + len(roles_of(spec).instruments.columns)
    stride = -(-spec.nobs // min(_MOST_ROWS, max(_MOST_CELLS // width, _MOST_ROWS // 10)))
    many = [each.fitted for each in outcome.fixed_effects if len(each.levels) > 100 * stride]
    return np.flatnonzero(many[0] % stride == 0) if many else np.arange(0, spec.nobs, stride)


def _score_test(fitted: Array, spline: Array, vcov: Vcov) -> tuple[float, float] | None:
    """Return the p-value and the chi-square of the first stages' products with a spline, if there is a test."""
    scores = (fitted[:, :, None] / np.linalg.norm(fitted, axis=0)[:, None] * spline[:, None]).reshape(
        len(spline), -1
    )
    if not scores.size or np.isnan(
        statistic := quadratic_form(scores.sum(axis=0), definite_meat(vcov, scores))
    ):
        return None
    return float(special.chdtrc(scores.shape[1], statistic)), statistic


def _shifts(y: Array, d: Array, z: Array, splines: Array, vcov: Vcov) -> tuple[Array, Array]:
    """Return how far some splines move 2SLS: in its standard errors, and in those of the shift itself."""
    splines = splines @ inverse_root(splines.T @ splines, _ROUNDING)
    estimates, influences = [], []
    for own_y, own_d, own_z in ((y, d, z), [each - splines @ (splines.T @ each) for each in (y, d, z)]):
        fitted = own_z @ np.linalg.lstsq(own_z, own_d, rcond=_ROUNDING)[0]
        weights = fitted @ np.linalg.pinv(fitted.T @ own_d)
        estimates.append(weights.T @ own_y)
        influences.append(weights * (own_y - own_d @ estimates[-1]))
    shifts = np.abs(estimates[1] - estimates[0])[:, 0]
    se, own = (
        np.sqrt(definite_meat(vcov, each).diagonal())
        for each in (influences[0], influences[1] - influences[0])
    )
    return shifts / se, shifts / own
