"""A plain response is called, and where it is not, the fit says so and says why."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import ppl_mix
from ppl_mix import TrialModel
from ppl_mix.assay.calls import holm
from tests.benchmarks import real_trials
from tests.support import data_file
from tests.trial.support import DAY0, poisson_trial, quiet_fit

BLOCK = ["antigen", "parent"]


def called(result):
    return result.responders(by=BLOCK).query("responder and not known_negative")["subject"].tolist()


@pytest.mark.parametrize("declared", [DAY0, None])
def test_a_lone_thirtyfold_response_is_called(declared):
    means = np.full((20, 2, 2, 3), 30.0)
    means[3, 1, 1] = 900.0
    table = poisson_trial(np.random.default_rng(0), means)
    result = quiet_fit(TrialModel(table, known_negative=declared))
    assert result.converged and called(result) == ["s3"]
    assert result.responders().query("responder")["prob"].tolist() == pytest.approx(
        [1] * 3, abs=0.01
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_a_broad_response_over_unequal_backgrounds_is_called(seed):
    rng = np.random.default_rng(seed)
    means = 30.0 * np.exp(rng.normal(0, 1.0, (24, 1, 1, 4))) * np.ones((2, 1))
    means[:12, :, 1] *= 7.0
    result = quiet_fit(TrialModel(poisson_trial(rng, means, list("abcd"))))
    assert result.converged and called(result) == [f"s{k}" for k in range(12)]


def test_nobody_is_called_without_responses_and_with_next_to_no_overdispersion():
    table = poisson_trial(np.random.default_rng(0), np.full((20, 2, 2, 3), 30.0))
    model = TrialModel(table, priors={"sigma": pm.LogNormal.dist(np.log(3e-5), 0.02)})
    result = quiet_fit(model)
    assert result.converged and not result.responders()["responder"].any()
    assert result.estimates["sigma"].to_numpy() == pytest.approx(3e-5, rel=0.05)


def probabilities(table, row, declared):
    """The probabilities of one row's subset and block, and their Monte Carlo error."""
    result = quiet_fit(TrialModel(table, known_negative=declared), draws=1500, chains=2)
    found = (
        result.responders(by=by).merge(table.loc[[row]])["prob"].item() for by in (None, BLOCK)
    )
    return np.array(list(found))


@pytest.mark.proof
@pytest.mark.parametrize("seed", range(6))
def test_more_cells_do_not_make_a_response_less_probable(seed):
    rng, declared = np.random.default_rng(seed), DAY0 if seed % 2 else None
    table = ppl_mix.simulate_whole_trial(14, subsets=2, seed=seed).query("antigen != 'SEB'")
    share = table["count"] / table["total"]
    samples = [table[name] for name in ("subject", "visit", "parent", "subset")]
    control = share.where(table["stimulated"] == 0).groupby(samples).transform("max")
    row = rng.choice(table.index[(share > control) & (table["visit"] == "day28")])
    factors, count = [1, 1.5, 2.5, 5, 20, 100], table.loc[row, "count"]
    counts = [min(int(x * count), table.loc[row, "total"]) for x in factors]
    found = [
        probabilities(table.assign(count=table["count"].mask(table.index == row, x)), row, declared)
        for x in counts
    ]
    assert (np.maximum.accumulate(found) - found).max() <= 0.02
    assert found[-1].min() > 0.99


@pytest.mark.proof
def test_a_lone_rise_by_one_factor_in_every_subset_is_not_certain_but_a_large_one_is():
    """The first is the pattern of an aberrant well, even where no control has shown one."""
    means = np.full((20, 1, 2, 3), 30.0)
    means[3, 0, 1] = 120.0
    table = poisson_trial(np.random.default_rng(0), means)
    row = table.query("subject == 's3' and stimulated == 1").index[-1]
    found = [
        probabilities(table.assign(count=table["count"].mask(table.index == row, x)), row, None)
        for x in (120, 900)
    ]
    assert found[0].max() < 0.9 and found[1].min() > 0.99


def test_holms_adjustment():
    p, family = pd.Series([0.01, 0.04, 0.03, 0.5, 0.6]), pd.Series([0, 0, 0, 1, 1])
    assert holm(p, family).tolist() == pytest.approx([0.03, 0.06, 0.06, 1.0, 1.0])


def test_a_plain_rise_that_the_negatives_share_is_listed_with_that_reason(tmp_path):
    rng = np.random.default_rng(1)
    means = np.full((30, 2, 2, 3), 5.0)
    means[:, :, 1] += rng.lognormal(3.5, 0.8, (30, 2, 1))
    result = quiet_fit(TrialModel(poisson_trial(rng, means), known_negative=DAY0), draws=200)
    listed = result.quality().query("reason.str.contains('plainly positive')")
    pairs = result.responders(fisher=True).merge(result.counts.query("stimulated == 1"))
    pairs["control"] = result.counts.query("stimulated == 0")["count"].to_numpy()
    plain = pairs.query("fisher_p <= 1e-5 and count >= 5 * control")[["subject", "visit"]]
    uncalled = result.responders(by=BLOCK).merge(plain.drop_duplicates()).query("not responder")
    assert len(uncalled) > 20
    assert len(listed.merge(uncalled)) == len(listed) == len(uncalled)
    assert listed["reason"].str.contains(r"\d+ of the \d+ known negatives are as high").mean() > 0.8
    [message] = [x for x in result.warnings if "plainly positive" in x]
    assert f"does not call {len(listed)} plainly" in message and "negatives are as high" in message
    ppl_mix.write_report(result, tmp_path / "report.html")
    assert "plainly positive but not called" in (tmp_path / "report.html").read_text()


def test_the_two_pools_of_g001_have_their_responders():
    data_file("g001_lab_export.csv")
    facts, subsets, blocks = real_trials.fitted("G001, two pools", None, 1)
    placebo = blocks.eval(real_trials.PLACEBO)
    assert facts["converged"] and facts["plain called"] == facts["plain"]
    assert (blocks["responder"][~placebo].groupby(blocks["antigen"]).sum() >= [8, 10]).all()
    assert blocks["responder"][placebo].sum() <= 1
    assert subsets.query("count == 128 and total == 32210")["prob"].item() > 0.99


@pytest.mark.proof
def test_the_vaccinees_of_h56_respond_in_spite_of_imperfect_negatives():
    data_file("h56.csv.gz")
    model = TrialModel(real_trials.h56_slice(), known_negative={"visit": 0, "infected": 0})
    rows = real_trials.labelled(quiet_fit(model, draws=200, chains=2), BLOCK)
    rows = rows.query("antigen == 'Ag85B' and infected == 0")
    assert rows.query("visit == 70 and arm != 'placebo'")["responder"].sum() >= 48
    assert rows.query("visit == 0")["responder"].sum() <= 10
