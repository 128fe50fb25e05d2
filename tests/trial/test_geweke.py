"""The moves keep the joint distribution of the unknowns and the counts, and broken ones do not."""

import numba
import numpy as np
import pytest

from ppl_mix.numerics.random import normal
from ppl_mix.numerics.reference import by_reference
from ppl_mix.numerics.scalar_priors import LOG_NORMAL, NORMAL
from ppl_mix.trial import equations, padding
from ppl_mix.trial.classes import STRENGTHS
from ppl_mix.trial.kernels import jumps, likelihood, population, samples
from ppl_mix.trial.kernels.chain import Scope
from ppl_mix.trial.sampler import TrialEngine
from tests.geweke import LIMIT, worst_change
from tests.trial.cases import CASES, declare
from tests.trial.support import draw_unknowns

UPPER_LIMIT = 30


def load_trial(engine, counts):
    """Put other counts into a chain. What shapes its proposals stays, which is allowed."""
    coded, data = engine.spec.structure.coded, engine.chain.data
    counts = coded.in_slots(counts).T[np.r_[engine._samples, engine._negatives]]
    data.counts[...] = padding.padded(counts)
    data.saturated[...] = padding.saturated(counts, coded.slots, engine.spec.held.shape[:-1])


def load_bounded(engine, counts):
    """Do the same, but take the counts at the upper limit as lower bounds."""
    coded, own = engine.spec.structure.coded, np.r_[engine._samples, engine._negatives]
    load_trial(engine, np.where(counts < UPPER_LIMIT, counts, 0))
    totals = coded.in_slots(coded.fitted["total"]).T[own]
    places = np.nonzero(coded.in_slots(counts).T[own] >= UPPER_LIMIT)
    bounded = np.column_stack([*places[1:], np.full(places[0].size, UPPER_LIMIT), totals[places]])
    totals[places] = 0
    data = engine.chain.data._replace(
        totals=padding.padded(totals),
        bounded=bounded.astype(np.int64, order="C"),
        first_bound=np.searchsorted(places[0], np.arange(len(own) + 1)),
    )
    engine.chain = engine.chain._replace(data=data)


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
    named = "factors", "h", "z_block", "z_subset", "strength_class"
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
def _refresh(chain):
    likelihood.renew_counts(chain, 0)
    population.set_weights(chain)
    likelihood.sum_classes(chain, 0, chain.data.teaching)


@numba.njit
def _jump(whole):
    chain = by_reference(whole)
    _refresh(chain)
    for _ in range(30):
        jumps.jump(chain)


@numba.njit
def _reread(whole, times):
    chain = by_reference(whole)
    _refresh(chain)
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
@pytest.mark.parametrize(
    ("case", "family"),
    [("everything", LOG_NORMAL), ("coarse classes", NORMAL)],
    ids=["rescaling", "shifting"],
)
def test_the_jumps_between_strength_classes_keep_the_joint_distribution_by_themselves(case, family):
    """In a whole sweep, the trajectory that follows would hide their faults."""

    def without_the_priors(engine):
        """Only one of the two jumps moves the parameters that have priors of this family."""
        own = engine.chain.population
        own.priors.second[own.priors.family == family] = 100.0
        _jump(engine.chain)

    assert worst_score(case, lambda engine: _jump(engine.chain), 500) < LIMIT
    assert worst_score(case, without_the_priors, 200) > LIMIT


@numba.njit
def _shift(whole):
    chain = by_reference(whole)
    _refresh(chain)
    for _ in range(30):
        jumps.shift_strengths(chain, 0, 0)


def test_a_chain_that_lays_the_classes_one_step_off_jumps_back():
    spec, rng = declare("many responders").spec, np.random.default_rng(1)
    truth, counts = draw_unknowns(rng, spec)
    engine = TrialEngine(spec, set())
    engine.begin(rng)
    load_trial(engine, counts)
    step = (STRENGTHS[7] - STRENGTHS[6]) * truth["strength_slope"]
    engine.load(truth | {"tau": truth["tau"] + step})
    _shift(engine.chain)
    assert np.abs(engine.values()["tau"] - truth["tau"]).max() < step / 2


@pytest.mark.proof
@pytest.mark.parametrize(
    "broken", [stale_backgrounds, only_ordinary_wells, unpooled, shifts_as_if_from_the_prior]
)
def test_a_broken_kernel_fails(broken):
    assert worst_score("everything", broken, 500) > LIMIT
