import pytest

import ivsmooth as ivs

CARD = "lwage ~ exper + black + smsa + south | college ~ nearc4 + ."


@pytest.fixture(scope="package")
def card(dataset):
    return dataset("card").eval("college = 1 * (educ > 12)")


@pytest.fixture(scope="package")
def card_fit(card):
    return ivs.switching(CARD, card).fit("ml")
