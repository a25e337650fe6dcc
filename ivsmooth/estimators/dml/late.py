"""The doubly robust local average treatment effect (Tan, 2006; Frölich, 2007).

Let A(v) be the augmented inverse-probability contrast of v between the instrument's values. The LATE is A(y) / A(d),
and the compliers' mean if treated is A(y d) / A(d). Each is consistent if the propensity score or the means are right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.dml.estimate import EffectEstimate
from ivsmooth.estimators.dml.folds import CrossFit, Folds, cross_fit
from ivsmooth.estimators.dml.learners import Learners
from ivsmooth.estimators.dml.overlap import bounded, check_arms, describe_overlap, overlap_warnings
from ivsmooth.estimators.dml.roles import BinaryDesign
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.exceptions import IdentificationError
from ivsmooth.formula.equation import Equation

# The rows of the predictions. After the propensity score, each response has its mean in each arm of the instrument.
_TREATMENT, _OUTCOME, _TREATED_OUTCOME = slice(1, 3), slice(3, 5), slice(5, 7)
_NO_COMPLIERS = 1e-9


@dataclass(frozen=True)
class ArmScores:
    """The rows' doubly robust scores, from out-of-fold `predictions`. The treatment's need only the first three."""

    design: BinaryDesign
    sample: EstimationSample
    predictions: Array

    @property
    def propensity(self) -> Array:
        """The probability of the instrument's higher value."""
        return self.predictions[0]

    @property
    def indexes(self) -> list[Array]:
        """What was learned of the controls: the outcome's mean, the propensity score, and each arm's share treated."""
        return [self.predictions[_OUTCOME].mean(axis=0), self.propensity, *self.predictions[_TREATMENT]]

    @cached_property
    def inverse_probabilities(self) -> Array:
        """The (2, rows) weights of each arm of the instrument, which are zero in the other."""
        z, p = self.design.z, bounded(self.propensity, self.design.z, self.sample)
        return np.array([(1 - z) / (1 - p), z / p])

    def _by_arm(self, values: Array, place: slice) -> Array:
        means = self.predictions[place]
        return np.asarray(means + self.inverse_probabilities * (values - means))

    @cached_property
    def treated(self) -> Array:
        """The (2, rows) scores of the share that is treated under each value of the instrument."""
        return self._by_arm(self.design.d, _TREATMENT)

    @property
    def compliers(self) -> Array:
        """The scores of A(d)."""
        return np.asarray(self.treated[1] - self.treated[0])

    def effect(self, y: Array) -> Array:
        """Return the scores of A(y)."""
        return np.diff(self._by_arm(y, _OUTCOME), axis=0)[0]

    def treated_outcome(self, y: Array) -> Array:
        """Return the scores of A(y d)."""
        origin = _origin(y, self.sample)
        contrast = np.diff(self._by_arm((y - origin) * self.design.d, _TREATED_OUTCOME), axis=0)[0]
        return np.asarray(contrast + origin * self.compliers)


def _origin(y: Array, sample: EstimationSample) -> float:
    """Return the observed value nearest the mean. Far from it, y d would be a multiple of d and little else."""
    return float(y[np.argmin(np.abs(y - sample.mean(y)))])


def ratio_of_means(numerators: Array, denominator: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted sums of (rows, m) scores over that of another, and the rows' influence on them."""
    total = weights @ denominator
    ratios = weights @ numerators / total
    return ratios, (numerators - denominator[:, None] * ratios) / total


def learn_treatment(
    design: BinaryDesign, learners: Learners, folds: Folds, rng: np.random.Generator
) -> CrossFit:
    """Cross-fit the propensity score and the treatment alone, which is all that the compliers' profile needs."""
    if learners.has_controls:
        check_arms(design, folds)
    regressions = [
        learners.propensity(design.instrument, design.z),
        learners.by_arm(design.treatment, design.d),
    ]

    def influence(predictions: Array) -> Array:
        scores = ArmScores(design, folds.sample, predictions).compliers
        return np.asarray(scores - folds.sample.mean(scores))[:, None]

    return cross_fit(
        regressions, influence, folds, rng, learners.most_splits if learners.has_controls else 1, design.z
    )


def estimate_late(
    design: BinaryDesign,
    outcome: Equation,
    y: Array,
    column: Array,
    learners: Learners,
    folds: Folds,
    rng: np.random.Generator,
) -> EffectEstimate:
    """Estimate the compliers' effect on `y`, the outcome less any offset, for each unit of the treatment's `column`."""
    sample, d, z = folds.sample, design.d, design.z
    if learners.has_controls:
        check_arms(design, folds)
    unit = design.step_in(column)
    regressions = [
        learners.propensity(design.instrument, z),
        learners.by_arm(design.treatment, d),
        learners.by_arm(outcome.name, y),
        learners.by_arm(outcome.name, (outcome.y - _origin(outcome.y, sample)) * d),
    ]

    def solve(predictions: Array) -> tuple[Array, Array]:
        scores = ArmScores(design, sample, predictions)
        if abs(sample.mean(scores.compliers)) < _NO_COMPLIERS:
            raise IdentificationError(
                f"The same share is treated under both values of {design.instrument!r}, so there are no compliers."
            )
        shares = sample.weights / sample.weights.sum()
        return ratio_of_means(scores.effect(y)[:, None] / unit, scores.compliers, shares)

    most_splits = learners.most_splits if learners.has_controls else 1
    fitted = cross_fit(regressions, lambda each: solve(each)[1], folds, rng, most_splits, z)
    scores = ArmScores(design, sample, fitted.predictions)
    pending = overlap_warnings(design, scores.propensity, sample, sample.weights)
    (late, influence), share = solve(fitted.predictions), sample.mean(scores.compliers)
    means = fitted.predictions[_OUTCOME] - late * unit * fitted.predictions[_TREATMENT]
    errors = y - late * unit * d - np.where(z == 1, means[1], means[0])
    instruments = np.diff(scores.inverse_probabilities, axis=0).T / (share * unit)
    sides = "; non-compliance is one-sided" if (np.ptp(d[z == 0]) == 0) != (np.ptp(d[z == 1]) == 0) else ""
    facts = [
        ("Estimate", f"the LATE, doubly robust; {abs(share):.1%} are compliers{sides}"),
        ("Overlap", describe_overlap(design, scores.propensity, sample)),
    ]
    return EffectEstimate(
        late, influence, instruments, errors, scores.compliers[:, None] / share, fitted, facts, pending
    )
