"""The graph of a model with latent classes, and the methods that run on it."""

import numpy as np
import pymc as pm
import pytest

import ppl_mix
from models import growth_mixture
from tests.classes.support import OUTCOMES, growth, study
from tests.mixed.support import quietly
from tests.support import gaps_in_errors, graph_density, pm_sample

DATA = study()
PRIORS = {
    "beta": pm.Normal.dist(0, 5),
    "Sigma": pm.InverseGamma.dist(3, 2),
    "precision": pm.Gamma.dist(2, 1),
}


def test_the_graph_is_the_stated_model():
    model, gaps = growth(DATA, priors=PRIORS), []
    ours, theirs = graph_density(model.graph), graph_density(growth_mixture.build(DATA))
    for rng in map(np.random.default_rng, range(3)):
        tau, alpha, v = rng.normal(size=(2, 2)), rng.normal(size=2), rng.normal(size=60)
        z, (variance, precision) = rng.integers(2, size=60), rng.gamma(2.0, size=2)
        stated = {"tau": tau, "alpha": alpha, "Sigma": variance, "precision": precision, "z": z}
        own = {"coefficients": tau, "membership_standard": -alpha / np.sqrt(2), "z": z}
        own |= {"variances": variance, "precision_of_class": precision, "u_whitened": v}
        jacobian = 30 * np.log(variance)
        gaps.append(ours(own) - jacobian - theirs(stated | {"u": variance**0.5 * v}))
    np.testing.assert_allclose(gaps, np.log(2), atol=1e-6)  # alpha's own Jacobian


@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[pytest.mark.proof] * (x != "gaussian")) for x in OUTCOMES]
)
def test_em_on_the_graph_agrees_with_ml(family):
    model = growth(DATA, family)
    ml, em = quietly(model, "ml"), quietly(model, "mcem")
    assert em.converged
    assert em.log_likelihood == pytest.approx(ml.log_likelihood, abs=0.01)
    first, second = ml.summary(), em.summary()
    assert (abs(first["estimate"] - second["estimate"]) < 0.02 * first["se"]).all()
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.03)


@pytest.mark.proof
def test_gibbs_agrees_with_nuts(compiled_graphs):
    model = growth(DATA, "binomial")
    gibbs = ppl_mix.fit(model, "gibbs", seed=1, draws=2000)
    nuts = quietly(model, "nuts", draws=800, tune=300, chains=2, cores=1)
    assert gibbs.converged
    assert gaps_in_errors(gibbs.summary(), nuts.summary()).max() < 4.5
    np.testing.assert_allclose(gibbs.summary()["se"], nuts.summary()["se"], rtol=0.25)
    np.testing.assert_allclose(gibbs.memberships(), nuts.memberships(), atol=0.05)


@pytest.mark.proof
@pytest.mark.parametrize(
    ("family", "effects", "options"),
    [
        ("gaussian", " + (time | subject)", {"variance_by_class": True}),
        ("poisson", "", {"unit": "subject", "by_class": ["~ 0", "~ time"]}),
    ],
)
def test_the_posterior_of_strong_data_is_at_the_maximum(family, effects, options):
    model = growth(study(400, slope_sd=0.15 * bool(effects)), family, effects, **options)
    ml, gibbs = quietly(model, "ml"), quietly(model, "gibbs", chains=2, draws=500)
    first, second = ml.summary(), gibbs.summary()
    assert (abs(first["estimate"] - second["estimate"]) < 0.6 * first["se"]).all()
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.3)


@pytest.mark.proof
def test_the_step_runs_under_pm_sample():
    model = growth(DATA)
    posterior = pm_sample(model, ppl_mix.make_step(model), chains=1, cores=1, draws=300)
    slopes = np.sort(posterior["class_coefficients"].to_numpy()[0, :, :, 1]).mean(axis=0)
    np.testing.assert_allclose(slopes, quietly(model, "ml").estimates["tau"][:, 1], atol=0.02)
