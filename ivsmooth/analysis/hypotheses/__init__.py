"""Tests of restrictions, terms and correlations."""
