"""A binary model's probabilities as propensity scores."""
