"""The covariance of the outcome's score when its control functions come from estimated first stages.

That score is its own part, less how fast it falls in each first stage's coefficients times their error, plus the
sampling error in the control functions' mean (Newey, 1984). Each error is a linear function of its own stage's
scores and prior, so one covariance of all the scores side by side serves every kind of standard error.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.columns import Tall, spans, square_root
from ivsmooth.estimators.curves.first_stage import Estimated, FirstStage
from ivsmooth.estimators.curves.outcome import OutcomeFit
from ivsmooth.estimators.curves.sample import Sample


class StackedScores:
    """The scores of the outcome's k coefficients, and those of some `probes`: columns that it leaves out.

    Parameters
    ----------
    outcome : OutcomeFit
    stages : sequence of FirstStage
    slopes : sequence of two (rows,)
        How each row's control function moves with each stage's mean, and with its log scale.
    control : (rows,)
        The sum of the control functions.
    probes : (rows, q)
    sample : Sample
    factor : float
        What multiplies the scores' covariance.

    Attributes
    ----------
    own, probes : (m, k), (m, q)
    means : list of (m, size)
        Columns of one root of a covariance: of the two kinds of score, and of each stage's mean's coefficients.
    probe_scores : (q,)
    probe_precision : (k + q, q)
        The probes' columns of the outcome's precision, had it held them.
    """

    def __init__(
        self,
        outcome: OutcomeFit,
        stages: Sequence[FirstStage],
        slopes: Sequence[tuple[Array, Array]],
        control: Array,
        probes: Array,
        sample: Sample,
        factor: float,
    ) -> None:
        regression, k = outcome.regression, outcome.regression.size
        probes = np.column_stack([regression.within(column) for column in probes.T])
        self._outcome, self._sample, self._weights = outcome, sample, sample.weights * outcome.curvature
        self._probes = probes
        self._transform = linalg.block_diag(regression.transform, np.eye(probes.shape[1]))
        self.probe_scores = (sample.weights * outcome.factors) @ probes
        self.probe_precision = np.column_stack([self._project(self._weights * column) for column in probes.T])
        self._totals = self._project(self._weights)

        parts = [part for stage in stages for part in (stage.mean, stage.log_scale)]
        sizes = [len(self._totals), *(part.regression.size for part in parts), 1]
        priors = np.concatenate([np.zeros(sizes[0]), *(part.smoothing.penalty for part in parts), [0.0]])
        scores = square_root(self._meat(parts, control, factor) + np.diag(priors))
        own, *others, level = (scores[:, span] for span in spans(sizes))
        own, means = own + level * self._totals, []
        for stage, slope, first, second in zip(stages, slopes, others[::2], others[1::2], strict=True):
            mean = first @ stage.mean.smoothing.covariance
            log_scale = (second - mean @ stage.coupling.T) @ stage.log_scale.smoothing.covariance
            own -= mean @ self._fall(stage.mean, slope[0]) + log_scale @ self._fall(stage.log_scale, slope[1])
            means.append(mean)
        joined = np.hstack([own, *means])
        root = square_root(joined.T @ joined)
        widths = [k, probes.shape[1], *(mean.shape[1] for mean in means)]
        self.own, self.probes, *self.means = (root[:, span] for span in spans(widths))

    def _project(self, values: Array) -> Array:
        return np.concatenate([self._outcome.regression.project(values), values @ self._probes])

    def _fall(self, part: Estimated, slope: Array) -> Array:
        """Return how fast the scores fall as a first stage's coefficients rise. The control function stays centred."""
        its, weights = part.regression, self._sample.weights
        columns = [self._outcome.regression.columns, Tall((self._probes,))]
        cross = its.transform.T @ its.columns.cross(columns, self._weights * slope) @ self._transform
        return np.asarray(cross - np.outer(its.project(weights * slope) / weights.sum(), self._totals))

    def _meat(self, parts: list[Estimated], control: Array, factor: float) -> Array:
        """Return the covariance of the scores of the outcome, of each part, and of the control functions' mean."""
        outcome, sample, regression = self._outcome, self._sample, self._outcome.regression
        last = [control / sample.weights.sum(), *([] if outcome.own_scores is None else [outcome.own_scores])]
        transforms = (part.regression.transform for part in parts)
        transform = linalg.block_diag(self._transform, *transforms, np.eye(len(last), 1))
        if outcome.inverse_scale is not None:
            transform[-1, outcome.inverse_scale] = 1
        pairs = [(regression.columns, outcome.factors), (Tall((self._probes,)), outcome.factors)]
        pairs += [(part.regression.columns, part.factors) for part in parts]

        def scores(part: slice) -> Array:
            blocks = [columns.rows(part) * factors[part, None] for columns, factors in pairs]
            return np.column_stack([*blocks, *(values[part] for values in last)])

        meat, k, size = factor * sample.meat(scores, transform), regression.size, len(self._totals)
        if not sample.vcov.is_sandwich:
            own = np.hstack(
                [np.vstack([outcome.smoothing.precision, self.probe_precision[:k].T]), self.probe_precision]
            )
            return np.asarray(linalg.block_diag(own, meat[size:, size:]))
        reach = regression.transform @ square_root(outcome.smoothing.covariance).T
        variances = outcome.variances + outcome.factors**2
        lost = sample.leverage_meat(regression.columns, reach, outcome.curvature, variances)
        meat[:k, :k] += regression.transform.T @ lost @ regression.transform
        return meat
