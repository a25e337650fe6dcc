"""A nested Laplace approximation to a posterior, as a distribution to draw from whose density is known."""
