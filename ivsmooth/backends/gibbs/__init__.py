"""The steps of the Gibbs sampler. None of them uses the observed-data likelihood."""
