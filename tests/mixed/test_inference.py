"""Repeated measures, marginal means, contrasts and type III tests, against R's own packages."""

import json

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError, MixedModel
from tests.mixed.support import quietly
from tests.support import ROOT, run

FOLDER = ROOT / "tests" / "fixtures" / "mixed"
TRIALS = dict(list(pd.read_csv(FOLDER / "trials.csv").groupby("design")))
REFERENCES = json.loads((FOLDER / "reference.json").read_text())
MMRM = "y ~ base + arm * visit + us(visit | subject)"


def fitted(formula=MMRM, design="unbalanced", family="gaussian", method="reml", **more):
    return quietly(MixedModel(formula, TRIALS[design], family, **more), method)


def assert_as_in_r(ours, theirs):
    theirs = pd.DataFrame(theirs, dtype=float)
    assert list(ours["estimate"].isna()) == list(theirs["estimate"].isna())
    assert ((ours["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max() < 0.01
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.005)
    if np.isfinite(ours["df"]).any():
        np.testing.assert_allclose(ours["df"], theirs["df"], rtol=0.02)
    if "p_value" in ours:
        np.testing.assert_allclose(ours["p_value"], theirs["p_value"], rtol=0.02, atol=1e-4)


@pytest.mark.warns(maybe="cannot estimate|add nothing to earlier ones")
@pytest.mark.parametrize(
    "known", REFERENCES, ids=lambda x: f"{x['design']} {x['formula']} {x['family']} {x['method']}"
)
def test_the_answers_are_those_of_mmrm_nlme_lmertest_glmmtmb_and_emmeans(known):
    data, family = TRIALS[known["design"]], known["family"]
    model = MixedModel(known["formula"], data, family, weights=known["weights"])
    fit = quietly(model, known["method"], **({} if family == "gaussian" else {"points": 1}))
    assert fit.converged
    assert 2 * fit.log_likelihood == pytest.approx(2 * known["log_likelihood"], abs=0.001)
    assert_as_in_r(fit.marginal_means(["visit", "arm"]), known["means"])
    assert_as_in_r(fit.contrasts("arm", by="visit"), known["pairs"])
    assert_as_in_r(fit.contrasts("arm", by="visit", reference="placebo"), known["versus"])
    if "anova" in known:
        ours, (numerator, denominator, statistic) = ppl_mix.anova(fit), known["anova"].values()
        assert list(ours["num_df"]) == numerator
        np.testing.assert_allclose(ours["F"], statistic, rtol=0.005)
        np.testing.assert_allclose(ours["den_df"], denominator, rtol=0.02)


@pytest.mark.warns(maybe="add nothing to earlier ones")
@pytest.mark.parametrize("design", ["unbalanced", "deficient"])
def test_type_three_tests_do_not_depend_on_the_contrasts(design):
    plain, coded = (
        ppl_mix.anova(fitted(f"y ~ base + {terms} + (1 | subject)", design)).to_numpy()
        for terms in ("arm * visit", "C(arm, sum) * C(visit, poly)")
    )
    np.testing.assert_allclose(plain, coded, rtol=1e-4)


def test_a_mean_that_reaches_an_empty_cell_has_no_number():
    with pytest.warns(FitWarning, match="add nothing"):
        fit = fitted(design="deficient")
    with pytest.warns(FitWarning, match="cannot estimate 'low'"):
        assert fit.marginal_means("arm")["estimate"].isna().tolist() == [False, True, False]
    assert fit.marginal_means("arm", at={"visit": ["V1", "V2"]})["se"].notna().all()


def test_a_covariate_is_at_its_mean_or_where_it_is_put_and_numbers_may_be_a_factor():
    data = TRIALS["unbalanced"].assign(week=lambda x: x["visit"].str[1].astype(int))
    fit = quietly(MixedModel("y ~ poly(base, 2) + factor(week) + (1 | subject)", data), "reml")
    for at, base in ((None, data["base"].mean()), ({"base": 40}, 40)):
        rows = fit.predict(
            pd.DataFrame({"week": [1, 2, 3, 4], "base": base}), interval="confidence"
        )
        pd.testing.assert_frame_equal(fit.marginal_means("week", at=at)[list(rows)], rows)
    overall = fit.marginal_means("base", at={"base": [40]})
    assert overall["estimate"].item() == pytest.approx(rows["estimate"].mean())
    with pytest.raises(InputError, match="Give the values of 'base'"):
        fit.marginal_means("base")
    with pytest.raises(InputError, match="Did you mean 'week'"):
        fit.contrasts("weeks")


def test_the_scales_of_a_contrast_agree_with_the_means():
    fit = fitted("cbind(hits, 12 - hits) ~ arm + (1 | subject)", family="binomial", method="ml")
    p = fit.marginal_means("arm")["estimate"].to_numpy()
    odds = p / (1 - p)
    wanted = {"difference": p[:2] - p[2], "response": odds[:2] / odds[2]}
    for scale, values in (wanted | {"link": np.log(wanted["response"])}).items():
        found = fit.contrasts("arm", reference="placebo", scale=scale)
        np.testing.assert_allclose(found["estimate"], values)
        assert found["contrast"][0] == f"high {'/' if scale == 'response' else '-'} placebo"


def test_a_sampler_gives_means_from_its_draws_and_no_tests():
    ours, theirs = (fitted(method=x).contrasts("arm", by="visit") for x in ("gibbs", "reml"))
    assert "p_value" not in ours and ours["df"].isna().all()
    for name in ("estimate", "lower", "upper"):
        assert ((ours[name] - theirs[name]).abs() / theirs["se"]).max() < 0.45
    with pytest.raises(InputError, match="by 'ml', by 'reml'"):
        ppl_mix.anova(fitted(method="gibbs"))


def test_em_gives_the_tests_of_maximum_likelihood():
    em, ml = (fitted("y ~ arm + visit + (1 | subject)", method=x) for x in ("em", "ml"))
    pd.testing.assert_frame_equal(ppl_mix.anova(em), ppl_mix.anova(ml), rtol=1e-3)


@pytest.mark.parametrize("kind", ["us", "ar1", "diag"])
def test_a_saved_fit_answers_as_it_did_and_has_its_report(kind, tmp_path):
    fit = fitted(MMRM.replace("us(", f"{kind}("))
    fit.save(tmp_path / "fit.nc")
    loaded = ppl_mix.load(tmp_path / "fit.nc")
    for ask in (
        ppl_mix.anova,
        lambda x: x.contrasts("arm", by="visit"),
        lambda x: x.predict(TRIALS["balanced"], interval="prediction"),
        lambda x: x.variance_components(intervals=kind != "us"),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert repr(loaded) == repr(fit)
    ppl_mix.write_report(loaded, tmp_path / "report.html", means=["arm", "visit"])
    assert "Tukey" in (tmp_path / "report.html").read_text()


def test_the_command_writes_the_means_the_contrasts_and_the_tests(tmp_path):
    TRIALS["unbalanced"].to_csv(data := tmp_path / "trial.csv", index=False)
    (plan := tmp_path / "plan.toml").write_text(f'formula = "{MMRM}"\nmeans = ["arm", "visit"]\n')
    flags = ["--model", plan, "--method", "reml", "--reference", "placebo"]
    assert run("fit", data, *flags, "--out", tmp_path / "out") == 0
    ours = fitted().contrasts("arm", by="visit", reference="placebo")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "contrasts.csv"), ours)
    assert len(pd.read_csv(tmp_path / "out" / "anova.csv")) == 4
    assert run("report", tmp_path / "out", "--means", "arm", "--out", tmp_path / "word") == 0
    assert len(pd.read_csv(tmp_path / "word" / "marginal_means.csv")) == 3
    assert run("fit", data, *flags, "--means", "army", "--out", tmp_path / "other") == 2
    flags = ["--formula", "cbind(hits, 12 - hits) ~ arm", "--family", "binomial", "--method", "ml"]
    assert run("fit", data, *flags, "--out", tmp_path / "plain") == 0


def test_the_command_writes_the_bootstrap_and_the_predictions(tmp_path, capsys):
    table, formula = TRIALS["unbalanced"], "y ~ base + arm + (1 | subject)"
    table.to_csv(data := tmp_path / "trial.csv", index=False)
    rows = table[["subject", "base", "arm"]][:3].assign(subject=[table["subject"].iloc[0], -1, -2])
    rows.to_csv(new := tmp_path / "new.csv", index=False)
    (plan := tmp_path / "plan.toml").write_text(f'formula = "{formula}"\nbootstrap = 20\n')
    flags = ["--model", plan, "--method", "reml", "--seed", "3", "--predict", new]
    out = tmp_path / "out"
    assert run("fit", data, *flags, "--out", out) == 0
    fit, found = fitted(formula), pd.read_csv(out / "predictions.csv")
    for prefix, kind in {"": "confidence", "outcome_": "prediction"}.items():
        ends = fit.predict(rows, interval=kind)[["lower", "upper"]]
        np.testing.assert_allclose(found[[f"{prefix}lower", f"{prefix}upper"]], ends, rtol=1e-6)
    upper = fit.bootstrap(replicates=20, seed=3).quantile(0.975)
    np.testing.assert_allclose(pd.read_csv(out / "bootstrap.csv")["upper"], upper, rtol=1e-4)
    page = (out / "report.html").read_text()
    assert "Parametric bootstrap" in page and "Outcome, lower" in page
    assert run("report", out, "--bootstrap", "5", "--out", tmp_path / "word") == 0
    assert set(pd.read_csv(tmp_path / "word" / "bootstrap.csv")["replicates"]) == {5}

    assert run("fit", data, "--model", plan, "--out", tmp_path / "other") == 2
    assert "needs the method 'ml' or 'reml'" in capsys.readouterr().err
    for wrong, words in [
        (rows.drop(columns="base"), "no column 'base'"),
        (rows.assign(lower=1), "a column 'lower'"),
        (rows.assign(arm="other"), "'arm' is 'other', but must be one of"),
        (rows.assign(base="high"), "'base' is 'high', but must be a number"),
    ]:
        wrong.to_csv(new, index=False)
        assert run("fit", data, *flags, "--out", tmp_path / "other") == 2
        assert words in capsys.readouterr().err and not (tmp_path / "other").exists()


def test_each_group_predicts_its_own_rows_with_the_weights_of_its_fit(tmp_path):
    table = TRIALS["unbalanced"].assign(site=lambda x: x["subject"] % 2)
    table.to_csv(data := tmp_path / "trial.csv", index=False)
    rows = pd.DataFrame({"site": [1, 0, 1], "base": 1.0, "W": [100.0, 1.0, None]})
    rows.to_csv(new := tmp_path / "new.csv", index=False)
    flags = ["--formula", "y ~ base", "--weights", "w", "--by", "site", "--method", "reml"]
    assert run("fit", data, *flags, "--cores", "1", "--out", tmp_path / "out") == 0
    (plan := tmp_path / "plan.toml").write_text(f"predict = '{new}'\n")
    assert run("report", tmp_path / "out", "--model", plan, "--out", tmp_path / "later") == 0
    found = pd.read_csv(tmp_path / "later" / "predictions.csv")
    fit = quietly(MixedModel("y ~ base", table.query("site == 1"), weights="w"), "reml")
    upper = fit.predict(rows[:1], interval="prediction", weights="W")["upper"].item()
    assert found["site"].tolist() == [0, 1, 1]
    assert found["outcome_upper"][1:].tolist() == pytest.approx([upper, np.nan], nan_ok=True)


@pytest.mark.warns(maybe="very large or very small|add nothing|cannot estimate")
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("hits", "poisson")])
def test_a_covariates_origin_and_units_change_no_mean_and_no_test(outcome, family):
    data = TRIALS["unbalanced"].assign(year=lambda x: 2015 + x["subject"] % 6)

    def fit(terms, **columns):
        formula = f"{outcome} ~ {terms} + (1 | subject)"
        return quietly(MixedModel(formula, data.assign(**columns), family), "ml")

    cubics = "poly(year, 3)", "year + I(year^2) + I(year^3)"
    means = [fit(f"arm + {x}").marginal_means("arm") for x in cubics]
    pd.testing.assert_frame_equal(*means, rtol=0.01)
    dose = data["w"].mask(data["arm"] == "placebo", 0.5)
    fits = [fit("as.factor(year) + arm * dose", dose=dose * x) for x in (1, 1e9)]
    for ask in (ppl_mix.anova, lambda x: x.marginal_means("arm")):
        pd.testing.assert_frame_equal(*map(ask, fits), rtol=1e-3)
