"""An endogenous regressor's control function on selected rows.

The residual of its first stage enters the outcome's regression as a line. That is all that a straight effect on a
continuous outcome needs. Otherwise the error's mean must be right given both that residual and the resistance, so the
residual also gets a penalised nonlinearity, and an interaction with the resistance (Das, Newey and Vella, 2003).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.details import ControlCurve
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.smoothing import SmoothingPrior
from ivsmooth.estimators.glm.term_bases import TermBasis
from ivsmooth.estimators.selection import resistance
from ivsmooth.estimators.selection.regression import ArmRegression
from ivsmooth.estimators.selection.requirements import has_curve_in
from ivsmooth.estimators.semiparametric.ranks import Ranks
from ivsmooth.formula.equation import Equation
from ivsmooth.terms.uneven import UnevenSpline

_SIZE, _STEP = 10, 1e-3
_PRIOR = SmoothingPrior(scale=0.5)
_NORMAL_SCORES = np.linspace(-3, 3, 25)


class ResidualControl:
    """A first stage on the selected rows, and the terms that its residual adds to the outcome's regression.

    Attributes
    ----------
    stage : ArmRegression
    terms : list of TermBasis
    """

    def __init__(
        self, equation: Equation, outcome: Equation, sample: EstimationSample, score_index: Array, top: float
    ) -> None:
        selected = replace(equation, y=equation.y[np.searchsorted(equation.rows, outcome.rows)])
        self.stage = ArmRegression(selected, sample, score_index, True, top)
        self._sd = float(np.sqrt(sample.mean(self.stage.fit.residuals**2)))
        self._residuals = r = self.stage.fit.residuals / self._sd
        self._spline, name = None, f"control({equation.name})"
        self.terms = [TermBasis.linear(r[:, None], name)]
        if has_curve_in(outcome, equation) or outcome.response.limited:
            self._spline = UnevenSpline(r, sample.weights, _SIZE)
            mills = resistance.mean_basis(0.0, resistance.propensity(score_index)) @ resistance.LINE
            self._mills = mills - sample.mean(mills)
            roots = self._spline.shape([r], sample.weights).penalties[0].root, np.eye(1)
            self.terms += [
                TermBasis(name, basis, root[:, :0], (root,), prior=_PRIOR)
                for basis, root in zip(self._bases(r, self._mills)[1:], roots, strict=True)
            ]
        else:
            self._mills = np.zeros(len(r))

    def _bases(self, r: Array, mills: Array) -> list[Array]:
        rest = [] if self._spline is None else [self._spline.basis([r]), (r * mills)[:, None]]
        return [r[:, None], *rest]

    def _at(self, outcome: ArmRegression, working: Array, r: Array, mills: Array) -> Array:
        pairs = zip(self._bases(r, mills), self.terms, strict=True)
        return np.sum([basis @ outcome.coefs_of(term, working).T for basis, term in pairs], axis=0)

    def slope(self, outcome: ArmRegression) -> Array:
        """Return the fitted control function's derivative in each row's residual."""
        above, below = (
            self._at(outcome, outcome.fit.coefs, self._residuals + shift, self._mills)
            for shift in (_STEP, -_STEP)
        )
        return (above - below) / (2 * _STEP * self._sd)

    def curve(self, outcome: ArmRegression, working: Array) -> ControlCurve:
        """Return the control function at (S, k) draws, for a selected row with a typical propensity score."""
        ranks = Ranks.of(self._residuals, outcome.sample.weights)
        shares = special.ndtr(_NORMAL_SCORES)
        inside = (shares > ranks.shares[0]) & (shares < ranks.shares[-1])
        r = np.interp(shares[inside], ranks.shares, ranks.values)
        values = self._at(outcome, working, r, np.zeros(len(r))).T
        return ControlCurve(errors=self._sd * r, scores=_NORMAL_SCORES[inside], values=values)
