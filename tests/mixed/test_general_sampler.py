"""The sampler for any family and structure."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import ppl_mix
from ppl_mix import MixedModel
from ppl_mix.mixed.general.engine import GeneralEngine
from ppl_mix.mixed.kernels.rows import VALUE, normalise
from ppl_mix.numerics.random import new_stream
from ppl_mix.steps.points import Points
from tests.geweke import LIMIT, draw_covariance, draw_prior, worst_change
from tests.mixed.support import crossed_table, quietly
from tests.support import assert_near, gaps_in_errors, pm_sample

SMALL, TABLE = crossed_table(30, 6), crossed_table()
NARROW = {"beta": pm.Normal.dist(0.2, 0.5)}
VARIANCE, MATRIX = pm.InverseGamma.dist(4, 1), ppl_mix.InverseWishart.dist(9, 1.5 * np.eye(2))
HITS = "cbind(hits, 5 - hits) ~ x + "
MODELS = {
    "nested gaussian": lambda: MixedModel(
        "y ~ x + (1 | a/c) + (x | b)",
        SMALL,
        weights="weight",
        priors=NARROW | {"precision": pm.Gamma.dist(3, 2)},
    ),
    "crossed poisson": lambda: MixedModel(
        "count ~ x + (x | a) + (1 | b)",
        SMALL,
        "poisson",
        priors=NARROW | {"Sigma_a": MATRIX, "Sigma_b": VARIANCE},
    ),
    "negative binomial": lambda: MixedModel(
        "count ~ x + (1 | a)",
        SMALL,
        "negative_binomial",
        priors=NARROW | {"Sigma": VARIANCE, "theta": pm.InverseGamma.dist(3, 5)},
    ),
    "beta-binomial": lambda: MixedModel(
        HITS + "(1 | a)",
        SMALL,
        "beta_binomial",
        priors=NARROW | {"Sigma": VARIANCE, "theta": pm.InverseGamma.dist(4, 12)},
    ),
    "gamma without a random term": lambda: MixedModel(
        "weight ~ x", SMALL, "gamma", priors=NARROW | {"theta": pm.InverseGamma.dist(4, 12)}
    ),
    "nested probit": lambda: MixedModel(
        HITS + "(x | a/c)", SMALL, "binomial", link="probit", priors=NARROW
    ),
    "cloglog": lambda: MixedModel(
        HITS + "(x || a)", SMALL, "binomial", link="cloglog", priors=NARROW | {"Sigma": VARIANCE}
    ),
    "logit": lambda: MixedModel(
        HITS + "(1 | a)", SMALL, "binomial", priors=NARROW | {"Sigma": VARIANCE}
    ),
    "logit with slopes": lambda: MixedModel(HITS + "(x | a)", SMALL, "binomial", priors=NARROW),
    "crossed logit": lambda: MixedModel(
        HITS + "(1 | a) + (1 | b)", SMALL, "binomial", priors=NARROW
    ),
}


def draw_unknowns(rng, spec):
    values = {spec.beta.name: draw_prior(rng, spec.beta)}
    for each in spec.effects:
        matrix, mixing = draw_covariance(rng, each.covariance)
        values |= each.covariance.values(matrix, mixing)
        values[each.name] = rng.normal(size=each.block.shape) @ np.linalg.cholesky(matrix).T
    if spec.noise:
        shape, rate = spec.noise.as_gamma()
        values |= spec.noise.values((rng.gamma(shape) / rate) ** (1 / spec.outcome.power))
    return values


def predictor_of(spec, values):
    effects = sum(each.contribution(values[each.name]) for each in spec.effects)
    return spec.offset + spec.x @ values[spec.beta.name] + effects


def worst_score(model, spoil=None, replicates=2000):
    spec, rng, engine = model.spec, np.random.default_rng(1), GeneralEngine(model.spec, set())
    engine.begin(rng)
    engine.run(1, 30, True)
    engine.stream[:], rows, changes = new_stream(rng), engine.chain.rows, []
    if spoil:
        spoil(engine.chain)

    def statistics():
        values = engine.values()
        single, squares = [values[spec.beta.name], np.log(engine.chain.shape.value)], []
        for each in spec.effects:
            matrix = each.covariance.matrix(values)
            sd, standard = (
                np.diag(matrix) ** 0.5,
                np.linalg.solve(np.linalg.cholesky(matrix), values[each.name].T),
            )
            single += [np.log(sd), [matrix[0, -1] / sd[0] / sd[-1]], standard.mean(axis=1)]
            squares.append((standard**2).mean(axis=1))
        error = np.arcsinh(
            rows.y / rows.totals - spec.outcome.link.inverse(predictor_of(spec, values))
        )
        single = np.concatenate(single)
        return np.r_[single, single**2, *squares, error.mean(), (error**2).mean()]

    for _ in range(replicates):
        engine.load(values := draw_unknowns(rng, spec))
        value = spec.noise.value(values) if spec.noise else None
        mean = spec.outcome.link.inverse(predictor_of(spec, values))
        rows.y[:] = spec.outcome.draw(rng, mean, spec.data.observed, value)
        engine.chain = engine.chain._replace(
            rows=rows._replace(distinct=np.array([rows.y, rows.weights]))
        )
        before = statistics()
        engine._call(1, 25, False)
        changes.append(statistics() - before)
    return worst_change(changes)


def test_a_short_check_of_the_joint_distribution():
    assert worst_score(MODELS["crossed poisson"](), replicates=300) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("name", MODELS)
def test_sweeps_keep_the_joint_distribution(name):
    assert worst_score(MODELS[name]()) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("crossed poisson", lambda chain: chain.blocks.by_effect[0].__iadd__(1)),
        ("crossed logit", lambda chain: chain.shifts.values.__imul__(0.5)),
        ("nested gaussian", lambda chain: chain.nests.loadings.__imul__(0.3)),
        ("crossed logit", lambda chain: chain.fixed.drags.__imul__(0.3)),
        ("negative binomial", lambda chain: chain.shape.gamma[:1].__iadd__(1)),
    ],
)
def test_a_broken_kernel_fails(name, spoil):
    assert worst_score(MODELS[name](), spoil) > LIMIT


@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [
        ("y", "gaussian", None),
        ("count", "poisson", None),
        ("count", "negative_binomial", None),
        ("weight", "gamma", None),
        ("cbind(hits, 5 - hits)", "beta_binomial", None),
        *(("cbind(hits, 5 - hits)", "binomial", link) for link in ("logit", "probit", "cloglog")),
    ],
)
def test_the_graph_has_the_likelihood_of_the_kernels(outcome, family, link):
    model = MixedModel(
        f"{outcome} ~ x + (1 | a) + (x | b)", SMALL, family, link=link, weights="weight"
    )
    spec, graph, rng = model.spec, model.graph, np.random.default_rng(0)
    values, (y, _, weights) = spec.starting_values(rng), spec.data.observed
    shape = float(spec.noise.value(values) ** spec.outcome.power) if spec.noise else 1.0
    ours = spec.outcome.evaluate(spec.data.observed, shape, predictor_of(spec, values))[VALUE].sum()
    ours += normalise(spec.outcome.normaliser, y, weights, shape)
    ours += spec.outcome.constant(spec.data.observed) + spec.outcome.normal * 15 * np.log(shape)
    terms = graph.compile_logp(graph.observed_RVs + graph.potentials)
    assert terms(Points(graph).to_point(values)) == pytest.approx(ours)


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("count", "negative_binomial")])
def test_strong_data_put_the_posterior_at_the_maximum(outcome, family):
    table = crossed_table(3000, 150).assign(time=1e9)
    offset = " + offset(log(time))" * (family != "gaussian")
    model = MixedModel(f"{outcome} ~ x + w + (1 | a) + (1 | b:c){offset}", table, family)
    sampled, best = ppl_mix.fit(model, seed=1, draws=500), ppl_mix.fit(model, "ml")
    gaps = abs(sampled.summary()["estimate"] - best.summary()["estimate"]) / sampled.summary()["se"]
    assert sampled.converged
    assert gaps.max() < 0.8
    assert gaps.filter(like="beta").max() < 0.25
    modes, means = best.group_effects(), sampled.group_effects()
    assert (abs(modes["estimate"] - means["estimate"]) < 0.6 * means["se"]).all()


@pytest.mark.parametrize("random", ["(1 | a)", "(1 | a) + (1 | b)"])
def test_the_default_prior_leaves_a_tiny_sigma_alone(random):
    effects = 1e3 * np.sin(TABLE["a"]) + 1e3 * np.cos(TABLE["b"]) * ("b" in random)
    model = MixedModel(f"y ~ {random}", TABLE.assign(y=effects + 0.01 * TABLE["w"]))
    sigma = ppl_mix.fit(model, seed=1).estimates["sigma"].item()
    assert sigma == pytest.approx(ppl_mix.fit(model, "reml").estimates["sigma"].item(), rel=0.02)


def test_the_default_prior_ignores_the_order_of_levels_without_an_intercept():
    variances = []
    for order in ([0, 1], [1, 0]):
        table = TABLE.assign(c=pd.Categorical(TABLE["c"], order))
        spec = MixedModel("cbind(hits, 5 - hits) ~ 0 + c + (1 | a)", table, "binomial").spec
        variances.append((spec.x_map**2 @ spec.beta.full("sigma") ** 2)[order])
    np.testing.assert_allclose(*variances)


def test_mixing_does_not_slow_as_crossed_factors_grow():
    rng, (a, b) = np.random.default_rng(1), np.indices((80, 80)).reshape(2, -1)
    y = rng.normal(rng.normal(size=80)[a] + rng.normal(size=80)[b])
    model = MixedModel("y ~ (1 | a) + (1 | b)", pd.DataFrame({"a": a, "b": b, "y": y}))
    assert ppl_mix.fit(model, seed=1, draws=250, tune=100).summary()["ess_bulk"].min() > 400


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores():
    model = MixedModel("count ~ x + (1 | a) + (1 | b)", TABLE, "poisson")
    one, two = (ppl_mix.fit(model, seed=1, draws=300, cores=k).summary() for k in (1, 2))
    assert one.equals(two)


def test_the_step_runs_under_pm_sample_and_leaves_other_priors_to_pymc():
    model = MODELS["crossed poisson"]()
    posterior = pm_sample(model, ppl_mix.make_step(model), draws=600, tune=100, cores=1)
    exact = ppl_mix.fit(model, seed=1, draws=10_000).estimates["beta"].to_numpy()
    assert_near(posterior["beta"].to_numpy(), exact)
    priors = {"Sigma_b": pm.LogNormal.dist(np.log(3), 0.01)}
    model = MixedModel("y ~ (1 | a) + (1 | b)", SMALL, priors=priors)
    fit = quietly(model, "gibbs", draws=150, tune=100, chains=2)
    assert fit.estimates["Sigma_b"].item() == pytest.approx(3, abs=0.05)


@pytest.mark.proof
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_gibbs_agrees_with_nuts(outcome, family, compiled_graphs):
    model = MixedModel(f"{outcome} ~ x + (1 | a) + (1 | b)", crossed_table(600, 30), family)
    gibbs, nuts = (quietly(model, method, draws=3000).summary() for method in ("gibbs", "nuts"))
    assert gaps_in_errors(gibbs, nuts).max() < 4.5
