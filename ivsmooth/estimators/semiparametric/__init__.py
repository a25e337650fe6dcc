"""Control functions and moment conditions: curves, counts and survival times without an error distribution."""
