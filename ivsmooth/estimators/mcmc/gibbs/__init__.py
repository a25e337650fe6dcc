"""The Gibbs sampler's steps. They never use the likelihood, so each checks the other."""
