"""The effect that a well's subsets share, and what one subset's counts say by themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix import InputError, ResponderModel
from ppl_mix.noise.laws import WellLaw
from ppl_mix.responder.em.integral import Integral
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.simulation import draw_latent
from tests.support import LOGIT
from tests.trial.support import quiet_fit, tidy, wells

SHORT = {"draws": 400, "tune": 150, "chains": 2}


def test_the_rows_of_a_well_are_found_in_any_order_and_where_one_is_missing():
    levels = {"subject": "ab", "stimulated": [1, 0], "total": [9_000, 8_000], "subset": "xyz"}
    table = pd.MultiIndex.from_product(map(list, levels.values()), names=list(levels))
    table = table.to_frame(index=False).assign(count=5).drop(3).sample(frac=1, random_state=1)
    coded = ResponderModel(table, replicates=True).spec.coded
    assert np.array_equal(coded.well, 2 * coded.stimulated + (coded.total == 9_000))


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_the_noise_is_learned_however_many_respond(share):
    rows = wells(1, 600, ["Env"], added=lambda i: 60 * (i < 600 * share), noise=0.25)
    assert ResponderModel(tidy(rows)).spec.well_law.well_scale == pytest.approx(0.25, abs=0.07)


def test_noisy_wells_make_few_false_calls():
    counts = tidy(wells(1, 300, ["Env"], added=lambda i: 40 * (i < 90), noise=0.35))
    called = quiet_fit(ResponderModel(counts), **SHORT).responders().query("responder")
    # A subject's three calls are wrong together, so the share has a standard error of 0.03.
    assert len(called) > 80 and (called["subject"].astype(int) >= 90).mean() < 0.05 + 2 * 0.03


def test_no_call_is_less_likely_than_not():
    counts = tidy(wells(2, 80, ["Env"], added=lambda i: 600 * (i < 70), noise=0))
    calls = quiet_fit(ResponderModel(counts), **SHORT).responders()
    assert calls["responder"].sum() >= 200 and calls["prob"][calls["responder"]].min() >= 0.5


def test_the_effect_is_only_for_the_models_that_can_have_it():
    counts = ppl_mix.simulate_trial(8, subsets=2, seed=1)
    assert "w" in ResponderModel(counts).graph.named_vars
    for options in (LOGIT, {"level": "subject"}, {"overdispersion": False}):
        assert ResponderModel(counts, **options).spec.well_law is None
        with pytest.raises(InputError, match="well_effect needs"):
            ResponderModel(counts, well_effect=True, **options)


def simulated_likelihoods(spec, values, subject, draws=200_000):
    """One subject's z, and its log-likelihoods [draw, subset], at draws from the prior."""
    coded, rng = spec.coded, np.random.default_rng(subject)
    latent = draw_latent(rng, (draws, len(coded.subsets)), values)
    w = spec.well_law.draw(rng, (draws, 2)) if spec.well_law else np.zeros((draws, 2))
    found = np.zeros(latent["z"].shape)
    for row in np.flatnonzero(coded.subject == subject):
        subset, stimulated = coded.subset[row], coded.stimulated[row]
        rest = special.expit(-values["beta"][subset] - latent["nu"][:, subset] - w[:, stimulated])
        size = values["tau"][subset] + latent["deviation"][:, subset]
        rest *= 1.0 - stimulated * latent["z"][:, subset] * special.expit(size)
        shape = values["sigma"][subset] ** -2.0
        law = stats.betabinom(coded.total[row], shape, shape * rest / (1.0 - rest))
        found[:, subset] += law.logpmf(coded.count[row])
    return latent["z"], found


@pytest.mark.parametrize("random", ["correlated", "independent"])
def test_a_subjects_likelihood_is_that_of_a_simulation(random):
    model = ResponderModel(ppl_mix.simulate_trial(12, subsets=2, seed=1), random=random)
    model.spec = replace(model.spec, known_wells=WellLaw(0.3, 0.1))
    draws = JointDraws.of(quiet_fit(model, **SHORT))
    values = {name: x.mean(axis=0) for name, x in draws.arrays.items()}
    values.setdefault("Sigma", np.diag(values.get("variances", [])))
    engine, rng = ResponderEngine(draws.spec, set()), np.random.default_rng(0)
    engine.set_parameters(values)
    integral = Integral(engine, draws.arrays)
    found = np.exp([integral(512, rng) for _ in range(20)])
    for subject in range(4):
        plain = np.exp(simulated_likelihoods(draws.spec, values, subject)[1].sum(axis=1))
        error = np.hypot(stats.sem(plain), stats.sem(found[:, subject]))
        assert abs(found[:, subject].mean() - plain.mean()) < 5 * error < 0.4 * plain.mean()


def test_a_subsets_own_likelihood_ratio_is_that_of_a_simulation():
    model = ResponderModel(ppl_mix.simulate_trial(20, subsets=2, seed=1), well_effect=False)
    result = quiet_fit(model, **SHORT)
    values = {name: x.to_numpy() for name, x in result.estimates.items()}
    found = result.datasets["latent_summary"]["log_ratio"].to_numpy()
    for subject in np.argsort(np.abs(found[:, 0]))[:3]:
        z, logs = (x[:, 0] for x in simulated_likelihoods(model.spec, values, subject))
        means = [np.exp(logs[z == k]).mean() for k in (0, 1)]
        assert found[subject, 0] == pytest.approx(np.log(means[1] / means[0]), abs=0.1)
