"""Whole runs of the second stage's sampler: beside NUTS, on strong data, under odd priors."""

import numpy as np
import pymc as pm
import pytest

import ppl_mix
from ppl_mix.trial.nuts import summed_trial
from ppl_mix.trial.sampler import TrialEngine
from tests.support import gaps_in_errors
from tests.trial.cases import declare
from tests.trial.support import DAY0, quiet_fit, small_trial


def test_the_replay_for_nuts_recovers_the_probabilities_from_continuous_draws():
    model, rng = ppl_mix.TrialModel(small_trial(), known_negative=DAY0), np.random.default_rng(1)
    result = quiet_fit(model, draws=800, thin=3, chains=1, keep_latent=True)
    draws = {k: x.to_numpy()[0] for k, x in result.datasets["posterior"].items()}
    engine = summed_trial(model.spec).new_engine()
    engine.begin(rng)
    for draw in range(800):
        engine.load({name: x[draw].astype(float) for name, x in draws.items()})
        engine.observe(rng)
    gaps = engine.averages()["prob"][1] - result.datasets["latent_summary"]["prob"].to_numpy()
    assert np.abs(gaps).max() < 5 * np.sqrt(2) * result.info["probability_mcse"]


@pytest.mark.proof
def test_gibbs_and_nuts_agree(compiled_graphs):
    counts = ppl_mix.simulate_whole_trial(10, subsets=2, seed=2).query("parent == 'CD4'")
    model = ppl_mix.TrialModel(counts, known_negative=DAY0)
    found = ppl_mix.compare(model, ["gibbs", "nuts"], seed=1, draws=800, tune=300, chains=2)
    gibbs, nuts = found.fits["gibbs"], found.fits["nuts"]
    assert gaps_in_errors(gibbs.summary(), nuts.summary()).max() < 5
    error = np.hypot(gibbs.info["probability_mcse"], nuts.info["probability_mcse"])
    assert found.table.loc["nuts", "prob_gap"] < 5 * error


def test_the_same_seed_gives_the_same_fit_on_any_number_of_cores():
    model = ppl_mix.TrialModel(small_trial(), known_negative=DAY0)
    one, two = (quiet_fit(model, cores=cores) for cores in (1, 2))
    assert one.summary().equals(two.summary())
    assert one.responders().equals(two.responders())
    assert one.net_responses().equals(two.net_responses())


def test_strong_data_overrule_the_priors():
    """With a million cells and no extra noise, the estimates are the plain proportions."""
    table, rng = small_trial(30, 1, 1, 2, 1), np.random.default_rng(1)
    responds = (table["stimulated"] == 1) & (table["subject"] < "s2") & (table["subset"] == "c0")
    table = table.assign(total=10**6, count=rng.binomial(10**6, 0.01 + 0.002 * responds))
    result = quiet_fit(ppl_mix.TrialModel(table), draws=300, chains=2)
    calls = result.responders().assign(net=result.net_responses()["estimate"])
    assert calls.loc[calls["prob"] > 0.9, "subject"].tolist() == table["subject"][responds].tolist()
    assert calls.loc[calls["prob"] > 0.9, "net"].mean() == pytest.approx(0.2, rel=0.1)
    assert np.exp(result.estimates["beta"].to_numpy()) == pytest.approx(0.01, rel=0.02)


def test_divergences_are_reported_where_arviz_looks(monkeypatch):
    model = ppl_mix.TrialModel(small_trial())
    calm = quiet_fit(model, draws=50, chains=1)
    assert {"diverging", "energy"} <= set(calm.idata.sample_stats)
    assert calm.info["divergences"] == 0 and calm.idata.sample_stats["energy"].std() > 1
    begin = TrialEngine.begin

    def with_huge_steps(engine, rng):
        begin(engine, rng)
        engine.chain.tuning.step_size[0] = 5.0

    monkeypatch.setattr(TrialEngine, "begin", with_huge_steps)
    wild = quiet_fit(model, draws=50, tune=0, chains=1)
    assert wild.idata.sample_stats["diverging"].any() and not wild.converged
    assert any("diverged in" in message for message in wild.warnings)


def test_a_prior_without_a_compiled_update_is_not_ignored():
    priors = {"pi": pm.Uniform.dist(0.2, 0.25), "sigma": pm.Uniform.dist(0.6, 0.7)}
    result = quiet_fit(ppl_mix.TrialModel(small_trial(3), priors=priors), draws=5, tune=3, chains=1)
    assert abs(result.datasets["posterior"]["pi"] - 0.225).max() < 0.025
    assert abs(result.estimates["sigma"] - 0.65).max() < 0.05


@pytest.mark.parametrize(
    "priors",
    [
        {"eta": pm.LogNormal.dist(0.0, 0.5)},
        {"tau_block": pm.Gamma.dist(1.0, 5.0)},
        {"eta": pm.Normal.dist(0.0, 1e10), "tau": pm.Normal.dist(-6.0, 1e10)},
    ],
    ids=["positive", "positive pool", "vague"],
)
def test_the_chain_moves_under_unusual_priors(priors):
    engine = TrialEngine(ppl_mix.TrialModel(small_trial(), priors=priors).spec, set())
    engine.begin(np.random.default_rng(1))
    engine.run(100, 1, True)
    draws = engine.run(50, 1, False)
    assert np.isfinite(draws).all() and draws[:, -1].mean() > 0.3


def test_a_sample_whose_probabilities_lag_is_updated_more_often():
    engine = TrialEngine(declare("everything").spec, set())
    engine.chain.sums.updates[:] = 250
    shortfall = np.full(engine.probabilities().shape, 0.3)
    shortfall[7, 3] = 2.0  # a known negative, which is in the chain twice
    engine.focus_probabilities(shortfall.ravel(), 100)
    assert np.flatnonzero(engine.chain.tuning.repeats > 5).tolist() == [3, 16]
    assert np.median(engine.chain.tuning.repeats) == 1
