"""Choosing between models: marginal likelihoods and leave-one-out scores."""
