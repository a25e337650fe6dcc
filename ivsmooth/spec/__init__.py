"""From a formula and data to a validated, identified `Spec`, for each kind of model."""
