"""The examples in the README and the manual run, and their fits converge."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ivsmooth as ivs

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_pages_examples_run(page, dataset, tmp_path, monkeypatch):
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    for name in re.findall(r'datasets\.load\("(\w+)"', "".join(examples)):
        dataset(name)
    monkeypatch.chdir(tmp_path)
    scope = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ivs.ConvergenceWarning)
        for example in examples:
            exec(compile(example, str(page), "exec"), scope)
    plt.close("all")


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    listed = set(re.findall(r"^::: ivsmooth\.(?:\w+\.)*(\w+)$", reference, re.MULTILINE))
    assert set(ivs.__all__) - {"__version__"} <= listed
    assert all(hasattr(ivs, name) for name in ivs.__all__)
