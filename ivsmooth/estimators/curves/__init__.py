"""Curves that need no law for the errors: a control function, and moment conditions alone."""
