"""Maximum likelihood for the responder models, and the classical sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import ppl_mix
from ppl_mix.cli.main import main
from ppl_mix.distributions import ising
from ppl_mix.distributions.ising import draw_indicators
from ppl_mix.responder.em import draws
from ppl_mix.responder.em.integral import _state_sum
from ppl_mix.responder.em.pseudo_likelihood import PseudoLikelihood
from ppl_mix.responder.simulation import COVARIANCE, SUBSETS
from tests.quadrature import assert_at_maximum
from tests.responder.support import simulate, small_case
from tests.support import (
    ALL_ABOVE,
    AT_AN_EDGE,
    MISFIT,
    SHORT_RUN,
    data_file,
    gaps_in_errors,
    logit_model,
    logit_trial,
)


@pytest.mark.proof
@pytest.mark.parametrize(
    ("subsets", "level", "method", "options"),
    [
        (1, "subject", "sem", {}),
        (1, "subject", "mcem", {}),
        (2, "subject", "sem", {}),
        (2, "subject", "mcem", {}),
        (2, "subset", "mcem", {"e_step": "collapsed"}),
        (2, "subset", "mcem", {"e_step": "conditional"}),
    ],
)
def test_em_finds_the_quadrature_maximum(subsets, level, method, options):
    model, (estimates, errors, log_likelihood) = small_case(subsets, level)
    result = ppl_mix.fit(model, method, seed=1, **options)
    summary = result.summary()
    assert_at_maximum(result, estimates, errors, log_likelihood)
    assert result.aic == pytest.approx(2 * len(summary) - 2 * result.log_likelihood)
    assert result.bic == pytest.approx(np.log(150) * len(summary) - 2 * result.log_likelihood)
    assert result.idata.iterates.sizes["iteration"] == result.info["iterations"]
    if "random_walk" in result.acceptance_rates:
        assert 0.20 < result.acceptance_rates["random_walk"] < 0.27


@pytest.mark.proof
@pytest.mark.parametrize("random", ["shared", "independent", "correlated"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sem", {"level": "subject"}),
        ("mcem", {"level": "subject"}),
        ("mcem", {"coupling": "shared", "zero_inflated": True}),
        ("mcem", {"coupling": "none"}),
    ],
)
@pytest.mark.warns(maybe=SHORT_RUN)
def test_with_many_subjects_em_agrees_with_the_sampler(method, options, random):
    sigma = {"shared": [[0.5]], "independent": np.eye(3) * 0.5}.get(random, np.eye(3) * 0.3 + 0.2)
    mixing = {"pi": 0.6} | ({} if "level" in options else {"eta": [0, 0, 0], "gamma": 0.3})
    counts = simulate(400, 2, beta=[-7.5, -8, -7], tau=[1, 1.2, 0.8], Sigma=sigma, **mixing)
    rng = np.random.default_rng(1)
    counts["age"] = rng.normal(50, 10, 400)[counts["subject"]]
    counts["dose"] = rng.normal(size=len(counts))
    formulas = {"baseline": "age + dose", "response": "stimulated + stimulated:dose"}
    # EM ignores the priors, so the sampler must get ones that do not pull.
    wide = {"shared": ["eta", "gamma"], "none": ["eta"]}.get(options.get("coupling"), [])
    priors = dict.fromkeys(wide, pm.Normal.dist(0, 5))
    model = logit_model(counts.iloc[2:], random=random, priors=priors, **formulas, **options)
    em, sampler = ppl_mix.fit(model, method, seed=1), ppl_mix.fit(model, seed=1, draws=500)
    ours, theirs = em.summary(), sampler.summary()
    assert em.converged
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.6 * theirs["se"]).all()
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.2)
    assert (em.responders()["prob"] - sampler.responders()["prob"]).abs().mean() < 0.015
    assert np.corrcoef(*(f.group_effects()["estimate"] for f in (em, sampler)))[0, 1] > 0.999


@pytest.mark.proof
@pytest.mark.parametrize("method", ["sem", "mcem"])
@pytest.mark.warns(maybe=f"{ALL_ABOVE}|EM did not converge|{AT_AN_EDGE}|{MISFIT}")
def test_pi_and_sigma_on_the_simulated_file(method):
    model = logit_model(ppl_mix.read_counts(data_file("sim_subject.csv")), level="subject")
    result = ppl_mix.fit(model, method, seed=1)
    assert result.estimates["pi"].item() == pytest.approx(226 / 262, abs=0.02)
    order = {"subset": SUBSETS, "subset2": SUBSETS}
    sigma, se = (x["Sigma"].sel(order) for x in (result.estimates, result.standard_errors))
    assert np.abs((sigma - COVARIANCE) / se).max() < 4
    classical = {"covariance_update": "posterior_means", "max_iterations": 50}
    shrunk = ppl_mix.fit(model, method, seed=1, **classical)
    ratios = np.diag(shrunk.estimates["Sigma"]) / np.diag(result.estimates["Sigma"])
    assert ratios.max() < 1
    assert ratios.min() < 0.93


@pytest.mark.proof
@pytest.mark.parametrize("e_step", ["collapsed", "conditional"])
@pytest.mark.warns(maybe=f"{ALL_ABOVE}|{AT_AN_EDGE}|log-likelihood is rough")
def test_free_couplings_on_the_simulated_file(e_step):
    model = logit_model(ppl_mix.read_counts(data_file("sim_subset.csv")), coupling="full")
    em, sampler = ppl_mix.fit(model, "mcem", seed=1, e_step=e_step), ppl_mix.fit(model, seed=1)
    assert (em.responders()["prob"] - sampler.responders()["prob"]).abs().mean() < 0.04
    assert any("gamma" in each and "boundary" in each for each in em.warnings)


@pytest.mark.proof
@pytest.mark.parametrize(("subsets", "coupling"), [(6, "sparse"), (14, "sparse"), (13, "full")])
@pytest.mark.warns(maybe=f"pseudo-likelihood|{ALL_ABOVE}")
def test_strong_edges_are_found(subsets, coupling):
    gamma = np.zeros(subsets * (subsets - 1) // 2)
    strong = [0, subsets, len(gamma) - 1]
    gamma[strong] = 2.0
    ones = np.ones(subsets)
    counts = simulate(
        600, 3, beta=-7.5 * ones, tau=1.5 * ones, Sigma=np.diag(ones / 2), eta=-ones, gamma=gamma
    )
    result = ppl_mix.fit(
        logit_model(counts, coupling=coupling, random="independent"), "mcem", seed=1
    )
    found, se = result.estimates["gamma"].to_numpy(), result.standard_errors["gamma"].to_numpy()
    assert result.converged
    assert np.isfinite(result.log_likelihood)
    assert (np.abs(found - gamma) <= 4.5 * se).all()
    if coupling == "sparse":
        assert (np.delete(found, strong) == 0).mean() > 0.85
    assert any("pseudo-likelihood" in each for each in result.warnings) == (subsets > 12)


@pytest.mark.parametrize(("subsets", "pairwise"), [(5, True), (13, True), (13, False)])
def test_the_sum_over_states(subsets, pairwise):
    rng = np.random.default_rng(1)
    eta, gain = rng.normal(-1, 1, subsets), rng.normal(0, 3, (subsets, 4))
    gamma = rng.normal(0, 0.4, subsets * (subsets - 1) // 2 if pairwise else ())
    states = ising.all_states(subsets)
    exact = special.logsumexp(ising.energy(states, eta, gamma, subsets)[:, None] + states @ gain, 0)
    np.testing.assert_allclose(_state_sum(gain, eta, gamma, 0, rng), exact, atol=0.03)


@pytest.mark.proof
def test_the_classical_sampler_agrees_with_the_tuned_one():
    model = logit_model(
        simulate(25, 4, 10_000, beta=[-8, -7.5], tau=[1.2, 1], Sigma=np.eye(2) / 2, pi=0.5)
    )
    tuned, classical = (
        ppl_mix.fit(model, m, seed=1, draws=3000, thin=t) for m, t in [("gibbs", 2), ("mh", 30)]
    )
    assert gaps_in_errors(tuned.summary(), classical.summary()).max() < 4.5
    assert 0.20 < classical.acceptance_rates["random_walk"] < 0.27


def test_priors_are_ignored_unless_the_mode_is_asked_for():
    counts = small_case(1, "subject")[0].spec.coded.table
    model = logit_model(counts, level="subject", priors={"pi": pm.Beta.dist(2000, 8000)})
    plain, mode = (ppl_mix.fit(model, "sem", seed=1, posterior_mode=m) for m in (False, True))
    assert plain.estimates["pi"] == pytest.approx(small_case(1, "subject")[1][0][-1], abs=0.01)
    posterior = ppl_mix.fit(model, seed=1).summary()
    assert (
        (mode.summary()["estimate"] - posterior["estimate"]).abs() < 0.5 * posterior["se"]
    ).all()


@pytest.mark.proof
@pytest.mark.parametrize(
    ("method", "level", "cores"), [("sem", "subject", 1), ("mcem", "subset", 2)]
)
def test_em_steps_run_under_pm_sample(method, level, cores):
    model, (estimates, errors, _) = small_case(2, level)
    step = ppl_mix.make_step(model, method)
    settings = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    draws = pm.sample(40, tune=50, chains=2, cores=cores, model=model.graph, step=step, **settings)
    tau = draws.posterior["tau"].mean(["chain", "draw"]).to_numpy().ravel()
    np.testing.assert_array_less(np.abs(tau - estimates[2:4]), 0.3 * errors[2:4])


def test_the_same_seed_gives_the_same_estimates():
    first, second = (ppl_mix.fit(small_case(2, "subject")[0], "mcem", seed=3) for _ in range(2))
    assert first.summary().equals(second.summary())


def test_the_command_reaches_em(tmp_path):
    logit_trial(40, 2, seed=1).to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--method", "mcem", "--e-step", "conditional", "--max-iterations", "50"]
    assert main(["fit", str(tmp_path / "trial.csv"), "--out", str(tmp_path), *flags]) == 0
    assert np.isfinite(pd.read_csv(tmp_path / "fits.csv")["log_likelihood"]).all()


@pytest.mark.parametrize("method", ["sem", "mcem"])
@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_kept_classes_of_different_subjects_are_independent(method):
    model = logit_model(logit_trial(262, 1, 1, level="subject"), level="subject")
    result = ppl_mix.fit(model, method, seed=1)
    prob, responders = (
        result.subjects()["prob"],
        result.idata.latent["z"].sum(["subject", "subset"]),
    )
    assert responders.std().item() == pytest.approx(np.sqrt((prob * (1 - prob)).sum()), rel=0.3)


def test_subjects_who_respond_in_nothing_make_no_false_couplings():
    z = draw_indicators(np.random.default_rng(1), 20_000, np.full(7, 0.5), None, 0.5)
    assert not PseudoLikelihood(z, 262, hurdle=True).select().any()
    assert PseudoLikelihood(z, 262).select().any()


def without_the_prior(self, nu, z):
    return draws.pair_likelihoods(self.engine, nu, z)[0].sum(axis=1)


def posterior_means_only(self, size, iteration, rng, sound=draws.SiteSampler.batches):
    for batch in sound(self, size, iteration, rng):
        batch.nu[:] = batch.nu.mean(axis=0)
        yield batch


@pytest.mark.parametrize(
    ("level", "method", "owner", "name", "broken"),
    [
        ("subject", "sem", draws._ClassEStep, "_log_joint", without_the_prior),
        ("subset", "mcem", draws.SiteSampler, "batches", posterior_means_only),
    ],
)
@pytest.mark.warns(maybe="EM did not converge|log-likelihood is rough")
def test_a_broken_e_step_misses_the_maximum(level, method, owner, name, broken, monkeypatch):
    model, (estimates, errors, _) = small_case(2, level)
    monkeypatch.setattr(owner, name, broken)
    found = ppl_mix.fit(model, method, seed=1, max_iterations=50).summary()["estimate"]
    assert (np.abs(found - estimates) > 0.2 * errors).any()
