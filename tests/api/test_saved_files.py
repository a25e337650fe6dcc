"""Files that an earlier release wrote."""

import json
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ivsmooth as ivs
from tests.api.saved.write import answers

FILES = sorted(Path(__file__).with_name("saved").glob("format*/*.ivs"))
FORMAT_1_RECORDS = """Sample Optimum ClassicalFit Parameters Mixture Priors Normal Gamma InverseGamma InverseWishart
ConditionalCov NormalErrors StudentT DirichletProcess ConleyPrior Gosset Pregibon LogNormal InverseUniform Uniform"""


def test_there_is_a_file_of_each_model():
    assert {file.stem for file in FILES} >= {"iv", "sur", "selection", "switching", "binary"}


def test_format_1_has_a_file_with_each_record_class():
    found = set()
    for file in (file for file in FILES if file.parent.name == "format1"):
        with zipfile.ZipFile(file) as archive:
            found |= set(re.findall(r'"type": "([A-Z]\w+)"', archive.read("fit.json").decode()))
    assert found == set(FORMAT_1_RECORDS.split())


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_file_opens_and_gives_its_answers(file):
    res = ivs.load(file)
    given = answers(res)
    for name, expected in json.loads(file.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(given[name], expected, rtol=1e-6, err_msg=name)
    assert res.model.formula.split()[0] in str(res.summary())


def test_an_earlier_fit_says_that_it_takes_its_fixed_effects_as_known():
    earlier = ivs.load(Path(__file__).with_name("saved") / "format3" / "iv-reduced.ivs")
    with pytest.warns(ivs.ReliabilityWarning, match="fit the model again"):
        before = earlier.get_prediction().se_mean
    with pytest.warns(ivs.ReliabilityWarning, match="include the estimation error of the fixed effects"):
        after = earlier.model.fit("2sls").reduced_form().get_prediction().se_mean
    assert (after.dropna() > before.dropna()).all()


def test_an_earlier_fit_says_that_its_prior_pulled_the_correlation(tmp_path):
    with pytest.warns(ivs.ReliabilityWarning, match="pulled the error correlation"):
        earlier = ivs.load(Path(__file__).with_name("saved") / "format3-many-coefficients.ivs")
    assert earlier.params["rho(y,d)"] == pytest.approx(0.6438435788)
    earlier.model.fit("laplace", seed=1, check=False).save(tmp_path / "again.ivs")
    with warnings.catch_warnings(action="error"):
        ivs.load(tmp_path / "again.ivs")
