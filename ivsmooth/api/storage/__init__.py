"""Saved fits: a zip of JSON and ``.npy`` arrays, which is opened without running any code from it."""
