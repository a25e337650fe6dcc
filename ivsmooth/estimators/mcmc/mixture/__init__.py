"""The sampler for Dirichlet-process mixtures of normal errors."""
