"""Inference on a binary model's link."""
