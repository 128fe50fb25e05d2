"""The formulas and tables that a mixed model takes, and those that it refuses."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from ppl_mix.cli.main import main
from tests.mixed.test_em import simulate


@pytest.mark.parametrize(
    ("formula", "terms", "effects", "parameters"),
    [
        ("y ~ (1 | g)", ["(Intercept)"], ["(Intercept)"], 3),
        ("y ~ x + (x || g) - 1", ["x"], ["(Intercept)", "x"], 4),
        ("y ~ x - 1 + (x - 1 | g)", ["x"], ["x"], 3),
        ("y ~ (1|g) + (0 + x|g) + I(x^2)", ["(Intercept)", "I(x^2)"], ["(Intercept)", "x"], 5),
        (
            "log(abs(y)) ~ I(x > 0 | x < -1) + (1 | g:arm)",
            ["(Intercept)", "I(x > 0 | x < -1)TRUE"],
            ["(Intercept)"],
            4,
        ),
    ],
)
def test_formulas(formula, terms, effects, parameters):
    layout = MixedModel(formula, simulate(6, 5, 1)).spec.packing
    assert (layout.coords["term"], layout.coords["effect"], len(layout.labels)) == (
        terms,
        effects,
        parameters,
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x + (0 | g)", "gaussian", "one random effect"),
        ("y + x", "gaussian", "looks like"),
        ("y ~ x + (x + I(2 * x) | g)", "gaussian", r"'I\(2 \* x\)' is collinear with 'x'"),
        ("y ~ x + (1 | g + arm)", "gaussian", "For crossed factors"),
        ("y ~ x + (1 | g) + (x | g)", "gaussian", "twice"),
        ("y ~ x + (1 | I(g > 99))", "gaussian", "single group"),
        ("y ~ x + (1 | x)", "gaussian", "more rows than random effects"),
        ("y ~ xx + (1 | g)", "gaussian", "Did you mean 'x'"),
        ("y ~ open(x) + (1 | g)", "gaussian", "cannot use"),
        ("x ~ x + (1 | g)", "gaussian", "exactly"),
        ("cbind(event, 1 - event) ~ (1 | g)", "gaussian", "family='binomial'"),
        ("cbind(event, -1) ~ (1 | g)", "binomial", "row 0"),
        ("y ~ (1 | g)", "binomial", "two levels"),
        ("y ~ (1 | g)", "poisson", "whole numbers"),
        ("y ~ (1 | g)", "tweedie", "family"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, family, message):
    with pytest.raises(InputError, match=message):
        MixedModel(formula, simulate(6, 5, 1), family)


def test_missing_values_are_dropped_and_counted():
    data = simulate(6, 5, 1).assign(unused=np.nan)
    data.loc[[4, 9], "x"] = np.nan
    with pytest.warns(FitWarning, match="Dropped 2 of 30 rows for missing values in 'x': row 4"):
        model = MixedModel("y ~ x + (1 | g)", data)
    assert "Dropped 2" in ppl_mix.fit(model, "em").warnings[-1]


def test_the_command_takes_a_formula(tmp_path):
    data = simulate(20, 6, 1)
    data.assign(event=data["event"].map({0: "no", 1: "yes"})).to_csv(
        tmp_path / "data.csv", index=False
    )
    command = [
        "fit",
        str(tmp_path / "data.csv"),
        "--out",
        str(tmp_path),
        "--overwrite",
        "--formula",
    ]
    assert main([*command, "event ~ x + (1 | g)", "--family", "binomial"]) == 0
    assert pd.read_csv(tmp_path / "summary.csv")["estimate"][1] > 0
    assert main([*command, "y ~ x + (1 | g)", "--method", "em", "--by", "arm"]) == 0
    assert len(pd.read_csv(tmp_path / "groups.csv")) == 20
    assert main([*command, "y ~ x + (1 | g)", "--level", "subject"]) == 2
