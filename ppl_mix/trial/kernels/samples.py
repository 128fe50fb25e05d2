"""The Metropolis moves of one sample's backgrounds, factors, wells and shifts.

Each accepts on the likelihood with the sizes summed out, so a subset passes between a high
background and a response without having to change an indicator. The proposals take their scales
from the counts, and need no tuning.
"""

import math

from ppl_mix.noise.constants import LOGISTIC_SCALE
from ppl_mix.numerics.arrays import copy
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import COUNTERS, log, uniform_lanes
from ppl_mix.numerics.lanes import Lanes, sum_of, where
from ppl_mix.numerics.random import accepts, normal, reserve, uniform
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.backgrounds import (
    approximate,
    conditional_mean,
    pick_up,
    prior_gap,
    put_down,
)
from ppl_mix.trial.kernels.chain import Chain, Scope
from ppl_mix.trial.kernels.counts import evaluate_controls, evaluate_counts
from ppl_mix.trial.kernels.likelihood import (
    commit,
    commit_item,
    everything,
    propose,
    sum_sizes,
    sum_strengths,
)

_ROOT_2PI = math.sqrt(2.0 * math.pi)
# The shares of the proposals that are of each kind.
_BOLD = 0.3  # of a well's steps: as long as its prior allows
_REREAD = 0.4  # of its carried steps: to an aberrant value, or back
_MIRRORED = 0.4  # of the backgrounds': reflections
_FRESH = 0.7  # of the shifts': independent draws
_SELDOM = 0.02  # of the updates reread a whole sample, times its repeats: it helps only the slowest
_TOGETHER = 0.85  # of its raised wells take part in that
_WIDE = 1.7  # the standard deviation of those draws, where the prior's is 1


@inline
def stride(chain: Chain) -> float:
    """Draw a symmetric step of length 0.5 to 1.5, since shorter ones would be wasted."""
    x = 2.0 * uniform(chain.stream) - 1.0
    return x + math.copysign(0.5, x)


@inline
def _uniforms(chain: Chain) -> Lanes:
    return uniform_lanes(reserve(chain.stream, COUNTERS), 0)


@inline
def well_densities(chain: Chain, w: float) -> tuple[float, float]:
    """Return the two terms of a well's prior density: ordinary, and aberrant."""
    held = chain.held
    scale = LOGISTIC_SCALE * held.well_scale
    tail = math.exp(-min(abs(w) / scale, 700.0))
    ordinary = (1.0 - held.aberrant) * tail / (scale * (1.0 + tail) * (1.0 + tail))
    if not held.aberrant:
        return ordinary, 0.0
    odd = math.exp(-0.5 * ((w - held.aberrant_mean) / held.aberrant_sd) ** 2)
    return ordinary, held.aberrant * odd / (held.aberrant_sd * _ROOT_2PI)


@kernel
def well_prior(chain: Chain, w: float) -> float:
    """Return the log prior density of a well's effect."""
    ordinary, odd = well_densities(chain, w)
    return math.log(ordinary + odd)


@kernel
def _decide(chain: Chain, sample: int, scope: Scope, prior_ratio: float) -> bool:
    """Test a change that has been made within `scope`, given the rest of its acceptance ratio."""
    spare = len(chain.samples.u)
    accepted = accepts(chain.stream, prior_ratio + propose(chain, sample, spare, scope))
    if accepted:
        commit(chain, sample, spare, scope)
    return accepted


@kernel
def draw_strengths(chain: Chain, sample: int) -> None:
    """Draw the strength classes of a sample's blocks."""
    classes = chain.classes
    for antigen in range(classes.strength.shape[1]):
        shares = chain.terms.posterior[sample, antigen]
        for parent in range(classes.strength.shape[2]):
            left, strength = uniform(chain.stream), 0
            for g in range(CLASSES):
                if left > 0.0:
                    left, strength = left - shares[parent * CLASSES + g], g
            classes.strength[sample, antigen, parent] = strength


@kernel
def _add_feature_ratios(chain: Chain, sample: int, spare: int) -> None:
    """Add each feature's log-likelihood ratio to ``room.ratio``, given the drawn strengths."""
    terms, room, parent = chain.terms, chain.room, chain.layout.parent
    ratio, peak, antigens = in_lanes(room.ratio), in_lanes(terms.peak), terms.block.shape[1]
    evaluate_controls(chain, sample, spare)
    for antigen in range(antigens):
        evaluate_counts(chain, sample, spare, antigen, range(parent.size))
        sum_sizes(chain, spare, antigen, range(parent.size))
        new, old = terms.by_strength[spare, antigen], terms.by_strength[sample, antigen]
        for feature in range(parent.size):
            place = feature * CLASSES + chain.classes.strength[sample, antigen, parent[feature]]
            room.quotient[antigen, feature] = new[place] / old[place]
    for chunk in range(len(ratio)):
        for antigen in range(antigens + 1):
            change = peak[spare, antigen, chunk] - peak[sample, antigen, chunk]
            ratio[chunk] = ratio[chunk] + change + log(in_lanes(room.quotient)[antigen, chunk])


@kernel
def update_backgrounds(chain: Chain, sample: int) -> None:
    """Step each u, or reflect it about its approximate mean (Thawornwattana et al. 2018).

    Given a draw of the blocks' strengths the features are independent, and are all tested at once.
    """
    room, u, spare = chain.room, in_lanes(chain.samples.u)[sample], len(chain.samples.u)
    draw_strengths(chain, sample)
    for chunk in range(len(u)):
        old, x = u[chunk], 2.0 * _uniforms(chain) - 1.0
        step = in_lanes(chain.approximation.sd)[chunk] * (x + (x > 0.0) - 0.5)
        mirrored = 2.0 * conditional_mean(chain, sample, chunk) - old + 0.6 * step
        new = where(_uniforms(chain) < _MIRRORED, mirrored, old + 2.2 * step)
        before = prior_gap(chain, sample, chunk, old)
        after = prior_gap(chain, sample, chunk, new)
        in_lanes(room.old_u)[chunk] = old
        u[chunk] = new
        prior_ratio = 0.5 * (before * before - after * after)
        in_lanes(room.ratio)[chunk] = prior_ratio - log(_uniforms(chain))
    _add_feature_ratios(chain, sample, spare)
    antigens, parents = chain.terms.block.shape[1:]
    for feature in range(room.ratio.size):
        if feature < chain.layout.parent.size and room.ratio[feature] > 0.0:
            for antigen in range(antigens + 1):
                commit_item(chain, sample, spare, antigen, feature)
        else:
            chain.samples.u[sample, feature] = room.old_u[feature]
    for antigen in range(antigens):
        for parent in range(parents):
            sum_strengths(chain, sample, sample, antigen, parent)


@kernel
def update_wells(chain: Chain, sample: int) -> None:
    """Step each well's effect by itself."""
    w, parents = chain.samples.w[sample], chain.samples.h.shape[2]
    for slot in range(w.size):
        if chain.data.present[sample, slot]:
            # The counts fix a well's effect closely, unless a response may take up the difference.
            bold = uniform(chain.stream) < _BOLD
            scale = 1.2 * chain.held.well_scale if bold else 2.2 * chain.data.well_sd[sample, slot]
            old, antigen = w[slot], chain.layout.slot_antigen[slot]
            w[slot] += scale * stride(chain)
            ratio = well_prior(chain, w[slot]) - well_prior(chain, old)
            if not _decide(chain, sample, Scope(antigen, antigen + 1, 0, parents), ratio):
                w[slot] = old


@kernel
def update_shifts(chain: Chain, sample: int) -> None:
    """Step each strength of a shift, or draw it afresh.

    A shift far out in its prior's tail can be a second reading of a response, so the draws come
    from a wider law.
    """
    h = chain.samples.h[sample]
    for antigen in range(len(h)):
        for parent in range(h.shape[1] if chain.held.shift_spread[antigen] else 0):
            old, fresh = h[antigen, parent], uniform(chain.stream) < _FRESH
            new = _WIDE * normal(chain.stream) if fresh else old + 0.5 * stride(chain)
            ratio = 0.5 * (1.0 - fresh / _WIDE**2) * (old * old - new * new)
            h[antigen, parent] = new
            if not _decide(chain, sample, Scope(antigen, antigen + 1, parent, parent + 1), ratio):
                h[antigen, parent] = old


@kernel
def draw_factors(chain: Chain, sample: int) -> None:
    """Draw each factor from its normal conditional given u."""
    held, u, factors = chain.held, in_lanes(chain.samples.u)[sample], chain.samples.factors[sample]
    for k in range(factors.size):
        precision, score = 1.0, -factors[k]
        for chunk in range(len(u)):
            slope = in_lanes(held.loadings)[k, chunk] / in_lanes(held.psi)[chunk]
            precision += sum_of(slope * slope)
            score += sum_of(slope * prior_gap(chain, sample, chunk, u[chunk]))
        factors[k] += score / precision + normal(chain.stream) / math.sqrt(precision)


@kernel
def _pick_up(chain: Chain, sample: int) -> float:
    """Begin a move that carries the factors and u along in standard units."""
    copy(chain.room.old_factors, chain.samples.factors[sample])
    copy(chain.room.old_u, chain.samples.u[sample])
    return -pick_up(chain, sample)


@kernel
def _put_down(chain: Chain, sample: int, ratio: float) -> bool:
    """End such a move, given the rest of its acceptance ratio."""
    accepted = _decide(chain, sample, everything(chain), ratio + put_down(chain, sample))
    if not accepted:
        copy(chain.samples.factors[sample], chain.room.old_factors)
        copy(chain.samples.u[sample], chain.room.old_u)
    return accepted


@kernel
def carry_factors(chain: Chain, sample: int) -> None:
    """Propose factors from their approximation, with u carried along, as sparse counts need."""
    ratio, standard = _pick_up(chain, sample), chain.approximation.standard_factors
    for k in range(standard.size):
        ratio -= 0.5 * standard[k] ** 2
        standard[k] = normal(chain.stream)
        ratio += 0.5 * standard[k] ** 2
    _put_down(chain, sample, ratio)


@kernel
def carry_well(chain: Chain, sample: int, slot: int, proposal: float) -> None:
    """Test a symmetric `proposal` for a well's effect, with the factors and u carried along."""
    w, old = chain.samples.w[sample], chain.samples.w[sample, slot]
    ratio = _pick_up(chain, sample) + well_prior(chain, proposal) - well_prior(chain, old)
    w[slot] = proposal
    approximate(chain, sample, True)
    if not _put_down(chain, sample, ratio):
        w[slot] = old
        approximate(chain, sample, True)


@kernel
def carry_some_well(chain: Chain, sample: int) -> None:
    """Step one well in that way. Every second time it is a control."""
    w, slots, held = chain.samples.w[sample], chain.layout.slots, chain.held
    first = slots[slots.size - 2] if uniform(chain.stream) < 0.5 else 0
    slot = first + int(uniform(chain.stream) * (w.size - first))
    if not chain.data.present[sample, slot]:
        return
    if held.aberrant and uniform(chain.stream) < _REREAD:
        proposal = held.aberrant_mean + held.aberrant_sd * normal(chain.stream) - w[slot]
    else:
        proposal = w[slot] + 1.5 * held.well_scale * stride(chain)
    carry_well(chain, sample, slot, proposal)


@kernel
def reread_wells(chain: Chain, sample: int) -> None:
    """Read a well that is high throughout the other way: as aberrant, or as ordinary."""
    w, height = chain.samples.w[sample], chain.data.height[sample]
    for slot in range(w.size):
        if height[slot] and uniform(chain.stream) < 0.5:
            carry_well(chain, sample, slot, height[slot] - w[slot] + 0.2 * normal(chain.stream))


@kernel
def reread_sample(chain: Chain, sample: int) -> None:
    """Read several raised wells at once as aberrant ones over a high background, or the reverse.

    The factors and u pass between the standard units of two approximations: the usual one, and one
    in which no well is taken to respond. The caller must renew the usual one.
    """
    w, old, held = chain.samples.w[sample], chain.room.old_w, chain.held
    upward = uniform(chain.stream) < 0.5
    approximate(chain, sample, upward)
    ratio = _pick_up(chain, sample)
    copy(old, w)
    for slot in range(w.size):
        if chain.data.raised[sample, slot] and uniform(chain.stream) < _TOGETHER:
            step = held.aberrant_mean + 0.7 * held.aberrant_sd * normal(chain.stream)
            w[slot] += step if upward else -step
            ratio += well_prior(chain, w[slot]) - well_prior(chain, old[slot])
    approximate(chain, sample, not upward)
    if not _put_down(chain, sample, ratio):
        copy(w, old)


@kernel
def update_sample(chain: Chain, sample: int) -> None:
    """Make all of the moves of one sample."""
    update_wells(chain, sample)
    update_shifts(chain, sample)
    draw_factors(chain, sample)
    if chain.held.aberrant and uniform(chain.stream) < _SELDOM * chain.tuning.repeats[sample]:
        reread_sample(chain, sample)
    approximate(chain, sample, True)
    reread_wells(chain, sample)
    update_backgrounds(chain, sample)
    if len(chain.held.loadings) and uniform(chain.stream) < 0.6:
        carry_factors(chain, sample)
    carry_some_well(chain, sample)
