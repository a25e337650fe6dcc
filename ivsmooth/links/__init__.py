"""Links for binary responses, and priors for their shapes.

`Gosset` and `Pregibon` are links of a fixed shape, for `ivsmooth.binary` and for statsmodels' ``GLM``.
`LogNormal`, `InverseUniform` and `Uniform` are priors for an estimated shape: ``Priors(link=...)``.
"""

from typing import TYPE_CHECKING, Any

from ivsmooth.links.priors import InverseUniform, LogNormal, Uniform

if TYPE_CHECKING:
    from ivsmooth.links.glm import Gosset, Pregibon

__all__ = ["Gosset", "InverseUniform", "LogNormal", "Pregibon", "Uniform"]


def __getattr__(name: str) -> Any:
    # These two inherit from statsmodels, which is slow to import and which no fit needs.
    if name in ("Gosset", "Pregibon"):
        from ivsmooth.links import glm

        return getattr(glm, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
