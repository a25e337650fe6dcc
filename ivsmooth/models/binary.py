"""Binary choice with a fixed or an estimated link."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

from ivsmooth._options import check_choice, strict_keywords
from ivsmooth.exceptions import DataError, FormulaError, IVSmoothError
from ivsmooth.formula.plan import Plan
from ivsmooth.links.choice import resolve_link
from ivsmooth.models.base import Model
from ivsmooth.models.joint import check_fit_options
from ivsmooth.system.priors import Priors
from ivsmooth.system.responses import Binary

if TYPE_CHECKING:
    from ivsmooth.backends.records import Optimum, Sample
    from ivsmooth.backends.samplers import Sampler
    from ivsmooth.links import Gosset, Pregibon
    from ivsmooth.results.binary import BinaryMCMCResults, BinaryMLResults
    from ivsmooth.system.link_system import LinkSystem


class BinaryModel(Model):
    """One binary or binomial response, whose probability p satisfies ``g(p) = index`` for a link g.

    Parameters
    ----------
    formula : str
        One equation, with any terms. Its response is 0/1, boolean, two labels, or ``successes + failures``.
    data : DataFrame or dict
        A pandas or Polars frame, or a dict of columns.
    link : str, Gosset or Pregibon
        ``"logit"``, ``"probit"``, ``"cloglog"``, ``"loglog"`` or ``"cauchit"``; ``"gosset"`` or
        ``"pregibon"``, whose shapes are estimated; or one of these two with a fixed shape, from
        `ivsmooth.links`.
    priors : Priors, optional
        Those given are on the link's own scale. ``Priors(link=...)`` is the prior of an estimated shape.
    missing, context
        As for `IVModel`.
    """

    kind = "binary"
    _counts = True
    system: "LinkSystem"

    @strict_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        link: "str | Gosset | Pregibon" = "logit",
        *,
        priors: Priors | None = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self._link = resolve_link(link)
        self._build(formula, data, context, {"link": link, "priors": priors, "missing": missing})

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, link: "str | Gosset | Pregibon" = "logit", **options: Any
    ) -> "BinaryModel":
        """Build the model from a formula and data. `BinaryModel` describes the link and the options."""
        return cls(formula, data, link, **options)

    def _check_structure(self, plan: Plan) -> None:
        if len(plan.equations) > 1:
            raise FormulaError(
                f"ivsmooth.binary takes one equation, and this formula has {len(plan.equations)}. For a "
                "binary outcome with an endogenous regressor, use ivsmooth.iv."
            )

    def _assemble(self) -> "LinkSystem":
        from ivsmooth.models.binary_assembly import assemble_binary

        (equation,) = self.equations
        if not isinstance(equation.response, Binary):
            raise DataError(
                f"The response {equation.name!r} is {equation.response.kind}, with {len(set(equation.y)):,} "
                "distinct values. ivsmooth.binary needs two values, or counts written as "
                "'successes + failures ~ ...'."
            )
        return assemble_binary(equation, self.data, self._link, self.options["priors"])

    @overload
    def fit(
        self,
        method: Literal["mcmc", "hmc"] = "mcmc",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        thin: int = 1,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "BinaryMCMCResults": ...

    @overload
    def fit(
        self, method: Literal["ml"], *, cov_type: str | None = None, groups: Any = None
    ) -> "BinaryMLResults": ...

    @overload
    def fit(self, method: str, **options: Any) -> "BinaryMCMCResults | BinaryMLResults": ...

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
    ) -> "BinaryMCMCResults | BinaryMLResults":
        """Estimate the coefficients, together with the link's shape unless that is fixed.

        Parameters
        ----------
        method : {"mcmc", "hmc", "ml"}
            The first two are the same exact sampler. Maximum likelihood takes no penalised terms.
        draws, warmup, chains, thin, seed, n_jobs, progress, cov_type, groups
            As for `IVModel.fit`.

        Returns
        -------
        BinaryMCMCResults or BinaryMLResults
        """
        sampling: dict[str, Any] = {
            "draws": draws, "warmup": warmup, "chains": chains, "thin": thin,
            "seed": seed, "n_jobs": n_jobs, "progress": progress,
        }  # fmt: skip
        if method == "gibbs":
            raise IVSmoothError(
                "ivsmooth.binary has no Gibbs sampler: it needs no latent data. Use method='mcmc'."
            )
        check_choice("method", method, ("mcmc", "hmc", "ml"))
        cov_type = check_fit_options(method, sampling, cov_type, groups)
        if method == "ml":
            from ivsmooth.backends.link_ml import maximize_link

            return self._wrap(maximize_link(self.system, cov_type, self._group_codes(groups)))
        from ivsmooth.backends.link_sampler import choose_link_sampler
        from ivsmooth.backends.mcmc import sample

        return self._wrap(sample(self.system, method, choose=choose_link_sampler, **sampling))

    def _sampler(self) -> "Sampler":
        """Return the sampler behind ``method="mcmc"``."""
        from ivsmooth.backends.link_sampler import choose_link_sampler

        return choose_link_sampler(self.system, "mcmc")

    def _wrap(self, record: "Sample | Optimum") -> Any:
        """Return the results that go with a backend's record."""
        from ivsmooth.backends.records import Sample
        from ivsmooth.results.binary import BinaryMCMCResults, BinaryMLResults

        return (
            BinaryMCMCResults(self, record) if isinstance(record, Sample) else BinaryMLResults(self, record)
        )


binary = BinaryModel.from_formula
