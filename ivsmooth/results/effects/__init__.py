"""Treatment effects and marginal effects."""

from ivsmooth.results.effects.mixin import EffectsMixin

__all__ = ["EffectsMixin"]
