"""What a whole trial's fit says: its calls, checks, rates, files and command."""

import itertools
import tomllib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from ppl_mix import InputError, TrialModel
from ppl_mix.assay.rule import q_values
from ppl_mix.inference import convergence
from ppl_mix.trial.negative_check import negative_warnings
from ppl_mix.trial.sampler import TrialEngine
from tests.support import data_file, pm_sample, run
from tests.trial.support import DAY0, quiet_fit, simulated_fit, small_trial

BLOCK, SAMPLE = ["antigen", "parent"], ["subject", "visit"]


def labelled(result, **options):
    counts = result.counts.query("stimulated == 1")
    return result.responders(**options).merge(counts.drop_duplicates([*SAMPLE, *BLOCK, "subset"]))


def test_calls_find_the_responses_and_not_the_shift():
    calls = labelled(simulated_fit()).query("~known_negative")
    called = calls[calls["responder"]]
    assert (called["truth"] == 0).mean() < 0.1
    assert called["truth"].sum() > 0.85 * calls["truth"].sum()
    check = simulated_fit().negative_controls().set_index("antigen")
    assert check.loc["Env", "shift_fold"].to_numpy() == pytest.approx(1.7, abs=0.25)
    assert (check.loc["Gag", "shift_fold"] < 1.25).all()
    assert (check["known_negatives"] == 40).all()


def test_a_call_is_likelier_than_not_above_its_control_and_within_the_rate():
    result = simulated_fit()
    calls = result.responders(0.3).assign(net=result.net_responses()["observed"])
    pool = calls[~calls["known_negative"] & (calls["net"] > 0)]
    assert pool["q_value"].to_numpy() == pytest.approx(q_values(pool["prob"].to_numpy()))
    assert (calls["responder"] == calls.eval("q_value <= 0.3 and prob >= 0.5 and net > 0")).all()
    assert ((calls["q_value"] <= 0.3) & ~calls["responder"]).any()


@pytest.mark.parametrize("by", [BLOCK, ["antigen"], ["parent"], []])
def test_any_response_lies_between_the_largest_and_the_sum(by):
    result, keys = simulated_fit(), [*SAMPLE, *by]
    bounds = result.responders().groupby(keys)["prob"].agg(["max", "sum"])
    found = result.responders(by=by).join(bounds, on=keys)
    assert list(found)[: len(keys) + 1] == [*keys, "prob"]
    assert found["prob"].between(found["max"] - 1e-5, found["sum"] + 1e-5).all()


def test_other_levels_are_refused():
    with pytest.raises(InputError, match="not by 'arm'"):
        simulated_fit().responders(by=["arm"])


def test_the_probabilities_are_the_means_of_the_indicators():
    result = quiet_fit(TrialModel(small_trial()), draws=1500, chains=2, keep_latent=True)
    z, summary = result.datasets["latent"]["z"], result.datasets["latent_summary"]
    block = z.to_numpy().reshape(*z.shape[:-1], 2, 2).any(axis=-1).mean(axis=(0, 1))
    # Given the state the draws of z are independent, so their error is under 0.5 / sqrt(3000).
    assert abs(z.mean(["chain", "draw"]) - summary["prob"]).max() < 0.05
    assert np.abs(block - summary["prob_block"].transpose("specimen", ...)).max() < 0.05
    assert (
        abs(z.any(["antigen", "feature"]).mean(["chain", "draw"]) - summary["prob_any"]).max()
        < 0.05
    )


def test_a_known_negative_gets_the_probability_of_an_undeclared_twin():
    counts = ppl_mix.simulate_whole_trial(40, subsets=2, seed=3).query("visit == 'day28'")
    twins = counts[counts["subject"] <= "s10"].assign(subject=lambda x: x["subject"] + " twin")
    model = TrialModel(
        pd.concat([counts, twins]), known_negative={"subject": list(twins["subject"].unique()[:4])}
    )
    result = quiet_fit(model, draws=1500, chains=2)
    calls = result.responders().set_index("subject")
    negatives = calls[calls["known_negative"]]
    others = calls.loc[negatives.index.unique().str.removesuffix(" twin")]
    assert others["prob"].max() > 0.9
    assert negatives["prob"].to_numpy() == pytest.approx(others["prob"].to_numpy(), abs=0.1)
    assert any("too few to learn a shift" in message for message in result.warnings)


def test_quality_lists_each_kind_of_trouble_and_a_mislabelled_negative_moves_nothing():
    counts = ppl_mix.simulate_whole_trial(seed=1)

    def well(subject, visit, antigen):
        return counts.eval(
            f"subject == '{subject}' and visit == '{visit}' and antigen == '{antigen}'"
        )

    counts.loc[well("s03", "day0", "negctrl 2"), "count"] *= 6
    counts.loc[well("s05", "day28", "Gag"), ["count", "total"]] //= 30
    counts.loc[well("s07", "day0", "Gag") & counts["subset"].isin(["IFNg", "IL2"]), "count"] += 900
    result = quiet_fit(TrialModel(counts, known_negative=DAY0), draws=200, tune=200, chains=2)
    found = {(x.subject, x.visit, x.antigen): x.reason for x in result.quality().itertuples()}
    assert found.pop(("s21", "day28", "SEB")).startswith("positive control failed")
    assert "aberrant well" in found.pop(("s03", "day0", "negctrl 2"))
    assert found.pop(("s05", "day28", "Gag")).startswith("few cells")
    assert "known negative" in found.pop(("s07", "day0", "Gag"))
    assert len(found) <= 1
    assert (result.negative_controls().query("antigen == 'Gag'")["shift_fold"] < 1.25).all()
    assert abs(result.estimates["sigma"] - simulated_fit().estimates["sigma"]).max() < 0.05


def test_without_negatives_the_warning_names_the_antigen_that_raises_everyone():
    counts = simulated_fit().counts
    result = quiet_fit(TrialModel(counts), draws=10, tune=10, chains=1)
    [message] = [x for x in result.warnings if "known_negative" in x]
    assert "'Env'" in message and "IFNg" in message
    assert "Gag" not in message and "IL2" not in message
    assert result.negative_controls().empty
    assert not [x for x in simulated_fit().warnings if "known_negative" in x]
    one = counts.query("antigen in ['Env', 'negctrl 1'] and parent == 'CD4' and visit == 'day0'")
    alone = quiet_fit(ppl_mix.ResponderModel(one), draws=10, tune=10, chains=1)
    assert any("'Env'" in x and "known_negative" in x for x in alone.warnings)


@pytest.mark.warns(maybe="not converged")
def test_rates_count_the_calls_with_wilsons_and_newcombes_intervals():
    result = simulated_fit()
    rates = result.response_rates("arm").set_index(["visit", *BLOCK, "arm"])
    calls = ppl_mix.analyse(result, arm="arm", endpoints=["any"]).calls
    for key, own in calls.groupby(["visit", *BLOCK, "arm"], observed=True)["responder"]:
        ends = stats.binomtest(int(own.sum()), len(own)).proportion_ci(method="wilson")
        assert rates.loc[key, ["estimate", "lower", "upper"]].tolist() == pytest.approx(
            [own.mean(), *ends]
        )
    differences = result.rate_differences("arm").query("visit == 'day0'")
    none = differences[differences["estimate"] == 0].iloc[0]
    # With no responder among 30 and among 10, the ends are the two arms' own upper ends.
    assert [none["lower"], none["upper"]] == pytest.approx(
        [-3.8415 / 13.8415, 3.8415 / 33.8415], abs=1e-4
    )


def with_probabilities(table, prob, **options):
    """A fit whose probabilities are all replaced, to judge the tables that are made of them."""
    result = quiet_fit(TrialModel(table, **options), draws=4, tune=0, chains=1)
    for name, values in result.datasets["latent_summary"].items():
        if name.startswith("prob"):
            values[:] = prob
    return result


def test_negatives_that_are_all_called_imply_that_the_calls_are_false():
    table = small_trial().eval("count = count + 200 * stimulated").assign(total=10_000)
    check = with_probabilities(table, 0.99, known_negative=DAY0).negative_controls()
    assert (check[["share", "implied_fdr"]] == 1).all(axis=None)


def test_a_sample_without_a_control_counts_in_no_rate():
    table = small_trial(visits=1).eval("count = count + 200 * stimulated").assign(total=10_000)
    rates = with_probabilities(
        table.query("stimulated == 1 or subject > 's1'"), 0.999
    ).response_rates()
    assert (rates[["subjects", "responders"]] == 4).all(axis=None)


def test_a_declared_antigen_does_not_make_its_sample_a_responder():
    table, rng = small_trial(12, visits=1), np.random.default_rng(1)
    leaks = table.eval("subject == 's0' and antigen == 'A' and subset == 'c0'")
    table = table.assign(total=50_000, count=rng.poisson(20 + 500 * leaks))
    result = quiet_fit(
        TrialModel(table, known_negative={"antigen": "A"}), draws=200, tune=200, chains=1
    )
    assert result.responders(by=[])["prob"].max() < 0.5
    assert result.quality()[["subject", "antigen"]].to_numpy().tolist() == [["s0", "A"]]


def test_the_arm_does_not_enter_the_fit():
    table = small_trial()
    first, second = (
        quiet_fit(TrialModel(x), draws=20, tune=20, chains=1).responders()
        for x in (table, table.assign(arm=table["subject"] < "s3"))
    )
    assert first.equals(second)


def test_replicates_look_like_the_data():
    data = simulated_fit().posterior_predictive(seed=1)
    new, seen = np.log1p(data.posterior_predictive["count"]), np.log1p(data.observed_data["count"])
    assert abs(new.mean() - seen.mean()) < 3 * new.mean("row").std()


def test_pymcs_own_tools_work_on_the_graph_and_the_fit():
    model = TrialModel(small_trial(), known_negative=DAY0)
    result = quiet_fit(model, draws=20, chains=1, keep_latent=True)
    with model.graph:
        new = pm.sample_posterior_predictive(result.idata, random_seed=1, progressbar=False)
    seen = model.spec.structure.coded.fitted["count"]
    assert np.corrcoef(new.posterior_predictive["count"].mean(["chain", "draw"]), seen)[0, 1] > 0.75
    posterior = pm_sample(model, ppl_mix.make_step(model), draws=50, tune=150, chains=1, cores=1)
    assert abs(posterior["tau"].mean() - result.estimates["tau"].mean()) < 0.6
    assert abs(posterior["beta"] - result.estimates["beta"]).max() < 1e-12


def test_the_command_fits_a_file_whole_and_resumes(tmp_path, capsys):
    path, out = tmp_path / "trial.csv", tmp_path / "out"
    small_trial(antigens=3).rename(columns={"visit": "when"}).to_csv(path, index=False)
    short = ["--draws", 20, "--tune", 20, "--chains", 1, "--seed", 1]
    flags = ["--visit", "when", "--known-negative", "when=day0", "--positive-control", "C"]
    for _ in range(2):
        assert run("fit", path, "--out", out, *flags, *short) == 0
    assert "1 saved fits are kept" in capsys.readouterr().out
    calls = pd.read_csv(out / "responders.csv")
    assert set(calls["antigen"]) == {"A", "B"}
    assert calls["known_negative"].equals(calls["visit"] == "day0")
    assert len(pd.read_csv(out / "negative_controls.csv")) == 4
    assert tomllib.loads((out / "declaration.toml").read_text())["known_negative"] == {
        "when": ["day0"]
    }
    assert run("fit", path, "--out", tmp_path / "again", "--model", out / "declaration.toml") == 0
    assert (tmp_path / "again" / "responders.csv").read_text() == (
        out / "responders.csv"
    ).read_text()
    assert run("fit", path, "--out", tmp_path / "no", *flags, "--level", "subject") == 2
    assert "is for a model of one antigen" in capsys.readouterr().err


def test_a_table_is_fitted_whole_unless_the_declaration_needs_the_other_model():
    table = small_trial()
    for kept in itertools.product([True, False], repeat=3):
        rules = ["antigen != 'B'", "parent == 'CD4'", "visit == 'day0'"]
        rows = table.query(" and ".join(["count >= 0", *itertools.compress(rules, kept)]))
        assert isinstance(ppl_mix.Declaration().model(rows), TrialModel)
    one = table.query(" and ".join(rules))
    for needs in ({"level": "subset"}, {"method": "mcem"}, {"well_effect": False}):
        assert isinstance(ppl_mix.Declaration(**needs).model(one), ppl_mix.ResponderModel)


def test_fit_by_passes_the_models_options_on():
    with pytest.warns(ppl_mix.FitWarning):
        fits = ppl_mix.fit_by(
            small_trial(), "parent", TrialModel, known_negative=DAY0, draws=10, tune=10, cores=1
        )
    assert list(fits.responders())[:5] == ["parent", *SAMPLE, "antigen", "subset"]
    assert fits.responders()["known_negative"].mean() == 0.5


@pytest.mark.proof
def test_the_simulated_file_with_its_shift_and_failed_controls():
    counts = ppl_mix.read_counts(data_file("sim_whole_trial.csv.gz"))
    result = quiet_fit(TrialModel(counts, known_negative=DAY0), draws=200, tune=200, chains=1)
    called = labelled(result).query("responder and visit == 'day28'")
    assert called["truth"].sum() > 440
    assert (called["truth"] == 0).mean() < 0.065
    assert result.quality()["reason"].str.startswith("positive control failed").sum() == 3
    undeclared = quiet_fit(TrialModel(counts), draws=4, tune=0, chains=1)
    [message] = [x for x in undeclared.warnings if "known_negative" in x]
    assert "under 'Env'" in message


def test_one_subset_of_rv144_does_not_run_away():
    rows = ppl_mix.read_counts(data_file("rv144.csv")).query(
        "parent == 'CD4' and subset == 'CD154' and antigen == 'Env'"
    )
    for model in TrialModel(rows), ppl_mix.ResponderModel(rows):
        result = quiet_fit(model, draws=500, chains=2)
        calls = result.responders().merge(rows.query("stimulated == 1"))
        assert calls.query("vaccine == 0")["responder"].sum() <= 16
        assert any("known_negative" in message for message in result.warnings)


def test_the_share_of_negatives_called_is_given_and_warned_of_at_both_levels(tmp_path):
    result = quiet_fit(TrialModel(small_trial(20), known_negative=DAY0), draws=4, tune=0, chains=1)
    summary, above = result.datasets["latent_summary"], result.net_responses()["observed"] > 0
    # No subset is likely by itself, but each sample very likely responds in one or the other.
    summary["prob"][:], summary["prob_block"][:] = 0.45, 0.99
    blocks = result.responders(by=BLOCK).query("known_negative")
    check, called = result.negative_controls(), blocks["responder"].sum()
    assert above.any() and called > 20 and (check["share"] == 0).all()
    assert check["sample_share"].tolist() == blocks.groupby(BLOCK)["responder"].mean().tolist()
    [message] = negative_warnings(result._structure, summary)
    assert f"called in {called} of their 80 tests of a sample" in message
    ppl_mix.write_report(result, tmp_path / "report.html")
    assert (
        f"called in {called} of their 80 tests of a sample"
        in (tmp_path / "report.html").read_text()
    )


def test_a_run_keeps_the_check_of_the_probabilities_however_large_it_is(monkeypatch):
    monkeypatch.setattr(TrialEngine, "usual_work", 0.0)
    model = TrialModel(simulated_fit().counts.query("subject <= 's20'"), known_negative=DAY0)
    result = quiet_fit(model)
    assert result.converged and result.info["probability_mcse"] < 0.02
    assert f"R-hat up to {result.info['r_hat']:.3f}" in repr(result)
    monkeypatch.setattr(convergence, "PROBABILITY_ERROR", 0.002)
    rough = quiet_fit(model, draws=500)
    [message] = [x for x in rough.warnings if "Monte Carlo error" in x]
    assert not rough.converged and "--draws" in message


def test_scores_and_the_figure_of_rates_apply_to_a_trial():
    result = simulated_fit()
    scores = result.scores().query("score == 'functionality'")
    assert scores["estimate"].tolist() == result.subjects()["functionality"].tolist()
    assert scores["estimate"].between(scores["lower"], scores["upper"]).all()
    assert (scores["upper"] - scores["lower"]).max() >= 0.5
    labels = ppl_mix.plots.response_rates(result, arm="arm").get_yticklabels()
    assert [x.get_text() for x in labels][:2] == ["Env, CD4, day0", "Env, CD4, day28"]
    for name in ("network", "predictive_check", "probabilities", "proportions", "scores"):
        with pytest.raises(InputError, match=r"only for the fit of a ResponderModel|no couplings"):
            getattr(ppl_mix.plots, name)(result)
    assert not hasattr(result, "subject_log_likelihood")
