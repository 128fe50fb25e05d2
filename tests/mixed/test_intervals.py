"""Intervals for predictions, the bootstrap, and new rows that are coded as the fit's were."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from ppl_mix.data.formulas.expressions import Expression
from tests.mixed.support import crossed_table, dense_z, quietly

DATA = crossed_table()


def fitted(formula, family="gaussian", method="reml", data=DATA, **options):
    return quietly(MixedModel(formula, data, family), method, **options)


def test_without_a_random_term_the_intervals_are_those_of_least_squares():
    x = np.c_[np.ones(240), DATA["x"]]
    beta, squares = np.linalg.lstsq(x, DATA["y"])[:2]
    leverage = (x @ np.linalg.inv(x.T @ x) * x).sum(axis=1)
    for interval, own in (("confidence", 0), ("prediction", 1)):
        half = stats.t.ppf(0.975, 238) * np.sqrt(squares / 238 * (own + leverage))
        found = fitted("y ~ x").predict(DATA, interval=interval)
        np.testing.assert_allclose(found["upper"], x @ beta + half, atol=1e-5)


def test_a_known_groups_mean_has_the_variance_of_hendersons_equations():
    model = MixedModel("y ~ x + (1 | a) + (1 | b)", DATA)
    fit, data = quietly(model, "reml"), model.spec.data
    variances = fit.variance_components()["variance"].to_numpy()
    both = np.c_[data.x, dense_z(data)][data.in_table_order]
    penalty = np.r_[0, 0, np.repeat(1 / variances[:2], [12, 6])]
    exact = (both @ np.linalg.inv(both.T @ both / variances[2] + np.diag(penalty)) * both).sum(1)
    found = fit.predict(DATA, interval="confidence")
    ratio = (found["upper"] - found["estimate"]) / np.sqrt(exact)
    assert ratio.between(1.96, 1.99).all()  # a quantile of t
    pd.testing.assert_frame_equal(fit.predict(interval="confidence"), found)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (x | g)", "gaussian"), ("I(count + 20) ~ x + (1 | g)", "poisson")],
)
def test_a_maximum_and_a_sampler_give_like_intervals(formula, family, interval):
    data = crossed_table(1200, 60).assign(g=lambda x: x["a"])
    rows = pd.DataFrame({"x": [0, 2, 1, np.nan], "g": [3, 3, 99, 3]})
    best, sampled = (
        fitted(formula, family, x, data).predict(rows, interval=interval) for x in ("ml", "gibbs")
    )
    assert best.iloc[3].isna().all() and sampled.iloc[3].isna().all()
    assert ((best - sampled).abs().max(axis=1) / (best["upper"] - best["lower"])).max() < 0.15


def test_a_binomial_prediction_needs_its_trials():
    fit, rows = (
        fitted("cbind(hits, 5 - hits) ~ x + (1 | a)", "binomial", "ml"),
        DATA[["x", "a"]][:5],
    )
    with pytest.raises(InputError, match="needs the trials"):
        fit.predict(rows, interval="prediction")
    many, mean = (
        fit.predict(rows, interval="prediction", weights=1e6),
        fit.predict(rows, interval="confidence"),
    )
    np.testing.assert_allclose(many, mean, atol=0.02)


def test_the_bootstrap_draws_new_groups_and_repeats_under_its_seed():
    fit = fitted("y ~ x + (1 | a)")
    draws = fit.bootstrap(replicates=150, seed=1)
    # With the old groups, the intercept would vary a third as much.
    np.testing.assert_allclose(draws.std()[:2], fit.summary()["se"][:2], rtol=0.3)
    again = fit.bootstrap(lambda x: x.predict(DATA[["x"]][:1] * 0), replicates=3, seed=1)
    np.testing.assert_allclose(again[0], draws["beta[(Intercept)]"][:3])


def test_independent_effects_do_not_nest_correlated_ones():
    fits = [fitted(x, method="ml") for x in ("y ~ x + (x | a)", "y ~ x + w + c + (x || a)")]
    with pytest.warns(FitWarning, match="does not appear to be nested"):
        ppl_mix.anova(*fits)


def test_fits_by_two_rules_of_quadrature_are_compared_by_one():
    data = DATA.assign(ill=DATA["y"] > 0.5, g=DATA.index // 2)
    data["ill"] = data["ill"].mask(data["g"] % 2 == 0, data["g"] % 4 == 0)
    small, large = (f"ill ~ {x} + (1 | g)" for x in ("1", "w"))
    right = ppl_mix.anova(*(fitted(x, "binomial", "ml", data, points=25) for x in (small, large)))
    with pytest.warns(FitWarning, match="fitted again with quadrature"):
        mixed = ppl_mix.anova(
            fitted(small, "binomial", "ml", data, points=3), fitted(large, "binomial", "ml", data)
        )
    assert mixed["chi_squared"].iloc[1] == pytest.approx(right["chi_squared"].iloc[1], abs=0.01)


def test_new_rows_are_compared_in_the_order_of_the_fits_factor(tmp_path):
    levels = ["low", "mid", "high"]
    data = DATA.assign(dose=pd.Categorical(levels * 80, levels, ordered=True))
    fitted("y ~ I(dose > 'low') + (1 | a)", data=data).save(tmp_path / "fit.nc")
    fit = ppl_mix.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.predict(data.astype({"dose": str})), fit.fitted())


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2 * k %in% c(1, 2)", [0, 2, 2, 0]),
        ("(2 * k) %in% c(1, 2)", [0, 1, 0, 0]),
        ("1 + k %in% c(3) / 2", [1, 1, 1, 1.5]),
        ("k^2 %in% c(4)", [0, 0, 1, 0]),
        ("!k %in% c(0)", [0, 1, 1, 1]),
    ],
)
def test_membership_binds_as_in_r(text, values):
    assert Expression(text).evaluate(pd.DataFrame({"k": range(4)})).tolist() == values


def test_a_probability_that_rounds_to_one_has_a_residual_of_zero():
    data = DATA.assign(ill=DATA["y"] > 0.5)
    data.loc[0, ["x", "ill"]] = 60.0, True
    fit = quietly(MixedModel("ill ~ x + (1 | a)", data, "binomial", link="cloglog"), "ml")
    assert fit.fitted()[0] == 1 and fit.residuals("pearson")[0] == 0


def test_a_misspelt_grouping_column_gets_a_warning_and_an_absent_one_none():
    fit = fitted("y ~ x + (1 | a)")
    with pytest.warns(FitWarning, match="lack 'a'.*They have 'A'"):
        misspelt = fit.predict(DATA.rename(columns={"a": "A"}))
    assert misspelt.equals(fit.predict(DATA.drop(columns="a")))


@pytest.mark.parametrize("options", [{"draws": 300, "tune": 200, "chains": 2}, {"latent": ["k"]}])
def test_a_whole_number_that_indexes_a_vector_is_not_proposed_outside_it(options):
    with pm.Model() as graph:
        k, mu = pm.DiscreteUniform("k", 0, 2), pm.Normal("mu", 0, 0.1)
        levels = pm.math.constant(np.array([0.0, 1.0, 2.0]))
        pm.Normal("y", levels[k] + mu, 1.0, observed=[1.9, 2.2, 1.5])
    options = options | ({"max_iterations": 5} if "latent" in options else {})
    fit = quietly(graph, None, **options)
    assert abs(fit.estimates["mu"].item()) < 2
    assert "latent" in options or set(np.unique(fit.datasets["posterior"]["k"])) <= {0, 1, 2}
