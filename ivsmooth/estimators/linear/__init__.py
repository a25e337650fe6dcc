"""Least squares with instruments."""
