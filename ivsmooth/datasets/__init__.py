"""Example data sets: `load` returns one as a frame, and `describe` gives its codebook and source."""

import pandas as pd

from ivsmooth._options import strict_keywords
from ivsmooth._wording import suggestion
from ivsmooth.datasets import _loaders
from ivsmooth.datasets._codebooks import CODEBOOKS, Codebook
from ivsmooth.exceptions import DataError

__all__ = ["describe", "load"]


@strict_keywords
def load(name: str) -> pd.DataFrame:
    """Return an example data set.

    Parameters
    ----------
    name : str
        ``"wage2"``, ``"card"``, ``"mroz"``, ``"nsw"``, ``"airfare"``, ``"fish"``, ``"fertil2"`` and ``"pensions"``
        are installed with the package. ``"angrist_lavy"``, ``"china_shock"`` with its ``"china_shares"``,
        ``"quarter_of_birth"``, ``"engel"``, ``"job_corps"``, ``"bail"``, ``"hiv"``, ``"vitamin_d"``, ``"weco"`` and
        ``"beetles"`` are downloaded on first use and checked against their hashes, unless they are in the folder
        that the environment variable ``IVSMOOTH_DATA`` names.

    Returns
    -------
    DataFrame
        A new copy on each call.
    """
    _check_name(name)
    return _loaders.LOADERS[name]()


@strict_keywords
def describe(name: str) -> Codebook:
    """Return a data set's codebook and source, as text. Nothing is downloaded.

    Parameters
    ----------
    name : str
        As for `load`.

    Returns
    -------
    str
    """
    _check_name(name)
    return CODEBOOKS[name]


def _check_name(name: str) -> None:
    if not isinstance(name, str) or name not in CODEBOOKS:
        raise DataError(f"There is no data set {name!r}. {suggestion(str(name), CODEBOOKS, 'data sets')}")
