"""What every group of members reads: the fit and its model."""

from ivsmooth.api.coefficients import Coefficients
from ivsmooth.api.model import Model, model_of
from ivsmooth.estimators.fit import Fit


class ResultsBase(Coefficients):
    """A `Fit`, as ``record``, with the public model that it came from."""

    def __init__(self, model: Model, record: Fit) -> None:
        super().__init__(record.named, record.uncertainty)
        if model.spec is not record.spec or getattr(model, "exog_names", [*record.named]) != [*record.named]:
            # statsmodels' tables read their labels from the model, so fits with other labels cannot share one.
            model = model_of(type(model), record.spec)
        model.exog_names, model.endog_names = list(record.named), record.spec.outcome_name
        self.model, self.record = model, record
