"""Penalised terms: each a basis, a penalty and a way to evaluate it on new data."""
