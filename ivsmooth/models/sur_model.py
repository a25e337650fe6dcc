"""Seemingly unrelated regressions."""

from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.plan import Plan
from ivsmooth.models import structure
from ivsmooth.models.joint import JointModel


class SURModel(JointModel):
    """One or more equations with correlated errors and no endogenous regressor.

    With one equation, it is the naive fit that an instrumental-variable model is compared with.

    Parameters
    ----------
    formula : str
        Equations separated by ``|``, as in ``y1 ~ s(x) | y2 ~ x + w``.
    data : DataFrame or dict
        A pandas or Polars frame, or a dict of columns.
    priors, errors, uncorrelated, missing, context
        As for `IVModel`.
    """

    kind = "sur"

    def _check_structure(self, plan: Plan) -> None:
        structure.check_distinct_responses(plan)
        for j, spec in enumerate(plan.equations):
            for k in plan.regressors(j):
                raise FormulaError(
                    f"The equation for {spec.name!r} uses {plan.equations[k].name!r}, which is another "
                    "equation's response and so is endogenous. Use ivsmooth.iv, or remove it."
                )
