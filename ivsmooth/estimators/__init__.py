"""Functions from a `Spec` to a `Fit`, which `table` lists.

Nothing is imported here, so that a worker which runs only chains loads neither pandas nor formulaic.
"""
