"""Functions of a `Fit`: whatever is computed after the estimates."""
