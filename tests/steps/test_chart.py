"""The sampler's chart follows effects whose density is skewed, or has a kink."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import ppl_mix
from ppl_mix.steps.groups import moments, tangents
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.posterior import Posterior
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from tests.support import SHORT_RUN


def test_the_moments_are_those_of_the_log_of_a_gamma_variable():
    """The first two groups have a second effect, which is normal given the first."""
    y = np.array([2, 5, 9, 30])
    with pm.Model() as graph:
        u = pm.Gamma("u", pm.HalfNormal("shape"), 1, shape=4)
        pm.Normal("v", pt.log(u[:2]), 1, shape=2)
        pm.Poisson("y", u, observed=y)
    likelihood, theta = Likelihood(Structure(graph, ["u", "v"], False)), np.zeros(1)
    normals = Search(likelihood, theta).evaluate_start(theta, None).table.normals
    match = moments.by_moments(likelihood, 4)
    found = match(theta, match(theta, normals))
    own = likelihood.structure.group_of(likelihood.structure.recorded.inputs(["u"]))
    mean, variance = special.digamma(y + 1) - np.log(2), special.polygamma(1, y + 1)
    covariance = (found.root @ found.root.mT)[own]
    np.testing.assert_allclose(found.mode[own, 0], mean, atol=0.003)
    np.testing.assert_allclose(covariance[:, 0, 0], variance, rtol=0.02)
    np.testing.assert_allclose(covariance[:, 0, 1], variance * [1, 1, 0, 0], rtol=0.02)
    np.testing.assert_allclose(covariance[:, 1, 1], (variance + 1) * [1, 1, 0, 0], rtol=0.02)
    assert np.abs(normals.mode[own, 0] - mean).max() > 0.1


def weights_of_rows():
    y = np.random.default_rng(0).standard_t(3, 400)
    with pm.Model() as graph:
        half = pm.HalfNormal("half", 5)
        pm.Normal(
            "y", 0, pm.HalfNormal("s") * pm.Gamma("u", half, half, shape=400) ** -0.5, observed=y
        )
    return graph


def broken_sticks():
    rng, time = np.random.default_rng(1), np.arange(10)
    y = rng.normal(size=(60, 1)) - 0.8 * np.maximum(time - rng.normal(5, 1.5, (60, 1)), 0)
    with pm.Model() as graph:
        knot = pm.Normal("knot", pm.Normal("mean", 5, 3), pm.HalfNormal("spread", 2), shape=(60, 1))
        u, b = pm.Normal("u", shape=(60, 1)), pm.Normal("b", shape=2)
        mean = u + b[0] * time + b[1] * pt.maximum(time - knot, 0)
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=rng.normal(y, 0.5))
    return graph


def least_ess(graph):
    return ppl_mix.fit(graph, "gibbs", seed=1, draws=500).summary()["ess_bulk"].min()


@pytest.mark.warns(maybe=f"{SHORT_RUN}|hardly moves|more than two modes")
@pytest.mark.parametrize("model", [weights_of_rows, broken_sticks])
def test_the_draws_are_nearly_independent_but_not_with_the_modes(model, monkeypatch):
    assert least_ess(model()) > 800
    monkeypatch.setattr(moments, "_MOST_EFFECTS", 0)
    assert least_ess(model()) < 600


@pytest.mark.parametrize("broken", [False, True])
def test_modes_that_jump_at_a_kink_leave_no_steep_place_in_the_chart(broken, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_EFFECTS", 0)
    if broken:
        monkeypatch.setattr(tangents, "_ROUGH", np.inf)
    chart = Posterior(Structure(broken_sticks(), ["knot", "u"], True)).chart
    assert (np.abs(chart.slopes).max() > 100) == broken
