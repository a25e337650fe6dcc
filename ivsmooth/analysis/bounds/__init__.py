"""Bounds on effects that the data do not identify without an error distribution."""
