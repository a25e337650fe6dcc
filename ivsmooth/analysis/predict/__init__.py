"""Fitted indices, curves, error laws and predictions."""
