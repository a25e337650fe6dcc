"""A binary or binomial response under any link: ``g(P(success)) = index`` (Koenker and Yoon, 2007)."""

from dataclasses import dataclass

from ivsmooth._arrays import Array
from ivsmooth.families.base import LatentDistribution
from ivsmooth.families.binary import Binary
from ivsmooth.links.link import Link


@dataclass(frozen=True, kw_only=True)
class Binomial(Binary):
    """Successes whose `link` takes the place of the error distribution; `shape_names` name its estimated shapes."""

    link: Link
    shape_names: tuple[str, ...]

    def mean(self, latent: LatentDistribution) -> Array:
        return self.link.family.cdf(latent.mean(), self._shapes(latent))

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return self.link.family.pdf(latent.mean(), self._shapes(latent))

    def _shapes(self, latent: LatentDistribution) -> Array:
        return self.link.shapes(self.shape_names, latent.scalars, len(latent.ancillary))

    @property
    def mean_cost(self) -> int:
        return 8 if self.shape_names else 1
