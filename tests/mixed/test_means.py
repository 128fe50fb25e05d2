"""Marginal means of nested factors, made factors and transformed outcomes."""

import json

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from tests.support import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "mixed"
DATA = pd.read_csv(FOLDER / "means.csv")
pytestmark = pytest.mark.warns(maybe="Dropped the fixed-effect|singular")


def fitted(formula):
    return ppl_mix.fit(ppl_mix.MixedModel(formula, DATA), "reml", progress=False)


@pytest.mark.parametrize(
    "known", json.loads((FOLDER / "means.json").read_text()), ids=lambda x: x["formula"]
)
def test_the_means_and_their_contrasts_are_those_of_emmeans(known):
    fit = fitted(known["formula"])
    for name, ours in {
        "means": fit.marginal_means("arm"),
        "contrasts": fit.contrasts("arm"),
    }.items():
        np.testing.assert_allclose(ours[["estimate", "se"]], known[name], rtol=2e-3)


def test_a_factor_that_is_made_of_a_covariate_has_its_own_levels_weighted():
    fit = fitted("y ~ arm + factor(age >= 65)")
    beta = fit.estimates["beta"].to_numpy()
    assert fit.marginal_means("arm")["estimate"][0] == pytest.approx(beta[0] + beta[-1] / 2)
    at_70 = fit.marginal_means("arm", at={"age": 70})["estimate"][0]
    assert at_70 == pytest.approx(beta[0] + beta[-1])


def test_a_nested_level_is_listed_and_compared_only_within_its_own_arm(tmp_path):
    fitted("y ~ arm / site").save(tmp_path / "fit.nc")
    fit, means = ppl_mix.load(tmp_path / "fit.nc"), DATA.groupby("site")["y"].mean()
    for factors in ("site", ["arm", "site"]):
        np.testing.assert_allclose(fit.marginal_means(factors)["estimate"], means)
    pairs = fit.contrasts("site", by="arm")
    assert pairs["contrast"].tolist() == ["a1 - a2", "a1 - a3", "a2 - a3", "b1 - b2"]
    assert len(ppl_mix.plots.marginal_means(fit, ["arm", "site"]).get_xticks()) == 5


def test_the_logarithms_own_scale_and_the_difference_of_geometric_means_can_be_had():
    fit, logs = fitted("log(y) ~ arm"), np.log(DATA["y"]).groupby(DATA["arm"]).mean()
    np.testing.assert_allclose(fit.marginal_means("arm", scale="link")["estimate"], logs)
    gap = fit.contrasts("arm", scale="difference").iloc[0]
    assert (gap["contrast"], gap["estimate"]) == ("a - b", pytest.approx(-np.diff(np.exp(logs))[0]))
    assert fit.contrasts("arm")["p_value"][0] == fit.contrasts("arm", scale="link")["p_value"][0]
