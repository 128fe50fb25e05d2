"""Correlates of risk, against R's survey and against simulated studies."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError
from ppl_mix.study import survey
from tests.study.planned import case_control
from tests.support import data_file, run
from tests.trial.support import quiet_fit

pytestmark = pytest.mark.warns(maybe="Nearly every|plainly positive|not converged")
COUNTS, OUTCOMES = case_control(1)
DESIGN = {"outcome": "infected", "adjust": "sex", "weights": "weight", "sampling_strata": "stratum"}


@pytest.fixture(scope="module")
def study():
    return ppl_mix.analyse(COUNTS, rule="fold")


# From svyglm and svycoxph of survey 4.5, times the root of svyvar.
@pytest.mark.parametrize(
    ("time", "expected"), [(None, [-0.774534, 0.141508]), ("days", [-0.762712, 0.140447])]
)
def test_an_exact_marker_has_the_estimate_and_error_of_rs_survey(study, time, expected):
    outcomes = OUTCOMES.assign(exact=OUTCOMES["exact"].drop([2, 7, 19]))
    found = study.correlates(outcomes, **DESIGN, time=time, markers="exact").iloc[-1]
    np.testing.assert_allclose(found[["estimate", "se"]].astype(float), expected, rtol=1e-4)
    assert found["subjects"] == len(outcomes) - 3
    assert time or found["p_value"] == pytest.approx(8.28825e-08, rel=0.01)


@pytest.mark.warns("36 subjects are left out for want of an outcome", maybe="has no estimate")
def test_the_published_score_of_rv144():
    counts = ppl_mix.read_counts(data_file("rv144.csv")).query(
        "parent == 'CD4' and subset == 'CD154'"
    )
    design = DESIGN | {"adjust": ["iga", "sex", "risk"], "markers": "compass_pfs"}
    found = ppl_mix.analyse(counts).correlates(data_file("rv144_outcomes.csv"), **design).iloc[-1]
    assert found["estimate"] == pytest.approx(-0.600, rel=0.005)
    assert found["se"] == pytest.approx(0.229, rel=0.005)


@pytest.mark.parametrize("is_cox", [False, True])
def test_an_influence_is_the_change_with_a_subjects_weight(is_cox):
    x, weights = np.c_[np.ones(len(OUTCOMES)), OUTCOMES["exact"]], OUTCOMES["weight"].to_numpy()
    cases, time = OUTCOMES["infected"].to_numpy(bool), np.random.default_rng(1).random(len(x))

    def fitted(own):
        return survey.cox(x, cases, own, time) if is_cox else survey.logistic(x, cases, own)

    whole = fitted(weights)
    for k in (cases.argmax(), cases.argmin()):
        nudged = fitted(weights * (1.0 + 1e-4 * (np.arange(len(x)) == k)))
        change = (nudged.coefficients - whole.coefficients) / 1e-4
        np.testing.assert_allclose(whole.influence[k], change, rtol=5e-3, atol=1e-5)


def test_the_model_undoes_the_dilution_of_the_observed_net(study):
    fit = quiet_fit(ppl_mix.TrialModel(COUNTS), draws=60, tune=80, chains=1)
    tables = (
        x.correlates(OUTCOMES, **DESIGN, markers="exact") for x in (ppl_mix.analyse(fit), study)
    )
    (_, calibrated, exact), (_, observed, _) = (x["estimate"] for x in tables)
    assert calibrated < observed < 0
    assert calibrated == pytest.approx(exact, abs=0.3)


def test_the_curve_has_the_cohorts_risk_and_falls(study):
    table = study.correlates(OUTCOMES, **DESIGN, markers="exact")
    x, risk = ppl_mix.plots.risk_curve(table, "exact").lines[0].get_data()
    mean = np.average(np.interp(OUTCOMES["exact"], x, risk), weights=OUTCOMES["weight"])
    overall = np.average(OUTCOMES["infected"], weights=OUTCOMES["weight"])
    assert mean == pytest.approx(overall, rel=0.05)
    assert (np.diff(risk) < 0).all()


def test_the_types_of_the_columns_change_nothing(study):
    typed = OUTCOMES.astype(str).assign(infected=OUTCOMES["infected"].map({0: "no", 1: "yes"}))
    first, second = (study.correlates(x, **DESIGN) for x in (OUTCOMES, typed[::-1]))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.warns("for want of a sample")
def test_a_level_that_only_the_unassayed_have_changes_nothing(study):
    more = pd.concat([OUTCOMES, OUTCOMES[:1].assign(subject=9999, sex="a")])
    first, second = (study.correlates(x, **DESIGN)["estimate"] for x in (OUTCOMES, more))
    np.testing.assert_allclose(first, second)


def test_those_who_are_left_out_and_separation_are_said(study):
    stranger = OUTCOMES[:1].assign(subject=9999)
    outcomes = pd.concat([OUTCOMES[2:], stranger]).assign(
        tells=lambda x: x["infected"] + x["days"] / 99
    )
    outcomes.loc[5, "sex"] = None
    with pytest.warns(FitWarning):
        table = study.correlates(outcomes, **DESIGN, markers="tells")
    said = " ".join(table.attrs["notes"])
    for words in ["want of 'sex': '5'", "an outcome: '0', '1'", "a sample: '9999'", "separation"]:
        assert words in said
    assert table["estimate"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda x: pd.concat([x, x[:1]]), "one row for each subject"),
        (lambda x: x.assign(infected=x["infected"] + 1), "neither true nor false"),
        (lambda x: x.assign(weight=-x["weight"]), "'weight' is .* at least 0"),
        (lambda x: x.drop(columns="sex"), "no column 'sex'"),
        (lambda x: x.assign(subject=x["subject"] + 9999), "None of the subjects"),
    ],
)
def test_a_faulty_table_is_refused(study, change, said):
    with pytest.raises(InputError, match=said):
        study.correlates(change(OUTCOMES), **DESIGN)


def test_a_plan_puts_them_in_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("counts.csv", index=False)
    OUTCOMES.to_csv("outcomes.csv", index=False)
    settings = "".join(f"{key} = {value!r}\n" for key, value in DESIGN.items())
    (tmp_path / "plan.toml").write_text(f"[correlates]\noutcomes = 'outcomes.csv'\n{settings}")
    assert run("report", "counts.csv", "--rule", "fold", "--model", "plan.toml", "--out", "a") == 0
    assert pd.read_csv("a/study_correlates.csv")["marker"].tolist() == ["response", "magnitude"]
    page = (tmp_path / "a" / "report.html").read_text()
    assert "Correlates of risk" in page
    assert "Outcomes: outcomes.csv, SHA-256" in page
