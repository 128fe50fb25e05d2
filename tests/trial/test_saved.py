"""A saved fit of a trial keeps its tables, and calls new samples as it called its own."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, TrialModel
from ppl_mix.assay.rule import Rule
from ppl_mix.trial import classes, quality, saved, structure
from tests.support import run
from tests.trial.support import DAY0, quiet_fit, simulated_fit

FIXTURES, BLOCK = Path(__file__).parents[1] / "fixtures", ["antigen", "parent"]
TABLES = "responders", "subjects", "net_responses", "response_rates", "negative_controls", "quality"


def tables_of(result):
    """All that a fit shows, as plain data. The fixtures' JSON files were written from this."""
    tables = {name: getattr(result, name)() for name in (*TABLES, "summary")}
    tables["samples"] = result.responders(0.2, by=BLOCK)
    simulated = result.posterior_predictive(seed=1).posterior_predictive["count"]
    tables["simulated"] = pd.DataFrame({"mean": simulated.mean(["chain", "draw"])})
    return {
        name: json.loads(x.to_json(orient="split", double_precision=12))
        for name, x in tables.items()
    }


def assert_same(found, expected):
    for name, table in expected.items():
        pd.testing.assert_frame_equal(*(pd.DataFrame(**x) for x in (found[name], table)), obj=name)


@pytest.fixture
def other_constants(monkeypatch):
    def change():
        monkeypatch.setattr(structure, "FEWEST_NEGATIVES", 1000)
        monkeypatch.setattr(structure, "typical_wells", None)
        monkeypatch.setattr(Rule.__init__, "__defaults__", (0.999, 99.0))
        monkeypatch.setattr(classes, "LEAK", 0.9)
        monkeypatch.setattr(quality, "LIMITS", quality.Limits(1, 1, 99))

    return change


def test_a_saved_fit_gives_the_same_tables_and_report_under_other_constants(
    tmp_path, other_constants
):
    result = simulated_fit()
    result.save(tmp_path / "fit.nc")
    ppl_mix.write_report(result, tmp_path / "a.html", arm="arm")
    expected, scores = tables_of(result), result.scores()
    other_constants()
    loaded = ppl_mix.load(tmp_path / "fit.nc")
    assert tables_of(loaded) == expected and loaded.scores().equals(scores)
    ppl_mix.write_report(loaded, tmp_path / "b.html", arm="arm")
    assert (tmp_path / "a.html").read_text() == (tmp_path / "b.html").read_text()


@pytest.mark.everywhere
@pytest.mark.parametrize("version", [2, 3, 4])
def test_each_format_opens_with_the_tables_that_it_had(version, other_constants, tmp_path):
    other_constants()
    loaded = ppl_mix.load(FIXTURES / f"format_{version}_trial.nc")
    expected = json.loads((FIXTURES / f"format_{version}_trial.json").read_text())
    if version > 2:  # these now keep each sample's responses, and the fixtures' did not
        del expected["simulated"]
    assert_same(tables_of(loaded), expected)
    loaded.save(tmp_path / "again.nc")
    assert_same(tables_of(ppl_mix.load(tmp_path / "again.nc")), expected)
    ppl_mix.write_report(loaded, tmp_path / "report.html")


def test_format_2_gives_what_it_can_and_says_what_it_cannot():
    loaded = ppl_mix.load(FIXTURES / "format_2_trial.nc")
    expected = pd.read_csv(FIXTURES / "format_2_trial.csv")
    pd.testing.assert_frame_equal(loaded.responders(), expected, check_dtype=False)
    assert loaded.scores()["estimate"].notna().all() and loaded.scores()["lower"].isna().all()
    with pytest.raises(InputError, match="earlier release"):
        loaded.apply_to(loaded.counts)


@pytest.mark.warns("predates", maybe="plainly positive|would be called|not converged|very same")
def test_format_3_is_analysed_with_a_warning_and_applied_with_its_rates_migrated():
    loaded = ppl_mix.load(FIXTURES / "format_3_trial.nc")
    assert ppl_mix.analyse(loaded).rates["responders"].sum() > 0
    posterior = loaded.datasets["posterior"]
    product = (posterior["pi"] * posterior["rho"]).mean(["chain", "draw"])
    np.testing.assert_allclose(saved.draws_of(loaded)["pi"].mean(axis=0), product)
    counts = loaded.counts
    twins = counts.assign(subject=counts["subject"] + " twin", total=counts["total"] + 1)
    before, after = (x.responders(by=BLOCK) for x in (loaded, loaded.apply_to(twins)))
    assert (before["responder"] == after["responder"]).mean() > 0.9


@pytest.fixture(scope="module")
def interim():
    counts = ppl_mix.simulate_whole_trial(24, subsets=2, seed=2)
    return counts, quiet_fit(TrialModel(counts.query("subject <= 's16'"), known_negative=DAY0))


@pytest.mark.warns(maybe="known negatives would be called|plainly positive")
def test_earlier_samples_keep_their_calls_and_a_twin_gets_the_same(interim, tmp_path):
    counts, fit = interim
    twins = fit.counts.assign(
        subject=fit.counts["subject"] + " twin", total=fit.counts["total"] + 1
    )
    later = fit.apply_to(pd.concat([counts, twins]).sample(frac=1, random_state=1))
    assert later.converged and later.summary().equals(fit.summary())
    for by, fdr in [(None, 0.05), (BLOCK, 0.01), ([], 0.2)]:
        before, after = fit.responders(fdr, by=by), later.responders(fdr, by=by)
        assert len(before.merge(after)) == len(before) and len(after) == len(before) * 5 // 2
        copies = after[after["subject"].str.endswith("twin")]
        copies = copies.assign(subject=copies["subject"].str.removesuffix(" twin"))
        both = before.merge(copies, on=list(before.columns[:-5]))
        assert (both["prob_x"] - both["prob_y"]).abs().max() < 5 * np.sqrt(2) * 0.02
        assert (both["responder_x"] == both["responder_y"]).mean() > 0.95
        assert both["known_negative_x"].equals(both["known_negative_y"])
    later.save(tmp_path / "later.nc")
    assert tables_of(ppl_mix.load(tmp_path / "later.nc")) == tables_of(later)


@pytest.mark.warns("There is no 'Gag' well", maybe="plainly positive")
def test_only_the_given_samples_are_shown_and_a_new_visit_gets_the_average_share(interim):
    counts, fit = interim
    new = counts.query("subject > 's16' and visit == 'day28' and antigen != 'Gag'")
    first = fit.apply_to(new)
    second = first.apply_to(new.assign(visit="day56", total=new["total"] + 1))
    for later, visit in [(first, "day28"), (second, "day56")]:
        for table in (later.responders(), later.net_responses(), later.subjects()):
            assert set(table["subject"]) == set(new["subject"]) and set(table["visit"]) == {visit}
        assert later.response_rates("arm")["subjects"].sum() == 16 and later.quality().empty
    # Day 28 is the only visit with undeclared samples, so its share is the average.
    assert (first.responders()["prob"] - second.responders()["prob"]).abs().max() < 0.15
    assert len(second.apply_to(counts.query("subject == 's01'")).responders()) == 16


@pytest.mark.warns(maybe="plainly positive|Nearly every|There is no|very same counts")
@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        ([0, 6], [0.0, 6.5]),
        ([0.0, 6.5], ["0.0", "7"]),
        (
            pd.to_datetime(["2020-01-01", "2020-02-01"]),
            pd.to_datetime(["2020-01-01", "2020-03-01"]),
        ),
    ],
)
def test_labels_are_matched_whatever_their_types(fitted, given):
    counts = ppl_mix.simulate_whole_trial(8, subsets=1, seed=1)
    counts["subject"], late = counts["subject"].str[1:].astype(int), counts["visit"] == "day28"
    first, second = (counts.assign(visit=pd.Index(x)[late.astype(int)]) for x in (fitted, given))
    fit = quiet_fit(TrialModel(first.query("subject < 7")), draws=200)
    fit.converged = True
    later = fit.apply_to(second[second["subject"].isin([6, 8])])
    assert len(later.responders()) == 16 and later.responders()["subject"].unique().tolist() == [
        6,
        8,
    ]
    weights = later._structure.visits[1][:, later.datasets["latent_summary"]["later"]]
    assert sorted(weights[0]) == [0.5, 0.5, 1.0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.replace({"antigen": {"Gag": "Nef"}}), "no antigen 'Nef'"),
        (lambda x: x.replace({"subset": {"IL2": "IL21"}}), "no subset 'CD4 / IL21'"),
        (
            lambda x: x.assign(count=x["count"] + (x["subject"] == "s02")),
            "other counts for 's02 / day0'",
        ),
        (lambda x: x.drop(columns="visit"), "'visit'"),
    ],
)
def test_what_the_fit_does_not_know_is_refused_by_name(interim, change, message):
    with pytest.raises(InputError, match=message):
        interim[1].apply_to(change(interim[0]))


@pytest.mark.warns(maybe="plainly positive|There is no|known negatives would be called")
@pytest.mark.parametrize("blinded", [True, False])
def test_the_arms_are_those_of_the_final_table(interim, blinded):
    counts, fit = interim
    if blinded:
        fit = replace(fit, tables=fit.tables | {"counts": fit.counts.drop(columns="arm")})
    arms = np.where(counts["subject"] <= "s05", "a", "b")
    final = counts.assign(arm=pd.Categorical(arms, ["b", "a"])).sample(frac=1, random_state=1)
    for given in (final, final.query("visit == 'day28'")):
        rates = fit.apply_to(given).response_rates("arm")
        assert set(zip(rates["arm"], rates["subjects"], strict=True)) == {("a", 5), ("b", 19)}
        assert rates["arm"].iloc[0] == ("b" if blinded else "a")


@pytest.mark.warns("lack control cells", maybe="plainly positive|not converged|would be called")
def test_the_fits_rules_reach_new_samples_and_cannot_change_for_earlier_ones():
    counts = ppl_mix.simulate_whole_trial(12, subsets=2, seed=2)
    counts = counts.assign(before=counts["visit"] == "day0", bad=counts["subject"] == "s03")
    rules = {"column": {"name": "bad", "action": "exclude"}}
    model = TrialModel(counts.query("subject <= 's08'"), known_negative="before", exclusions=rules)
    fit = quiet_fit(model, draws=50, tune=50, chains=2)
    controls = (counts["subject"] == "s10") & (counts["stimulated"] == 0)
    final = fit.apply_to(counts.assign(bad=counts["bad"] | controls))
    for by in (None, BLOCK, []):
        found = final.responders(by=by)
        assert found["excluded"].equals(found["subject"].isin(["s03", "s10"]))
    second = counts["subject"] == "s02"
    for table, message in [
        (counts.assign(bad=counts["bad"] | second), "other exclusions for 's02 / day0'"),
        (counts.assign(bad=False), "other exclusions for 's03 / day0'"),
        (counts.assign(before=counts["before"] | second), "known negatives for 's02 / day28',"),
        (counts.drop(columns="bad"), "no column 'bad'"),
        (counts.drop(columns="before"), "no column 'before'"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.apply_to(table)


def test_the_command_applies_a_frozen_run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = ppl_mix.simulate_whole_trial(12, subsets=2, seed=2)
    counts.query("subject <= 's08'").to_csv("interim.csv", index=False)
    counts.to_csv("final.csv", index=False)
    flags = "--known-negative", "visit=day0", "--arm", "arm", "--by", "parent", "--cores", 1
    assert run("fit", "interim.csv", "--out", "a", *flags, "--detailed", 0, "--seed", 1) == 0
    assert run("fit", "final.csv", "--out", "b", "--frozen", "a", "--detailed", 1) == 0
    before, after = (pd.read_csv(f"{x}/responders.csv").filter(regex="^(?!fisher)") for x in "ab")
    assert len(before.merge(after)) == len(before) == 128 and len(after) == 192
    assert after["known_negative"].equals(after["visit"] == "day0")
    assert "those of an earlier fit" in Path("b/report.html").read_text()
    assert ppl_mix.Declaration.load("b/declaration.toml")["frozen"] == "a"
    assert run("fit", "final.csv", "--out", "a", "--frozen", "a", "--overwrite") == 2
    assert "would replace those of --frozen" in capsys.readouterr().err
    for flag, message in [
        ("--known-negative=visit=day28", "other known negatives"),
        ("--positive-control=Gag", "this setting of positive_control"),
    ]:
        assert run("fit", "final.csv", "--out", "c", "--frozen", "a", flag) == 2
        assert message in capsys.readouterr().err
