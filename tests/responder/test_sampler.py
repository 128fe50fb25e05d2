"""The sampler against exact answers, under `pm.sample`, and on the reference files."""

import _thread
import itertools
import signal
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.inference import sampling
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.simulation import SHIFTS, SUBSETS
from tests.support import (
    ALL_ABOVE,
    MISFIT,
    SHORT_RUN,
    assert_near,
    data_file,
    logit_model,
    logit_trial,
    pm_sample,
)

TINY = pd.DataFrame(
    {
        "subject": np.repeat(list("abcd"), 2),
        "subset": "x",
        "stimulated": [0, 1] * 4,
        "count": [3, 12, 10, 14, 1, 4, 25, 41],
        "total": 1000,
    }
)
TINY_PRIORS = {
    "beta": pm.Normal.dist(-5, 0.7),
    "tau": pm.Normal.dist(0.8, 0.5),
    "Sigma": pm.InverseGamma.dist(4, 2),
}


def exact_tiny(pi_density):
    """Posterior means, by enumerating z and integrating over all else on grids."""
    beta, tau = np.linspace(-8, -2, 31), np.linspace(0.01, 3.01, 151)
    variance, pi = np.geomspace(0.05, 20, 41), np.linspace(0.001, 0.999, 500)
    u = np.linspace(-12, 1, 261)
    law = stats.norm.pdf(u, beta[:, None, None], np.sqrt(variance)[:, None])
    prior = np.einsum(
        "b,v,t->bvt",
        stats.norm.pdf(beta, -5, 0.7),
        stats.invgamma.pdf(variance, 4, scale=2) * variance,
        stats.norm.pdf(tau, 0.8, 0.5),
    )
    likelihood = [
        [
            (law * stats.binom.pmf(control, 1000, special.expit(u)))
            @ stats.binom.pmf(stimulated, 1000, special.expit(u[:, None] + z * tau))
            for z in (0, 1)
        ]
        for control, stimulated in TINY["count"].to_numpy().reshape(4, 2)
    ]
    total, sums = 0.0, np.zeros(8)
    for z in itertools.product([0, 1], repeat=4):
        rest = prior * np.prod([likelihood[i][k] for i, k in enumerate(z)], axis=0)
        of_pi = pi_density(pi) * pi ** sum(z) * (1 - pi) ** (4 - sum(z))
        mass = rest.sum() * of_pi.sum()
        means = [np.average(g, weights=rest.sum(a)) for g, a in [(beta, (1, 2)), (tau, (0, 1))]]
        means += [np.average(variance, weights=rest.sum((0, 2))), np.average(pi, weights=of_pi)]
        total, sums = total + mass, sums + mass * np.r_[means, z]
    return sums / total


def tiny_draws(posterior):
    parts = [posterior[name].to_numpy() for name in ("beta", "tau", "Sigma", "pi", "z")]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def logit_normal(pi):
    return stats.norm.pdf(special.logit(pi), -1.5, 0.2) / (pi * (1 - pi))


def test_a_tiny_case_matches_enumeration_and_quadrature():
    model = logit_model(TINY, level="subject", priors=TINY_PRIORS)
    result = ppl_mix.fit(model, seed=1, draws=3000, thin=10, keep_latent=True)
    exact = exact_tiny(np.ones_like)
    assert_near(tiny_draws(result.idata.posterior), exact)
    np.testing.assert_allclose(result.responders()["prob"], exact[4:], atol=0.012)
    np.testing.assert_allclose(result.subjects()["prob"], exact[4:], atol=0.012)


@pytest.mark.proof
def test_a_prior_without_an_update_is_left_to_a_generic_step():
    priors = TINY_PRIORS | {"pi": pm.LogitNormal.dist(-1.5, 0.2)}
    model = logit_model(TINY, level="subject", priors=priors)
    assert not any(each.name.startswith("pi") for each in ppl_mix.make_step(model).vars)
    result = ppl_mix.fit(model, seed=1, draws=500, tune=100, chains=2, keep_latent=True)
    assert_near(tiny_draws(result.idata.posterior), exact_tiny(logit_normal))


def test_the_step_runs_under_pm_sample_the_same_on_one_core_and_two():
    model = logit_model(TINY, level="subject", priors=TINY_PRIORS)
    one, two = (tiny_draws(pm_sample(model, ppl_mix.make_step(model), cores=n)) for n in (1, 2))
    np.testing.assert_allclose(one, two, rtol=1e-9)
    assert_near(one, exact_tiny(np.ones_like))


@pytest.mark.proof
@pytest.mark.parametrize("cores", [1, 2])
def test_the_step_compounds_and_respects_additions_to_the_graph(cores):
    model = logit_model(TINY, level="subject", priors=TINY_PRIORS)
    with model.graph:
        pi, extra = model.graph["pi"], pm.Normal("extra", 3, 1)
        pm.Potential(
            "more", -0.5 * ((pm.math.logit(pi) + 1.5) / 0.2) ** 2 - pm.math.log(pi * (1 - pi))
        )
        steps = [ppl_mix.make_step(model), pm.Slice([pi, extra])]
    posterior = pm_sample(model, steps, cores=cores)
    assert_near(tiny_draws(posterior), exact_tiny(logit_normal))
    assert_near(posterior["extra"].to_numpy()[..., None], 3.0)


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_ising_model_runs_under_pm_sample():
    model = logit_model(logit_trial(40, 3, seed=1), coupling="full")
    posterior = pm_sample(model, ppl_mix.make_step(model), cores=2)
    result = ppl_mix.fit(model, seed=1, draws=4000)
    for name in ("tau", "gamma"):
        draws = posterior[name].to_numpy().reshape(2, 400, -1)
        assert_near(draws, result.estimates[name].to_numpy().ravel())


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_same_seed_gives_the_same_fit_on_any_number_of_cores():
    model = ppl_mix.ResponderModel(logit_trial(21, 3, seed=2))
    one, two, other = (ppl_mix.fit(model, seed=s, cores=n) for s, n in [(5, 1), (5, 2), (6, 2)])
    pd.testing.assert_frame_equal(one.summary(), two.summary(), check_exact=True)
    pd.testing.assert_frame_equal(one.responders(), two.responders(), check_exact=True)
    assert not one.summary().equals(other.summary())


@pytest.mark.warns(SHORT_RUN)
def test_a_short_run_says_that_it_did_not_converge():
    with pytest.warns(ppl_mix.FitWarning, match="Run longer"):
        result = ppl_mix.fit(logit_model(logit_trial(30, 3, seed=3)), seed=1, draws=12, tune=0)
    assert not result.converged
    assert "NOT CONVERGED" in str(result)


@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{MISFIT}|{SHORT_RUN}")
def test_a_stuck_chain_is_caught(monkeypatch):
    run = ResponderEngine.run

    def frozen(self, draws, thin, tuning):
        out = run(self, draws, thin, tuning)
        out[:, 0] = -8.1
        return out

    monkeypatch.setattr(ResponderEngine, "run", frozen)
    with pytest.warns(ppl_mix.FitWarning, match=r"stuck: 'beta\[CD154"):
        assert not ppl_mix.fit(logit_model(logit_trial(30, 1, seed=3)), draws=500).converged


@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{MISFIT}")
def test_chains_leave_a_start_far_out_in_the_tails(monkeypatch):
    model, start = logit_model(logit_trial(40, 2, seed=4), level="subject"), ResponderEngine.start
    usual = ppl_mix.fit(model, seed=1).summary()

    def far(self, rng):
        values = start(self, rng)
        return values | {"u": values["u"] + rng.normal(0, 6, values["u"].shape)}

    monkeypatch.setattr(ResponderEngine, "start", far)
    result = ppl_mix.fit(model, seed=1, tune=2000)
    assert result.converged
    assert ((result.summary()["estimate"] - usual["estimate"]).abs() < 0.3 * usual["se"]).all()


def test_ctrl_c_returns_the_draws_so_far(monkeypatch, request):
    # A process started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    advance, pressed = sampling.Run.advance, []

    def press(self, thin, tuning):
        advance(self, thin, tuning)
        if self.kept >= 300 and not pressed:
            pressed.append(_thread.interrupt_main())

    monkeypatch.setattr(sampling.Run, "advance", press)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ppl_mix.fit(logit_model(logit_trial(30, 2, seed=3)), draws=10**6, cores=1)
    assert result.interrupted
    assert not result.converged
    assert 200 <= result.idata.posterior.sizes["draw"] < 10**6
    assert any("Interrupted" in str(each.message) for each in caught)
    assert len(result.responders()) == 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibs"}, "'gibbs'"),
        ({"draws": 0}, "draws"),
        ({"seed": -1}, "seed"),
        ({"thinn": 2}, "thinn"),
        ({"draws": 10**12}, "memory"),
    ],
)
def test_bad_run_options_are_refused(options, message):
    with pytest.raises(ppl_mix.InputError, match=message):
        ppl_mix.fit(logit_model(TINY), **options)


@pytest.mark.proof
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("name", "options"),
    [("sim_subject.csv", {"level": "subject"}), ("sim_subset.csv", {"coupling": "full"})],
)
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_simulated_files_are_recovered(name, options, seed):
    result = ppl_mix.fit(logit_model(ppl_mix.read_counts(data_file(name)), **options), seed=seed)
    assert result.converged
    assert result.summary()["r_hat"].max() < 1.01
    tau, se = (
        x["tau"].sel(subset=SUBSETS)[:, 0] for x in (result.estimates, result.standard_errors)
    )
    gaps = (tau - SHIFTS) / se
    assert np.abs(gaps).max() < 4
    if "level" in options:
        assert result.estimates["pi"].item() == pytest.approx(226 / 262, abs=0.02)
