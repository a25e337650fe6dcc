"""What both forms of the estimator return."""

from dataclasses import dataclass, field

from ivsmooth._arrays import Array
from ivsmooth.estimators.dml.folds import CrossFit
from ivsmooth.estimators.separation import PendingWarning


@dataclass(frozen=True)
class EffectEstimate:
    """The coefficients of k endogenous columns. Their error is about the mean of their `influence`.

    Attributes
    ----------
    values : (k,)
    influence : (rows, k)
    instruments, errors : (rows, k), (rows,)
        Where the effect is the same on all rows, the influence is their product.
    first_stages : (rows, k)
        The slope of each effect's estimating equation on each row. Its mean is one, and is uncertain if the
        instruments are weak.
    cross_fit : CrossFit
    facts, pending
        Its lines in a summary, and its warnings.
    """

    values: Array
    influence: Array
    instruments: Array
    errors: Array
    first_stages: Array
    cross_fit: CrossFit
    facts: list[tuple[str, str]] = field(default_factory=list)
    pending: list[PendingWarning] = field(default_factory=list)
