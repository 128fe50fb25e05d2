"""Groups that are evaluated in pieces have the densities and slopes of the whole groups."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import Table, at_the_start, first_table
from ppl_mix.steps.groups.structure import Structure

SIZES = np.array([1, 3, 30, 7, 7, 160, 12, 9])
GROUP = np.repeat(np.arange(SIZES.size), SIZES)


def slopes(rng):
    """Correlated effects make a trunk, and the sine is a call to Python."""
    x, a = rng.normal(size=GROUP.size), pm.Normal("a", shape=2)
    u = pm.Normal("u", shape=(SIZES.size, 2)) @ pt.stack([a, a**2 + 1])
    pm.Bernoulli("y", logit_p=u[GROUP, 0] + pt.sin(u[GROUP, 1] * x / 9), observed=x > -0.5)


def classes(rng):
    """One of the classes is impossible for some groups."""
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=SIZES.size, initval=[1] * 8)
    u = pm.Gamma("u", 4, pm.HalfNormal("rate"), shape=SIZES.size)
    pm.Poisson("y", (z * u)[GROUP], observed=rng.poisson(0.3, GROUP.size))


def labels_of_rows(rng):
    """The groups differ in their numbers of labels and of effects."""
    group = np.repeat(np.arange(20), rng.integers(5, 30, 20))
    u, extra = pm.Normal("u", shape=20), pt.zeros(20)[:6].set(pm.Normal("u_extra", shape=6))
    z = pm.Bernoulli("z", 0.3, shape=group.size, initval=rng.integers(2, size=group.size))
    mean = (u + extra)[group] + pm.Normal("a") * z
    pm.StudentT("y", 9, mu=mean, observed=rng.normal(size=group.size))


def evaluated(model, in_pieces, spoil=None):
    with pm.Model() as graph:
        model(np.random.default_rng(0))
    structure = Structure(graph, [x.name for x in graph.free_RVs if x.name[0] in "uz"], True)
    pieces, start = structure.layout.pieces, at_the_start(structure)
    assert 0 < 2 * len(pieces.shapes.steps) < len(structure.layout.program.groups.steps)
    pieces.costs[:] = -1e9 if in_pieces else 1e9
    if spoil:
        spoil(pieces)
    table = first_table(structure, start) if structure.summable else Table.of(start)
    likelihood, theta = Likelihood(structure), np.linspace(0.3, 0.8, structure.theta_inputs.size)
    fine = likelihood.rules(1)
    one_node = type(fine)(0 * fine.nodes, 0 * fine.weights, np.ones_like(fine.spans))
    points = [likelihood(theta, table, rules) for rules in (fine, one_node)]
    assert all(point.finite for point in points)
    parts = [(x.gradient, x.totals, x.shares, x.table.normals.mode.ravel()) for x in points]
    return np.concatenate([*parts[0], *parts[1]])


@pytest.mark.parametrize("model", [slopes, classes, labels_of_rows])
def test_the_modes_the_integrals_and_their_slopes(model):
    np.testing.assert_allclose(evaluated(model, True), evaluated(model, False), 1e-7, 1e-8)


def test_pieces_that_take_the_wrong_effect_differ():
    spoiled = evaluated(slopes, True, lambda pieces: pieces.common.fill(0))
    assert not np.allclose(spoiled, evaluated(slopes, False), 1e-4, 1e-4)
