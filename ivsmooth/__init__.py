"""Bayesian semiparametric instrumental variables, sample selection and treatment effects."""
