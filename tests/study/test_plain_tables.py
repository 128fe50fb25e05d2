"""Small tables whose right study can be worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, analyse, read_counts
from tests.support import run
from tests.trial.support import THREE, quiet_fit, tidy, wells

BOOLEAN = "IFNg+IL2+", "IFNg+IL2-", "IFNg-IL2+"
pytestmark = pytest.mark.warns(maybe="not converged|Nearly every|very same|plainly positive")


def frame(rows, names):
    return pd.DataFrame(rows, columns=names.split())


def booleans():
    """Env adds 90 cells to the first subset, which the second one's background would drown."""
    rows = [
        (s, antigen, subset, count + 90 * (antigen == "Env" and subset == BOOLEAN[0]), 60_000 + s)
        for s in range(6)
        for antigen in ("DMSO", "Env")
        for subset, count in zip(BOOLEAN, (20, 420, 20), strict=True)
    ]
    return frame(rows, "subject antigen subset count total")


def visits(*names):
    rows = [
        (s, visit, antigen, "IL2", 20 + s + 300 * (antigen == "Env" and k > 0), 60_000 + s)
        for s in range(6)
        for k, visit in enumerate(names)
        for antigen in ("DMSO", "Env")
    ]
    return frame(rows, "subject visit antigen subset count total")


def plates():
    layout = [("P1", "DMSO", 30), ("P1", "Env", 30), ("P2", "DMSO", 300), ("P2", "Gag", 300)]
    rows = [(s, *well, "IL2", n + s, 60_000 + s) for s in range(10) for *well, n in layout]
    return read_counts(frame(rows, "subject plate antigen subset count total"))


@pytest.mark.warns(maybe="plate")
def test_a_column_that_gives_the_antigens_their_own_controls_is_the_batch():
    study = analyse(plates())
    assert study.rates["responders"].sum() == 0 and "'plate'" in " ".join(study.notes)
    assert ppl_mix.TrialModel(plates()).spec.structure.coded.batch == ["plate"]
    assert analyse(plates(), columns={"batch": []}).rates["responders"].sum() == 10


def test_a_classical_rule_calls_any_subset_by_its_subsets():
    study = analyse(read_counts(booleans()), endpoints=["any", BOOLEAN[0]])
    assert study.rates["responders"].tolist() == [6, 6]


@pytest.mark.warns(maybe="IFNg")
def test_a_union_that_lacks_a_part_has_no_net():
    counts = read_counts(booleans().query("subset != 'IFNg+IL2+'"))
    study = analyse(counts, endpoints=["IFNg | IL2"])
    assert study.calls["net"].isna().all() and "IFNg+IL2+" in " ".join(study.notes)


def test_a_union_of_boolean_subsets_is_their_sum():
    study = analyse(read_counts(booleans()), endpoints=["IFNg+IL2+ | IFNg+IL2-"])
    assert study.calls["net"][0] == pytest.approx(100 * 90 / 60_000)


def test_means_of_three_wells_keep_their_ties():
    levels = {"donor": range(7), "visit": ["D0", "D28"], "antigen": ["medium", "Env"]}
    table = pd.MultiIndex.from_product([*levels.values(), [1, 2, 3]], names=[*levels, "well"])
    table = table.to_frame(index=False).assign(spots=0)
    spots = np.c_[[4, 4, 1, 4, 1, 4, 4], [5, 5, 0, 5, 2, 6, 5]].ravel()
    table.loc[table.eval("antigen == 'Env' and well == 1"), "spots"] = spots
    tests = analyse(read_counts(table), rule="fold").between_visits
    assert tests.query("measure == 'magnitude'")["p_value"].item() == pytest.approx(14 / 128)


def test_replicates_with_equal_counts_are_separate_wells():
    layout = [("medium", (0, 0, 6)), ("CEF", (40, 40, 40))]
    rows = [(s, a, n, 200_000 + 10_000 * s) for s in range(10) for a, each in layout for n in each]
    study = analyse(read_counts(frame(rows, "donor antigen spots cells")))
    assert study.calls["net"][0] == pytest.approx(190)


@pytest.mark.warns(maybe="TNTC|too numerous|lower bound")
def test_a_well_that_is_too_numerous_to_count_is_a_strong_response():
    layout = [("medium", 3), ("CEF", 8), ("CMV", "TNTC"), ("PHA", "TNTC")]
    rows = [(s, a, well, n) for s in range(4) for a, n in layout for well in (1, 2)]
    rules = {"failed_positive_control": {"action": "flag"}}
    study = analyse(read_counts(frame(rows, "donor antigen well spots")), exclusions=rules)
    assert study.accounting["reason"].isna().all()
    assert study.rates.query("antigen == 'CMV'")["responders"].item() == 4


@pytest.mark.parametrize(
    "names",
    [
        ("15/12/2023", "12/01/2024", "09/02/2024"),
        ("Day 0", "Day 28", "Month 6", "Unscheduled 1"),
        ("Week 0", "Week 2", "Pre-boost"),
    ],
)
def test_visits_are_in_the_order_of_time(names):
    study = analyse(read_counts(visits(*names)), baseline_visit=names[0])
    assert study.rates["visit"].tolist() == list(names)


def test_an_arm_that_also_gets_a_placebo_is_not_the_reference():
    table = visits("D0", "D28")
    table["arm"] = np.where(table["subject"] < 3, "Vaccine + placebo", "Saline")
    assert set(analyse(read_counts(table), arm="arm").between_arms["reference"]) == {"Saline"}


def test_polyfunctionality_is_at_most_one_and_needs_boolean_subsets():
    counts = tidy(wells(1, 20, ["Env", "Gag"], added=lambda i: 600 * (i < 15)))
    plan = {"endpoints": ["polyfunctionality"], "antigens": {"both": ["Env", "Gag"]}}
    with pytest.raises(InputError, match="not boolean"):
        analyse(quiet_fit(ppl_mix.TrialModel(counts), draws=100, chains=2), **plan)
    counts["subset"] = counts["subset"].map(dict(zip(THREE, BOOLEAN, strict=True)))
    study = analyse(quiet_fit(ppl_mix.TrialModel(counts), draws=100, chains=2), **plan)
    assert 0.5 < study.calls.query("antigen == 'both'")["net"].max() <= 1.0


def test_a_stratum_cannot_have_the_name_of_a_column_of_the_results():
    table = visits("D0", "D28").assign(antigens=lambda x: x["subject"] % 2)
    with pytest.raises(InputError, match="antigens"):
        analyse(read_counts(table), strata="antigens")


def test_a_report_follows_by_and_overwrites_only_its_own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    visits("D0", "D28").assign(site=lambda x: x["subject"] % 2).to_csv("v.csv", index=False)
    Path("plan.toml").write_text('by = ["site"]\n')
    line = ["report", "v.csv", "--rule", "fisher", "--model", "plan.toml", "--out", "o"]
    assert run(*line) == 0
    Path("o/groups.csv").write_text("mine")
    assert run(*line, "--overwrite") == 0
    assert "site" in pd.read_csv("o/study_rates.csv") and Path("o/groups.csv").read_text() == "mine"
