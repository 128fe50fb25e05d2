"""The trial model's graph and sampler, each against something independent."""

import itertools

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import ppl_mix
from models import whole_trial
from ppl_mix.numerics.random import new_stream
from ppl_mix.numerics.single import exp32, log32
from ppl_mix.trial import arrays
from ppl_mix.trial.graph import build_summed_graph, derived
from ppl_mix.trial.indicators import size_means
from ppl_mix.trial.kernels import sweep
from ppl_mix.trial.nuts import summed_trial
from ppl_mix.trial.sampler import TrialEngine
from ppl_mix.trial.simulation import indicator_chances, row_means
from tests.geweke import LIMIT, worst_change
from tests.support import gaps_in_errors, graph_density
from tests.trial_support import DAY0, draw_unknowns, quiet_fit, small_trial

MODERATE = {"beta": pm.Normal.dist(-5.5, 0.3), "tau": pm.Normal.dist(-5.5, 0.5)}
CASES = {
    "everything": ({"ragged": True, "visits": 3, "subjects": 5}, DAY0),
    "nothing declared": ({"ragged": True, "subjects": 4}, None),
    "one block": ({"antigens": 1, "parents": 1, "subsets": 5, "visits": 1, "subjects": 8}, None),
    "one subset": ({"antigens": 1, "parents": 1, "subsets": 1}, DAY0),
}


def declare(case):
    """The model, with priors under which the counts look like those of its table."""
    sizes, declared = CASES[case]
    table = small_trial(**sizes)
    priors = MODERATE | {
        "psi": pm.LogNormal.dist(-1.0, 0.3),
        "loadings": pm.Normal.dist(0.0, 0.25),
        "shift": pm.Normal.dist(-6.0, 0.7),
        "shift_spread": pm.LogNormal.dist(-0.7, 0.3),
        "aberrant": pm.Beta.dist(2, 10),
        "well_scale": pm.LogNormal.dist(-1.8, 0.4),
        "pi": pm.Beta.dist(3, 1.5),
    }
    names = ppl_mix.TrialModel(table, known_negative=declared).spec.priors
    priors = {name: prior for name, prior in priors.items() if name in names}
    return ppl_mix.TrialModel(table, known_negative=declared, priors=priors)


def test_the_graph_is_the_plain_statement():
    table, rng = small_trial(), np.random.default_rng(1)
    model = ppl_mix.TrialModel(table, known_negative=DAY0)
    count, total = (table[name].to_numpy().reshape(12, 3, 4) for name in ("count", "total"))
    plain = whole_trial.build(count, total, np.array([0, 0, 1, 1]), np.arange(12) % 2 == 0)
    ours, theirs = graph_density(model.graph), graph_density(plain)
    for _ in range(3):
        values = draw_unknowns(
            rng, ppl_mix.TrialModel(table, known_negative=DAY0, priors=MODERATE).spec
        )[0]
        assert ours(values) == pytest.approx(theirs(values), rel=1e-9)


@pytest.mark.proof
def test_the_summed_graph_is_the_sum_over_all_indicators():
    table = small_trial(subjects=1, parents=1, visits=1)
    model, rng = ppl_mix.TrialModel(table, priors=MODERATE), np.random.default_rng(2)
    whole, summed = (
        graph_density(x) for x in (model.graph, build_summed_graph(model.spec, True, True))
    )
    gaps = []
    for _ in range(2):
        values = draw_unknowns(rng, model.spec)[0]
        terms = [
            whole(values | {"z_sample": z[:1], "z_block": z[1:3], "z_subset": z[3:]})
            for z in map(np.array, itertools.product([0, 1], repeat=7))
        ]
        gaps.append(special.logsumexp(terms) - summed(values))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def jacobian(spec, values):
    """From the parameters' own scales to those on which the kernels step."""
    total = 0.0
    for prior in spec.priors.values():
        x = values[prior.name]
        total += np.log(x).sum() if prior.family in ("LogNormal", "Beta") else 0.0
        total += np.log1p(-x).sum() if prior.family == "Beta" else 0.0
    return total


@pytest.mark.parametrize("case", ["everything", "one subset"])
def test_the_kernels_density_is_the_graphs_with_indicators_and_sizes_summed_out(case):
    model, rng = declare(case), np.random.default_rng(3)
    spec, engine = model.spec, TrialEngine(model.spec, set())
    rows, density = spec.structure.coded.fitted, graph_density(model.graph)
    gaps, chain = [], engine.chain
    for _ in range(3):
        values = draw_unknowns(rng, spec)[0]
        engine.load(values)
        kernels = sweep.log_density(chain) - jacobian(spec, values)
        # The joint density of any indicators and sizes, over their conditional one, is the
        # marginal.
        drawn = engine.values()
        gaps.append(density(drawn) - conditional(engine, drawn) - kernels)
    assert np.ptp(gaps) < 1e-4 * len(rows)


def conditional(engine, drawn):
    """The log density of `drawn`'s indicators and sizes, as the kernels' cached terms imply it."""
    chain, structure = engine.chain, engine.spec.structure
    p, terms, lattice, own = (
        chain.parameters,
        chain.terms,
        chain.lattice,
        np.s_[..., : structure.coded.shape[2]],
    )
    chances = indicator_chances(structure, drawn)
    z, value = np.ones(drawn["size"].shape, bool), -terms.sample.sum()
    for name, chance in chances.items():
        if name in drawn:
            value += stats.bernoulli.logpmf(drawn[name], chance).sum()
            z &= {
                "z_sample": lambda x: x[:, None, None],
                "z_block": lambda x: x[..., structure.coded.parent],
                "z_subset": lambda x: x,
            }[name](drawn[name] == 1)
    z, size = z.T & structure.measured, drawn["size"].T
    point = np.abs(lattice.log_size[own] - size[:, :, None]).argmin(axis=2)[:, :, None]
    share, weight = (
        np.take_along_axis(x[own], point, 2)[:, :, 0] for x in (lattice.share, lattice.log_weight)
    )
    prior = stats.norm.logpdf(size, size_means(chain), p.spread.T[..., None])
    with np.errstate(divide="ignore"):
        return value + np.where(z, terms.gain[own] + np.log(share) - weight, prior).sum()


def statistics(spec, values, counts):
    """Statistics with light tails, of single unknowns and of how they bear on one another."""
    structure, rows = spec.structure, spec.structure.coded.fitted
    known = values | derived(values)
    plain = np.concatenate(
        [
            np.ravel(np.log(values[x.name]) if x.family == "LogNormal" else values[x.name])
            for x in spec.priors.values()
        ]
    )
    mean = row_means(structure, values)
    residual = np.tanh(
        (counts - mean) / np.sqrt(1 + mean + (known["sigma"][rows["feature"]] * mean) ** 2) / 2
    )
    fit = [np.mean(r[(rows["antigen"] >= 0) == k]) for r in (residual, residual**2) for k in (0, 1)]
    centre = values["beta"] + (values["factors"] @ values["loadings"] if "factors" in values else 0)
    size = values["size"] - values["tau"]
    z = values["z_sample"][:, None, None] * values.get("z_subset", np.ones_like(size))
    standard = [
        (values["u"] - centre) / values["psi"],
        np.tanh(size / values["spread"]),
        z * np.tanh(size),
    ]
    standard += [np.tanh(values["w"] / values["well_scale"] / 2), np.tanh(values["w"])]
    standard += [
        values[name]
        for name in ("factors", "g", "h", "z_sample", "z_block", "z_subset")
        if name in values
    ]
    links = [
        z.mean() * values["pi"].mean(),
        (np.tanh(size) * (values["u"] - centre)[:, None]).mean(),
    ]
    if "g" in values:
        g = values["g"][..., structure.coded.parent]
        links += [(g * z).mean(), (g * np.tanh(size)).mean(), (z * values["eta"]).mean()]
    moments = [np.mean(x**k) for x in standard for k in (1, 2)]
    return np.concatenate([plain, plain**2, fit, moments, links])


def worst_score(case, monkeypatch, move=lambda engine: engine.run(1, 12, False), replicates=1000):
    def roomy(count):
        found = np.zeros((2, len(count), count[0].size))
        for out, part in zip(found, tally(count), strict=True):
            out[:, : part.shape[1]] = part
        return found[0], found[1]

    tally = arrays.tally_counts
    monkeypatch.setattr(arrays, "tally_counts", roomy)
    spec, rng = declare(case).spec, np.random.default_rng(7)
    engine = TrialEngine(spec, set())
    engine.begin(rng)
    engine.run(200, 1, True)  # so that the learned directions and lattices take part
    data, changes = engine.chain.data, []
    engine.stream[:] = new_stream(rng)
    for _ in range(replicates):
        values, counts = draw_unknowns(rng, spec)
        data.counts[..., : data.present.shape[1]] = spec.structure.coded.in_slots(counts)
        data.distinct[:], data.times[:] = roomy(data.counts)
        engine.load(values)
        move(engine)
        changes.append(statistics(spec, engine.values(), counts) - statistics(spec, values, counts))
    return worst_change(changes)


@pytest.mark.proof
@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_distribution(case, monkeypatch):
    assert worst_score(case, monkeypatch) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("broken", [False, True])
def test_trajectories_keep_it_and_a_wrong_momentum_does_not(broken, monkeypatch):
    def travel(engine):
        flow, moved = engine.chains.flow, engine.chain.theta.copy()
        flow.masses[:], flow.squares[:], flow.tuner[0] = 30.0, 10.0, np.log(0.15)
        # The momenta are drawn times `moves`, and the test takes them for standard normals.
        flow.moves[:] = (1.3 if broken else 1.0) * (flow.moves > 0)
        accepted.append(engine.run(1, 4, False)[0, -1])
        assert (engine.chain.theta != moved).any()

    accepted = []
    assert (worst_score("everything", monkeypatch, travel, 400) > LIMIT) == broken
    assert np.mean(accepted) > 0.2


def forgotten_offsets(engine):
    """Treat the lattice as a fixed quadrature rule, and not as a part of the state."""
    for _ in range(6):
        engine.chain.lattice.offset[:] = 0.02
        engine.run(1, 1, False)
    engine.chain.lattice.offset[:] = 0.02


def stale_backgrounds(engine):
    """Keep the moves of the wells and the parameters, but not the backgrounds that they carried."""
    u = engine.chain.samples.u.copy()
    engine.run(1, 6, False)
    engine.chain.samples.u[:] = u


@pytest.mark.proof
@pytest.mark.parametrize("broken", [forgotten_offsets, stale_backgrounds])
def test_a_broken_kernel_fails(broken, monkeypatch):
    assert worst_score("nothing declared", monkeypatch, broken, 300) > LIMIT


def test_the_replay_for_nuts_recovers_the_probabilities_from_continuous_draws():
    model, rng = ppl_mix.TrialModel(small_trial(), known_negative=DAY0), np.random.default_rng(1)
    result, summed = (
        quiet_fit(model, draws=500, thin=3, chains=1, keep_latent=True),
        summed_trial(model.spec),
    )
    draws = {k: x.to_numpy()[0] for k, x in result.datasets["posterior"].items() if k[0] != "z"}
    engine = summed.new_engine()
    engine.begin(rng)
    for draw in range(500):
        engine.load({name: x[draw].astype(float) for name, x in draws.items()})
        engine.observe(rng)
    gaps = engine.averages()["prob"][1] - result.datasets["latent_summary"]["prob"].to_numpy()
    assert np.abs(gaps).max() < 0.15
    assert np.abs(gaps).mean() < 0.02


@pytest.mark.slow
def test_gibbs_and_nuts_agree(compiled_graphs):
    counts = ppl_mix.simulate_whole_trial(12, subsets=2, seed=2).query("parent == 'CD4'")
    model = ppl_mix.TrialModel(counts, known_negative=DAY0)
    gibbs = quiet_fit(model, draws=2000, thin=3, chains=2)
    nuts = quiet_fit(model, "nuts", draws=700, tune=400, chains=2)
    assert gaps_in_errors(gibbs.summary(), nuts.summary()).max() < 5
    assert (gibbs.responders()["prob"] - nuts.responders()["prob"]).abs().max() < 0.15


def test_the_same_seed_gives_the_same_fit_on_any_number_of_cores():
    model = ppl_mix.TrialModel(small_trial(), known_negative=DAY0)
    one, two = (quiet_fit(model, draws=30, tune=120, cores=cores) for cores in (1, 2))
    assert one.summary().equals(two.summary())
    assert one.responders().equals(two.responders())
    assert one.net_responses().equals(two.net_responses())


def test_strong_data_overrule_the_priors():
    """With a million cells and no extra noise, the estimates are the plain proportions."""
    table, rng = small_trial(30, 1, 1, 2, 1), np.random.default_rng(1)
    responds = (table["stimulated"] == 1) & (table["subject"] < "s2") & (table["subset"] == "c0")
    table = table.assign(total=10**6, count=rng.binomial(10**6, 0.01 + 0.002 * responds))
    result = quiet_fit(ppl_mix.TrialModel(table), draws=300, chains=2)
    calls = result.responders().assign(net=result.net_responses()["estimate"])
    assert calls.loc[calls["prob"] > 0.9, "subject"].tolist() == table["subject"][responds].tolist()
    assert calls.loc[calls["prob"] > 0.9, "net"].mean() == pytest.approx(0.2, rel=0.1)
    assert np.exp(result.estimates["beta"].to_numpy()) == pytest.approx(0.01, rel=0.02)


def test_single_precision_functions_are_accurate():
    both = numba.njit(lambda x, y: (exp32(x), log32(y)))
    for x in np.linspace(-39, 39, 401, dtype=np.float32):
        power, logarithm = both(x, np.exp(x))
        assert power == pytest.approx(np.exp(float(x)), rel=1e-5)
        assert logarithm == pytest.approx(float(x), rel=1e-6, abs=3e-7)
