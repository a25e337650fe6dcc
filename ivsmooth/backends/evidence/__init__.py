"""The numerics of model comparison: marginal likelihoods and leave-one-out scores."""
