"""Treatment effects and marginal effects."""
