"""Fitted indices, curves, error distributions and predictions."""
