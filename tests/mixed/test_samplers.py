"""The mixed models' graphs and samplers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import ppl_mix
from models import binomial_mixed, linear_mixed
from ppl_mix.inference.diagnostics import diagnose
from ppl_mix.inference.methods import choose
from ppl_mix.numerics.random import new_stream
from tests.geweke import LIMIT, draw_covariance, draw_prior, worst_change
from tests.support import (
    SHORT_RUN,
    assert_near,
    data_file,
    gaps_in_errors,
    graph_density,
    pm_sample,
)

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"group": RNG.integers(0, 6, 30), "x": RNG.normal(1, 1, 30), "n": 5})
TABLE["y"] = RNG.binomial(5, 0.4, 30)
LINEAR = {
    "beta": pm.Normal.dist(0, 2),
    "Sigma": ppl_mix.InverseWishart.dist(4, np.eye(2)),
    "precision": pm.Gamma.dist(2, 1),
}
LOGISTIC = {"beta": pm.Normal.dist(0, 2), "Sigma": pm.InverseGamma.dist(3, 2)}


def linear(effects="x | group", **priors):
    return ppl_mix.MixedModel(f"y ~ x + ({effects})", TABLE, priors=priors)


def logistic(effects="1 | group", **priors):
    return ppl_mix.MixedModel(
        f"cbind(y, n - y) ~ x + ({effects})", TABLE, "binomial", priors=priors
    )


def draw_unknowns(rng, spec):
    matrix, mixing = draw_covariance(rng, spec.first.covariance)
    values = spec.first.covariance.values(matrix, mixing) | {
        spec.beta.name: draw_prior(rng, spec.beta)
    }
    values[spec.first.name] = rng.normal(size=(6, len(matrix))) @ np.linalg.cholesky(matrix).T
    return values | {"precision": rng.gamma(2.0)}


@pytest.mark.proof
@pytest.mark.parametrize(
    ("statement", "model"),
    [(linear_mixed, linear(**LINEAR)), (binomial_mixed, logistic(**LOGISTIC))],
)
def test_the_graph_is_the_stated_model(statement, model):
    ours, theirs = graph_density(model.graph), graph_density(statement.build(TABLE))
    for seed in range(3):
        values = draw_unknowns(np.random.default_rng(seed), model.spec)
        assert ours(values) == pytest.approx(theirs(values))


def worst_score(model, method, spoil=None, replicates=3000, **options):
    spec, rng, engine = model.spec, np.random.default_rng(1), choose(model, method, options)()
    engine.stream[:] = new_stream(rng)
    chain, changes = engine.chain, []

    def predictor():
        return (
            spec.offset
            + spec.x @ chain.beta
            + (spec.first.z * chain.u.T[spec.first.block.group]).sum(axis=1)
        )

    def statistics(y):
        matrix = chain.covariance.matrix
        sd, standard = (
            np.sqrt(np.diag(matrix)),
            np.linalg.solve(np.linalg.cholesky(matrix), chain.u),
        )
        error = (y - predictor()) * chain.precision**0.5
        logs = np.log(np.r_[sd, chain.precision, chain.covariance.mixing])
        single = np.r_[chain.beta, logs, matrix[0, -1] / sd[0] / sd[-1], standard.mean(axis=1)]
        return np.r_[single, single**2, (standard**2).mean(axis=1), error.mean(), (error**2).mean()]

    if spoil:
        spoil(chain)
    for _ in range(replicates):
        engine.load(draw_unknowns(rng, spec))
        y = rng.normal(predictor(), chain.precision**-0.5)
        w = np.column_stack([spec.x, y - spec.offset])
        chain.products.zw[:] = spec.first.block.cross_products(spec.first.z, w).transpose(1, 2, 0)
        chain.products.ww[:] = w.T @ w
        before = statistics(y)
        engine.run(3, 10, False)
        changes.append(statistics(y) - before)
    return worst_change(changes)


HALF_T = {"beta": LINEAR["beta"], "precision": LINEAR["precision"]}


@pytest.mark.proof
@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (linear(**LINEAR), "gibbs", {}),
        (linear(**HALF_T), "gibbs", {}),
        (linear("x || group", **HALF_T), "gibbs", {"blocked": False}),
        (linear(**HALF_T), "mh", {}),
        (linear(**LINEAR), "mh", {}),
        (linear("x || group", **HALF_T), "mh", {}),
    ],
)
def test_sweeps_keep_the_joint_distribution(model, method, options):
    assert worst_score(model, method, **options) < LIMIT


# A binomial model has the sampler of test_general_sampler.py.
EACH_SAMPLER = [(linear(**LINEAR), "gibbs"), (linear(**LINEAR), "mh")]


@pytest.mark.parametrize(("model", "method"), EACH_SAMPLER)
def test_a_short_check_of_the_joint_distribution(model, method):
    assert worst_score(model, method, replicates=300) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize(("model", "method"), EACH_SAMPLER)
def test_a_kernel_with_a_degree_of_freedom_too_many_fails(model, method):
    assert worst_score(model, method, lambda chain: chain.priors.covariance.df.__iadd__(1)) > LIMIT


@pytest.mark.proof
def test_gibbs_metropolis_and_nuts_agree_on_sleepstudy(compiled_graphs):
    data = pd.read_csv(data_file("sleepstudy.csv"))
    model = ppl_mix.MixedModel("Reaction ~ Days + (Days | Subject)", data)
    runs = [("gibbs", {}), ("gibbs", {"blocked": False, "thin": 5}), ("mh", {})]
    blocked, *others = (ppl_mix.fit(model, m, seed=1, draws=4000, **options) for m, options in runs)
    for other in others:
        assert other.converged
        assert gaps_in_errors(blocked.summary(), other.summary()).max() < 4.5
    assert 0.20 < others[-1].acceptance_rates["random_walk"] < 0.27
    nuts = pm_sample(model, pm.NUTS(model=model.graph), draws=300, tune=200, cores=1)
    draws = model.spec.packing.flatten(nuts)
    theirs = pd.DataFrame({"estimate": draws.mean(axis=(0, 1)), **diagnose(draws, "mcse")})
    assert gaps_in_errors(blocked.summary(), theirs.set_axis(blocked.summary().index)).max() < 4.5


@pytest.mark.proof
@pytest.mark.parametrize(
    ("model", "method"), [(linear(), "gibbs"), (linear(), "mh"), (logistic(), "gibbs")]
)
def test_the_steps_run_under_pm_sample(model, method):
    posterior = pm_sample(model, ppl_mix.make_step(model, method), draws=1500, tune=400, cores=2)
    exact = ppl_mix.fit(model, seed=1, draws=10_000).estimates["beta"].to_numpy()
    assert_near(posterior["beta"].to_numpy(), exact)


@pytest.mark.warns(maybe=SHORT_RUN)
def test_a_prior_without_an_update_is_not_ignored():
    model = linear("1 | group", sigma=pm.LogNormal.dist(np.log(3), 0.01))
    result = ppl_mix.fit(model, seed=1, draws=200, tune=100, chains=2)
    assert result.estimates["sigma"].item() == pytest.approx(3, abs=0.03)
