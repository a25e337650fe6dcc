"""What happens when a check raises an error that it did not foresee.

The user keeps the fit, which may have taken hours, and is told that it was not fully checked. Tests and benchmarks
set the environment variable below, and get the exception itself, which no warning filter can hide.
"""

import os

RAISE_VARIABLE = "IVSMOOTH_RAISE_CHECK_ERRORS"


def describe_crash(error: Exception) -> str:
    """Return the words that follow the name of whatever crashed, or raise the error if that is asked for."""
    if os.environ.get(RAISE_VARIABLE) == "1":
        raise error
    return f"could not be computed here ({type(error).__name__}: {error})"
