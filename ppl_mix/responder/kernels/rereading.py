"""Propose one well's w afresh, with all of the subject's z and sizes.

A well that is high in every subset is either aberrant or holds a broad response. No small step
leads from one reading to the other, so this move proposes a whole reading:

    w ~ the law of an ordinary well, that of an aberrant one, or a normal at the well's own rise
    z and the sizes ~ a rough normal approximation to their law, given that w

It reads the population parameters, and changes w, z, the sizes and, for a control well, nu.
"""

import math

from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD, LOGISTIC_SCALE
from ppl_mix.numerics.arrays import Floats, add_scaled, copy, copy_where, fill
from ppl_mix.numerics.elementary import clip, exp, expit, log, softplus
from ppl_mix.numerics.ising import gate, normaliser
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.random import accept_each, normals, uniform, uniforms
from ppl_mix.responder.kernels.chain import NOISE, SPREAD, Chain
from ppl_mix.responder.kernels.indicators import prior_log_odds
from ppl_mix.responder.kernels.ising_parameters import count_responses
from ppl_mix.responder.kernels.likelihood import (
    add_change,
    effect_of,
    evaluate,
    keep_where,
)
from ppl_mix.responder.kernels.well_effect import (
    add_fall_of_nu,
    add_prior_change,
    log_prior,
    normal_density,
    shift_well,
    undo_refused,
)

_WIDENING = 1.5  # of the variances of the sizes' proposals
_FITTED_SD = 0.25  # of that normal
_FAR = 0.4  # a step in w that leads to the other reading
_ANY_WELL = 0.5  # the share of the moves that may choose a control


@kernel
def _set_drags(chain: Chain, well: int) -> None:
    """Say how far nu falls as a control's w rises, since the controls set the level of nu.

    That is either by the well's share of all the information, or by its share of the controls'.
    """
    data, own = chain.data, chain.scratch.wells
    drag, whole, heeded = own.drag, own.precision, 1.0 * (uniform(chain.stream) < 0.5)
    fill(drag, 0.0)
    fill(whole, 1e-9)
    for subset in range(len(chain.state.z)):
        for other in range(len(chain.state.w)):
            weight, stimulated = chain.work.weight[subset, other], data.stimulated[subset, other]
            for i in range(drag.size):
                whole[i] += weight[i] * (1.0 - (1.0 - heeded) * stimulated[i])
                drag[i] += weight[i] * (1.0 - stimulated[i]) * (other == well)
    for i in range(drag.size):
        drag[i] /= whole[i]


@kernel
def _set_centres(chain: Chain, well: int) -> None:
    """Find the w that explains a stimulated well without a response. The move cannot change it."""
    state, work, own = chain.state, chain.work, chain.scratch.wells
    centre, whole, w = own.centre, own.precision, state.w[well]
    fill(centre, 0.0)
    fill(whole, 1e-9)
    for subset in range(len(state.z)):
        weight, observed = work.weight[subset, well], work.observed[subset, well]
        baseline, nu = work.predictors[subset, 0, well], state.nu[effect_of(chain, subset)]
        for i in range(w.size):
            centre[i] += weight[i] * (observed[i] - baseline[i] + w[i] - nu[i])
            whole[i] += weight[i]
    for i in range(w.size):
        centre[i] = ABERRANT_MEAN if own.drag[i] else centre[i] / whole[i]


@inline
def _log_proposal(w: float, scale: float, centre: float) -> float:
    return log(3.0 * exp(log_prior(w, scale, 1.0 / 3.0)) + normal_density(w, centre, _FITTED_SD))


@kernel
def _propose_well(chain: Chain, well: int) -> None:
    """Leave the step in w and the fall in nu, and start the ratio."""
    own, w, scale = chain.scratch.wells, chain.state.w[well], chain.data.well_scale
    _set_drags(chain, well)
    _set_centres(chain, well)
    step, draw, ratio, centre = own.step, own.uniform, own.ratio, own.centre
    normals(chain.stream, step)
    uniforms(chain.stream, draw)
    for i in range(w.size):
        ordinary = LOGISTIC_SCALE * scale * log(draw[i] / max(0.5 - draw[i], 1e-300))
        aberrant, fitted = ABERRANT_MEAN + ABERRANT_SD * step[i], centre[i] + _FITTED_SD * step[i]
        new = ordinary if draw[i] < 0.5 else aberrant if draw[i] < 0.75 else fitted
        ratio[i] = _log_proposal(w[i], scale, centre[i]) - _log_proposal(new, scale, centre[i])
        step[i] = new - w[i]
        own.drag[i] *= step[i]
    add_prior_change(chain, w, step, ratio)
    add_fall_of_nu(chain, own.drag, ratio)


@kernel
def _guess_response(chain: Chain, subset: int, nu: Floats) -> None:
    """Approximate the law of one subset's size, and the log evidence for its response."""
    data, own = chain.data, chain.scratch.wells
    seen, expected, cells, level = own.seen, own.expected, own.cells, own.level
    fill(seen, 0.5)
    fill(expected, 0.5)
    fill(cells, 1e-9)
    fill(level, 0.0)
    for well in range(data.first_stimulated, data.counts.shape[1]):
        stimulated, predictors = data.stimulated[subset, well], chain.work.predictors[subset]
        count, parent = data.counts[subset, well], data.totals[subset, well]
        baseline, response = predictors[0, well], predictors[1, well]
        for i in range(nu.size):
            seen[i] += stimulated[i] * count[i]
            expected[i] += stimulated[i] * parent[i] * expit(baseline[i] + nu[i])
            cells[i] += stimulated[i] * parent[i]
            level[i] += stimulated[i] * parent[i] * response[i]
    noise, prior = chain.state.scales[NOISE, subset] ** 2, chain.state.scales[SPREAD, subset] ** 2
    mean, sd, gain = own.size_mean[subset], own.size_sd[subset], own.odds[subset]
    for i in range(nu.size):
        variance = seen[i] + noise * seen[i] * seen[i]
        excess = max(seen[i] - expected[i], 0.5 * math.sqrt(variance))
        size, error = log(excess / cells[i]) - level[i] / cells[i], variance / (excess * excess)
        size = size if cells[i] > 0.5 else 0.0
        rise = max(log(seen[i] / expected[i]), 0.0)
        share = prior / (prior + error)
        mean[i], sd[i] = share * size, math.sqrt(_WIDENING * share * error)
        gain[i] = 0.5 * (rise * rise / (1.0 / seen[i] + noise) - size * size / (prior + error))
        gain[i] = clip(gain[i] + 0.5 * log(1.0 - share), -8.0, 8.0)


@kernel
def _guess_reading(chain: Chain, nu: Floats) -> None:
    """Leave the law of a proposal: a chance of no response at all, or else each subset's odds."""
    own, subsets = chain.scratch.wells, range(len(chain.state.z))
    quiet = own.quiet
    fill(quiet, 0.0)
    for subset in subsets:
        _guess_response(chain, subset, nu[effect_of(chain, subset)])
        odds, field = own.odds[subset], own.fields[subset]
        for i in range(quiet.size):
            odds[i] += field
            quiet[i] += softplus(odds[i]) - softplus(field)
    for i in range(quiet.size):
        quiet[i] = clip(expit(-quiet[i]), 0.02, 0.9)


@kernel
def _draw_reading(chain: Chain) -> None:
    own, draw, responds = chain.scratch.wells, chain.scratch.wells.uniform, chain.scratch.wells.seen
    uniforms(chain.stream, draw)
    for i in range(draw.size):
        responds[i] = 1.0 if draw[i] >= own.quiet[i] else 0.0
    for subset in range(len(own.z)):
        z, size, spread = own.z[subset], own.size[subset], chain.state.scales[SPREAD, subset]
        odds, mean, sd = own.odds[subset], own.size_mean[subset], own.size_sd[subset]
        uniforms(chain.stream, draw)
        normals(chain.stream, size)
        for i in range(z.size):
            z[i] = responds[i] if draw[i] < expit(odds[i]) else 0.0
            size[i] = mean[i] + sd[i] * size[i] if z[i] else spread * size[i]


@kernel
def _add_reading(chain: Chain, sign: float, z: Floats, size: Floats, out: Floats) -> None:
    """Add the log of the sizes' prior over the proposal's density of z and the sizes.

    The size of an absent response is drawn from its prior, and cancels.
    """
    own = chain.scratch.wells
    pattern, active = own.seen, own.expected
    fill(pattern, 0.0)
    count_responses(z, active)
    for subset in range(len(z)):
        odds, mean, sd = own.odds[subset], own.size_mean[subset], own.size_sd[subset]
        present, x, spread = z[subset], size[subset], chain.state.scales[SPREAD, subset]
        for i in range(out.size):
            pattern[i] += present[i] * odds[i] - softplus(odds[i])
            squares = ((x[i] - mean[i]) / sd[i]) ** 2 - (x[i] / spread) ** 2
            out[i] += sign * present[i] * (0.5 * squares + log(sd[i] / spread))
    for i in range(out.size):
        quiet = own.quiet[i]
        some, none = log(1.0 - quiet) + pattern[i], log(quiet + (1.0 - quiet) * exp(pattern[i]))
        out[i] -= sign * (some if active[i] else none)


@kernel
def _add_indicators_prior(chain: Chain, opening: float, out: Floats) -> None:
    """Add the change in the log prior of z, by going over to the proposal one subset at a time."""
    state, own = chain.state, chain.scratch.wells
    z, active, odds = own.size_mean, own.expected, own.seen
    for subset in range(len(z)):
        copy(z[subset], state.z[subset])
    count_responses(z, active)
    for subset in range(len(z)):
        old, new = z[subset], own.z[subset]
        add_scaled(active, -1.0, old)
        prior_log_odds(chain, z, subset, active, opening, odds)
        for i in range(out.size):
            out[i] += (new[i] - old[i]) * odds[i]
        copy(old, new)
        add_scaled(active, 1.0, new)


@kernel
def _set_fields(chain: Chain) -> None:
    """Take each subset's prior log odds of a response, or its eta if there is no normaliser."""
    ising, fields = chain.ising, chain.scratch.wells.fields
    copy(fields, chain.state.ising_parameters[: fields.size])
    if ising.probability.size or not ising.pairwise:
        normaliser(ising, chain.state.ising_parameters)
        for subset in range(fields.size):
            chance = clip(ising.moments[subset], 0.01, 0.99)
            fields[subset] = log(chance / (1.0 - chance))


@kernel
def _reread(chain: Chain, well: int, opening: float) -> None:
    state, own = chain.state, chain.scratch.wells
    subsets, effects, ratio = range(len(state.z)), range(len(state.nu)), own.ratio
    _propose_well(chain, well)
    _guess_reading(chain, state.nu)
    _add_reading(chain, -1.0, state.z, state.size, ratio)
    shift_well(chain, well, own.step)
    for effect in effects:
        copy(own.nu[effect], state.nu[effect])
        add_scaled(own.nu[effect], -1.0, own.drag)
    _guess_reading(chain, own.nu)
    _draw_reading(chain)
    _add_reading(chain, 1.0, own.z, own.size, ratio)
    _add_indicators_prior(chain, opening, ratio)
    for subset in subsets:
        nu = own.nu[effect_of(chain, subset)]
        evaluate(chain, subset, chain.work.predictors[subset], nu, own.size[subset], own.z[subset])
        add_change(chain, subset, ratio)
    for i in range(ratio.size):
        own.doubt[i] = exp(0.5 * clip(ratio[i], -99.0, 0.0)) * (abs(own.step[i]) > _FAR)
    accept_each(chain.stream, ratio)
    undo_refused(chain, well, own.step, ratio)
    for effect in effects:
        copy_where(state.nu[effect], own.nu[effect], ratio)
    for subset in subsets:
        copy_where(state.z[subset], own.z[subset], ratio)
        copy_where(state.size[subset], own.size[subset], ratio)
        keep_where(chain, subset, ratio)


@kernel
def reread(chain: Chain, times: int) -> None:
    """Make the move so many `times`, each in a well that is chosen at random."""
    wells = len(chain.state.w)
    _set_fields(chain)
    opening = gate(chain.ising, chain.state.ising_parameters)
    for _ in range(times):
        first = (
            0 if uniform(chain.stream) < _ANY_WELL else min(chain.data.first_stimulated, wells - 1)
        )
        _reread(chain, first + int(uniform(chain.stream) * (wells - first)), opening)
