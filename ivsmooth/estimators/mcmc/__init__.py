"""Exact posterior sampling."""
