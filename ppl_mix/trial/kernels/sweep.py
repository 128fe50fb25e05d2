"""The order of the moves: one sweep, and a run of many.

    one sweep:  a trajectory in nearly all,  the samples' lattice and jumps | the parameters,
                the parameters | the samples

The known negatives take part twice. In the chain itself they teach the parameters what no response
looks like. A shadow chain holds them again as undeclared samples: it reads the same parameters and
never changes them, and gives the probability that each would have had.
"""

import math

from ppl_mix.numerics.adaptation import scale_of
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    copy,
    total,
)
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.numerics.scalar_priors import log_prior
from ppl_mix.numerics.team import help_out
from ppl_mix.trial.kernels.backgrounds import prior_mean, update_background
from ppl_mix.trial.kernels.chain import (
    Chain,
    Chains,
    Sums,
)
from ppl_mix.trial.kernels.factors import draw_factors, draw_regressions, update_factor
from ppl_mix.trial.kernels.hamiltonian import follow_trajectory
from ppl_mix.trial.kernels.likelihood import noise_constant, refresh
from ppl_mix.trial.kernels.rereading import reread
from ppl_mix.trial.kernels.responses import update_offsets, update_strengths
from ppl_mix.trial.kernels.summaries import add_to_sums, find_shares, learn
from ppl_mix.trial.kernels.symmetries import move_along_symmetries
from ppl_mix.trial.kernels.walks import walk
from ppl_mix.trial.kernels.wells import (
    add_all_well_priors,
    stretch_wells,
    update_level,
    update_well,
    update_well_prior,
)

_LONG_SHARE = 0.15  # of the sweeps in which the samples' walks take steps of another length
_LEAST_WALKING, _SHORT_LEAP = 0.08, 0.02


@kernel
def _walk_samples(chain: Chain, tuning: bool) -> None:
    """Take short steps in all that belongs to single samples, as a trajectory does too."""
    slots, (antigens, parents, _) = chain.data.slots, chain.samples.g.shape
    # Steps of one length could not reach a second mode, nor settle in a narrow one.
    unusual = uniform(chain.stream) < _LONG_SHARE
    factor = math.exp(3.0 * uniform(chain.stream) - 1.5) if unusual else 1.0
    for feature in range(len(chain.samples.u)):
        update_background(chain, feature, factor, tuning and not unusual)
    for antigen in range(antigens + 1):
        for slot in range(slots[antigen], slots[antigen + 1]):
            update_well(chain, antigen, slot, False, tuning)
        for parent in range(parents if antigen < antigens else 0):
            update_strengths(chain, antigen, parent, factor, tuning and not unusual)
    update_level(chain, -1, tuning)
    if len(chain.samples.factors):
        update_factor(chain, int(uniform(chain.stream) * len(chain.samples.factors)), tuning)


@kernel
def _jump_samples(chain: Chain, tuning: bool) -> None:
    """Make the samples' moves that no trajectory can: the lattice's, and those between modes."""
    slots, antigens = chain.data.slots, len(chain.samples.g)
    for feature in range(len(chain.samples.u)):
        for antigen in range(antigens):
            update_offsets(chain, feature, antigen)
    for antigen in range(antigens + 1):
        for slot in range(slots[antigen], slots[antigen + 1]):
            update_well(chain, antigen, slot, True, tuning)
    update_level(chain, int(uniform(chain.stream) * len(chain.samples.w)), tuning)
    reread(chain, int(uniform(chain.stream) * slots[antigens]))
    draw_factors(chain)


@kernel
def _sweep(chains: Chains, tuning: bool) -> float:
    chain = chains.chain
    accepted = follow_trajectory(chains, tuning)
    # The shorter the leaps that tuning has come to, the more is left for the walks to do.
    share = max(_LEAST_WALKING, _SHORT_LEAP / scale_of(chains.flow.tuner))
    if uniform(chain.stream) < 2.0 * share:
        _walk_samples(chain, tuning)
    _jump_samples(chain, tuning)
    draw_regressions(chain)
    update_well_prior(chain)
    stretch_wells(chain, tuning)
    move_along_symmetries(chain)
    for number in range(chain.walks.scales.size):
        if uniform(chain.stream) < min(share, 1.0) * chain.walks.chances[number]:
            walk(chain, number, tuning)
    return accepted


@kernel
def _finish_sweep(chain: Chain, sums: Sums, tuning: bool) -> None:
    if tuning:
        learn(chain)
        refresh(chain)
    else:
        add_to_sums(chain, sums)


@entry
def run(both: Chains, tuning: bool, thin: int, draws: Floats, member: int) -> None:
    """Fill each row of `draws` with theta and an acceptance rate, after `thin` more sweeps.

    With a `thin` of 0 the chain stays where it is, and only the shadow moves. Any `member` but 0
    only helps with the trajectories.
    """
    chains = by_reference(both)
    if member:
        help_out(chains.flow.team, chains, member)
        return
    chain, shadow = chains.chain, chains.shadow
    refresh(chain)
    for draw in range(len(draws)):
        accepted = 0.0
        for _ in range(max(thin, 1)):
            if thin:
                accepted += _sweep(chains, tuning) / thin
            _finish_sweep(chain, chains.sums, tuning)
            if shadow.scratch.ones.size:
                refresh(shadow)
                _walk_samples(shadow, tuning)
                _jump_samples(shadow, tuning)
                _finish_sweep(shadow, chains.shadow_sums, tuning)
        copy(draws[draw, : chain.theta.size], chain.theta)
        draws[draw, chain.theta.size] = accepted


@entry
def log_density(whole: Chain) -> float:
    """Return the log density that the moves leave invariant, up to a constant.

    The parameters are on the scales of their steps. This also fills ``lattice.share``.
    """
    chain = by_reference(whole)
    samples, change, mean = chain.samples, chain.scratch.change, chain.scratch.prior_mean
    refresh(chain)
    find_shares(chain)
    if not change.size:
        return 0.0
    copy(change, chain.terms.sample)
    add_all_well_priors(chain, 1.0)
    for feature in range(len(samples.u)):
        change[0] += noise_constant(chain, feature)
        for antigen in range(chain.terms.null.shape[1]):
            add_scaled(change, 1.0, chain.terms.null[feature, antigen])
        prior_mean(chain, feature, mean)
        add_scaled(mean, -1.0, samples.u[feature])
        add_product(change, -0.5 / chain.parameters.psi[feature] ** 2, mean, mean)
        add_scaled(change, -math.log(chain.parameters.psi[feature]), chain.scratch.ones)
    for k in range(len(samples.factors)):
        add_product(change, -0.5, samples.factors[k], samples.factors[k])
    for antigen in range(len(samples.g)):
        for parent in range(samples.g.shape[1]):
            add_product(change, -0.5, samples.g[antigen, parent], samples.g[antigen, parent])
            add_product(change, -0.5, samples.h[antigen, parent], samples.h[antigen, parent])
    value = total(change)
    for k in range(chain.theta.size):
        value += log_prior(chain.priors, k, chain.theta[k])
    return value
