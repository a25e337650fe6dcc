"""Curves without an error distribution: by a control function, or by moment conditions alone."""
