"""Move the wells' effects w, and the parameters of their prior.

    w ~ (1 - aberrant) Normal(0, well_scale^2) + aberrant Logistic(ABERRANT_CENTRE, ABERRANT_SCALE)

A single well takes a random-walk step. All of a sample's wells also step together, and the
ordinary wells are stretched together with their scale. In both of those the backgrounds are carried
along, since the counts fix only u + w. The moves change w, u, well_scale and aberrant.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    copy,
    copy_where,
    fill,
    total,
)
from ppl_mix.numerics.elementary import clip, exp, log
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.random import accepts, uniform, uniforms
from ppl_mix.numerics.scalar_priors import FIXED, multiply_by, take_step
from ppl_mix.trial.kernels.backgrounds import pick_up, put_back, put_down
from ppl_mix.trial.kernels.chain import (
    ABERRANT_CENTRE,
    ABERRANT_SCALE,
    COUNTS,
    Chain,
    Scope,
)
from ppl_mix.trial.kernels.likelihood import everything
from ppl_mix.trial.kernels.proposals import decide_all, decide_each, one_step, step_each

_ROOT_2PI = math.sqrt(2.0 * math.pi)


@inline
def well_densities(w: float, scale: float, aberrant: float) -> tuple[float, float]:
    """Return the two terms of a well's prior density: ordinary, and aberrant."""
    tail = exp(-abs(w - ABERRANT_CENTRE) * (1.0 / ABERRANT_SCALE))
    ordinary = (
        (1.0 - aberrant) / (scale * _ROOT_2PI) * exp(clip(-0.5 * (w / scale) ** 2, -300.0, 0.0))
    )
    return ordinary, aberrant / ABERRANT_SCALE * tail / ((1.0 + tail) * (1.0 + tail))


@kernel
def add_well_prior(chain: Chain, slot: int, w: Floats, sign: float) -> None:
    """Add the log prior density of one slot's wells to ``scratch.change``."""
    change, present = chain.scratch.change, chain.data.present[slot]
    scale, aberrant = chain.parameters.well_scale[0], chain.parameters.aberrant[0]
    for s in range(w.size):
        ordinary, odd = well_densities(w[s], scale, aberrant)
        change[s] += sign * present[s] * log(ordinary + odd)


@kernel
def add_all_well_priors(chain: Chain, sign: float) -> None:
    """Add the log prior density of all wells to ``scratch.change``."""
    for slot in range(len(chain.samples.w)):
        add_well_prior(chain, slot, chain.samples.w[slot], sign)


@kernel
def update_well(chain: Chain, antigen: int, slot: int, leap: bool, tuning: bool) -> None:
    """Step one slot's wells. A `leap` is as long as the way to an aberrant value and back."""
    w, scales, room = chain.samples.w[slot], chain.tuning.scales.w[slot], chain.scratch
    step_each(
        chain, w, room.ones if leap else scales, 0.3 + 1.3 * uniform(chain.stream) if leap else 1.0
    )
    present = chain.data.present[slot]
    for s in range(w.size):
        w[s] *= present[s]
    add_well_prior(chain, slot, w, 1.0)
    add_well_prior(chain, slot, room.old, -1.0)
    scope = Scope(0, len(chain.samples.u), antigen, antigen + 1, COUNTS)
    decide_each(chain, scope, w, scales, tuning and not leap)


@kernel
def _restore_wells(chain: Chain) -> None:
    for slot in range(len(chain.samples.w)):
        copy_where(chain.samples.w[slot], chain.scratch.old_w[slot], chain.scratch.refused)
    put_back(chain, everything(chain))


@kernel
def update_level(chain: Chain, slot: int, tuning: bool) -> None:
    """Step all of a sample's wells together, or with `slot` >= 0 let that one alone leap."""
    w, room, step, scope = chain.samples.w, chain.scratch, chain.samples.level, everything(chain)
    scales = chain.tuning.scales.level
    fill(step, 0.0)
    step_each(
        chain,
        step,
        scales if slot < 0 else room.ones,
        1.0 if slot < 0 else 0.3 + 1.3 * uniform(chain.stream),
    )
    add_all_well_priors(chain, -1.0)
    pick_up(chain, scope)
    for each in range(len(w)):
        copy(room.old_w[each], w[each])
        if slot < 0 or each == slot:
            add_product(w[each], 1.0, step, chain.data.present[each])
    put_down(chain, scope)
    add_all_well_priors(chain, 1.0)
    decide_each(chain, scope, step, scales, tuning and slot < 0)
    _restore_wells(chain)


@kernel
def update_well_prior(chain: Chain) -> None:
    """Walk on well_scale and on the share of aberrant wells, given w."""
    change, wells = chain.scratch.change, chain.samples.w.size
    fill(change, 0.0)
    add_all_well_priors(chain, 1.0)
    current = total(change)
    for turn in range(4):
        k = chain.places.aberrant[0] if turn % 2 else chain.places.well_scale[0]
        old, scale = chain.theta[k], 3.0 / math.sqrt(2.0 + (0.01 if turn % 2 else 1.5) * wells)
        ratio = take_step(chain.priors, chain.theta, k, one_step(chain, scale))
        fill(change, 0.0)
        add_all_well_priors(chain, 1.0)
        if accepts(chain.stream, ratio + total(change) - current):
            current = total(change)
        else:
            chain.theta[k] = old


@kernel
def stretch_wells(chain: Chain, tuning: bool) -> None:
    """Stretch well_scale together with the wells that are drawn to be ordinary."""
    w, room, k, scope = (
        chain.samples.w,
        chain.scratch,
        chain.places.well_scale[0],
        everything(chain),
    )
    if chain.priors.family[k] == FIXED:
        return
    scale, aberrant, step = (
        chain.theta[k],
        chain.parameters.aberrant[0],
        one_step(chain, chain.tuning.stretch[0]),
    )
    fill(room.change, 0.0)
    pick_up(chain, scope)
    for slot in range(len(w)):
        own, chance, growth = w[slot], room.uniform, math.expm1(step)
        copy(room.old_w[slot], own)
        uniforms(chain.stream, chance)
        for s in range(own.size):
            ordinary, odd = well_densities(own[s], scale, aberrant)
            own[s] *= 1.0 + (growth if chance[s] * (ordinary + odd) < ordinary else 0.0)
    ratio = multiply_by(chain.priors, chain.theta, k, step)
    put_down(chain, scope)
    if not decide_all(chain, scope, ratio, chain.tuning.stretch, 0, tuning):
        chain.theta[k] = scale
        _restore_wells(chain)
