"""The Metropolis moves of one sample's backgrounds, factors, wells and shifts.

Each accepts on the likelihood with all classes summed out, so a sample passes between a high
background and a response without having to change an indicator. The proposals take their scales
from the counts, and need no tuning.
"""

import math

from ppl_mix.numerics.arrays import copy, total
from ppl_mix.numerics.elementary import exp, log
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.random import accepts, normal, uniform
from ppl_mix.trial.classes import LOGISTIC_SCALE
from ppl_mix.trial.kernels.backgrounds import (
    approximate,
    background_prior,
    pick_up,
    put_down,
    set_prior_means,
)
from ppl_mix.trial.kernels.chain import Chain, Scope
from ppl_mix.trial.kernels.likelihood import commit, everything, log_ratio, propose

_ROOT_2PI = math.sqrt(2.0 * math.pi)
_BOLD = 0.3  # the share of the wells' steps that are as long as their prior allows
_REREAD = 0.4  # the share of the wells' carried steps that lead to an aberrant value, or back
_MIRRORED = 0.5  # the share of the backgrounds' proposals that are reflections


@inline
def stride(chain: Chain) -> float:
    """Draw a symmetric step of length 0.5 to 1.5, since shorter ones would be wasted."""
    x = 2.0 * uniform(chain.stream) - 1.0
    return x + math.copysign(0.5, x)


@inline
def well_densities(chain: Chain, w: float) -> tuple[float, float]:
    """Return the two terms of a well's prior density: ordinary, and aberrant."""
    held = chain.held
    scale = LOGISTIC_SCALE * held.well_scale
    tail = exp(-abs(w) / scale)
    odd = exp(-0.5 * ((w - held.aberrant_mean) / held.aberrant_sd) ** 2)
    return (
        (1.0 - held.aberrant) * tail / (scale * (1.0 + tail) * (1.0 + tail)),
        held.aberrant * odd / (held.aberrant_sd * _ROOT_2PI),
    )


@kernel
def well_prior(chain: Chain, sample: int) -> float:
    """Return the log prior density of a sample's wells."""
    value = 0.0
    for slot in range(chain.samples.w.shape[1]):
        if chain.data.present[sample, slot]:
            value += _one_well_prior(chain, chain.samples.w[sample, slot])
    return value


@kernel
def _one_well_prior(chain: Chain, w: float) -> float:
    ordinary, odd = well_densities(chain, w)
    return log(ordinary + odd)


@kernel
def _decide(chain: Chain, sample: int, scope: Scope, prior_ratio: float) -> bool:
    """Test the part of a proposal within `scope`, given the rest of its acceptance ratio."""
    accepted = accepts(chain.stream, prior_ratio + log_ratio(chain, sample, scope, 0))
    if accepted:
        commit(chain, sample, scope, 0)
    return accepted


@kernel
def update_backgrounds(chain: Chain, sample: int) -> None:
    """Step each u, or reflect it about its approximate mean (Thawornwattana et al. 2018)."""
    room, u, antigens = chain.room, chain.samples.u[sample], chain.layout.slots.size - 1
    copy(room.old_u, u)
    for feature in range(u.size):
        step = room.sd[feature] * stride(chain)
        mirrored = 2.0 * room.mean[feature] - u[feature] + 0.6 * step
        u[feature] = mirrored if uniform(chain.stream) < _MIRRORED else u[feature] + 2.2 * step
    propose(chain, sample, 0, 0)
    for feature in range(u.size):
        old = room.old_u[feature]
        middle = 0.5 * (u[feature] + old) - room.prior_mean[feature]
        ratio = (old - u[feature]) * middle / chain.held.psi[feature] ** 2
        if not _decide(chain, sample, Scope(feature, feature + 1, 0, antigens), ratio):
            u[feature] = old


@kernel
def _update_wells(chain: Chain, sample: int, replicate: int) -> None:
    """Step the effect of each antigen's well with this number, and that of such a control."""
    w, old, slots = chain.samples.w[sample], chain.room.old_w, chain.layout.slots
    copy(old, w)
    first = slots.size
    for antigen in range(slots.size - 1):
        slot = slots[antigen] + replicate
        if slot < slots[antigen + 1] and chain.data.present[sample, slot]:
            # The counts fix a well's effect closely, unless a response may take up the difference.
            bold = uniform(chain.stream) < _BOLD
            scale = 1.2 * chain.held.well_scale if bold else 2.2 * chain.data.well_sd[sample, slot]
            w[slot] += scale * stride(chain)
            first = min(first, antigen)
    if first == slots.size:
        return
    propose(chain, sample, 0, first)
    for antigen in range(slots.size - 1):
        slot = slots[antigen] + replicate
        if slot < slots[antigen + 1] and chain.data.present[sample, slot]:
            ratio = _one_well_prior(chain, w[slot]) - _one_well_prior(chain, old[slot])
            scope = Scope(0, chain.layout.parent.size, antigen, antigen + 1)
            if not _decide(chain, sample, scope, ratio):
                w[slot] = old[slot]


@kernel
def update_wells(chain: Chain, sample: int) -> None:
    """Step each well's effect by itself."""
    slots, replicates = chain.layout.slots, 0
    for antigen in range(slots.size - 1):
        replicates = max(replicates, slots[antigen + 1] - slots[antigen])
    for replicate in range(replicates):
        _update_wells(chain, sample, replicate)


@kernel
def update_shifts(chain: Chain, sample: int) -> None:
    """Move each strength of a shift by a step that keeps its prior, up to a fresh draw."""
    layout, h, old = chain.layout, chain.samples.h[sample], chain.room.old_h
    spread = chain.held.shift_spread
    if not total(spread):
        return
    for antigen in range(len(old)):
        for parent in range(old.shape[1] if spread[antigen] else 0):
            old[antigen, parent], fresh = h[antigen, parent], min(0.2 + uniform(chain.stream), 1.0)
            h[antigen, parent] *= math.sqrt(1.0 - fresh * fresh)
            h[antigen, parent] += fresh * normal(chain.stream)
    propose(chain, sample, 0, 0)
    for antigen in range(len(old)):
        for parent in range(old.shape[1] if spread[antigen] else 0):
            scope = Scope(
                layout.features[parent], layout.features[parent + 1], antigen, antigen + 1
            )
            if not _decide(chain, sample, scope, 0.0):
                h[antigen, parent] = old[antigen, parent]


@kernel
def draw_factors(chain: Chain, sample: int) -> None:
    """Draw each factor from its normal conditional given u."""
    held, u, factors = chain.held, chain.samples.u[sample], chain.samples.factors[sample]
    for k in range(factors.size):
        set_prior_means(chain, sample)
        precision, score = 1.0, -factors[k]
        for feature in range(u.size):
            weight = held.loadings[k, feature] / held.psi[feature] ** 2
            precision += weight * held.loadings[k, feature]
            score += weight * (u[feature] - chain.room.prior_mean[feature])
        factors[k] += score / precision + normal(chain.stream) / math.sqrt(precision)


@kernel
def _pick_up(chain: Chain, sample: int) -> float:
    """Begin a move of wells or factors that carries u along. `approximate` must be current."""
    copy(chain.room.old_w, chain.samples.w[sample])
    copy(chain.room.old_factors, chain.samples.factors[sample])
    return pick_up(chain, sample) - background_prior(chain, sample) - well_prior(chain, sample)


@kernel
def _put_down(chain: Chain, sample: int, ratio: float) -> None:
    """End such a move, given the part of its acceptance ratio that `_pick_up` returned."""
    ratio += put_down(chain, sample) + background_prior(chain, sample) + well_prior(chain, sample)
    propose(chain, sample, 0, 0)
    if not _decide(chain, sample, everything(chain), ratio):
        copy(chain.samples.w[sample], chain.room.old_w)
        copy(chain.samples.factors[sample], chain.room.old_factors)
        copy(chain.samples.u[sample], chain.room.old_u)


@kernel
def carry_factors(chain: Chain, sample: int) -> None:
    """Step the factors with the backgrounds carried along, as sparse counts need."""
    held, factors = chain.held, chain.samples.factors[sample]
    ratio, length = _pick_up(chain, sample), 2.6 / math.sqrt(factors.size)
    for k in range(factors.size):
        information = 1.0
        for feature in range(held.beta.size):
            precision = 1.0 / held.psi[feature] ** 2
            unexplained = 1.0 - precision * chain.room.sd[feature] ** 2
            information += held.loadings[k, feature] ** 2 * precision * unexplained
        factors[k] += length * normal(chain.stream) / math.sqrt(information)
    _put_down(chain, sample, ratio)


@kernel
def carry_well(chain: Chain, sample: int) -> None:
    """Step one well with the backgrounds carried along. Every second time it is a control."""
    w, slots = chain.samples.w[sample], chain.layout.slots
    first = slots[slots.size - 2] if uniform(chain.stream) < 0.5 else 0
    slot = first + int(uniform(chain.stream) * (w.size - first))
    if not chain.data.present[sample, slot]:
        return
    held, ratio = chain.held, _pick_up(chain, sample)
    if held.aberrant and uniform(chain.stream) < _REREAD:
        w[slot] = held.aberrant_mean + held.aberrant_sd * normal(chain.stream) - w[slot]
    else:
        w[slot] += 1.5 * held.well_scale * stride(chain)
    _put_down(chain, sample, ratio)


@kernel
def reread_wells(chain: Chain, sample: int) -> None:
    """Read a well that is high throughout the other way: as aberrant, or as ordinary.

    The two readings differ in every background too, since an aberrant well tells much about u and
    a broad response nothing.
    """
    w, height = chain.samples.w[sample], chain.data.height[sample]
    for slot in range(w.size):
        if height[slot]:
            approximate(chain, sample)
            ratio = _pick_up(chain, sample)
            w[slot] = height[slot] - w[slot] + 0.2 * normal(chain.stream)
            _put_down(chain, sample, ratio)


@kernel
def update_sample(chain: Chain, sample: int) -> None:
    """Make all of the moves of one sample."""
    update_wells(chain, sample)
    update_shifts(chain, sample)
    reread_wells(chain, sample)
    draw_factors(chain, sample)
    approximate(chain, sample)
    update_backgrounds(chain, sample)
    if len(chain.held.loadings) and uniform(chain.stream) < 0.5:
        carry_factors(chain, sample)
    else:
        carry_well(chain, sample)
