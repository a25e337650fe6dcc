"""Models of several equations with a joint law for their errors, and how they are fitted."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from ivsmooth._options import check_choice, strict_keywords
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.plan import Plan
from ivsmooth.models.base import Model
from ivsmooth.models.identification import OrderCondition
from ivsmooth.models.keywords import uncorrelated_pairs
from ivsmooth.system.laws import DirichletProcess, StudentT
from ivsmooth.system.priors import Priors

if TYPE_CHECKING:
    from ivsmooth.backends.records import Optimum, Sample
    from ivsmooth.results import MCMCResults, MLResults, Results
    from ivsmooth.results.testing.classical import ClassicalResults
    from ivsmooth.results.testing.least_squares import ClassicalFit

_SAMPLERS = ("mcmc", "gibbs", "hmc")
_CLASSICAL = ("2sls", "liml")
_SAMPLING_DEFAULTS = {
    "draws": None, "warmup": None, "chains": 4, "thin": 1, "seed": None, "n_jobs": None, "progress": None,
}  # fmt: skip

Errors = str | StudentT | DirichletProcess
Pairs = bool | Sequence[Sequence[str]] | None


class JointModel(Model):
    """The base of the models whose equations share one law for their errors."""

    @strict_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        priors: Priors | None = None,
        errors: Errors = "normal",
        uncorrelated: Pairs = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"priors": priors, "errors": errors, "uncorrelated": uncorrelated, "missing": missing}
        self._build(formula, data, context, options)

    def _equation_names(self) -> dict[str, list[int]]:
        """Return the equations that each name in an option stands for."""
        return {equation.name: [j] for j, equation in enumerate(self.equations)}

    def _depends_on(self, j: int) -> list[int]:
        """Return the equations whose responses are regressors of equation `j`."""
        used = self.equations[j].variables
        return [k for k, other in enumerate(self.equations) if k != j and other.explains & used]

    def _conditions_on(self, j: int) -> int | None:
        """Return the equation that decides on which rows equation `j` is seen."""
        return None

    def _identify(self, plan: Plan) -> None:
        self.uncorrelated = uncorrelated_pairs(self.options["uncorrelated"], self._equation_names())
        equations = range(len(self.equations))
        regressors = [self._depends_on(j) for j in equations]
        self.endogenous = {
            self.equations[k].name: k for k in equations if any(k in used for used in regressors)
        }
        self.instruments = {name: self._excluded(k) for name, k in self.endogenous.items()}
        self._order_condition().enforce()

    def _check_instruments(self) -> None:
        self._order_condition().enforce(self.data)

    def _order_condition(self) -> OrderCondition:
        equations = range(len(self.equations))
        regressors, conditions = (
            list(map(self._depends_on, equations)),
            list(map(self._conditions_on, equations)),
        )
        return OrderCondition(self.equations, regressors, conditions, self.uncorrelated)

    def _excluded(self, k: int) -> list[str]:
        """Return the exogenous columns in equation `k` that the first equation does not use."""
        others = self.equations[0].variables.union(*(equation.explains for equation in self.equations))
        return [name for name in self.equations[k].variable_order if name not in others]

    @overload
    def fit(
        self,
        method: Literal["mcmc", "gibbs", "hmc"] = "mcmc",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        thin: int = 1,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "MCMCResults": ...

    @overload
    def fit(
        self, method: Literal["ml"], *, cov_type: str | None = None, groups: Any = None
    ) -> "MLResults": ...

    @overload
    def fit(
        self, method: Literal["2sls", "liml"], *, cov_type: str | None = None, groups: Any = None
    ) -> "ClassicalResults": ...

    @overload
    def fit(self, method: str, **options: Any) -> "Results": ...

    @strict_keywords  # type: ignore[misc]  # The last overload leaves its keywords open.
    def fit(
        self,
        method: str = "mcmc",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        thin: int = 1,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        cov_type: str | None = None,
        groups: Any = None,
    ) -> "Results":
        """Estimate the model.

        Parameters
        ----------
        method : {"mcmc", "gibbs", "hmc", "ml", "2sls", "liml"}
            ``"mcmc"`` picks the fastest exact sampler, and the next two force one. ``"ml"`` is maximum
            likelihood, for models without penalised terms. The last two fit a linear `IVModel`.
        draws : int, optional
            Draws to keep from each chain. By default, sampling goes on until every parameter has R-hat at
            most 1.01 and a bulk effective sample size of at least 400.
        warmup : int, optional
            Iterations to discard at the start of each chain.
        chains, thin : int
        seed : int, optional
            The same seed gives the same draws, whatever `n_jobs` is.
        n_jobs : int, optional
            How many chains run at once.
        progress : bool, optional
            By default, a bar is shown for long runs in terminals and notebooks.
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            The standard errors of ``"ml"``, ``"2sls"`` and ``"liml"``; ``"nonrobust"`` by default.
        groups : str or array-like, optional
            The clusters: the name of any column of the data, or one label for each row.

        Returns
        -------
        MCMCResults, MLResults or ClassicalResults
        """
        sampling = {
            "draws": draws, "warmup": warmup, "chains": chains, "thin": thin,
            "seed": seed, "n_jobs": n_jobs, "progress": progress,
        }  # fmt: skip
        check_choice("method", method, (*_SAMPLERS, "ml", *_CLASSICAL))
        cov_type = check_fit_options(method, sampling, cov_type, groups)
        if method in _SAMPLERS:
            from ivsmooth.backends.mcmc import sample

            results = self._wrap(sample(self.system, method, **sampling))  # type: ignore[arg-type]
        elif method == "ml":
            from ivsmooth.backends.ml import maximize

            results = self._wrap(maximize(self.system, cov_type=cov_type, groups=self._group_codes(groups)))
        elif self.kind == "iv":
            from ivsmooth.results.testing.classical import fit_classical

            results = fit_classical(self, method, cov_type, self._group_codes(groups))
        else:
            raise IVSmoothError(
                f"method={method!r} fits only a linear ivsmooth.iv model. Use method='ml' here."
            )
        results._warn_if_weak()
        return results

    def _wrap(self, record: "Sample | Optimum | ClassicalFit") -> Any:
        """Return the results that go with a backend's record."""
        from ivsmooth.backends.records import Optimum, Sample
        from ivsmooth.results import MCMCResults, MLResults

        if isinstance(record, Sample | Optimum):
            return MCMCResults(self, record) if isinstance(record, Sample) else MLResults(self, record)
        from ivsmooth.results.testing.classical import ClassicalResults

        return ClassicalResults(self, record)


def check_fit_options(method: str, sampling: dict[str, Any], cov_type: str | None, groups: Any) -> str:
    """Refuse options that do not belong to the method, and return the type of covariance."""
    if method in _SAMPLERS:
        if cov_type is not None or groups is not None:
            raise IVSmoothError(
                f"{'groups' if cov_type is None else 'cov_type'}= belongs to method='ml', not to {method!r}. "
                "To allow for clusters in a sampled model, add a random intercept such as (1|g)."
            )
        return "nonrobust"
    for name, value in sampling.items():
        default = _SAMPLING_DEFAULTS[name]
        if value is not default and not (isinstance(value, int) and value == default):
            raise IVSmoothError(
                f"{name}= belongs to the samplers, and method={method!r} draws nothing. Remove it."
            )
    if cov_type is not None:
        check_choice("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if cov_type == "cluster" and groups is None:
        raise IVSmoothError("cov_type='cluster' needs groups=: a column's name, or one label for each row.")
    if cov_type != "cluster" and groups is not None:
        raise IVSmoothError("groups= is used only with cov_type='cluster'. Pass both, or neither.")
    return cov_type or "nonrobust"
