"""Instrumental variables."""

from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.plan import Plan
from ivsmooth.models import structure
from ivsmooth.models.joint import JointModel


class IVModel(JointModel):
    """A recursive system: the outcome's equation, then one for each endogenous regressor.

    Parameters
    ----------
    formula : str
        Equations separated by ``|``, as in ``y ~ d + x | d ~ z + x``, or the form ``y ~ x + [d ~ z]``.
    data : DataFrame or dict
        A pandas or Polars frame, or a dict of columns.
    priors : Priors, optional
        By default, weak priors scaled to the data.
    errors : {"normal", "t", "dpm"}, StudentT or DirichletProcess
        The errors' joint law.
    uncorrelated : list of pairs of str, or True, optional
        Equations, named by their responses, whose errors' correlation is fixed at zero. True means all.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    context : dict, optional
        Names that the formula may use. By default, the caller's.

    Examples
    --------
    >>> wages = ivsmooth.datasets.load("wage2")
    >>> model = ivsmooth.iv("lwage ~ s(educ) + exper | educ ~ meduc + .", wages)
    >>> model.instruments
    {'educ': ['meduc']}
    """

    kind = "iv"

    def _check_structure(self, plan: Plan) -> None:
        if len(plan.equations) == 1:
            raise FormulaError(
                "ivsmooth.iv needs an equation for each endogenous regressor, as in y ~ d + x | d ~ z + x. "
                "To fit one equation on its own, use ivsmooth.sur."
            )
        structure.check_distinct_responses(plan)
        structure.check_recursive(plan)
        structure.check_used(plan, range(1, len(plan.equations)))
