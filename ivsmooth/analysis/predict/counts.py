"""Where a count falls in its fitted distribution."""

from ivsmooth._arrays import Array
from ivsmooth.analysis.predict.latent import Latent
from ivsmooth.families.count import Count


def count_ranks(latent: Latent, y: Array) -> tuple[Array, Array]:
    """See `Family.ranks`."""
    return Count().ranks(y, latent)
