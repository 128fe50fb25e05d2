"""The default responder model's likelihood: its maximum, and its value for each subject."""

import functools

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import ppl_mix
from ppl_mix import ResponderModel
from tests.benchmarks.generators import Generator
from tests.quadrature import assert_at_maximum, maximum
from tests.responder.support import fitted
from tests.support import ALL_ABOVE, AT_AN_EDGE, MISFIT, logit_model


def one_subset_likelihood(counts, additive, overdispersed):
    """By a grid over the background and the response's size. theta is in the order of a summary."""
    y, n = (counts[name].to_numpy().reshape(-1, 2, 1, 1) for name in ("count", "total"))
    u, sizes = (
        np.arange(-12.5, -4.5, 0.1)[:, None],
        np.arange(-14, -2.5, 0.15 if overdispersed else 0.04),
    )

    @functools.lru_cache(8)
    def wells(sigma, shift):
        raised = np.logaddexp(u, sizes + np.logaddexp(0, u)) if additive else u + shift
        if not overdispersed:
            return [
                stats.binom.pmf(y[:, j], n[:, j], special.expit(x))
                for j, x in [(0, u), (1, u), (1, raised)]
            ]
        return [
            stats.betabinom.pmf(y[:, j], n[:, j], sigma**-2, np.exp(-x) / sigma**2)
            for j, x in [(0, u), (1, u), (1, raised)]
        ]

    def log_likelihood(theta):
        beta, tau, variance, *scales, pi = theta
        control, idle, raised = wells(overdispersed and scales[-1], not additive and tau)
        weights = special.softmax(-0.5 * ((sizes - tau) / scales[0]) ** 2) if additive else [1.0]
        stimulated = (1 - pi) * idle[..., 0] + pi * raised @ weights
        law = 0.1 * stats.norm.pdf(u[:, 0], beta, np.sqrt(variance))
        return np.log((control[..., 0] * stimulated) @ law).sum()

    return log_likelihood


@pytest.mark.proof
@pytest.mark.parametrize(
    ("effect", "overdispersion"), [("additive", True), ("additive", False), ("logit", True)]
)
def test_em_finds_the_quadrature_maximum(effect, overdispersion):
    options = {"effect": effect, "overdispersion": overdispersion, "level": "subject"}
    counts = Generator(
        100,
        1,
        0.7,
        30_000,
        "lognormal",
        scale=4,
        strength=1.2 * (effect == "additive"),
        noise=0.4 * overdispersion,
    )(3)
    result = ppl_mix.fit(ResponderModel(counts, **options), "mcem", seed=1)
    likelihood, summary = (
        one_subset_likelihood(counts, effect == "additive", overdispersion),
        result.summary(),
    )
    assert_at_maximum(
        result, *maximum(likelihood, summary["estimate"].to_numpy(), summary["se"].to_numpy())
    )


@pytest.mark.proof
@pytest.mark.warns(maybe=AT_AN_EDGE)
def test_em_fits_the_default_model():
    counts, sampled = fitted()
    result = ppl_mix.fit(ResponderModel(counts), "mcem", seed=1)
    assert result.converged
    assert (result.responders()["prob"] - sampled.responders()["prob"]).abs().mean() < 0.06
    assert (
        np.corrcoef(*(each.net_responses()["estimate"] for each in (result, sampled)))[0, 1] > 0.99
    )


@pytest.mark.warns(maybe=ALL_ABOVE)
def test_the_subject_likelihood_is_the_integral():
    counts = ppl_mix.simulate_trial(30, subsets=1, level="subject", seed=3)
    result = ppl_mix.fit(ResponderModel(counts, level="subject"), seed=1, draws=500)
    found, exact = result.subject_log_likelihood(), one_subset_likelihood(counts, True, True)
    for draw in (0, 50):
        theta = [each[0, draw].item() for each in found.posterior.data_vars.values()]
        assert found.log_likelihood["count"][0, draw].sum() == pytest.approx(exact(theta), abs=0.5)


@pytest.mark.proof
def test_the_joint_and_the_separate_integral_agree():
    counts = fitted()[0]
    diagonal = ppl_mix.InverseWishart.dist(1e7, 0.6e7 * np.eye(3))
    joint = ppl_mix.fit(ResponderModel(counts, priors={"Sigma": diagonal}), seed=1, chains=1)
    apart = joint.subject_log_likelihood().log_likelihood["count"].sum("subject").mean()
    joint.info["declaration"]["random"] = "independent"
    assert joint.subject_log_likelihood().log_likelihood["count"].sum(
        "subject"
    ).mean() == pytest.approx(apart, abs=1.0)


@pytest.mark.proof
@pytest.mark.warns(maybe=f"{MISFIT}|Pareto")
def test_loo_prefers_the_model_that_made_the_data():
    counts, default = fitted()
    plain = ppl_mix.fit(logit_model(counts), seed=1, draws=500)
    both = {"default": default.subject_log_likelihood(), "logit": plain.subject_log_likelihood()}
    assert az.compare(both).index[0] == "default"
    assert any("more dispersed" in each for each in plain.warnings)
    assert not default.warnings
