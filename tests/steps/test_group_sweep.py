"""A sweep of the sampler by groups leaves the posterior invariant."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special

from ppl_mix.numerics.random import new_stream
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.groups.chart import make_chart, new_chain
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.modes import with_second_modes
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import density_and_gradient, enter_chart, follow_parameters
from ppl_mix.steps.kernels.sweep import run_sweeps
from tests import geweke

ROWS = np.array([0, 0, 1, 2, 2, 2])  # the group of each observation


class Drawn:
    """Stands in for PyMC, so that one function both states a model and simulates from it."""

    def __init__(self, rng):
        self.rng, self.values = rng, {}

    def _keep(self, name, value):
        self.values[name] = np.asarray(value, float)
        return value

    def Normal(self, name, mu, sigma, shape=None):
        return self._keep(name, self.rng.normal(mu, sigma, shape))

    def Bernoulli(self, name, logit_p, shape):
        return self._keep(name, 1 * (self.rng.random(shape) < special.expit(logit_p)))

    def Categorical(self, name, p, shape):
        return self._keep(name, self.rng.choice(len(p), shape, p=p))

    def Poisson(self, name, mu, shape):
        return self._keep(name, self.rng.poisson(mu, shape))


def a_label_and_effects(law):
    a, s = law.Normal("a", 0, 1), np.exp(law.Normal("s", 0, 0.7))
    z, u = law.Bernoulli("z", logit_p=a, shape=3), law.Normal("u", a, s, shape=3)
    v = law.Normal("v", u[:1], 1, shape=1)  # so that the groups differ in their number of effects
    mean = (u + 2 * z * np.exp(0.5 * u))[ROWS] + v[0] * np.array([1, 0, 0, 0, 0, 0])
    law.Normal("y", mean, 0.3 + 0.7 * (1 - z[ROWS]))


def many_labels(law):
    a = law.Normal("a", 0, 1)
    z, u = law.Bernoulli("z", logit_p=a, shape=(3, 2)), law.Normal("u", 0, 1, shape=(3, 2))
    k = law.Categorical("k", [0.2, 0.3, 0.5], shape=3)
    law.Normal("y", u * (1 + 2 * z) + (a * k + u.sum(axis=1))[:, None], 0.6)


def a_count(law):
    a = law.Normal("a", 1, 0.7)
    u = law.Normal("u", a, 0.5, shape=3)
    law.Normal("y", law.Poisson("n", np.exp(u), shape=3)[ROWS] + u[ROWS], 1.0)


def two_modes(law):
    a = law.Normal("a", 0.5, 0.3)
    u = law.Normal("u", a, 2, shape=3)
    law.Normal("y", u * (u + 8 * (u > 0)) - 5, 1.5)


def prepared(model):
    """A chain on which the data are parameters that it never moves, so that they can be redrawn."""
    with pm.Model() as graph:
        model(pm)
    latent = [x.name for x in graph.free_RVs if x.name not in ("a", "s", "y")]
    structure = Structure(graph, latent, priors=True)
    structure.summable = model is not many_labels
    likelihood, moving = Likelihood(structure), structure.marked(lambda x: x.name != "y")
    theta = np.where(moving, 0.3, 0.5)
    at = Search(likelihood, 0 * theta).evaluate_start(theta, np.random.default_rng(0))
    if model is two_modes:
        at = likelihood(theta, with_second_modes(likelihood, at)[0], likelihood.rules(0))
    covariance = np.diag(np.where(moving, 0.3, 1.0))
    chart = make_chart(likelihood, at, covariance)
    chain = new_chain(likelihood, chart, covariance, new_stream(np.random.default_rng(1)))
    chain.parameters.root[~moving] = 0.0
    chain.innovations[0] = 0.5
    return structure, chain


def load(structure, chain, values):
    inputs = np.concatenate([values[name].ravel() for name in structure.recorded.variables])
    chain.parameters.theta[:] = inputs[structure.theta_inputs]
    own = np.where(structure.places >= 0, inputs[structure.places], 0.0)
    chain.groups.effects[:], chain.groups.labels[:] = np.split(own, [len(chain.groups.effects)])
    return inputs


def worst_change(model, spoil=None, replicates=12_000):
    (structure, chain), rng, changes = prepared(model), np.random.default_rng(2), []
    if spoil:
        spoil(chain)
    theta, latent = (
        np.zeros((1, structure.theta_inputs.size)),
        np.zeros((1, *structure.places.shape)),
    )
    for _ in range(replicates):
        model(law := Drawn(rng))
        before = load(structure, chain, law.values)
        run_sweeps(chain, 3, False, theta, latent, np.zeros(1))
        pair = np.tanh(np.c_[[1, 1], [before, structure.inputs(theta[0], latent[0])]] / 2)
        changes.append(np.outer(pair[1], pair[1]) - np.outer(pair[0], pair[0]))
    changes = np.array(changes)
    moved = (changes[:, 0, 1:] != 0).mean(axis=0)
    assert (np.delete(moved, structure.recorded.inputs(["y"])) > 0.05).all()
    return geweke.worst_change(changes.reshape(replicates, -1)), chain


@pytest.mark.parametrize("model", [a_label_and_effects, many_labels, a_count, two_modes])
def test_the_sweep_keeps_the_joint_distribution(model):
    worst, chain = worst_change(model)
    assert worst < geweke.LIMIT
    assert len(chain.chart.anchors) > 1 or model in (many_labels, a_count)
    assert chain.chart.jumping == (model is not a_label_and_effects)
    assert (chain.chart.twin >= 0).any() == (model is two_modes)


def without_jacobians(chain):
    chain.chart.volume[:] = 0.0


def without_a_prior(chain):
    chain.machine.program.weights[:] *= 0.5


@pytest.mark.parametrize(
    ("model", "spoil"),
    [
        (a_label_and_effects, without_jacobians),
        (many_labels, without_jacobians),
        (two_modes, without_jacobians),
        (a_count, without_a_prior),
    ],
)
def test_a_broken_sweep_does_not(model, spoil):
    assert worst_change(model, spoil)[0] > geweke.LIMIT


def test_the_gradient_through_the_chart_is_the_densitys():
    structure, chain = prepared(a_label_and_effects)
    a_label_and_effects(law := Drawn(np.random.default_rng(3)))
    load(structure, chain, law.values)
    theta = chain.parameters.theta
    _at_fixed_e(chain, True)
    expected = chain.parameters.gradient.copy()
    for k, step in enumerate(1e-5 * np.eye(theta.size)):
        theta += step
        up = _at_fixed_e(chain, False)
        theta -= 2 * step
        assert (up - _at_fixed_e(chain, False)) / 2e-5 == pytest.approx(expected[k], abs=1e-5)
        theta += step


@numba.njit
def _at_fixed_e(whole, entering):
    chain = by_reference(whole)
    return density_and_gradient(chain, enter_chart(chain) if entering else follow_parameters(chain))
