"""The order of the moves: one sweep, and a run of many.

    one sweep:  sizes' lattice, u, w, g, h, factors | the parameters;  the parameters | those

The known negatives take part twice. In the chain itself they teach the parameters what no response
looks like. A shadow chain holds them again as undeclared samples: it reads the same parameters and
never changes them, and gives the probability that each would have had.
"""

import math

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
from ppl_mix.trial.kernels.backgrounds import prior_mean, update_background
from ppl_mix.trial.kernels.chain import (
    Chain,
    Chains,
    Sums,
)
from ppl_mix.trial.kernels.factors import draw_factors, draw_regressions, update_factor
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


@kernel
def _update_samples(chain: Chain, tuning: bool) -> float:
    """Move all that belongs to single samples. Return the acceptance rate of the backgrounds."""
    slots, features, accepted = chain.data.slots, len(chain.samples.u), 0.0
    antigens, parents, _ = chain.samples.g.shape
    # Steps of one length could not reach a second mode, nor settle in a narrow one.
    unusual = uniform(chain.stream) < _LONG_SHARE
    factor = math.exp(3.0 * uniform(chain.stream) - 1.5) if unusual else 1.0
    for feature in range(features):
        for antigen in range(antigens):
            update_offsets(chain, feature, antigen)
        accepted += update_background(chain, feature, factor, tuning and not unusual)
    for antigen in range(antigens + 1):
        for slot in range(slots[antigen], slots[antigen + 1]):
            update_well(chain, antigen, slot, False, tuning)
            update_well(chain, antigen, slot, True, tuning)
        for parent in range(parents if antigen < antigens else 0):
            update_strengths(chain, antigen, parent, factor, tuning and not unusual)
    update_level(chain, -1, tuning)
    update_level(chain, int(uniform(chain.stream) * len(chain.samples.w)), tuning)
    reread(chain, int(uniform(chain.stream) * slots[antigens]))
    if len(chain.samples.factors):
        update_factor(chain, int(uniform(chain.stream) * len(chain.samples.factors)), tuning)
    draw_factors(chain)
    return accepted / features


@kernel
def _update_population(chain: Chain, tuning: bool) -> None:
    draw_regressions(chain)
    update_well_prior(chain)
    stretch_wells(chain, tuning)
    move_along_symmetries(chain)
    for number in range(chain.walks.scales.size):
        if uniform(chain.stream) < chain.walks.chances[number]:
            walk(chain, number, tuning)


@kernel
def _finish_sweep(chain: Chain, sums: Sums, tuning: bool) -> None:
    if tuning:
        learn(chain)
        refresh(chain)
    else:
        add_to_sums(chain, sums)


@entry
def run(both: Chains, tuning: bool, thin: int, draws: Floats) -> None:
    """Fill each row of `draws` with theta and an acceptance rate, after `thin` more sweeps.

    With a `thin` of 0 the chain stays where it is, and only the shadow moves.
    """
    chains = by_reference(both)
    chain, shadow = chains.chain, chains.shadow
    refresh(chain)
    for draw in range(len(draws)):
        accepted = 0.0
        for _ in range(max(thin, 1)):
            if thin:
                accepted += _update_samples(chain, tuning) / thin
                _update_population(chain, tuning)
            _finish_sweep(chain, chains.sums, tuning)
            if shadow.scratch.ones.size:
                refresh(shadow)
                _update_samples(shadow, tuning)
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
