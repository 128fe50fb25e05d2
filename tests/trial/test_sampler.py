"""The second stage's graph and sampler, each against something independent."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import ppl_mix
from models import whole_trial
from ppl_mix.numerics.random import normal
from ppl_mix.numerics.reference import by_reference
from ppl_mix.numerics.scalar_priors import LOG_NORMAL
from ppl_mix.steps.points import Points
from ppl_mix.trial import arrays, equations
from ppl_mix.trial.graph import build_summed_graph
from ppl_mix.trial.kernels import jumps, likelihood, population, samples, sweep
from ppl_mix.trial.kernels.backgrounds import background_prior
from ppl_mix.trial.kernels.chain import Scope
from ppl_mix.trial.nuts import summed_trial
from ppl_mix.trial.sampler import TrialEngine
from tests.geweke import LIMIT, worst_change
from tests.support import gaps_in_errors, graph_density
from tests.trial.support import DAY0, draw_unknowns, held_at, quiet_fit, small_trial

OTHER_PRIORS = {
    "tau": pm.TruncatedNormal.dist(-5.5, 0.7, lower=-6.0),
    "eta": pm.Normal.dist(0.5, 1.0),
    "strength_slope": pm.TruncatedNormal.dist(0.5, 0.5, lower=0.0),
}
CASES = {
    "everything": ({"ragged": True, "visits": 3, "subjects": 5}, DAY0, {}),
    "nothing declared": ({"ragged": True, "subjects": 4}, None, OTHER_PRIORS),
    "one block": ({"antigens": 1, "parents": 1, "subsets": 5, "visits": 1}, None, {}),
    "one subset": ({"antigens": 1, "parents": 1, "subsets": 1}, DAY0, {}),
}
# A joint-distribution test draws new counts, which these two tables could not hold.
FIXED = {
    "batches": ({"ragged": True, "subjects": 4}, DAY0, {}),
    "lower bounds": ({"ragged": True, "subjects": 4}, DAY0, {}),
}
UPPER_LIMIT = 30


def declare(case):
    """The model, with constants under which every term matters."""
    sizes, declared, priors = (CASES | FIXED)[case]
    priors = priors | {"pi": pm.Beta.dist(3, 1.5)}
    table, columns = small_trial(**sizes), None
    if case == "lower bounds":
        table = table.assign(unit="spots per million cells", censored=table.index % 7 == 0)
    elif case == "batches":
        table, columns = table.assign(plate=table["well"]), {"batch": "plate"}
    model = ppl_mix.TrialModel(table, known_negative=declared, priors=priors, columns=columns)
    held = model.spec.held
    lowered = np.where(np.arange(len(held.lowered))[:, None] == 0, 0.7, 1.0)
    return held_at(
        model,
        aberrant=0.0 if case == "one block" else 0.15,
        well_scale=0.2,
        well_ratio=np.linspace(0.7, 1.4, len(held.beta)),
        loadings=np.linspace(-0.4, 0.5, held.loadings.size).reshape(held.loadings.shape),
        lowered=lowered,
        shift_fold=0.3 * (held.shift_fold > 0),
        shift_fixed=0.001 * (held.shift_fold > 0),
        leak=0.1,
    )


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


def load_trial(engine, counts):
    """Put other counts into a chain. What shapes its proposals stays, which is allowed."""
    coded, data = engine.spec.structure.coded, engine.chain.data
    counts = coded.in_slots(counts).T[np.r_[engine._samples, engine._negatives]]
    data.counts[...] = arrays.padded(counts)
    data.saturated[...] = arrays.saturated(counts, coded.slots, engine.spec.held)


def load_bounded(engine, counts):
    """Do the same, but take the counts at the upper limit as lower bounds."""
    coded, own = engine.spec.structure.coded, np.r_[engine._samples, engine._negatives]
    load_trial(engine, np.where(counts < UPPER_LIMIT, counts, 0))
    totals = coded.in_slots(coded.fitted["total"]).T[own]
    places = np.nonzero(coded.in_slots(counts).T[own] >= UPPER_LIMIT)
    bounded = np.column_stack([*places[1:], np.full(places[0].size, UPPER_LIMIT), totals[places]])
    totals[places] = 0
    data = engine.chain.data._replace(
        totals=arrays.padded(totals),
        bounded=bounded.astype(np.int64, order="C"),
        first_bound=np.searchsorted(places[0], np.arange(len(own) + 1)),
    )
    engine.chain = engine.chain._replace(data=data)


def plausible(engine, rng):
    """A random point at which no count is too unlikely for single precision."""
    engine.begin(rng)
    engine.run(5, 1, True)
    return engine.values()


def conditional(engine, drawn):
    """The log probability of `drawn`'s discrete variables, as the kernels' terms imply it."""
    structure, held, terms = engine.spec.structure, engine.spec.held, engine.chain.terms
    by_sample, by_block = equations.indicator_chances(np, structure, held, drawn)
    by_subset, by_size = (
        equations.under_strength(structure, x, drawn)
        for x in equations.class_chances(np, structure, held, drawn)
    )
    chances = {"z_sample": by_sample, "z_block": by_block, "z_subset": by_subset}
    value = sum(stats.bernoulli.logpmf(drawn[k], x).sum() for k, x in chances.items() if k in drawn)
    value += np.log(np.take_along_axis(by_size, drawn["size_class"][..., None], -1)).sum()
    if "strength_class" in drawn:
        value += np.log(held.strength_chances[drawn["strength_class"] + 1]).sum()
    size, own = equations.responses(structure, drawn) * (drawn["size_class"] + 1), len(by_sample)
    table = terms.by_size[:own].reshape(*size.shape, 16)
    value += np.log(np.take_along_axis(table.astype(float), size[..., None], -1)).sum()
    return value - terms.sample[:own].sum()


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


def statistics(spec, values, counts):
    """Statistics with light tails, of single unknowns and of how they bear on one another."""
    structure, held, rows = spec.structure, spec.held, spec.structure.coded.fitted
    plain = np.concatenate(
        [
            np.ravel(np.log(values[name]) if prior.family == "LogNormal" else values[name])
            for name, prior in spec.sampled.items()
        ]
    )
    mean, shape = equations.count_law(np, structure, held, values, spec.backgrounds[0])
    residual = np.tanh((counts - mean) / np.sqrt(1 + mean + mean**2 / shape) / 2)
    fit = [np.mean(r[(rows["antigen"] >= 0) == k]) for r in (residual, residual**2) for k in (0, 1)]
    centre = held.beta + (values["factors"] @ held.loadings if "factors" in values else 0)
    size = np.tanh(
        held.log_sizes[np.arange(len(held.beta)), values["size_class"] + 1] - values["tau"]
    )
    z, u = equations.responses(structure, values), (values["u"] - centre) / held.psi
    standard = [
        u,
        size,
        z,
        z * size,
        np.tanh(values["w"] / held.well_scale / 2),
        np.tanh(values["w"]),
    ]
    named = "factors", "h", "z_sample", "z_block", "z_subset", "strength_class"
    standard += [values[name] for name in named if name in values]
    links = [z.mean() * values["pi"].mean(), (z * u[:, None]).mean()]
    if "eta" in values:
        g = values["strength_class"][..., structure.coded.parent]
        links += [(g * z).mean(), (g * size).mean(), (z * values["eta"]).mean()]
    if "eta_subset" in values:
        links += [(values["eta"] * values["eta_subset"]).mean()]
    moments = [np.mean(x**k) for x in standard for k in (1, 2)]
    return np.concatenate([plain, plain**2, fit, moments, links])


def sweeps(engine):
    engine.run(1, 8, False)


def worst_score(case, move=sweeps, replicates=1000, load=load_trial, limit=np.inf):
    spec, rng = declare(case).spec, np.random.default_rng(7)
    engine, changes = TrialEngine(spec, set()), []
    engine.begin(rng)
    engine.run(100, 1, True)  # so that the learned mass matrix takes part
    engine.chain.tuning.step_size[0] -= 0.5  # since other counts may say more
    data = engine.chain.data
    data.height[...] = 1.2 * data.present * (rng.random(data.height.shape) < 0.4)
    data.raised[...] = data.present * (rng.random(data.height.shape) < 0.4)
    engine.chain.tuning.repeats[::2] = 2
    for _ in range(replicates):
        values, counts = draw_unknowns(rng, spec)
        load(engine, counts := np.minimum(counts, limit))
        engine.load(values)
        move(engine)
        changes.append(statistics(spec, engine.values(), counts) - statistics(spec, values, counts))
    return worst_change(changes)


def test_a_short_check_of_the_joint_distribution():
    assert worst_score("everything", replicates=150) < LIMIT


@pytest.mark.proof
@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_distribution(case):
    assert worst_score(case) < LIMIT


@pytest.mark.proof
def test_they_keep_it_where_high_counts_are_lower_bounds():
    assert worst_score("everything", sweeps, 400, load_bounded, UPPER_LIMIT) < LIMIT
    assert worst_score("everything", sweeps, 100, load_trial, UPPER_LIMIT) > LIMIT


def stale_backgrounds(engine):
    """Keep the moves of the wells and the factors, but not the backgrounds that they carried."""
    u = engine.chain.samples.u.copy()
    sweeps(engine)
    engine.chain.samples.u[:] = u


def only_ordinary_wells(engine):
    """Forget the aberrant part of the wells' prior."""
    whole = engine.chain
    engine.chain = whole._replace(held=whole.held._replace(aberrant=0.0))
    sweeps(engine)
    engine.chain = whole


def unpooled(engine):
    """Let eta and tau forget their pools."""
    own = engine.chain.population
    whole, engine.chain = (
        engine.chain,
        engine.chain._replace(population=own._replace(pools=own.pools[:0])),
    )
    own.priors.first[:] = own.centres
    sweeps(engine)
    engine.chain = whole


@numba.njit
def _draw_shifts_widely(whole):
    chain = by_reference(whole)
    for sample in range(chain.data.teaching):
        old = chain.samples.h[sample, 0, 0]
        chain.samples.h[sample, 0, 0] = samples._WIDE * normal(chain.stream)
        if not samples._decide(chain, sample, Scope(0, 1, 0, 1), 0.0):
            chain.samples.h[sample, 0, 0] = old


def shifts_as_if_from_the_prior(engine):
    """Propose one block's shifts from the wider law, without the correction for it."""
    sweeps(engine)
    _draw_shifts_widely(engine.chain)


@numba.njit
def _jump(whole):
    chain = by_reference(whole)
    likelihood.renew_counts(chain, 0)
    population.set_weights(chain)
    likelihood.sum_classes(chain, 0, chain.data.teaching)
    for _ in range(30):
        jumps.jump(chain)


@numba.njit
def _reread(whole, times):
    chain = by_reference(whole)
    likelihood.renew_counts(chain, 0)
    population.set_weights(chain)
    likelihood.sum_classes(chain, 0, chain.data.teaching)
    for _ in range(times):
        for sample in range(chain.data.teaching):
            samples.reread_sample(chain, sample)


@pytest.mark.proof
def test_rereading_a_sample_keeps_the_joint_distribution_by_itself():
    """A sweep makes this move too seldom to show its faults."""

    def backgrounds_left_behind(engine):
        u = engine.chain.samples.u.copy()
        _reread(engine.chain, 20)
        engine.chain.samples.u[:] = u

    assert worst_score("everything", lambda engine: _reread(engine.chain, 20), 500) < LIMIT
    assert worst_score("everything", backgrounds_left_behind, 200) > LIMIT


@pytest.mark.proof
def test_the_jump_between_strength_classes_keeps_the_joint_distribution_by_itself():
    """In a whole sweep, the trajectory that follows would hide its faults."""

    def without_the_priors(engine):
        own = engine.chain.population
        own.priors.second[own.priors.family == LOG_NORMAL] = 100.0
        _jump(engine.chain)

    assert worst_score("everything", lambda engine: _jump(engine.chain), 500) < LIMIT
    assert worst_score("everything", without_the_priors, 500) > LIMIT


@pytest.mark.proof
@pytest.mark.parametrize(
    "broken", [stale_backgrounds, only_ordinary_wells, unpooled, shifts_as_if_from_the_prior]
)
def test_a_broken_kernel_fails(broken):
    assert worst_score("everything", broken, 500) > LIMIT


def test_the_replay_for_nuts_recovers_the_probabilities_from_continuous_draws():
    model, rng = ppl_mix.TrialModel(small_trial(), known_negative=DAY0), np.random.default_rng(1)
    result = quiet_fit(model, draws=800, thin=3, chains=1, keep_latent=True)
    draws = {k: x.to_numpy()[0] for k, x in result.datasets["posterior"].items()}
    engine = summed_trial(model.spec).new_engine()
    engine.begin(rng)
    for draw in range(800):
        engine.load({name: x[draw].astype(float) for name, x in draws.items()})
        engine.observe(rng)
    gaps = engine.averages()["prob"][1] - result.datasets["latent_summary"]["prob"].to_numpy()
    assert np.abs(gaps).max() < 5 * np.sqrt(2) * result.info["probability_mcse"]


@pytest.mark.proof
def test_gibbs_and_nuts_agree(compiled_graphs):
    counts = ppl_mix.simulate_whole_trial(10, subsets=2, seed=2).query("parent == 'CD4'")
    model = ppl_mix.TrialModel(counts, known_negative=DAY0)
    found = ppl_mix.compare(model, ["gibbs", "nuts"], seed=1, draws=800, tune=300, chains=2)
    gibbs, nuts = found.fits["gibbs"], found.fits["nuts"]
    assert gaps_in_errors(gibbs.summary(), nuts.summary()).max() < 5
    error = np.hypot(gibbs.info["probability_mcse"], nuts.info["probability_mcse"])
    assert found.table.loc["nuts", "prob_gap"] < 5 * error


def test_the_same_seed_gives_the_same_fit_on_any_number_of_cores():
    model = ppl_mix.TrialModel(small_trial(), known_negative=DAY0)
    one, two = (quiet_fit(model, cores=cores) for cores in (1, 2))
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


def test_divergences_are_reported_where_arviz_looks(monkeypatch):
    model = ppl_mix.TrialModel(small_trial())
    calm = quiet_fit(model, draws=50, chains=1)
    assert {"diverging", "energy"} <= set(calm.idata.sample_stats)
    assert calm.info["divergences"] == 0 and calm.idata.sample_stats["energy"].std() > 1
    begin = TrialEngine.begin

    def with_huge_steps(engine, rng):
        begin(engine, rng)
        engine.chain.tuning.step_size[0] = 5.0

    monkeypatch.setattr(TrialEngine, "begin", with_huge_steps)
    wild = quiet_fit(model, draws=50, tune=0, chains=1)
    assert wild.idata.sample_stats["diverging"].any() and not wild.converged
    assert any("diverged in" in message for message in wild.warnings)


def test_a_prior_without_a_compiled_update_is_not_ignored():
    priors = {"rho": pm.Uniform.dist(0.2, 0.25), "sigma": pm.Uniform.dist(0.6, 0.7)}
    result = quiet_fit(ppl_mix.TrialModel(small_trial(3), priors=priors), draws=5, tune=3, chains=1)
    assert abs(result.datasets["posterior"]["rho"] - 0.225).max() < 0.025
    assert abs(result.estimates["sigma"] - 0.65).max() < 0.05


@pytest.mark.parametrize(
    "priors",
    [
        {"eta": pm.LogNormal.dist(0.0, 0.5)},
        {"tau_block": pm.Gamma.dist(1.0, 5.0)},
        {"eta": pm.Normal.dist(0.0, 1e10), "tau": pm.Normal.dist(-6.0, 1e10)},
    ],
    ids=["positive", "positive pool", "vague"],
)
def test_the_chain_moves_under_unusual_priors(priors):
    engine = TrialEngine(ppl_mix.TrialModel(small_trial(), priors=priors).spec, set())
    engine.begin(np.random.default_rng(1))
    engine.run(100, 1, True)
    draws = engine.run(50, 1, False)
    assert np.isfinite(draws).all() and draws[:, -1].mean() > 0.3


def test_a_sample_whose_probabilities_lag_is_updated_more_often():
    engine = TrialEngine(declare("everything").spec, set())
    engine.chain.sums.updates[:] = 250
    shortfall = np.full(engine.probabilities().shape, 0.3)
    shortfall[7, 3] = 2.0  # a known negative, which is in the chain twice
    engine.focus_probabilities(shortfall.ravel(), 100)
    assert np.flatnonzero(engine.chain.tuning.repeats > 5).tolist() == [3, 16]
    assert np.median(engine.chain.tuning.repeats) == 1
