"""Hypothesis tests, instrument diagnostics, the classical IV fits and checks of a fitted model."""
