"""A design matrix that is multiplied as a whole gives what its cells give one by one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.tape import linear
from ppl_mix.steps.tape.cells import Tape
from ppl_mix.steps.tape.layout import Outputs
from ppl_mix.steps.tape.matrices import product

GROUP = np.repeat(np.arange(20), 8)


def a_matrix(rng):
    """The slopes are computed from other parameters, and there are dummies and an offset."""
    x = np.c_[rng.normal(size=(160, 3)), rng.random((160, 2)) < 0.4]
    b = pm.HalfNormal("s") * pm.Normal("b", shape=5)
    mean = pm.Normal("u", shape=20)[GROUP] + (1.0 - x @ b / 3 + rng.normal(size=160))
    pm.Poisson("y", pt.exp(mean), observed=rng.poisson(3, 160))


def term_by_term(rng):
    mean = pm.Normal("u", shape=20)[GROUP]
    for name in "abcd":
        mean += pm.Normal(name) * rng.normal(size=160)
    pm.Bernoulli("y", logit_p=mean, observed=rng.integers(2, size=160))


def classes(rng):
    """The labels are summed out in turn, and many groups have the same data."""
    x = rng.integers(2, size=(400, 7)) + 0.5
    logits = x @ pm.Normal("b", shape=7)
    z = pm.Bernoulli("z", logit_p=logits, shape=(6, 400))
    pm.Binomial("y", 3, 0.2 + 0.5 * z, observed=np.outer([1, 0, 1, 1, 0, 1], x[:, 0] > 1))


def evaluated(model, spoil=False):
    with pm.Model() as graph:
        model(np.random.default_rng(0))
    whole = Structure(graph, [x for x in "uz" if x in graph], False)
    factors = whole.marginal.layout.program.products.factors
    factors[:spoil] += 0.1
    theta = np.linspace(-0.4, 0.5, whole.theta_inputs.size)
    point = Search(Likelihood(whole.marginal), 0 * theta).evaluate_start(theta, None)
    return np.r_[point.value, point.gradient], whole.layout.program.products.factors.size


@pytest.mark.parametrize("model", [a_matrix, term_by_term, classes])
def test_the_likelihood_and_its_slopes(model, monkeypatch):
    found, entries = evaluated(model)
    monkeypatch.setattr(linear, "_LEAST_USES", np.inf)
    expected, none = evaluated(model)
    assert entries > none == 0
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_one_wrong_entry_shows():
    assert not np.allclose(evaluated(a_matrix, spoil=True)[0], evaluated(a_matrix)[0], rtol=1e-6)


@pytest.mark.parametrize("missing", [False, True])
def test_what_is_not_finite_stays_in_its_own_rows(missing):
    rng, tape = np.random.default_rng(0), Tape()
    x, b = rng.normal(size=(200, 5)), np.array([-np.inf, 1, 2, 3, 4])
    x[::2, 0], x[5, 1] = 0.0, np.nan if missing else 1.0
    inputs = tape.inputs(np.full(5, -np.inf), np.full(5, np.inf))
    found = Outputs(tape, product(tape, tape.constant(x), inputs[:, None])[:, 0], inputs)(b)
    np.testing.assert_allclose(found, (x * np.where(x == 0, 0, b)).sum(axis=1))
