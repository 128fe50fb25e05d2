"""A graph that is written with pymc.dims gets the fits of the same graph with plain axes."""

from importlib import import_module

import numpy as np
import pymc as pm
import pytest

import ppl_mix
from ppl_mix.generic.discrete import category_count, limits
from ppl_mix.generic.em import CompiledGraph
from ppl_mix.steps.named_dims import log_density
from ppl_mix.steps.tape.graph import RecordedGraph
from tests.support import SHORT_RUN

pytestmark = [pytest.mark.everywhere, pytest.mark.warns(maybe=f"experimental|{SHORT_RUN}")]
COORDS = {"subject": range(40), "item": list("abc"), "kind": [0, 1]}
_RNG = np.random.default_rng(0)
Y = _RNG.normal(_RNG.normal(5 * _RNG.integers(2, size=(40, 1))), size=(40, 3))
START = np.array([0.0, 5.0])


@pytest.fixture
def dims():
    if pm.__version__.startswith("5."):
        pytest.skip("PyMC 5 cannot find the density of these graphs itself.")
    return import_module("pymc.dims")


@pytest.fixture
def named(dims):
    with pm.Model(coords=COORDS) as graph:
        w = dims.Dirichlet("w", dims.as_xtensor(np.ones(2), dims=["kind"]), core_dims="kind")
        z = dims.Categorical("z", w, core_dims="kind", dims="subject")
        mean = dims.Normal("m", 0, 5, dims="kind", initval=START).isel(kind=z)
        u = dims.Normal("u", mean, dims.HalfNormal("s"))
        dims.Normal("y", u, observed=dims.as_xtensor(Y.T, dims=["item", "subject"]))
    return graph


@pytest.fixture
def plain():
    with pm.Model(coords=COORDS) as graph:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2), dims="kind"), dims="subject")
        mean = pm.Normal("m", 0, 5, dims="kind", initval=START)[z]
        u = pm.Normal("u", mean, pm.HalfNormal("s"), dims="subject")
        pm.Normal("y", u[:, None], observed=Y)
    return graph


def test_the_maximum_is_the_same(named, plain):
    one, other = (ppl_mix.fit(x, "ml", latent=["z", "u"], seed=1) for x in (named, plain))
    assert one.info["structure"] == other.info["structure"]
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(one.summary(), other.summary(), atol=1e-3)


def test_the_sampler_by_groups_is_the_default_and_arviz_gets_its_priors(named):
    result = ppl_mix.fit(named, seed=1, draws=50, chains=2)
    data = result.to_arviz()
    assert result.method == "gibbs"
    expected = pm.logp(pm.Normal.dist(0, 5), data.posterior["m"].to_numpy()).sum(axis=-1)
    np.testing.assert_allclose(data.log_prior["m"], expected.eval())


def test_the_e_step_of_one_large_group_has_the_same_density(named, plain):
    one, other = (CompiledGraph(x, ["z", "u"], "") for x in (named, plain))
    at = [block.pack(other.point) for block in other.blocks]
    for a, b in zip(one.density(*at), other.density(*at), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)
    assert category_count(named["z"]) == 2


def test_a_counts_limits_follow_the_order_of_its_axes(dims):
    with pm.Model(coords={"row": [0, 1], "column": [0, 1]}) as graph:
        n = dims.Binomial("n", dims.as_xtensor([3, 7], dims=["row"]), 0.5, dims=("row", "column"))
    recorded = RecordedGraph(graph)
    assert recorded.tape.high[recorded.inputs(["n"])].tolist() == [3, 3, 7, 7]
    assert limits(n, (2, 2))[1].tolist() == [3, 3, 7, 7]


def test_core_axes_that_do_not_come_last_keep_their_places(dims):
    with pm.Model(coords={"row": range(3), "column": range(3), "group": range(2)}) as graph:
        core = ("row", "column")
        dims.LKJCorr("root", eta=2, core_dims=core, dims=(*core, "group"))
        w = dims.Dirichlet(
            "w", dims.as_xtensor([1, 2, 3], dims=["row"]), core_dims="row", dims=("row", "group")
        )
    assert RecordedGraph(graph).shapes["root"].shape == (3, 3, 2)
    draws = np.random.default_rng(0).dirichlet([1, 1, 1], (1, 4, 2))
    expected = pm.logp(pm.Dirichlet.dist([1, 2, 3]), draws).eval()
    np.testing.assert_allclose(log_density(w, draws.mT).eval(), expected)
