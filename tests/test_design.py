"""Formulas give R's columns, and can run no code."""

import numpy as np
import pandas as pd
import pytest

from ppl_mix import InputError
from ppl_mix.data.formulas.design import Terms

TABLE = pd.DataFrame(
    {
        "x": [1.0, 2, 3, 4, 5, 6],
        "f": pd.Categorical(list("bacbac"), list("cabz")),
        "g": list("uuuVVV"),
        "k": [10, 2, 10, 2, 10, 2],
        "my dose": [0.5, 1, 2, 4, 8, 16],
        "dose.mg": 3.0,
    }
)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("1", "(Intercept)"),
        ("x * g + k", "(Intercept)|x|gV|k|x:gV"),
        ("0 + f + g", "fc|fa|fb|gV"),
        ("x + f - 1", "x|fc|fa|fb"),
        ("f:x", "(Intercept)|fc:x|fa:x|fb:x"),
        ("g / f", "(Intercept)|gV|gu:fa|gV:fa|gu:fb|gV:fb"),
        ("(x + k + g)^2", "(Intercept)|x|k|gV|x:k|x:gV|k:gV"),
        ("k + x + x:k", "(Intercept)|k|x|k:x"),
        ("factor(k) + I(x > 2)", "(Intercept)|factor(k)10|I(x > 2)TRUE"),
        ("`my dose` + dose.mg + offset(log(x))", "(Intercept)|`my dose`|dose.mg"),
    ],
)
def test_columns_are_named_and_ordered_as_in_r(formula, names):
    assert Terms(formula).learn(TABLE).names == names.split("|")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", TABLE["x"] ** 2 + 1),
        ("I(-x^2)", -(TABLE["x"] ** 2)),
        ("I(2^(x - 1))", 2 ** (TABLE["x"] - 1)),
        ("log2(`my dose`)", [-1, 0, 1, 2, 3, 4]),
        ("I(x > 1 & g == 'u' | !(x != 6))", [0, 1, 1, 0, 0, 1]),
    ],
)
def test_expressions_mean_what_they_do_in_r(term, expected):
    np.testing.assert_allclose(Terms(term).learn(TABLE).matrix(TABLE)[:, 1], expected)


@pytest.mark.parametrize(
    "formula",
    [
        "print(x)",
        "I(x.sum())",
        "I([x][0])",
        "I(lambda: 1)",
        "{x}",
        "np.log(x)",
        "x +",
        "I(x",
        "x ~ g",
    ],
)
def test_anything_else_is_refused(formula):
    with pytest.raises(InputError):
        Terms(formula).learn(TABLE).matrix(TABLE)


def test_a_value_that_is_not_finite_is_refused_by_row():
    with pytest.raises(InputError, match="row 2"):
        Terms("I(1 / (x - 3))").learn(TABLE).matrix(TABLE)
