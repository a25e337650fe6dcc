"""Parameter values at many points: on the samplers' working scale, and on the data's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ivsmooth._arrays import Array


@dataclass(frozen=True)
class Mixture:
    """The occupied clusters of a Dirichlet-process mixture at S points.

    An error has mean zero, or median zero if it is censored. That of a binary or ordered response is placed and
    scaled so that the standard normal distribution is the nearest to it.

    Attributes
    ----------
    weights : (S, K)
        Sum to one; zero beyond a point's number of clusters.
    means : (S, K, J)
    covs : (S, K, J, J)
        The identity where the weight is zero.
    concentration : (S,)
    """

    weights: Array
    means: Array
    covs: Array
    concentration: Array

    def take(self, points: Array | slice) -> "Mixture":
        """Return the mixture at some of the points."""
        return Mixture(
            self.weights[points], self.means[points], self.covs[points], self.concentration[points]
        )


@dataclass(frozen=True)
class Parameters:
    """Every parameter of a model with J equations, at S points.

    The points are posterior draws, or a point estimate followed by the neighbours that the delta method needs.

    Attributes
    ----------
    coefs : one (S, size) for each equation
        The linear coefficients, then each smooth's coefficients on its own basis.
    cuts : one (S, names) for each equation
        Its family's ancillary parameters, such as cut points.
    cov : (S, J, J)
        The errors' covariance; for t errors, their scale matrix. NaN for two equations that are never
        observed together. Where it differs by row, it is that of a row whose `error_coefs` give the mean indexes.
    df : (S,) or None
        The degrees of freedom of t errors, estimated or fixed.
    scalars : name to (S,)
        Smoothing variances and link shapes, under their public names.
    mixture : Mixture or None
    outcome_law : Mixture or None
        The estimated distribution of the outcome's error alone, or of each arm's, where the model assumes none.
    error_coefs : one (S, size) for each equation of a scale or a correlation
    resistance : one (S, any) for each outcome
        After a control function in the propensity score, the error's mean given the resistance: a smooth's
        coefficients, then those of the equation's terms and of a constant in what multiplies its normal score.
    """

    coefs: tuple[Array, ...]
    cuts: tuple[Array, ...]
    cov: Array
    df: Array | None = None
    scalars: dict[str, Array] = field(default_factory=dict)
    mixture: Mixture | None = None
    outcome_law: Mixture | None = None
    error_coefs: tuple[Array, ...] = ()
    resistance: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return len(self.cov)

    @property
    def all_coefs(self) -> tuple[Array, ...]:
        """The coefficients of the responses' equations, and then of the errors'."""
        return (*self.coefs, *self.error_coefs)

    def mixture_of(self, j: int) -> Mixture | None:
        """Return the mixture that equation `j`'s error follows, if there is one."""
        estimated = self.outcome_law
        return self.mixture or (estimated if estimated and j < estimated.means.shape[2] else None)

    def take(self, points: Array | slice) -> "Parameters":
        """Return the parameters at some of the points."""
        return Parameters(
            tuple(coefs[points] for coefs in self.coefs),
            tuple(cuts[points] for cuts in self.cuts),
            self.cov[points],
            None if self.df is None else self.df[points],
            {name: values[points] for name, values in self.scalars.items()},
            None if self.mixture is None else self.mixture.take(points),
            None if self.outcome_law is None else self.outcome_law.take(points),
            tuple(coefs[points] for coefs in self.error_coefs),
            tuple(coefs[points] for coefs in self.resistance),
        )


@dataclass(frozen=True)
class Clusters:
    """One draw of the occupied clusters, as regressions of each working error on its parents and a constant.

    Attributes
    ----------
    weights : (K,)
    slopes : (K, J, J + 1)
    variances : (K, J)
    concentration : float
    """

    weights: Array
    slopes: Array
    variances: Array
    concentration: float


@dataclass(frozen=True)
class Points:
    """S points on the working scale.

    Attributes
    ----------
    coefs : (S, n_coefs)
    aux : (S, n_aux)
    log_variances : (S, n_variances)
    kept : one (S, size) for each large term, in the equations' order
    clusters : list of Clusters
        Empty unless the errors are a mixture.
    """

    coefs: Array
    aux: Array
    log_variances: Array
    kept: Sequence[Array] = ()
    clusters: Sequence[Clusters] = ()
