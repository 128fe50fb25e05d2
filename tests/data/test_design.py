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
        ("(x > 2) + (k + x):g", "(Intercept)|x > 2TRUE|k:gu|k:gV|x:gu|x:gV"),
        ("poly(x, 2) * g", "(Intercept)|poly(x, 2)1|poly(x, 2)2|gV|poly(x, 2)1:gV|poly(x, 2)2:gV"),
        ("relevel(f, ref = 'b')", "(Intercept)|relevel(f, ref = 'b')c|relevel(f, ref = 'b')a"),
        ("C(f, sum) + C(g, contr.poly)", "(Intercept)|C(f, sum)1|C(f, sum)2|C(g, contr.poly).L"),
        ("factor(k, levels = c(10, 2))", "(Intercept)|factor(k, levels = c(10, 2))2"),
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
        ("I(x - mean(x))", TABLE["x"] - 3.5),
        ("ifelse(g == 'u', x, 0)", [1, 2, 3, 0, 0, 0]),
        ("(f %in% c('a', 'b'))", [1, 1, 0] * 2),
        ("log(x, 2)", np.log2(TABLE["x"])),
        ("scale(x)", (TABLE["x"] - 3.5) / np.sqrt(3.5)),
        ("scale(x, scale = FALSE)", TABLE["x"] - 3.5),
        ("poly(x, 2, raw = T)", TABLE["x"]),
        ("C(f, sum)", [-1, 0, 1] * 2),
        ("C(f, poly)", np.array([1, 0, -1] * 2) / np.sqrt(2)),
        ("C(f, helmert)", [0, 1, -1] * 2),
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
        "scale(x, **x)",
        "scale(*x)",
        "scale(x, learned = 1)",
        "poly(x, 6)",
        "poly(x, 10^9)",
        "C(f, eval)",
        "scale(g)",
        "relevel(f, 'none')",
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


@pytest.mark.parametrize(
    ("term", "at_4", "at_20"),
    [
        ("poly(x, 3)", [-0.2193594, -0.20544535, 0.52775041], [1.0193761, 1.9438291, 4.9524099]),
        (
            "splines::bs(x, df = 5)",
            [0.30261708, 0.59419313, 0.10282045, 0.00036934441, 0],
            [0, -0.043935927, 0.67620609, -3.1561462, 3.5238761],
        ),
        ("ns(x, 3)", [-0.10433952, 0.5497936, -0.34226429], [-0.77941693, 0.50193186, 1.2774851]),
        (
            "ns(x, knots = c(3, 9), intercept = TRUE)",
            [0.58398378, 0.027288321, 0.22331542, -0.144514],
            [0, -0.78802589, 0.53721683, 1.2508091],
        ),
    ],
)
def test_a_basis_is_that_of_r_for_the_data_and_for_new_rows(term, at_4, at_20):
    design = Terms(f"0 + {term}").learn(pd.DataFrame({"x": [1, 2, 4, 7, 11, 16]}))
    found = design.matrix(pd.DataFrame({"x": [4, 20]}))
    np.testing.assert_allclose(found, [at_4, at_20], atol=1e-7)
