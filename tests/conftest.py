"""Fixtures for all tests."""

import matplotlib
import pytest

from ivsmooth import datasets
from ivsmooth.datasets._files import FILES

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def dataset():
    """Load an example data set by name, or skip if it would have to be downloaded."""

    def load(name):
        for file in FILES.get(name, ()):
            if file.at_hand() is None:
                pytest.skip(f"{file.name} is not at hand: download {file.url} to the folder IVSMOOTH_DATA")
        return datasets.load(name)

    return load
