"""Joint-distribution tests of the responder sampler, for each option."""

from dataclasses import replace
from functools import partial

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special

import ppl_mix
from ppl_mix.distributions import ising
from ppl_mix.noise.laws import WellLaw
from ppl_mix.numerics.random import new_stream
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.blocks import arrays
from ppl_mix.responder.blocks.engine import BlockEngine, tuned_engine
from ppl_mix.responder.kernels.likelihood import refresh
from ppl_mix.responder.kernels.rereading import reread
from ppl_mix.responder.sampler import ResponderEngine
from ppl_mix.responder.simulation import draw_counts, draw_latent, well_proportions
from tests.geweke import LIMIT, draw_covariance, draw_prior, worst_change
from tests.support import ragged_table

FORMULAS = {"baseline": "1 + age + dose", "response": "stimulated + stimulated:age"}
REAL = {"effect": "additive", "overdispersion": True}
CASES = {
    "subject, one subset": (1, {"level": "subject"}),
    "subject, shared": (3, {"level": "subject", "random": "shared"}),
    "subject, independent": (2, {"level": "subject", "random": "independent", **FORMULAS}),
    "subject, correlated": (3, {"level": "subject", "random": "correlated"}),
    "subset, one subset": (1, {}),
    "none, shared": (3, {"coupling": "none", "random": "shared", **FORMULAS}),
    "shared, independent": (3, {"coupling": "shared", "random": "independent"}),
    "full, correlated": (3, {"coupling": "full", "random": "correlated", **FORMULAS}),
    "full, shared": (3, {"coupling": "full", "random": "shared", "zero_inflated": True}),
    "sparse, own Sigma": (3, {"coupling": "sparse", "random": "correlated", "own": True}),
    "own variances": (2, {"coupling": "none", "random": "independent", "own": True}),
    "hurdle": (2, {"coupling": "full", "random": "correlated", "zero_inflated": True}),
    "shared, unlisted": (9, {"coupling": "shared", "random": "correlated"}),
    "full, not summed": (9, {"coupling": "full", "random": "independent"}),
    "hurdle, unlisted": (9, {"coupling": "shared", "random": "independent", "zero_inflated": True}),
    "overdispersed": (2, {"coupling": "full", "random": "correlated", "overdispersion": True}),
    "additive": (2, {"level": "subject", "random": "shared", "effect": "additive", **FORMULAS}),
    "real": (3, {"coupling": "shared", "random": "independent", "zero_inflated": True, **REAL}),
    "subject, real": (2, {"level": "subject", "random": "correlated", **REAL}),
    "default": (3, {"coupling": "shared", "random": "correlated", "zero_inflated": True, **REAL}),
    "added, binomial": (2, {"coupling": "none", "random": "independent", "effect": "additive"}),
    "real, shared": (2, {"coupling": "none", "random": "shared", **REAL}),
    "real, correlated": (3, {"coupling": "full", "random": "correlated", **REAL, **FORMULAS}),
}


def declare(subsets, options):
    options = {"effect": "logit", "overdispersion": False, "zero_inflated": False} | options
    own = options.pop("own", False)
    table = ragged_table(10, subsets)
    plain = ppl_mix.ResponderModel(table, replicates=True, **options).spec
    columns, terms = (plain.priors[name].shape[1] for name in ("beta", "tau"))
    main = -3.0 if options["effect"] == "additive" else 0.7
    priors = {
        "beta": pm.Normal.dist([-3.0, 0, 0][:columns], [0.7, 0.3, 0.3][:columns]),
        "tau": pm.Normal.dist([main, 0][:terms], [0.7, 0.3][:terms]),
        "eta": pm.Normal.dist(-0.3, 1.0),
        "pi": pm.Beta.dist(2, 1.5),
    }
    if own and options["random"] == "correlated":
        priors["Sigma"] = ppl_mix.InverseWishart.dist(subsets + 1.5, np.eye(subsets) + 0.8)
    elif own:
        priors["Sigma"] = pm.InverseGamma.dist(2.5, 1.0)
    priors = {name: prior for name, prior in priors.items() if name in [*plain.priors, "Sigma"]}
    spec = ppl_mix.ResponderModel(table, replicates=True, priors=priors, **options).spec
    return replace(spec, known_wells=WellLaw(0.25, 0.2))


def draw_unknowns(rng, spec):
    values = {name: draw_prior(rng, prior) for name, prior in spec.priors.items()}
    values["Sigma"], mixing = draw_covariance(rng, spec.covariance)
    values |= draw_latent(rng, spec.coded.shape, values)
    if spec.well_law:
        values["w"] = spec.well_law.draw(rng, (spec.coded.shape[0], spec.coded.wells))
    counts = draw_counts(rng, spec.coded, values)
    values |= spec.covariance.values(values["Sigma"], mixing)
    values["u"] = values["nu"] + spec.mean_baseline(values["beta"])
    values["z"] = values["z"][:, 0] if spec.options.by_subject else values["z"]
    if "deviation" in values:
        values["size"] = values["deviation"] + spec.mean_size(values["tau"])
    return values, counts


def statistics(engine, counts):
    """Statistics with light tails, of single unknowns and of how they bear on one another."""
    state, coded, views = engine.chain.state, engine.spec.coded, engine.views()
    z, sd = state.z, np.sqrt(np.diag(views["Sigma"]))
    standard = np.linalg.solve(np.linalg.cholesky(views["Sigma"]), state.nu)
    values = views | {"z": z.T, "nu": state.nu.T}
    extra = []
    if engine.spec.options.additive:
        values["deviation"] = state.size.T
        scaled = state.size / views["spread"][:, None]
        extra = [(scaled**2).mean(), (scaled * z).mean(), (scaled**2 * z).mean()]
    if state.w.size:
        values["w"], w = state.w.T, np.tanh(state.w)
        extra += [*w.mean(axis=1), (w**2).mean(), (w[-1] * z).mean(), (w[0] * standard[0]).mean()]
    p = np.clip(well_proportions(coded, values)[1], 1e-9, 1 - 1e-9)
    residual = np.tanh((counts - coded.total * p) / np.sqrt(coded.total * p * (1 - p) + 1) / 2)
    plain = np.concatenate([view.ravel() for name, view in views.items() if name != "Sigma"])
    fit = [np.mean(r[coded.stimulated == s]) for r in (residual, residual**2) for s in (0, 1)]
    links = [
        (z * np.tanh(state.nu)).mean(),
        z.any(axis=0).mean(),
        z.all(axis=0).mean(),
        z.mean() * state.ising_parameters[-1],
        (z.mean(axis=1) * state.ising_parameters[: len(z)]).mean(),
        np.log(sd[0]) * np.log(state.covariance.mixing[0]),
    ]
    if "gamma" in views:
        # The prior's energy at z, less its mean: zero unless z and the parameters have come apart.
        states, prior = ising.all_states(len(z)), (views["eta"], views["gamma"], len(z))
        law = special.softmax(ising.energy(states, *prior))
        for part in [(views["eta"], None, len(z)), (0 * views["eta"], views["gamma"], len(z))]:
            links.append(ising.energy(z.T, *part).mean() - law @ ising.energy(states, *part))
    correlation = (views["Sigma"] / np.outer(sd, sd))[-1]
    covariance = [np.log(sd), np.log(state.covariance.mixing), correlation, correlation**2]
    effects = [standard.mean(axis=1), (standard**2).mean(axis=1), z.mean(axis=1)]
    return np.concatenate([plain, plain**2, *covariance, *effects, fit, links, extra])


def give_counts(engine, rng):
    """Let the block sampler see new counts. What it adapts may depend on them, and is arbitrary."""
    data, blocks = engine.chain.data, engine.blocks
    data.background[:] = special.logit((data.counts[:, 0] + 0.5) / (data.totals[:, 0] + 10.0))
    adapted = arrays.new_adapted(data, blocks.block, blocks.priors)
    adapted.drags[:] = rng.normal(-0.1, 0.1, adapted.drags.shape)
    adapted.repeats[0], adapted.tuners[:, 0] = 2, np.log(0.8)
    adapted.doubtful[:] = rng.permutation(adapted.doubt.size)[: adapted.doubtful.size]
    if blocks.ising.pairwise:
        adapted.centres[:] = rng.uniform(0.2, 0.9, adapted.centres.shape)
    engine.blocks = blocks._replace(wells=arrays.new_wells(data), adapted=adapted)


def worst_score(case, new_engine=tuned_engine, sweep=None, replicates=2000):
    spec, rng = declare(*CASES[case]), np.random.default_rng(7)
    engine = new_engine(spec, set())
    engine.stream[:] = new_stream(rng)
    wells = spec.coded.subset, spec.coded.well, spec.coded.subject
    changes = []
    while len(changes) < replicates:
        values, counts = draw_unknowns(rng, spec)
        # A condition on the counts alone keeps the posterior, and leaves out absurd data.
        if (counts > 0.9 * spec.coded.total).any():
            continue
        engine.chain.data.counts[wells] = counts
        if in_blocks := isinstance(engine, BlockEngine):
            give_counts(engine, rng)
        engine.load(values)
        engine.chain.tuning.headings[:] = rng.choice([-1, 1])
        before = statistics(engine, counts)
        sweep(engine) if sweep else engine.run(1, 8 if in_blocks else 25, False)
        changes.append(statistics(engine, counts) - before)
    return worst_change(changes)


@pytest.mark.parametrize(
    "new_engine",
    [BlockEngine, ResponderEngine, partial(ResponderEngine, classical=True)],
    ids=["blocks", "general", "classical"],
)
def test_a_short_check_of_the_joint_distribution(new_engine):
    assert worst_score("default", new_engine, replicates=200) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_distribution(case):
    assert worst_score(case) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("case", ["subject, correlated", "hurdle", "real", "real, correlated"])
def test_the_general_sampler_keeps_it_where_blocks_usually_serve(case):
    assert worst_score(case, ResponderEngine) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("case", ["subject, shared", "full, correlated", "real"])
def test_the_classical_scheme_keeps_it_too(case):
    assert worst_score(case, partial(ResponderEngine, classical=True)) < LIMIT


def stale_effects(engine):
    """Keep a collapsed draw of z, but not the nu that came with it."""
    state = engine.chain.state
    theta, nu = state.theta.copy(), state.nu.copy()
    engine.run(1, 5, False)
    state.theta[:], state.nu[:] = theta, nu


def extra_degree_of_freedom(engine):
    engine.chain.priors.covariance.df[:] = engine.spec.covariance.prior.parameters["df"] + 1
    engine.run(1, 8, False)


def lost_coupling(engine):
    engine.chain.ising.pair_states[0] = engine.chain.ising.pair_states[1]
    engine.run(1, 8, False)


def miscounted_noise(engine):
    """Get the part of the likelihood that depends only on sigma wrong by a twentieth."""
    engine.blocks.wells.above[:] *= 0.95
    engine.run(1, 8, False)


@pytest.mark.proof
@pytest.mark.parametrize(
    ("broken", "case"),
    [
        (stale_effects, "full, correlated"),
        (extra_degree_of_freedom, "sparse, own Sigma"),
        (lost_coupling, "full, correlated"),
        (miscounted_noise, "real"),
    ],
)
def test_a_broken_kernel_fails(broken, case):
    assert worst_score(case, sweep=broken) > LIMIT


@numba.njit
def _reread(whole):
    chain = by_reference(whole)
    refresh(chain)
    reread(chain, 40)


@pytest.mark.proof
@pytest.mark.parametrize("case", ["default", "real, correlated"])
def test_rereading_a_well_keeps_the_joint_distribution_by_itself(case):
    def backgrounds_left_behind(engine):
        nu = engine.chain.state.nu.copy()
        _reread(engine.chain)
        engine.chain.state.nu[:] = nu

    def too_few_aberrant_wells(engine):
        _reread(engine.chain._replace(data=engine.chain.data._replace(aberrant=0.1)))

    assert worst_score(case, ResponderEngine, lambda engine: _reread(engine.chain)) < LIMIT
    for broken in (backgrounds_left_behind, too_few_aberrant_wells):
        assert worst_score(case, ResponderEngine, broken, 500) > LIMIT
