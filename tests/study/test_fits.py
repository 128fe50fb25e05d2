"""The tables that rest on a fit: joint probabilities, boosts, and a plan for a saved fit."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError, TrialModel, analyse
from ppl_mix.study.boosts import boost_probability
from ppl_mix.trial.joint_draws import PERCENT, levels_of
from tests.benchmarks.study import Booster
from tests.study.test_counts import KEYS, RULES, spoiled
from tests.support import ROOT, SHORT_RUN, run
from tests.trial.support import DAY0, quiet_fit, small_trial

pytestmark = pytest.mark.warns(maybe=f"has not converged|{SHORT_RUN}")
EXCLUDING = {name: own | {"action": "exclude"} for name, own in RULES.items()}


@functools.cache
def fitted():
    counts = ppl_mix.simulate_whole_trial(16, subsets=3, seed=2)
    return quiet_fit(TrialModel(counts, known_negative=DAY0), draws=1000, keep_latent=True)


def test_an_endpoint_has_its_own_q_values_and_mostly_the_fits_calls():
    subsets = fitted().responders().rename(columns={"subset": "endpoint"})
    both = analyse(fitted()).calls.merge(subsets, on=[*KEYS, "endpoint"], suffixes=("", "_fit"))
    assert len(both) == len(subsets) and (both["responder"] == both["responder_fit"]).mean() > 0.93
    for _, own in both.query("net > 0 and not known_negative").groupby("endpoint"):
        wrong = 1 - own.sort_values("prob", ascending=False)["prob"]
        np.testing.assert_allclose(own["q_value"][wrong.index], wrong.expanding().mean(), atol=1e-6)
    assert (
        not analyse(fitted(), least_probability=0.99).calls.query("prob < 0.99")["responder"].any()
    )


@pytest.mark.warns(maybe="plainly positive|very same counts|in the table twice|would be called")
def test_an_endpoint_does_not_see_the_other_stimulated_counts():
    counts = fitted().counts.query("visit == 'day28'")
    others = counts.eval("stimulated == 1 and (antigen != 'Gag' or subset == 'TNFa')")
    twins = [
        counts.assign(subject=counts["subject"] + name, count=counts["count"] + rise * others)
        for name, rise in [("a", 0), ("b", 25)]
    ]
    first, second = (
        analyse(fitted().apply_to(x), endpoints=["IFNg | IL2", "IL2"]).calls for x in twins
    )
    first, second = (calls.query("antigen == 'Gag'") for calls in (first, second))
    assert first["prob"].between(0.1, 0.9).any()
    np.testing.assert_allclose(first["prob"], second["prob"])


def test_unions_and_groups_are_near_the_frequencies_of_the_graphs_own_indicators():
    """They differ a little, since they leave out the other subsets' counts."""
    groups = {"either": ["Env", "Gag"], "both": {"breadth": ["Env", "Gag"], "at_least": 2}}
    calls = analyse(fitted(), endpoints=["IFNg | IL2"], antigens=groups).calls
    calls = calls.query("visit == 'day28' and parent == 'CD4'")
    z = fitted().datasets["latent"]["z"].sel(feature=["CD4 / IFNg", "CD4 / IL2"]).any("feature")
    z = z.sel(specimen=[f"{x} / day28" for x in calls["subject"].unique()])
    events = {"Env": z.sel(antigen="Env"), "either": z.any("antigen"), "both": z.all("antigen")}
    for name, event in events.items():
        ours, theirs = calls["prob"][calls["antigen"] == name], event.mean(["chain", "draw"])
        assert np.abs(ours - theirs.to_numpy()).mean() < 0.1
    assert calls["prob"].between(0.1, 0.9).any()


def test_the_joint_draws_have_the_law_of_the_net_responses():
    kept, every = PERCENT[levels_of(fitted())], 100 * fitted().datasets["latent"]["net"].to_numpy()
    every = every.reshape(-1, *kept.shape[1:])
    assert len(kept) == 1000
    # An effective sample of 200 is about the least that a converged fit has.
    assert (np.abs(kept.mean(0) - every.mean(0)) < 5 * every.std(0) / 200**0.5 + 1e-3).all()


def test_a_boost_is_weighted_by_how_common_it_is_within_subjects():
    rng = np.random.default_rng(1)
    true = np.exp(rng.normal(0, 1.5, 200))
    seen = true * np.exp(rng.normal(0, 0.4, (2, 1, 200)))
    later, earlier = (seen * np.exp(rng.normal(0, 0.4, (2, 1000, 200)))).astype(np.float32)
    plain = boost_probability(later, earlier, 2.0, np.zeros(200, bool))[0]
    np.testing.assert_allclose(plain, (later > 2 * earlier).mean(axis=0))
    everyone = np.ones(200, bool)
    assert boost_probability(later, earlier, 2.0, everyone)[0].mean() < 0.3 * plain.mean()
    assert boost_probability(6 * later, earlier, 2.0, everyone)[0].mean() > 0.95
    none = np.zeros_like(later)
    assert boost_probability(later, none, 2.0, everyone)[0] == pytest.approx(1.0)
    assert boost_probability(none, none, 2.0, everyone)[0] == pytest.approx(0.0)


@pytest.mark.warns(maybe="Nearly every sample")
def test_boosts_are_found_and_are_missing_without_a_baseline():
    counts = Booster(subjects=40, size=3e-3)(1).query("not (subject == 0 and visit == 0)")
    calls = analyse(quiet_fit(TrialModel(counts), draws=300, chains=2), baseline_visit=0).calls
    assert (
        calls.query("visit == 0 or subject == 0")[["change", "prob_boosted", "boosted"]]
        .isna()
        .all(axis=None)
    )
    true = counts.rename(columns={"subset": "endpoint"}).pivot(
        index=["subject", "antigen", "endpoint"], columns="visit", values="true"
    )
    later = calls.dropna(subset="boosted").join(
        (true[1] / true[0]).rename("fold"), on=true.index.names
    )
    assert later.query("fold > 5")["boosted"].mean() > 0.9
    assert later.query("fold < 1.4")["boosted"].mean() < 0.03
    assert "boosted" not in analyse(counts, baseline_visit=0).calls


def test_an_excluded_well_does_not_enter_the_fit():
    counts = spoiled()
    other = counts.assign(count=counts["count"].mask(counts["qc"] == "clog", 500))
    fits = [
        quiet_fit(TrialModel(x, exclusions=EXCLUDING), draws=20, tune=20, chains=1)
        for x in (counts, other)
    ]
    assert fits[0].responders().equals(fits[1].responders())
    assert fits[0].counts["count"].equals(counts["count"])
    assert "s01" not in set(fits[0].quality()["subject"])
    assert analyse(fits[0]).accounting.equals(analyse(counts, exclusions=EXCLUDING).accounting)
    with pytest.raises(InputError, match="Exclusions act before the fit"):
        analyse(fits[0], exclusions={})


@pytest.mark.warns(maybe="had not converged|plainly positive")
def test_samples_that_are_added_later_change_no_earlier_call():
    counts = small_trial(12)
    early = quiet_fit(TrialModel(counts.query("subject < 's5'")), draws=100)
    plan = {"baseline_visit": "day0", "antigens": {"either": ["A", "B"]}}
    before, after = (analyse(x, **plan).calls for x in (early, early.apply_to(counts)))
    assert len(before.merge(after)) == len(before) < len(after)


@pytest.mark.warns("predates a correction")
def test_a_fit_of_format_2_gives_what_it_can_and_says_what_it_cannot():
    old = ppl_mix.load(ROOT / "tests" / "fixtures" / "format_2_trial.nc")
    antigens = list(old.responders()["antigen"].unique())
    with pytest.warns(FitWarning, match="without its joint draws.*'either'.*'boosted'"):
        study = analyse(old, baseline_visit="day0", antigens={"either": antigens})
    assert len(study.calls) == len(old.responders()) and "change" in study.calls
    assert "boosted" not in study.calls and any("format 2" in note for note in study.notes)


PLAN = """
arm = "group"
reference = "placebo"
baseline_visit = "day0"
draws = 30
tune = 30
chains = 1
[endpoints]
"IFNg or IL2" = "IFNg | IL2"
[exclusions]
few_cells = {below = 1000, action = "exclude"}
"""


@pytest.mark.warns(maybe="is not in the table")
def test_a_blinded_fit_is_reported_under_its_plan_without_a_new_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts = spoiled()
    counts.drop(columns="arm").to_csv("counts.csv", index=False)
    arms = counts[["subject", "arm"]].drop_duplicates().set_axis(["PTID", "group"], axis=1)
    arms.to_csv("arms.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN)
    (tmp_path / "other.toml").write_text(PLAN.replace("1000", "2000"))
    assert run("fit", "counts.csv", "--model", "plan.toml", "--out", "blind", "--seed", 1) == 0
    assert "After unblinding" in capsys.readouterr().err
    monkeypatch.setattr("ppl_mix.inference.sampling.sample_engines", None)
    report = ["report", "blind", "--samples", "arms.csv", "--out", "final", "--model"]
    assert run(*report, "other.toml") == 2 and not (tmp_path / "final").exists()
    assert "Exclusions act before the fit" in capsys.readouterr().err
    assert run(*report, "plan.toml") == 0
    blind, final = (pd.read_csv(f"{x}/study_calls.csv") for x in ("blind", "final"))
    assert final.drop(columns="arm").equals(blind)
    assert set(pd.read_csv("final/study_between_arms.csv")["reference"]) == {"placebo"}
    assert sorted(x.suffix for x in tmp_path.glob("final/report.*")) == [".docx", ".html", ".xlsx"]
    assert run(*report, "plan.toml") == 2 and "already exists" in capsys.readouterr().err
    assert "Joined after the fit: arms.csv, SHA-256" in Path("final/report.html").read_text("utf-8")
    # The saved declaration keeps what the blinded run had to do without.
    assert run("report", "blind", "--out", "still") == 0
    assert run("report", "blind", "--samples", "arms.csv", "--out", "kept") == 0
    assert pd.read_csv("kept/study_calls.csv").equals(final)
    classical = ["--model", "plan.toml", "--samples", "arms.csv", "--rule", "fisher"]
    assert run("report", "counts.csv", "--out", "quick", *classical) == 0
    assert pd.read_csv("quick/study_calls.csv")["holm_p"].equals(final["holm_p"])


def test_the_table_of_samples_is_read_in_its_encoding_and_missed_when_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = spoiled().replace({"subject": {"s01": "\u0416 1"}})
    counts.drop(columns="arm").to_csv("counts.csv", index=False, encoding="cp1251")
    arms = counts[["subject", "arm"]].drop_duplicates()
    lost = pd.DataFrame({"subject": ["s99"], "arm": "placebo"})
    pd.concat([arms, lost]).to_csv("arms.csv", index=False, encoding="cp1251")
    flags = ["--samples", "arms.csv", "--encoding", "cp1251", "--arm", "arm", "--draws", 20]
    run("fit", "counts.csv", "--out", "first", *flags)
    (tmp_path / "arms.csv").unlink()
    run("report", "first", "--out", "later")
    for out, subjects in {"first": len(arms) + 1, "later": len(arms)}.items():
        expected = pd.read_csv(f"{out}/study_accounting.csv").groupby("visit")["expected"].sum()
        assert (expected == subjects).all()
        page = (tmp_path / out / "report.html").read_text("utf-8")
        assert ("arms.csv is no longer where it was" in page) == (out == "later")
