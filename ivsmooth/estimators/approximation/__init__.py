"""A nested Laplace approximation to a posterior, as a law to draw from whose density is known."""
