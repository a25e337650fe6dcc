"""The statistical model as arrays: predictors, error distributions, priors and the likelihood."""
