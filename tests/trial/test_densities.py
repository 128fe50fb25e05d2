"""The graph against a plain statement of the model, and the kernels against the graph."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from models import whole_trial
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.points import Points
from ppl_mix.trial import equations
from ppl_mix.trial.graph import build_summed_graph
from ppl_mix.trial.kernels import likelihood, samples, sweep
from ppl_mix.trial.kernels.backgrounds import approximate, background_prior, pick_up, put_down
from ppl_mix.trial.sampler import TrialEngine
from tests.support import graph_density
from tests.trial.cases import CASES, FIXED, declare
from tests.trial.support import DAY0, draw_unknowns, small_trial


def test_the_graph_is_the_plain_statement():
    table, rng = small_trial(), np.random.default_rng(1)
    priors = {"aberrant": pm.Beta.dist(5, 50), "lowering": pm.LogNormal.dist(-2.0, 0.5)}
    model = ppl_mix.TrialModel(table, known_negative=DAY0, priors=priors)
    count, total = (table[name].to_numpy().reshape(12, 3, 4) for name in ("count", "total"))
    noise, seen = model.spec.noise.values, model.spec.backgrounds[0]
    parent, negative = np.array([0, 0, 1, 1]), np.arange(12) % 2 == 0
    plain = whole_trial.build(count, total, parent, negative, noise, seen)
    ours, theirs = graph_density(model.graph), graph_density(plain)
    for _ in range(3):
        values = draw_unknowns(rng, model.spec)[0]
        assert ours(values) == pytest.approx(theirs(values), rel=1e-9)


def jacobian(spec, values):
    """From the parameters' own scales to those on which the kernels step."""
    total = 0.0
    for name, prior in spec.sampled.items():
        total += np.log(values[name]).sum() if prior.family in ("LogNormal", "Beta") else 0.0
        total += np.log1p(-values[name]).sum() if prior.family == "Beta" else 0.0
    return total


def plausible(engine, rng):
    """A random point at which no count is too unlikely for single precision."""
    engine.begin(rng)
    engine.run(5, 1, True)
    return engine.values()


def conditional(engine, drawn):
    """The log probability of `drawn`'s discrete variables, as the kernels' terms imply it."""
    structure, held, terms = engine.spec.structure, engine.spec.held, engine.chain.terms
    by_block = equations.block_chances(np, structure, held, drawn)
    by_subset, by_size = (
        equations.under_strength(structure, x, drawn)
        for x in equations.class_chances(np, structure, held, drawn)
    )
    chances = {"z_block": by_block, "z_subset": by_subset}
    value = sum(stats.bernoulli.logpmf(drawn[k], x).sum() for k, x in chances.items() if k in drawn)
    value += np.log(np.take_along_axis(by_size, drawn["size_class"][..., None], -1)).sum()
    if "strength_class" in drawn:
        value += np.log(held.strength_chances[drawn["strength_class"] + 1]).sum()
    size, own = equations.responses(structure, drawn) * (drawn["size_class"] + 1), len(by_block)
    table = terms.by_size[:own].reshape(*size.shape, 16)
    value += np.log(np.take_along_axis(table.astype(float), size[..., None], -1)).sum()
    return value - terms.block[:own].sum()


@pytest.mark.parametrize("case", CASES | FIXED)
def test_the_kernels_density_is_the_graphs_with_all_discrete_variables_summed_out(case):
    model, rng = declare(case), np.random.default_rng(3)
    engine, density, gaps = TrialEngine(model.spec, set()), graph_density(model.graph), []
    for _ in range(3):
        drawn = plausible(engine, rng)
        kernels = sweep.log_density(engine.chain) - jacobian(model.spec, drawn)
        # The joint density of any discrete values, over their conditional one, is the marginal.
        gaps.append(density(drawn) - conditional(engine, drawn) - kernels)
    assert np.ptp(gaps) < 1e-5 * len(model.spec.structure.coded.fitted) + 1e-4


@pytest.mark.parametrize("case", CASES | FIXED)
def test_the_kernels_density_and_gradient_are_those_of_the_graph_for_nuts(case):
    model, rng = declare(case), np.random.default_rng(4)
    spec, graph = model.spec, build_summed_graph(model.spec, True)
    engine, points, gaps = TrialEngine(spec, set()), Points(graph), []
    density = graph_density(graph)
    # A truncated normal is stepped on its own scale, and PyMC transforms it.
    names = [x for x in spec.sampled if x != "background_slope"]
    gradient = graph.compile_dlogp([graph[x] for x in names], jacobian=False)
    for _ in range(2):
        drawn = plausible(engine, rng)
        gaps.append(sweep.log_density(engine.chain) - jacobian(spec, drawn) - density(drawn))
        ours = []
        for name in names:
            slope, x, prior = getattr(engine.chain.gradient, name), drawn[name], spec.priors[name]
            if prior.family == "TruncatedNormal":
                slope = slope * (x - prior.full("lower"))
            ours.append(slope - {"LogNormal": 1.0, "Beta": 1.0 - 2.0 * x}.get(prior.family, 0.0))
        theirs = gradient(points.to_point({x.name: drawn[x.name] for x in graph.free_RVs}))
        np.testing.assert_allclose(np.concatenate(ours, None), theirs, rtol=1e-3, atol=1e-3)
    assert np.ptp(gaps) < 1e-5 * len(spec.structure.coded.fitted) + 1e-4


@numba.njit
def _ratio_of_a_move(whole, sample, steps):
    chain = by_reference(whole)
    w = chain.samples.w[sample]
    before = background_prior(chain, sample) + samples.well_prior(chain, w[0])
    for feature in range(steps.size - 1):
        chain.samples.u[sample, feature] += steps[feature]
    w[0] += steps[-1]
    ratio = likelihood.propose(chain, sample, len(chain.samples.u), likelihood.everything(chain))
    return ratio + background_prior(chain, sample) + samples.well_prior(chain, w[0]) - before


def test_the_ratio_that_the_samples_moves_accept_on_is_that_densitys():
    model, rng = declare("everything"), np.random.default_rng(5)
    engine = TrialEngine(model.spec, set())
    plausible(engine, rng)
    for sample in range(6):
        before = sweep.log_density(engine.chain)
        ratio = _ratio_of_a_move(engine.chain, sample, rng.normal(0, 0.3, 5))
        assert ratio == pytest.approx(sweep.log_density(engine.chain) - before, abs=1e-3)


@numba.njit
def _log_jacobians(whole, sample, wary):
    """Put a sample in standard units and back. Return the log Jacobian that each way reports."""
    chain = by_reference(whole)
    approximate(chain, sample, wary)
    there = pick_up(chain, sample) - background_prior(chain, sample)
    return there, put_down(chain, sample) - background_prior(chain, sample)


@pytest.mark.parametrize("wary", [True, False])
def test_the_carried_moves_use_the_jacobian_of_their_map(wary):
    """The volumes before and after are so alike that a Geweke test would hardly see a fault."""
    engine = TrialEngine(declare("everything").spec, set())
    plausible(engine, np.random.default_rng(6))
    own, state = engine.chain.approximation, engine.chain.samples
    features = engine.spec.structure.coded.shape[0]
    for sample in range(6):
        factors, u = state.factors[sample], state.u[sample, :features]
        size, images = factors.size + features, []
        # The map is affine, so unit steps from any point give its matrix.
        for point in np.r_[factors, u] + np.eye(size + 1, size, -1):
            factors[:], u[:] = np.split(point, [factors.size])
            reported = _log_jacobians(engine.chain, sample, wary)
            np.testing.assert_allclose(np.r_[factors, u], point, atol=1e-4)
            images.append(np.r_[own.standard_factors, own.standard_u[:features]])
        _, log_determinant = np.linalg.slogdet(np.array(images[1:]) - images[0])
        np.testing.assert_allclose(reported, -log_determinant, atol=1e-3)
