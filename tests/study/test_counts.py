"""The tables that need no fit: endpoints, the classical rules, the design and the exclusions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import InputError, analyse
from ppl_mix.assay.arms import MISSING
from ppl_mix.study import proportions, ranks
from ppl_mix.study.expressions import implies, parse
from tests.support import data_file

KEYS = ["subject", "visit", "antigen", "parent"]
# The simulated Env raises every sample, which the checks of the table notice.
pytestmark = pytest.mark.warns(maybe="Nearly every sample is above")


def trial(subjects=12):
    return ppl_mix.simulate_whole_trial(subjects, subsets=3, seed=1)


def boolean():
    return trial().replace({"IFNg": "IFNg+IL2-", "IL2": "IFNg+IL2+", "TNFa": "IFNg-IL2+"})


def one_sample(*wells):
    """A table from the count and the total of a control, and then of each antigen."""
    table = pd.DataFrame(wells, columns=["count", "total"]).assign(subject="s", subset="IFNg")
    return table.assign(antigen=list("0ABC"[: len(wells)]), stimulated=table.index > 0)


def test_fishers_rule_makes_the_published_calls_of_g001():
    counts = ppl_mix.read_counts(data_file("g001_lab_export.csv"), encoding="latin-1")
    study = analyse(counts, arm="treat", rule="fisher")
    published = pd.read_csv(data_file("g001_published.csv"))
    published = published.rename(columns={"pubid": "subject", "population": "endpoint"})
    both = published.merge(study.calls, on=["subject", "antigen", "parent", "endpoint"])
    assert len(both) == len(study.calls) == 3359
    assert (both["responder"] == both["fisher_call"]).all()
    np.testing.assert_allclose(both["holm_p_y"], both["holm_p_x"], rtol=1e-4, atol=1e-300)
    assert [x.split()[0] for x in study.rates["arm"].unique()] == ["DPBS", "20", "100"]


def test_the_fold_rule_takes_its_limits_inclusively():
    counts = one_sample((10, 100_000), (30, 100_000), (29, 100_000), (60, 200_000))
    assert analyse(counts, rule="fold").calls["responder"].tolist() == [True, False, True]
    assert not analyse(counts, rule="fold", least_net=0.021).calls["responder"].any()


def test_holm_adjusts_over_antigens_and_not_over_groups():
    counts = one_sample((10, 50_000), (50, 50_000), (40, 50_000))
    calls = analyse(counts, antigens={"either": ["A", "B"]}).calls.set_index("antigen")
    p = [stats.fisher_exact([[x, 50_000 - x], [10, 49_990]], "greater").pvalue for x in (50, 40)]
    assert calls["holm_p"][:2].tolist() == pytest.approx([2 * p[0], p[1]])
    assert calls["responder"].tolist() == [True, False, True]
    assert calls.loc["either", "net"] == pytest.approx(0.08 + 0.06)


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("a | b & ~c", lambda a, b, c: a or (b and not c)),
        ("not (a or b) and c", lambda a, b, c: not (a or b) and c),
        ("A+ & B- | !(c | ~a)", lambda a, b, c: (a and not b) or not (c or not a)),
    ],
)
def test_an_expression_has_the_truth_table_of_its_logic(text, rule):
    for signs in product([False, True], repeat=3):
        assert implies([dict(zip("abc", signs, strict=True))], parse(text)[0]) == rule(*signs)


@pytest.mark.parametrize(
    ("text", "subsets"),
    [
        ("IFNg | IL2", ["IFNg+IL2-", "IFNg+IL2+", "IFNg-IL2+"]),
        ("IFN-gamma", ["IFNg+IL2-", "IFNg+IL2+"]),
        ("IL-2 & ~IFNg", ["IFNg-IL2+"]),
        ("any", ["IFNg+IL2-", "IFNg+IL2+", "IFNg-IL2+"]),
    ],
)
def test_an_endpoint_is_the_sum_of_its_boolean_subsets(text, subsets):
    counts = boolean()
    wells = counts[counts["subset"].isin(subsets)].groupby([*KEYS, "stimulated"], as_index=False)
    summed = wells.agg({"count": "sum", "total": "first"}).assign(subset="sum")
    ours, expected = (
        x.calls.set_index(KEYS).sort_index()[["net", "holm_p", "responder"]]
        for x in (analyse(counts, endpoints={"own": text}), analyse(summed))
    )
    judged_by_the_sum = ["net"] if text == "any" else list(ours)
    pd.testing.assert_frame_equal(ours[judged_by_the_sum], expected[judged_by_the_sum])


def test_single_gates_are_never_added_but_the_labs_own_union_is_used():
    counts = trial()
    study = analyse(counts, endpoints=["IFNg | IL2", "IFNg", "IL2"])
    calls = study.calls.pivot(index=KEYS, columns="endpoint", values=["net", "responder"])
    assert calls["net", "IFNg | IL2"].isna().all() and "no magnitude" in study.notes[0]
    assert calls["responder", "IFNg | IL2"].equals(
        calls["responder"][["IFNg", "IL2"]].any(axis=1).astype(object)
    )
    union = counts.query("subset != 'TNFa'").groupby([*KEYS, "stimulated"], as_index=False)
    union = union.agg({"count": "sum", "total": "first"}).assign(subset="IFN-g and/or IL-2")
    gated = analyse(pd.concat([counts[list(union)], union]), endpoints=["IL2 | IFNg"])
    assert sorted(gated.calls["net"]) == sorted(analyse(union).calls["net"])


def test_breadth_and_scores_count_the_calls():
    plan = {"rule": "fold", "antigens": {"both": {"breadth": ["Env", "Gag"], "at_least": 2}}}
    study = analyse(boolean(), **plan)
    breadth = study.calls.query("antigen == 'both'").merge(study.breadth)
    assert breadth["net"].tolist() == breadth["breadth"].tolist() and breadth["net"].max() == 2
    assert breadth["responder"].tolist() == (breadth["breadth"] == 2).tolist()
    scores = analyse(boolean(), rule="fold", endpoints=["functionality"]).calls.set_index(KEYS)
    called = study.calls.groupby(KEYS)["responder"].mean()
    assert scores["net"].tolist() == pytest.approx(called[scores.index].tolist())


@pytest.mark.parametrize(
    "visits",
    [
        ["Day 0", "Day 14", "Day 112"],
        ["Screening", "Week 2", "Month 6"],
        ["D-7", "D0", "D10"],
        ["Day 10", "Week 2", "Follow-up"],
        ["V2", "V9", "V10"],
        [0.5, 2.0, 10.0],
    ],
)
def test_visits_are_ordered_by_their_numbers(visits):
    counts = pd.concat([one_sample((1, 99), (5, 99)).assign(visit=visits[k]) for k in (2, 0, 1)])
    assert analyse(counts).rates["visit"].tolist() == visits
    assert analyse(counts, visits=visits[::-1]).rates["visit"].tolist() == visits[::-1]


def test_the_reference_is_declared_or_a_placebo_or_else_said():
    counts = trial().replace({"vaccine": "Active", "placebo": "Saline placebo"})

    def reference(table, **plan):
        study = analyse(table, arm="arm", **plan)
        return set(study.between_arms["reference"]), study.notes

    assert reference(counts, reference="Active") == ({"Active"}, [])
    assert reference(counts)[0] == {"Saline placebo"}
    taken, [note] = reference(counts.replace({"Saline placebo": "Booster"}))
    assert taken == {"Active"} and "'Active', because it comes first" in note
    assert reference(counts.replace({"Active": 0, "Saline placebo": 1}), reference="1")[0] == {1}


def test_the_comparisons_are_of_the_right_samples():
    counts = trial(36)
    number = counts["subject"].str[1:].astype(int)
    counts = counts.assign(arm=np.array(list("ABC"))[number % 3], site=number > 18)
    counts = counts.query("not (subject == 's03' and visit == 'day0')")
    study = analyse(counts, arm="arm", strata="site", baseline_visit="day0", rule="fold")
    line = "not site and antigen == 'Env' and parent == 'CD4' and endpoint == 'IFNg'"
    calls = study.calls.query(line).set_index(["visit", "arm", "subject"]).sort_index()
    found = study.between_arms.query(f"{line} and visit == 'day28'")
    found = found.set_index(["arm", "reference", "measure"])[list(ranks.Shift._fields)]
    assert list(found.index.droplevel(2).unique()) == [("B", "A"), ("C", "A"), ("C", "B")]
    third, second = calls.loc["day28", "C"], calls.loc["day28", "B"]
    expected = ranks.rank_sum(third["net"].to_numpy(), second["net"].to_numpy())
    assert tuple(found.loc["C", "B", "magnitude"]) == expected
    tally = third["responder"].sum(), 6, second["responder"].sum(), 6
    assert found.loc[("C", "B", "rate"), "p_value"] == proportions.barnard(*tally)
    later = calls.loc["day28", "A"]
    changes = (later["net"] - calls.loc["day0", "A"]["net"]).dropna().round(11)
    assert later["change"].dropna().equals(changes) and len(changes) == 5
    paired = study.between_visits.query(f"{line} and arm == 'A' and measure == 'magnitude'").iloc[0]
    assert (paired["subjects"], paired["difference"]) == (5, changes.median())
    assert paired["p_value"] == ranks.signed_rank(changes.to_numpy())
    sizes = study.magnitudes.query(f"{line} and arm == 'C' and visit == 'day28'").iloc[0]
    assert (sizes["median"], sizes["sd"]) == pytest.approx(
        (third["net"].median(), third["net"].std())
    )
    few = study.between_arms.query("measure == 'magnitude of responders' and visit == 'day0'")
    assert few.query("antigen == 'Gag'")["p_value"].isna().all()


def test_agreement_shows_both_rules_among_placebo_recipients_and_at_baseline():
    plan = {"arm": "arm", "baseline_visit": "day0", "endpoints": ["IFNg"]}
    fold, fisher = (analyse(trial(), rule=x, **plan).calls for x in ("fold", "fisher"))
    own = (fold["antigen"] == "Env") & (fold["parent"] == "CD4")
    row = analyse(trial(), rule="fold", **plan).agreement.iloc[0]
    assert row["fold_only"] == (fold["responder"] & ~fisher["responder"])[own].sum()
    assert (
        row["fold_in_placebo"] == f"{fold['responder'][own & (fold['arm'] == 'placebo')].sum()} / 6"
    )
    assert (
        row["fisher_at_baseline"]
        == f"{fisher['responder'][own & (fold['visit'] == 'day0')].sum()} / 12"
    )


def spoiled():
    counts = trial()

    def well(subject, antigen):
        return counts.eval("subject == @subject and visit == 'day28'") & counts[
            "antigen"
        ].str.startswith(antigen)

    counts.loc[well("s01", "Env") & (counts["parent"] == "CD8"), ["count", "total"]] = 1, 900
    counts.loc[well("s02", "neg") & counts.eval("parent == 'CD4' and subset == 'IL2'"), "count"] = (
        1500
    )
    counts.loc[well("s03", "SEB"), "count"] = 0
    return counts.assign(qc=np.where(well("s04", "Gag"), "clog", "ok"))


RULES = {
    "few_cells": {"below": {"CD8": 1000}},
    "high_background": {"above": 1.0},
    "failed_positive_control": {"below": 0.0},
    "column": {"name": "qc", "keep": ["ok"]},
}


@pytest.mark.warns("The data have nothing for 2 rows")
def test_subjects_without_any_counts_are_expected():
    counts = trial()
    arms = counts[["subject", "arm"]].drop_duplicates()
    lost = pd.DataFrame({"subject": ["s98", "s99"], "arm": "placebo"})
    whole = analyse(counts, arm="arm").accounting
    for table in (counts, counts.drop(columns="arm")):
        found = analyse(table, arm="arm", samples=pd.concat([arms, lost])).accounting
        assert list(found["expected"] - whole["expected"]) == list(2 * (whole["arm"] == "placebo"))
        assert found["received"].equals(whole["received"])
    others = pd.concat([arms, lost.assign(arm=["high dose", None])])
    found = analyse(counts.drop(columns="arm"), arm="arm", samples=others).accounting
    found = found.query("visit == 'day0' and received == 0")
    assert dict(zip(found["arm"], found["expected"], strict=True)) == {"high dose": 1, MISSING: 1}


def test_a_list_of_arms_that_contradicts_the_counts_is_refused():
    arms = trial()[["subject", "arm"]].drop_duplicates()
    assert len(analyse(trial(), arm="arm", samples=arms).rates)
    with pytest.raises(InputError, match="the arm 'other', but the data already have"):
        analyse(trial(), arm="arm", samples=arms.assign(arm=["other", *arms["arm"][1:]]))


def test_a_sample_that_lacks_a_subset_of_an_endpoint_is_left_out_of_it():
    counts = boolean()
    rest = counts.query("subject != 's01' or subset != 'IFNg+IL2-'")
    whole, found = (analyse(x, endpoints=["IFNg", "IL2"]) for x in (counts, rest))
    left_out = whole.calls.eval("subject == 's01' and endpoint == 'IFNg'")
    assert found.calls.equals(whole.calls[~left_out].reset_index(drop=True))
    assert f"'IFNg' is left out of {left_out.sum()} tests" in " ".join(found.notes)


def test_a_sample_without_a_positive_control_is_flagged_and_kept():
    counts = trial().query("subject != 's01' or visit != 'day0' or antigen != 'SEB'")
    found = analyse(counts, exclusions={"failed_positive_control": {"action": "exclude"}})
    flagged = found.accounting.query("reason == 'no positive control'")
    assert set(map(tuple, flagged[["entry", "subject", "visit"]].values)) == {
        ("flagged", "s01", "day0")
    }
    assert len(found.calls.query("subject == 's01' and visit == 'day0'"))


def test_an_arm_in_two_spellings_is_pointed_out_at_unblinding():
    arms = trial()[["subject", "arm"]].drop_duplicates()
    arms.loc[arms.index[arms["arm"] == "placebo"][0], "arm"] = "Placebo"
    with pytest.warns(UserWarning, match="'Placebo'.* differ only in spelling"):
        analyse(trial().drop(columns="arm"), arm="arm", samples=arms)


def test_each_rule_takes_out_its_wells_and_all_are_accounted_for():
    everything, counts = analyse(spoiled()).calls, spoiled()
    rules = {name: own | {"action": "exclude"} for name, own in RULES.items()}
    study = analyse(counts, arm="arm", exclusions=rules)
    lost = everything.merge(study.calls[[*KEYS, "endpoint"]], how="left", indicator=True)
    lost = lost.query("_merge == 'left_only' and subject <= 's04'")
    assert lost.groupby("subject")[["antigen", "parent"]].agg(
        lambda x: "".join(x.unique())
    ).to_numpy().tolist() == [
        ["Env", "CD8"],
        ["EnvGag", "CD4"],
        ["EnvGag", "CD4CD8"],
        ["Gag", "CD4CD8"],
    ]
    wells = study.accounting.query("entry == 'excluded'").drop_duplicates("subject")
    assert [x.split(":")[0] for x in wells["reason"][:4]] == [
        "few cells",
        "high background",
        "positive control failed",
        "qc",
    ]
    numbers = (
        study.accounting.query("entry == 'subjects'")
        .groupby("visit")[["expected", "analysed"]]
        .sum()
    )
    assert numbers["expected"].tolist() == [12, 12]
    assert (
        numbers["analysed"].tolist() == study.calls.groupby("visit")["subject"].nunique().tolist()
    )
    flags = {name: own | {"action": "flag"} for name, own in RULES.items()}
    flagged = analyse(counts, exclusions=flags)
    assert flagged.calls.equals(everything)
    assert (flagged.accounting["entry"] == "flagged").sum() == (
        study.accounting["entry"] == "excluded"
    ).sum()


def test_a_control_that_is_listed_beside_a_marked_well_still_serves_the_others():
    counts = pd.concat(
        [one_sample((3, 999), (9, 999)).assign(antigen=x, bad=x == "A") for x in "AB"]
    )
    study = analyse(counts, exclusions={"column": {"name": "bad", "action": "exclude"}})
    assert study.calls["antigen"].tolist() == ["B"]


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"rule": "model"}, "needs the fit"),
        ({"rule": "holm"}, "rule cannot be 'holm'"),
        ({"endpoints": ["IFNg | IL22"]}, "names 'IL22'"),
        ({"endpoints": ["IFNg & IL2"]}, "needs boolean subsets"),
        ({"endpoints": ["(IFNg | IL2"]}, "bracket is not closed"),
        ({"endpoints": ["__import__('os')"]}, "cannot be read"),
        ({"antigens": {"all": ["Env", "Pol"]}}, "has no 'Pol'"),
        ({"antigens": {"Env": ["Env", "Gag"]}}, "name of an antigen"),
        ({"arm": "arm", "reference": "placeb"}, "Did you mean 'placebo'"),
        ({"reference": "placebo"}, "needs the column of arms"),
        ({"visits": ["day0"]}, "leaves out 'day28'"),
        ({"strata": "visit"}, "not a subject-level column"),
        ({"fold": 0.5}, "at least 1"),
        ({"exclusions": {"few_cells": {"below": 5}}}, "'flag' or 'exclude'"),
        ({"exclusions": {"few_cell": {}}}, "Did you mean 'few_cells'"),
        ({"exclusions": {"few_cells": {"below": {"CD3": 5}, "action": "flag"}}}, "parent 'CD3'"),
        ({"exclusions": {"few_cells": {"below": 1e9, "action": "exclude"}}}, "leave no stimulated"),
    ],
)
def test_a_plan_that_does_not_fit_the_trial_is_refused(plan, message):
    with pytest.raises(InputError, match=message):
        analyse(trial(4), **plan)
