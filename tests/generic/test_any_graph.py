"""Our methods on hand-written PyMC models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix.generic.discrete import DiscreteSampler
from ppl_mix.inference.methods import choose
from ppl_mix.steps.em import combine_replicates
from ppl_mix.steps.points import uncompiled
from tests.quadrature import assert_at_maximum, intercept_likelihood, maximum
from tests.support import assert_near, pm_sample

pytestmark = pytest.mark.usefixtures("compiled_graphs")


@pytest.mark.proof
@pytest.mark.parametrize("centred", [True, False])
def test_em_on_a_poisson_lognormal_model_with_wrong_priors(centred):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(40), 3)
    x = rng.normal(size=120)
    y = rng.poisson(np.exp(0.8 + 0.5 * x + 0.7 * rng.normal(size=40)[group]))
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", [-20, 9], 0.1, shape=2), pm.HalfNormal("sd", 0.001)
        u = pm.Normal("u", 0, sd, shape=40) if centred else sd * pm.Normal("u", shape=40)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * x + u[group]), observed=y)
    likelihood = intercept_likelihood(
        lambda b, u: stats.poisson.logpmf(y, np.exp(b[0] + b[1] * x + u)), group
    )
    result = ppl_mix.fit(model, "mcem", latent=["u"], seed=1)
    assert_at_maximum(result, *maximum(likelihood, np.r_[0.8, 0.5, 0.7], np.full(3, 0.1)))
    assert result.idata.latent["u"].shape[-1] == 40


def test_em_with_discrete_latent_variables():
    rng = np.random.default_rng(2)
    y = rng.poisson(4.0, 150) * (rng.random(150) < 0.7)
    with pm.Model() as model:
        share, rate = pm.Beta("share", 1, 5), pm.Exponential("rate", 1)
        z = pm.Bernoulli("z", share, shape=150, initval=np.ones(150, int))
        pm.Poisson("y", z * rate, observed=y)

    def likelihood(t):
        return np.log(t[0] * stats.poisson.pmf(y, t[1]) + (1 - t[0]) * (y == 0)).sum()

    result = ppl_mix.fit(model, "mcem", latent=["z"], seed=1)
    assert_at_maximum(result, *maximum(likelihood, np.r_[0.7, 4], np.r_[0.04, 0.2]))


@pytest.mark.proof
def test_em_with_categories_and_a_simplex():
    rng = np.random.default_rng(3)
    y = rng.normal(rng.choice([-4, 0, 4], 200, p=[0.2, 0.3, 0.5]))
    with pm.Model() as model:
        weights, mu = pm.Dirichlet("weights", np.ones(3)), pm.Normal("mu", [-2, 0, 2], 1, shape=3)
        pm.Normal("y", mu[pm.Categorical("z", weights, shape=200)], 1, observed=y)
    exact = ppl_mix.fit(ppl_mix.FiniteMixture(y, 3, sigma=1.0), "em", seed=1)
    result = ppl_mix.fit(model, "mcem", latent=["z"], seed=1)
    assert_at_maximum(
        result, exact.summary()["estimate"].to_numpy(), exact.summary()["se"], exact.log_likelihood
    )


@pytest.mark.proof
def test_a_log_likelihood_from_collapsed_weights_is_called_rough():
    """There are too many states for the normal approximation that would guide the weights."""
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.5, 1100)) + rng.normal(size=1100)
    with pm.Model() as model:
        steps = pm.Normal("steps", 0, pm.HalfNormal("sd"), shape=1100)
        pm.Normal("y", steps.cumsum(), observed=y)
    with pytest.warns(ppl_mix.FitWarning):
        result = ppl_mix.fit(model, "mcem", latent=["steps"], seed=1, max_iterations=5)
    assert any("log-likelihood is rough" in each for each in result.warnings)


@pytest.mark.parametrize(("own", "shared"), [(0.1, 0.0), (0.02, 0.05)])
def test_the_error_of_a_log_likelihood_is_the_size_that_is_stated(own, shared):
    rng = np.random.default_rng(1)

    def replicate():
        return rng.normal(-(own**2) / 2, own, 30) + rng.normal(-(shared**2) / 2, shared)

    values, errors = np.transpose([combine_replicates(replicate, 2e7) for _ in range(400)])
    assert np.mean(errors**2) / np.mean(values**2) == pytest.approx(1.0, abs=0.5)


def test_a_dependence_that_hides_at_the_start_is_found():
    def terms(z):
        return np.array([0.3 * z[0], -0.2 * z[1], -3.0 * z[0] * z[1] * z[2], 0.5 * z[2]])

    sampler, rng, z, seen = (
        DiscreteSampler(np.full(3, 2)),
        np.random.default_rng(1),
        np.zeros(3),
        [],
    )
    for _ in range(6000):
        seen.append(z := sampler.sweep(rng, terms, z, 0.0))
    states = np.indices((2, 2, 2)).reshape(3, -1).T
    assert_near(
        np.reshape(seen, (2, -1, 3)), special.softmax([terms(s).sum() for s in states]) @ states
    )


@pytest.mark.parametrize(
    ("latent", "message"),
    [
        (None, "latent="),
        (["uu"], "Did you mean 'u'"),
        (["u"], "discrete 'k'"),
        (["u", "k"], "not latent"),
    ],
)
def test_bad_latent_lists_are_refused(latent, message):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u") + pm.Poisson("k", 1), observed=[1.0])
    with pytest.raises(ppl_mix.InputError, match=message):
        ppl_mix.fit(model, "mcem", latent=latent)


@pytest.mark.proof
@pytest.mark.parametrize("size", [1, 4])
def test_adaptive_metropolis_learns_scales_and_correlations(size):
    scales = np.array([1e3, 1e-3, 1, 30])[:size]
    correlation = 0.95 + 0.05 * np.eye(size)
    with pm.Model() as model:
        x = pm.MvNormal("x", np.zeros(size), correlation * np.outer(scales, scales))
        step = ppl_mix.AdaptiveMetropolis([x])
        settings = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
        one, two = (
            pm.sample(5000, tune=4000, chains=2, step=step, cores=n, **settings) for n in (1, 2)
        )
    np.testing.assert_array_equal(one.posterior["x"], two.posterior["x"])
    standard = one.posterior["x"].to_numpy() / scales
    assert_near(
        np.concatenate([standard, standard * standard[..., :1]], axis=2),
        np.r_[np.zeros(size), correlation[0]],
    )
    assert one.sample_stats["accepted"].mean() == pytest.approx(
        0.44 if size == 1 else 0.234, abs=0.04
    )
    assert (one.sample_stats["scaling"].std("draw") < 1e-12).all()
    assert model.value_vars == step.vars


def test_mh_on_a_conjugate_model_with_a_discrete_variable():
    with pm.Model() as model:
        p = pm.Beta("p", 2, 3)
        pm.Binomial("y", 10, p, observed=7)
        pm.Bernoulli("next", p)
        pm.Deterministic("percent", 100 * p)
    result = ppl_mix.fit(model, "mh", seed=1)
    assert result.converged
    assert_near(np.stack([result.idata.posterior[name] for name in ("p", "next")], axis=2), 0.6)
    np.testing.assert_allclose(result.idata.posterior["percent"], 100 * result.idata.posterior["p"])
    assert result.acceptance_rates["random_walk"] == pytest.approx(0.44, abs=0.06)
    assert_near(
        pm_sample(model, ppl_mix.make_step(model, "mh"), cores=1)["p"].to_numpy()[..., None], 0.6
    )
    with pytest.raises(ppl_mix.InputError, match="Use 'gibbs', 'mh', 'ml', 'sem', 'mcem'"):
        ppl_mix.fit(model, "em")


def test_mh_on_a_graph_that_no_tape_can_hold():
    with pm.Model() as model:
        x, k = pm.Normal("x", shape=2), pm.Bernoulli("k", 0.3)
        pm.Normal("y", x[pt.argsort(x)].sum() + 0 * k, observed=3.0)
    result = ppl_mix.fit(model, seed=1, thin=3)
    assert (result.method, result.converged) == ("mh", True)
    assert_near(np.dstack([result.idata.posterior[name] for name in "xk"]), [1, 1, 0.3])


def test_pymc_assigns_its_steps_as_before():
    assert ppl_mix.AdaptiveMetropolis
    assert not [
        each for each in pm.step_methods.STEP_METHODS if each.__module__.startswith("ppl_mix")
    ]


@pytest.mark.proof
@pytest.mark.parametrize("step", [0.15, 1.0])
def test_em_on_a_random_walk_with_noise_finds_the_kalman_filters_maximum(step):
    rng = np.random.default_rng(5)
    y = np.cumsum(rng.normal(0, step, 100)) + rng.normal(0, 1, 100)
    with pm.Model() as model:
        q, r = pm.HalfNormal("q", 1), pm.HalfNormal("r", 1)
        x = pm.GaussianRandomWalk("x", sigma=q, init_dist=pm.Normal.dist(0, 10), shape=100)
        pm.Normal("y", x, r, observed=y)

    def kalman(theta):
        value, mean, variance = 0.0, 0.0, 100.0
        for each in y:
            total = variance + theta[1] ** 2
            value -= 0.5 * (np.log(2 * np.pi * total) + (each - mean) ** 2 / total)
            mean += variance / total * (each - mean)
            variance += theta[0] ** 2 - variance**2 / total
        return value

    result = ppl_mix.fit(model, "mcem", latent=["x"], seed=1)
    assert result.converged
    assert_at_maximum(result, *maximum(kalman, np.r_[step, 1.0], np.r_[0.3 * step, 0.1]))
    assert "one group of up to 100 variables" in " ".join(str(result).split())
    assert result.group_effects()["estimate"].corr(pd.Series(y)) > 0.3
    for method, other in [("ml", "mcem"), ("gibbs", "nuts")]:
        with pytest.raises(ppl_mix.InputError, match=f"tied together.*Use '{other}'"):
            ppl_mix.fit(model, method, latent=["x"])


def chain_of_labels(noise):
    """Labels that a potential ties into one group, each with an effect that can stand in for it."""
    rng = np.random.default_rng(1)
    y = rng.normal(3.0 * (rng.random(60) < 0.4))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=60)
        pm.Potential("tie", 1e-9 * z[1:] * z[:-1])
        mean = pm.Normal("u", 0, np.sqrt(1 - noise**2), shape=60) + 3 * z
        pm.Normal("y", mean, noise, observed=y)
    return model, lambda t: np.log(np.c_[1 - t, t] @ stats.norm.pdf([y, y - 3])).sum()


@pytest.mark.proof
@pytest.mark.warns(maybe="do not move freely|rough|boundary|no limit|flat|did not converge")
def test_em_on_one_large_group_of_labels_is_right_or_says_that_they_stick():
    model, likelihood = chain_of_labels(0.9)
    result = ppl_mix.fit(model, "mcem", latent=["z", "u"], seed=1)
    assert result.converged
    estimate, errors, _ = maximum(likelihood, np.r_[0.4], np.r_[0.07])
    assert result.estimates["share"] == pytest.approx(estimate[0], abs=0.15 * errors[0])
    stuck = ppl_mix.fit(chain_of_labels(0.05)[0], "mcem", latent=["z", "u"], seed=1)
    assert not stuck.converged
    assert "do not move freely" in stuck.warnings[0]


def test_em_on_one_large_group_starts_at_the_initvals():
    with pm.Model() as model:
        level, other = pm.Normal("level", initval=7.0), pm.Normal("other")
        pm.Normal("y", level + other + pm.Normal("x", shape=50).cumsum(), observed=np.ones(50))
    with uncompiled():
        start = choose(model, "mcem", {"latent": ["x"]})().start(np.random.default_rng(1))
    assert (start["level"], start["other"]) == pytest.approx((7.0, -6.0), abs=1e-3)
