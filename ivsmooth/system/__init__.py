"""The statistical model as arrays: predictors, error laws, priors and the likelihood."""
