"""A misspelt keyword is answered with its near matches, wherever it is given."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import ivsmooth as ivs
from ivsmooth._options import StrictMethods

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
RETURNED = REFERENCE.partition("## Results\n")[2].partition("## Links")[0]
CLASSES = [each for each in map(resolve_name, re.findall(r"::: (\S+)", RETURNED)) if inspect.isclass(each)]


@pytest.mark.parametrize("owner", CLASSES, ids=lambda owner: owner.__name__)
def test_every_method_of_a_returned_object_names_an_unknown_keyword(owner):
    assert issubclass(owner, StrictMethods)
    for name, method in inspect.getmembers(owner, inspect.isfunction):
        if not name.startswith("_"):
            with pytest.raises(ivs.IVSmoothError, match=rf"{owner.__name__}\.\w+ has no option 'zzz'"):
                method(object.__new__(owner), zzz=1)


def test_the_near_match_is_offered_and_the_error_is_still_a_type_error():
    x, e = np.random.default_rng(0).normal(size=(2, 50))
    res = ivs.sur("y ~ x", {"x": x, "y": x + e}).fit("ml")
    with pytest.raises(TypeError, match=r"MLResults.conf_int has no option 'alpah'. Did you mean 'alpha'"):
        res.conf_int(alpah=0.1)
    with pytest.raises(ivs.IVSmoothError, match=r"^table has no option 'star'. Did you mean 'stars'"):
        ivs.table([res], star=True)
    with pytest.raises(ivs.IVSmoothError, match=r"^compare has no option 'zzz'"):
        ivs.compare({"a": res}, zzz=1)
    with pytest.raises(ivs.IVSmoothError, match=r"^load has no option 'contxt'. Did you mean 'context'"):
        ivs.load(path="fit.ivs", contxt={})
