"""The likelihood with every indicator and the responses' sizes summed out.

    rate      = b + exp(shift + shift_spread h) (added + (1 - added) b / exp(centre))
    b         = exp(u + well_ratio w)
    gain      = log sum_k weight_k Normal(x_k) prod_wells NB(rate + least + exp(x_k)) / NB(rate)
    evidence  = log(1 - q + q exp(gain)),    logit q = eta + kappa g
    block     = log(1 - rho + rho exp(the sum of its features' evidence))
    sample    = log(1 - pi + pi exp(the sum of its blocks))

The x_k are a lattice with a random offset. Since the offset is a part of the chain's state, and one
of the points is the size itself, the sum leaves the posterior exact however few the points are.

Each count's terms are in single precision, and their sums in double.
`evaluate` reads the whole state. It renews the cached terms in a scope, keeps the old ones for
`undo`, and adds each sample's change in log-likelihood to ``scratch.change``.
"""

import math
from typing import Any

import numpy as np

from ppl_mix.numerics.arrays import (
    Floats,
    add_scaled,
    copy,
    copy_where,
    dot,
    fill,
)
from ppl_mix.numerics.binomial import add_beta_binomial_constant
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, log
from ppl_mix.numerics.lanes import every, larger
from ppl_mix.numerics.single import ONE, ZERO, Singles, exp32, log32, narrow, single
from ppl_mix.trial.kernels.chain import (
    COUNTS,
    FIELDS,
    NOTHING,
    POINTS,
    Chain,
    Scope,
)

_LARGEST = single(10.0)  # log proportion: far beyond any data, yet safe from overflow
_LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)


@inline
def noise_shape(chain: Chain, feature: int) -> float:
    """Return the shape of a feature's negative binomial law, which is 1 / sigma^2."""
    sigma = chain.parameters.sigma_scale[0] * chain.parameters.sigma_ratio[feature]
    return 1.0 / (sigma * sigma)


@inline
def everything(chain: Chain) -> Scope:
    """Return the scope of a move that touches all counts."""
    return Scope(0, len(chain.data.counts), 0, chain.data.slots.size - 1, COUNTS)


@kernel
def place_points(chain: Chain, feature: int, antigen: int) -> None:
    """Compute the lattice of sizes from its offsets."""
    lattice, room = chain.lattice, chain.singles
    location, width, offset, rest = room.location, room.width, room.offset, room.rest
    least = single(chain.data.least[feature])
    narrow(location, 0.0, 1.0, lattice.location[feature, antigen])
    narrow(width, 0.0, 1.0, lattice.width[feature, antigen])
    narrow(offset, 0.0, 1.0, lattice.offset[feature, antigen])
    narrow(rest, 1.0, -1.0, lattice.offset[feature, antigen])
    for k in range(POINTS):
        log_size, size = lattice.log_size[feature, antigen, k], lattice.size[feature, antigen, k]
        log_weight, before, after = (
            lattice.log_weight[feature, antigen, k],
            single(k),
            single(POINTS - 1 - k),
        )
        for s in range(offset.size):
            log_size[s] = location[s] + width[s] * log32((before + offset[s]) / (after + rest[s]))
        for s in range(offset.size):
            log_weight[s] = log32(
                single(POINTS) * width[s] / ((before + offset[s]) * (after + rest[s]))
            )
        for s in range(offset.size):
            size[s] = least + exp32(log_size[s] if log_size[s] < _LARGEST else _LARGEST)


@kernel
def well_rate(chain: Chain, feature: int, antigen: int, slot: int) -> None:
    """Fill ``singles.rate`` with the well's proportion in the absence of a response."""
    p, rate, strength = chain.parameters, chain.singles.rate, chain.singles.strength
    u, w, ratio = chain.samples.u[feature], chain.samples.w[slot], p.well_ratio[feature]
    for s in range(u.size, rate.size):
        rate[s] = ZERO
    for s in range(u.size):
        rate[s] = u[s] + ratio * w[s]
    for s in range(rate.size):
        rate[s] = exp32(rate[s] if rate[s] < _LARGEST else _LARGEST)
    if antigen < len(p.shift) and chain.data.shifted[antigen, feature]:
        h, share = (
            chain.samples.h[antigen, chain.data.parent[feature]],
            p.shift_added[antigen, feature],
        )
        added, fold = single(share), single((1.0 - share) * math.exp(-chain.data.centre[feature]))
        narrow(strength, p.shift[antigen, feature], p.shift_spread[antigen], h)
        for s in range(rate.size):
            rate[s] += exp32(strength[s] if strength[s] < _LARGEST else _LARGEST) * (
                added + fold * rate[s]
            )


@kernel
def _start_ratios(chain: Chain, feature: int, antigen: int) -> None:
    """Set each point's ratio to its weight times the prior density of its size."""
    p, lattice, mean = chain.parameters, chain.lattice, chain.singles.size_mean
    u, g = chain.samples.u[feature], chain.samples.g[antigen, chain.data.parent[feature]]
    by_g, by_u, spread = (
        p.strength_slope[antigen],
        p.background_slope[antigen],
        p.spread[antigen, feature],
    )
    base = p.tau[antigen, feature] - by_u * chain.data.centre[feature]
    for s in range(u.size):
        mean[s] = base + by_g * g[s] + by_u * u[s]
    constant, half = single(math.log(spread) + _LOG_ROOT_2PI), single(0.5 / (spread * spread))
    for k in range(POINTS):
        ratio, log_size = chain.singles.ratios[k], lattice.log_size[feature, antigen, k]
        log_weight = lattice.log_weight[feature, antigen, k]
        for s in range(ratio.size):
            gap = log_size[s] - mean[s]
            ratio[s] = log_weight[s] - constant - half * gap * gap


@kernel
def evaluate_counts(chain: Chain, feature: int, antigen: int) -> None:
    """Renew ``null`` and ``gain`` for one feature under one antigen, or for its controls."""
    data, room, shape = chain.data, chain.singles, single(noise_shape(chain, feature))
    null, stimulated = chain.terms.null[feature, antigen], antigen < len(chain.parameters.tau)
    rate, by_rate, by_mean, inverse = room.rate, room.by_rate, room.by_mean, ONE / shape
    fill(null, 0.0)
    if stimulated:
        _start_ratios(chain, feature, antigen)
    # In this form no two large terms cancel, which single precision could not bear.
    for slot in range(data.slots[antigen], data.slots[antigen + 1]):
        count, cells = data.counts[feature, slot], data.totals[feature, slot]
        well_rate(chain, feature, antigen, slot)
        for s in range(rate.size):
            odds = cells[s] * rate[s] * inverse
            null[s] += count[s] * log32(odds / (ONE + odds)) - shape * log32(ONE + odds)
        if not stimulated:
            continue
        for s in range(rate.size):
            by_rate[s], by_mean[s] = ONE / rate[s], cells[s] / (shape + cells[s] * rate[s])
        for k in range(POINTS):
            ratio, size = room.ratios[k], chain.lattice.size[feature, antigen, k]
            for s in range(rate.size):
                growth = ONE + size[s] * by_mean[s]
                ratio[s] += count[s] * log32((ONE + size[s] * by_rate[s]) / growth) - shape * log32(
                    growth
                )
    if stimulated:
        gain, measured = chain.terms.gain[feature, antigen], data.measured[feature, antigen]
        _sum_points(chain, gain, measured)


@kernel
def _sum_points(chain: Chain, gain: Singles, measured: Singles) -> None:
    ratios, out = in_lanes(chain.singles.ratios), in_lanes(gain)
    for chunk in range(len(out)):
        top, mass = ratios[0, chunk], every(0.0)
        for k in range(1, POINTS):
            top = larger(top, ratios[k, chunk])
        for k in range(POINTS):
            mass = mass + exp(ratios[k, chunk] - top)
        out[chunk] = in_lanes(measured)[chunk] * (top + log(mass))


@inline
def _log_mixture(without: Any, within: Any, gain: Any) -> Any:
    """Return log(without + within * exp(gain)) - max(gain, 0), which cannot overflow."""
    small = exp32(-abs(gain))
    return log32(without * small + within if gain > ZERO else without + within * small)


@kernel
def _evaluate_evidence(chain: Chain, feature: int, antigen: int) -> None:
    p, g, field = (
        chain.parameters,
        chain.samples.g[antigen, chain.data.parent[feature]],
        chain.singles.field,
    )
    gain, evidence = chain.terms.gain[feature, antigen], chain.terms.evidence[feature, antigen]
    narrow(field, p.eta[antigen, feature], p.kappa[antigen], g)
    for s in range(gain.size):
        odds = exp32(field[s])
        without = ONE / (ONE + odds)
        evidence[s] = (gain[s] if gain[s] > ZERO else ZERO) + _log_mixture(
            without, odds * without, gain[s]
        )


@kernel
def _sum_out(chain: Chain, out: Floats, gain: Floats) -> None:
    """out = log(1 - chance + chance * exp(gain)), for the chance in ``scratch.chance``."""
    chance, room = chain.scratch.chance, chain.singles
    without, within, part = room.without, room.within, room.part
    for s in range(gain.size):
        without[s], within[s], part[s] = 1.0 - chance[s], chance[s], gain[s]
    for s in range(part.size):
        part[s] = _log_mixture(without[s], within[s], part[s])
    for s in range(gain.size):
        # A certain indicator passes its gain on whole, however negative that is.
        mixed = (gain[s] if gain[s] > 0.0 else 0.0) + part[s]
        out[s] = gain[s] if chance[s] >= 1.0 else mixed


@kernel
def _replace(total: Floats, new: Any, old: Any) -> None:
    for s in range(total.size):
        total[s] += np.float64(new[s]) - np.float64(old[s])


@kernel
def block_chance(chain: Chain, antigen: int, parent: int) -> None:
    """Fill ``scratch.chance`` with the prior probability of each sample's block indicator."""
    rho = chain.parameters.rho[antigen, parent]
    fill(chain.scratch.chance, rho)
    add_scaled(chain.scratch.chance, chain.data.leak - rho, chain.data.declared[antigen, parent])


@kernel
def sample_chance(chain: Chain) -> None:
    """Fill ``scratch.chance`` with each sample's prior probability of being able to respond."""
    chance, pi = chain.scratch.chance, chain.parameters.pi
    fill(chance, 1.0)
    for visit in range(pi.size):
        add_scaled(chance, pi[visit] - 1.0, chain.data.visit[visit])


@kernel
def evaluate(chain: Chain, scope: Scope) -> None:
    """Renew the terms in `scope`, and add the change in log-likelihood to ``scratch.change``."""
    data, now, old, change = chain.data, chain.terms, chain.old_terms, chain.scratch.change
    antigens = len(now.block)
    if scope.depth == NOTHING:
        return
    copy(old.sample_sum, now.sample_sum)
    for antigen in range(scope.first_antigen, scope.last_antigen):
        for parent in range(
            data.parent[scope.first_feature], data.parent[scope.last_feature - 1] + 1
        ):
            if antigen < antigens:
                copy(old.block_sum[antigen, parent], now.block_sum[antigen, parent])
            first = max(scope.first_feature, data.features[parent])
            for feature in range(first, min(scope.last_feature, data.features[parent + 1])):
                if scope.depth == COUNTS:
                    copy(old.null[feature, antigen], now.null[feature, antigen])
                    if antigen < antigens:
                        copy(old.gain[feature, antigen], now.gain[feature, antigen])
                    evaluate_counts(chain, feature, antigen)
                    _replace(change, now.null[feature, antigen], old.null[feature, antigen])
                if scope.depth >= FIELDS and antigen < antigens:
                    before, after = old.evidence[feature, antigen], now.evidence[feature, antigen]
                    copy(before, after)
                    _evaluate_evidence(chain, feature, antigen)
                    _replace(now.block_sum[antigen, parent], after, before)
            if antigen < antigens:
                block = now.block[antigen, parent]
                copy(old.block[antigen, parent], block)
                block_chance(chain, antigen, parent)
                _sum_out(chain, block, now.block_sum[antigen, parent])
                _replace(now.sample_sum, block, old.block[antigen, parent])
    copy(old.sample, now.sample)
    sample_chance(chain)
    _sum_out(chain, now.sample, now.sample_sum)
    _replace(change, now.sample, old.sample)


@kernel
def undo(chain: Chain, scope: Scope) -> None:
    """Restore the terms in `scope` for the samples marked in ``scratch.refused``."""
    data, now, old, refused = chain.data, chain.terms, chain.old_terms, chain.scratch.refused
    antigens = len(now.block)
    if scope.depth == NOTHING:
        return
    marked: Any = chain.singles.refused
    narrow(marked, 0.0, 1.0, refused)
    for antigen in range(scope.first_antigen, scope.last_antigen):
        for feature in range(scope.first_feature, scope.last_feature):
            if scope.depth == COUNTS:
                copy_where(now.null[feature, antigen], old.null[feature, antigen], marked)
            if scope.depth == COUNTS and antigen < antigens:
                copy_where(now.gain[feature, antigen], old.gain[feature, antigen], marked)
            if scope.depth >= FIELDS and antigen < antigens:
                copy_where(
                    now.evidence[feature, antigen],
                    old.evidence[feature, antigen],
                    marked,
                )
        for parent in range(
            data.parent[scope.first_feature], data.parent[scope.last_feature - 1] + 1
        ):
            if antigen < antigens:
                copy_where(now.block_sum[antigen, parent], old.block_sum[antigen, parent], refused)
                copy_where(now.block[antigen, parent], old.block[antigen, parent], refused)
    copy_where(now.sample_sum, old.sample_sum, refused)
    copy_where(now.sample, old.sample, refused)


@kernel
def noise_constant(chain: Chain, feature: int) -> float:
    """Return the part of a feature's log-likelihood that only sigma affects."""
    data, terms = chain.data, chain.scratch.by_count
    fill(terms, 0.0)
    add_beta_binomial_constant(terms, 1.0, data.distinct[feature], noise_shape(chain, feature))
    return dot(terms, data.times[feature])


@kernel
def refresh(chain: Chain) -> None:
    """Rebuild every cache from the state, which also clears the running sums' rounding errors."""
    now = chain.terms
    for antigen in range(len(now.block)):
        for feature in range(len(now.gain)):
            place_points(chain, feature, antigen)
            fill(now.evidence[feature, antigen], 0.0)
        for parent in range(now.block.shape[1]):
            fill(now.block_sum[antigen, parent], 0.0)
            fill(now.block[antigen, parent], 0.0)
    fill(now.sample_sum, 0.0)
    evaluate(chain, everything(chain))
