"""The statistical model as arrays: responses, error laws, priors and the likelihood."""
