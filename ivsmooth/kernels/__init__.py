"""Small compiled loops."""
