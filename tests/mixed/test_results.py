"""Ordinary inputs to a mixed model, and what people do with its fit."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from tests.mixed.support import crossed_table, quietly
from tests.support import run

TABLE = crossed_table()


def _visits():
    rng, g, t = np.random.default_rng(1), np.repeat(np.arange(20), 8), np.tile(np.arange(8), 20)
    table = pd.DataFrame({"g": g, "t": t, "a": rng.choice(list("pqr"), 160)})
    table["b"] = rng.choice(list("uv"), 160)
    table["y"] = 0.7 * t + rng.normal(size=20)[g] + rng.normal(size=160)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * t, unit="D")
    return table.assign(day=day, site=g // 5, k=g % 5)


VISITS = _visits()  # the figures that are expected of it are those of lme4 1.1-31


def ml(formula, table=VISITS, *arguments, **options):
    return ppl_mix.fit(MixedModel(formula, table, *arguments, **options), "ml")


@pytest.mark.parametrize(
    "day",
    [
        VISITS["day"],
        VISITS["day"].dt.date,
        VISITS["day"].dt.tz_localize("UTC"),
        VISITS["day"] - VISITS["day"].min(),
        (7 * VISITS["t"]).astype(object),
        (7 * VISITS["t"]).astype("Int16"),
    ],
)
def test_a_quantity_has_one_slope_however_it_is_stored(day):
    fit = ml("y ~ day + (1 | g)", VISITS.assign(day=day))
    assert fit.estimates["beta"].values[1:] == pytest.approx([0.100289], abs=1e-6)
    assert fit.log_likelihood == pytest.approx(-237.926, abs=1e-3)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"])
def test_dates_in_a_text_file_are_dates(tmp_path, form):
    VISITS.to_csv(tmp_path / "visits.csv", index=False, date_format=form)
    declared = ppl_mix.Declaration(formula="y ~ day + (1 | g)")
    fit = ppl_mix.fit(declared.model(declared.read(tmp_path / "visits.csv")), "ml")
    assert fit.log_likelihood == pytest.approx(-237.926, abs=1e-3)


@pytest.mark.parametrize(
    "formula", ["y ~ t + (1 | site:k)", "y ~ factor(k) + (1 | site/k)", "y ~ t + (1 | k)"]
)
@pytest.mark.parametrize("kind", [float, str, "category", "Int8", "float32"])
def test_labels_match_across_types(formula, kind):
    other = VISITS.astype({"k": kind})
    for first, second in [(VISITS, other), (other, VISITS)]:
        fit = quietly(MixedModel(formula, first), "ml")
        np.testing.assert_allclose(fit.predict(second), fit.fitted())


def test_groups_that_are_dates_match_across_types():
    fit = ml("y ~ 1 + (1 | day)")
    for day in (datetime.date(2020, 1, 8), "2020-01-08"):
        assert fit.predict(pd.DataFrame({"day": [day]})).item() == pytest.approx(fit.fitted()[1])


def test_an_aliased_column_is_dropped_by_name():
    with pytest.warns(FitWarning, match="'ar:bv' is collinear with"):
        fit = ml("y ~ a:b + (1 | g)")
    assert (fit.estimates.sizes["term"], round(fit.log_likelihood, 3)) == (6, -338.333)
    np.testing.assert_allclose(fit.predict(VISITS), fit.fitted())


def test_an_empty_cell_is_dropped_and_not_predicted_silently():
    with pytest.warns(FitWarning, match="'aq:bv' is always zero"):
        fit = ml("y ~ a * b + (1 | g)", VISITS.query("a != 'q' or b != 'v'"))
    assert (fit.estimates.sizes["term"], round(fit.log_likelihood, 3)) == (5, -287.129)
    with pytest.warns(FitWarning, match="could not estimate"):
        fit.predict(VISITS)


def test_everyday_terms_are_understood():
    assert ml("y ~ scale(t) + (1 | g)").estimates["beta"][1] == pytest.approx(1.61359, abs=1e-5)
    dotted = ml("y ~ . - b + (1 | g)", VISITS[["y", "t", "a", "b", "g"]])
    assert list(dotted.estimates["term"].values) == ["(Intercept)", "t", "aq", "ar"]
    assert ml("y ~ t + (1 | g) - 1").estimates.sizes["term"] == 1


def test_what_a_formula_learned_serves_new_rows_after_saving(tmp_path):
    fit = ml("y ~ ns(t, 3) + I(k - mean(k)) + C(a, sum) + relevel(b, 'v') + (1 | g)")
    fit.save(tmp_path / "fit.nc")
    for each in (fit, ppl_mix.load(tmp_path / "fit.nc")):
        for row in (3, 12, 77):
            assert each.predict(VISITS.loc[[row]]).item() == pytest.approx(fit.fitted()[row])


def test_a_missing_predictor_spoils_only_its_own_row():
    fit, rows = ml("y ~ poly(t, 2) + a + (1 | g)"), VISITS[:4].astype({"t": float})
    rows.loc[1, "t"], rows.loc[2, "a"] = np.nan, None
    np.testing.assert_allclose(fit.predict(rows), fit.predict()[:4] * [1, np.nan, np.nan, 1])


def test_predictions_take_the_effects_that_are_asked_for():
    fit = ml("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson")
    fixed = np.polyval(fit.estimates["beta"].values[::-1], TABLE["x"])
    of_b = fit.group_effects().query("factor == 'b'")["estimate"].to_numpy()[TABLE["b"]]
    for rows in (None, TABLE):
        np.testing.assert_allclose(fit.predict(rows, scale="link", group_effects=False), fixed)
        np.testing.assert_allclose(fit.predict(rows, group_effects="b"), np.exp(fixed + of_b))
    np.testing.assert_allclose(fit.predict(TABLE[["x", "b"]]), np.exp(fixed + of_b))
    with pytest.raises(InputError, match="no grouping factor 'c'"):
        fit.predict(group_effects="c")


def test_residuals_are_of_the_kind_that_is_asked_for():
    fit, y = ml("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson"), TABLE["count"]
    gap = y - (mean := fit.fitted())
    deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean))
    np.testing.assert_allclose(fit.residuals("response"), gap)
    np.testing.assert_allclose(fit.residuals("pearson"), gap / np.sqrt(mean))
    np.testing.assert_allclose(fit.residuals(), np.sign(gap) * np.sqrt(deviance), atol=1e-5)
    replicates = fit.posterior_predictive(seed=1).posterior_predictive["y"].mean(["chain", "draw"])
    assert (abs(replicates.values - mean) < 6 * np.sqrt(mean / 400) + 0.01).all()


def test_bad_weights_are_refused_and_rows_without_weight_are_counted():
    for weights, message in [("wieght", "Did you mean"), ("w", "in row"), ([1, 2], "each row")]:
        with pytest.raises(InputError, match=message):
            MixedModel("y ~ (1 | a)", TABLE, weights=weights)
    with pytest.warns(FitWarning, match="Dropped 1 of 240 rows for a weight of zero: row 0"):
        assert len(ml("y ~ (1 | a)", TABLE, weights=np.arange(240)).fitted()) == 239


def test_a_likelihood_ratio_table_tests_each_model_against_the_one_above():
    small, large = ml("y ~ 1 + (1 | a)", TABLE), ml("y ~ x + (1 | a) + (1 | b)", TABLE)
    row, statistic = (
        ppl_mix.anova(large, small).iloc[1],
        2 * (large.log_likelihood - small.log_likelihood),
    )
    assert (row["df"], row["chi_squared"], row["aic"]) == pytest.approx((2, statistic, large.aic))
    assert row["p_value"] == pytest.approx(stats.chi2(2).sf(statistic))
    with pytest.warns(FitWarning, match="nested"):
        ppl_mix.anova(ml("y ~ w + (1 | a)", TABLE), large)
    with pytest.raises(InputError, match="same rows"):
        ppl_mix.anova(ml("y ~ 1 + (1 | a)", TABLE[1:]), large)


def test_reml_fits_are_compared_only_if_their_fixed_terms_are_the_same():
    def reml(formula):
        return ppl_mix.fit(MixedModel(formula, TABLE), "reml")

    larger = reml("y ~ x + (x | a)")
    assert ppl_mix.anova(reml("y ~ x + (1 | a)"), larger)["df"].iloc[1] == 2
    for other in (
        reml("y ~ (1 | a)"),
        reml("y ~ I(2 * x) + (1 | a)"),
        ml("y ~ x + (1 | a)", TABLE),
    ):
        with pytest.raises(InputError, match="by 'ml'"):
            ppl_mix.anova(other, larger)


def test_quadrature_is_not_compared_with_the_laplace_approximation():
    model = MixedModel("count ~ x + (1 | a)", TABLE, "poisson")
    with pytest.warns(FitWarning, match="fitted again"):
        table = ppl_mix.anova(
            ppl_mix.fit(model, "ml"), ml("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson")
        )
    assert table["log_likelihood"].iloc[0] == ppl_mix.fit(model, "ml", points=1).log_likelihood


@pytest.mark.parametrize("method", ["ml", "gibbs"])
def test_the_command_fits_reports_and_saves_a_crossed_model(tmp_path, capsys, method):
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--formula",
        "count ~ x + (x | a) + (1 | b)",
        "--family",
        "poisson",
        "--weights",
        "weight",
    ]
    assert (
        run("fit", tmp_path / "data.csv", "--out", tmp_path / "out", "--method", method, *flags)
        == 0
    )
    fit = ppl_mix.GroupFits.load(tmp_path / "out" / "fits")[()]
    written = pd.read_csv(tmp_path / "out" / "variance_components.csv")
    np.testing.assert_allclose(
        written["variance"], (table := fit.variance_components(intervals=True))["variance"]
    )
    middle = table["sd"].fillna(table["correlation"])
    assert ((table["lower"] < middle) & (middle < table["upper"])).all()
    assert ("Random effects:" in capsys.readouterr().out) == (method == "ml")
    assert "Group effects: (Intercept) by b" in (tmp_path / "out" / "report.html").read_text()
    assert ppl_mix.plots.correlations(fit).images[0].get_array().shape == (2, 2)
    assert fit.posterior_predictive().posterior_predictive["y"].sizes["row"] == 240


def test_scale_learns_from_all_rows_as_in_r():
    with pytest.warns(FitWarning, match="Dropped"):
        fit = ml("y ~ scale(t) + (1 | g)", VISITS.assign(y=VISITS["y"].where(VISITS["t"] > 2)))
    raw = ml("y ~ t + (1 | g)", VISITS.query("t > 2")).estimates["beta"][1]
    assert fit.estimates["beta"][1] == pytest.approx(raw.item() * VISITS["t"].std())
