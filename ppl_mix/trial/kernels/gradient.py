"""The log density of `likelihood` and its gradient, for one slab of samples in a trajectory.

The way up computes the terms from the wells to the sample, and keeps each one's slopes. The way
down weights the slopes of a response by its posterior probability. The backgrounds enter through
their standard values, as in `backgrounds`.

The slopes in psi, the spread and the shape are with respect to logs, and those in rho and pi with
respect to logits.
"""

import math

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, log, log1p
from ppl_mix.numerics.lanes import Lanes, every, larger, smaller, sqrt, where
from ppl_mix.trial.kernels.chain import ABERRANT_CENTRE, ABERRANT_SCALE, POINTS, Chains
from ppl_mix.trial.kernels.likelihood import noise_shape

# The first rows of each kind among the samples' unknowns.
U, FACTORS, W, G, H = range(5)
# What the way up keeps: of a feature, of a well, and of a feature under an antigen.
GAP, MIDDLE, VARIANCE, SHARE, BY_U = range(5)
BACKGROUND, NULL_SLOPE, GAIN_SLOPE = range(3)
CHANCE, BY_FIELD, BY_MEAN, BY_SPREAD, BY_SHAPE, SHIFT = range(6)
_LARGEST, _ROOT_2PI = 10.0, math.sqrt(2.0 * math.pi)


@inline
def _at(chains: Chains, kind: int, k: int, chunk: int) -> Lanes:
    return in_lanes(chains.flow.position)[chains.flow.firsts[kind] + k, chunk]


@inline
def _push(chains: Chains, kind: int, k: int, chunk: int, slope: Lanes) -> None:
    """Add to the gradient in one of the samples' unknowns."""
    force, row = in_lanes(chains.flow.force), chains.flow.firsts[kind] + k
    force[row, chunk] = force[row, chunk] + slope


@inline
def _add(chains: Chains, slab: int, place: int, slope: Lanes) -> None:
    """Add to the gradient in a parameter. The features' shapes follow the entries of theta."""
    sums = in_lanes(chains.flow.sums)
    sums[slab, place] = sums[slab, place] + slope


@kernel
def _mixture(without: Lanes, within: Lanes, gain: Lanes) -> tuple[Lanes, Lanes]:
    """Sum an indicator out of a log-likelihood ratio. Also return its posterior probability."""
    small, positive = exp(-abs(gain)), gain > 0.0
    part = within * where(positive, 1.0, small)
    mass = part + without * where(positive, small, 1.0)
    return where(without, larger(gain, 0.0) + log(mass), gain), part / mass


@kernel
def _backgrounds(chains: Chains, slab: int, chunk: int, level: Lanes, starting: bool) -> Lanes:
    """Find u from its standard value, or the reverse if `starting`. Return its log density."""
    flow, p, value = chains.flow, chains.chain.parameters, every(0.0)
    u, guide = in_lanes(flow.u), in_lanes(flow.guide)
    for feature in range(len(u)):
        prior, precision = every(p.beta[feature]), 1.0 / p.psi[feature] ** 2
        for k in range(len(p.loadings)):
            prior = prior + p.loadings[k, feature] * _at(chains, FACTORS, k, chunk)
        information, wells = guide[0, feature, chunk], guide[2, feature, chunk]
        share = wells / (wells + information * (1.0 / noise_shape(chains.chain, feature)))
        variance = 1.0 / (precision + share * information)
        seen = guide[1, feature, chunk] - information * (p.well_ratio[feature] * level + prior)
        sd, mean = sqrt(variance), share * seen * variance  # measured from the prior's mean
        if starting:
            in_lanes(flow.position)[feature, chunk] = (u[feature, chunk] - prior - mean) / sd
        gap, kept = (
            mean + sd * _at(chains, U, feature, chunk),
            in_lanes(flow.features)[slab, feature],
        )
        u[feature, chunk], kept[GAP], kept[MIDDLE] = prior + gap, gap, 0.5 * (gap + mean)
        kept[VARIANCE], kept[SHARE], kept[BY_U] = variance, share, -precision * gap
        value = value + 0.5 * (log(precision * variance) - precision * gap * gap)
    return value


@kernel
def _counts(chains: Chains, slab: int, chunk: int, feature: int, antigen: int) -> Lanes:
    """Return the log-likelihood without a response, and add to the lattice's ratios."""
    chain, flow = chains.chain, chains.flow
    data, p, shape = chain.data, chain.parameters, noise_shape(chain, feature)
    stimulated, u = antigen < len(p.tau), in_lanes(flow.u)[feature, chunk]
    points, added, fold, null = in_lanes(flow.points)[slab], every(0.0), every(1.0), every(0.0)
    if stimulated and data.shifted[antigen, feature]:
        h = _at(chains, H, antigen * p.rho.shape[1] + data.parent[feature], chunk)
        strength = exp(smaller(p.shift[antigen, feature] + p.shift_spread[antigen] * h, _LARGEST))
        in_lanes(flow.items)[slab, feature, antigen, SHIFT] = strength
        added = strength * p.shift_added[antigen, feature]
        fold = 1.0 + (strength - added) * flow.by_centre[feature]
    for slot in range(data.slots[antigen], data.slots[antigen + 1]):
        count, cells = (
            in_lanes(data.counts)[feature, slot, chunk],
            in_lanes(data.totals)[feature, slot, chunk],
        )
        background = exp(smaller(u + p.well_ratio[feature] * _at(chains, W, slot, chunk), _LARGEST))
        rate, both = added + fold * background, count + shape
        by_mean, by_rate = cells / (shape + cells * rate), 1.0 / rate
        rest = shape * log1p(cells * rate * (1.0 / shape))
        null = null + count * log(rate * by_mean) - rest
        kept = in_lanes(flow.wells)[slab, feature, slot]
        kept[BACKGROUND], kept[NULL_SLOPE] = background, count * by_rate - both * by_mean
        _add(chains, slab, chain.theta.size + feature, -rate * kept[NULL_SLOPE] - rest)
        for k in range(POINTS if stimulated else 0):
            size = in_lanes(chain.lattice.size)[feature, antigen, k, chunk]
            inverse, further = 1.0 / (1.0 + size * by_mean), shape * log1p(size * by_mean)
            ratio = count * log((1.0 + size * by_rate) * inverse) - further
            slope = count / (rate + size) - both * by_mean * inverse
            points[k, 0], points[k, 2 + slot] = points[k, 0] + ratio, slope - kept[NULL_SLOPE]
            points[k, 1] = points[k, 1] + rate * kept[NULL_SLOPE] - (rate + size) * slope - further
    # Less its value before the trajectory, or the sum over the wells would lose its last digits.
    return null - in_lanes(chain.terms.null)[feature, antigen, chunk]


@kernel
def _response(
    chains: Chains, slab: int, chunk: int, feature: int, antigen: int
) -> tuple[Lanes, Lanes]:
    """Return what `_counts` does, and the evidence for a response in a feature."""
    chain, flow = chains.chain, chains.flow
    p, lattice, points = chain.parameters, chain.lattice, in_lanes(flow.points)[slab]
    g = _at(chains, G, antigen * p.rho.shape[1] + chain.data.parent[feature], chunk)
    mean = p.background_slope[antigen] * (
        in_lanes(flow.u)[feature, chunk] - chain.data.centre[feature]
    )
    mean, inverse = (
        mean + p.tau[antigen, feature] + p.strength_slope[antigen] * g,
        1.0 / p.spread[antigen, feature],
    )
    for k in range(POINTS):
        gap = (in_lanes(lattice.log_size)[feature, antigen, k, chunk] - mean) * inverse
        points[k, 0] = in_lanes(lattice.log_weight)[feature, antigen, k, chunk] - 0.5 * gap * gap
        points[k, 1] = every(0.0)
    null, top = _counts(chains, slab, chunk, feature, antigen), points[0, 0]
    for k in range(1, POINTS):
        top = larger(top, points[k, 0])
    mass = first = second = by_shape = every(0.0)
    for k in range(POINTS):
        share = points[k, 0] = exp(points[k, 0] - top)
        gap = (in_lanes(lattice.log_size)[feature, antigen, k, chunk] - mean) * inverse
        mass, first, second = mass + share, first + share * gap, second + share * gap * gap
        by_shape = by_shape + share * points[k, 1]
    measured = in_lanes(chain.data.measured)[feature, antigen, chunk]
    gain, weight = measured * (top + log(mass * (inverse / _ROOT_2PI))), measured / mass
    for slot in range(chain.data.slots[antigen], chain.data.slots[antigen + 1]):
        slope = every(0.0)
        for k in range(POINTS):
            slope = slope + points[k, 0] * points[k, 2 + slot]
        in_lanes(flow.wells)[slab, feature, slot, GAIN_SLOPE] = weight * slope
    odds, kept = (
        exp(p.eta[antigen, feature] + p.kappa[antigen] * g),
        in_lanes(flow.items)[slab, feature, antigen],
    )
    without = 1.0 / (1.0 + odds)
    evidence, chance = _mixture(without, odds * without, gain)
    kept[CHANCE], kept[BY_FIELD], kept[BY_SHAPE] = (
        chance,
        chance - odds * without,
        weight * by_shape,
    )
    kept[BY_MEAN], kept[BY_SPREAD] = weight * first * inverse, weight * second - measured
    return null, evidence


@kernel
def _down_wells(
    chains: Chains, slab: int, chunk: int, feature: int, antigen: int, weight: Lanes
) -> None:
    """Add the slopes of a feature's wells, whose response has the probability `weight`."""
    chain, flow = chains.chain, chains.flow
    data, p, places = chain.data, chain.parameters, chain.places
    shifted, fold = antigen < len(p.tau) and data.shifted[antigen, feature], every(1.0)
    strength = by_rate = by_background = by_u = by_ratio = every(0.0)
    if shifted:
        strength = in_lanes(flow.items)[slab, feature, antigen, SHIFT]
        fold = 1.0 + strength * ((1.0 - p.shift_added[antigen, feature]) * flow.by_centre[feature])
    for slot in range(data.slots[antigen], data.slots[antigen + 1]):
        kept = in_lanes(flow.wells)[slab, feature, slot]
        slope = kept[NULL_SLOPE] + weight * kept[GAIN_SLOPE]
        by_rate, by_background = by_rate + slope, by_background + slope * kept[BACKGROUND]
        slope = slope * kept[BACKGROUND] * fold
        by_u, by_ratio = by_u + slope, by_ratio + slope * _at(chains, W, slot, chunk)
        _push(chains, W, slot, chunk, p.well_ratio[feature] * slope)
    own = in_lanes(flow.features)[slab, feature]
    own[BY_U] = own[BY_U] + by_u
    _add(chains, slab, places.well_ratio[feature], by_ratio)
    if shifted:
        block, relative = (
            antigen * p.rho.shape[1] + data.parent[feature],
            by_background * flow.by_centre[feature],
        )
        by_shift = strength * (relative + p.shift_added[antigen, feature] * (by_rate - relative))
        _add(chains, slab, places.shift_added[antigen, feature], strength * (by_rate - relative))
        _add(chains, slab, places.shift[antigen, feature], by_shift)
        _add(chains, slab, places.shift_spread[antigen], by_shift * _at(chains, H, block, chunk))
        _push(chains, H, block, chunk, p.shift_spread[antigen] * by_shift)


@kernel
def _down_block(
    chains: Chains, slab: int, chunk: int, antigen: int, parent: int, inside: Lanes
) -> None:
    """Add the slopes of a block, whose indicator has the probability `inside`."""
    chain, flow = chains.chain, chains.flow
    p, places, block = (
        chain.parameters,
        chain.places,
        antigen * chain.parameters.rho.shape[1] + parent,
    )
    by_fields = by_means = by_slope = every(0.0)
    for feature in range(chain.data.features[parent], chain.data.features[parent + 1]):
        kept, own = (
            in_lanes(flow.items)[slab, feature, antigen],
            in_lanes(flow.features)[slab, feature],
        )
        weight = inside * kept[CHANCE]
        by_field, by_mean = inside * kept[BY_FIELD], weight * kept[BY_MEAN]
        _add(chains, slab, places.eta[antigen, feature], by_field)
        _add(chains, slab, places.tau[antigen, feature], by_mean)
        _add(chains, slab, places.spread[antigen, feature], weight * kept[BY_SPREAD])
        _add(chains, slab, chain.theta.size + feature, weight * kept[BY_SHAPE])
        own[BY_U] = own[BY_U] + p.background_slope[antigen] * by_mean
        by_fields, by_means = by_fields + by_field, by_means + by_mean
        by_slope = by_slope + by_mean * (
            in_lanes(flow.u)[feature, chunk] - chain.data.centre[feature]
        )
        _down_wells(chains, slab, chunk, feature, antigen, weight)
    g = _at(chains, G, block, chunk)
    _add(chains, slab, places.kappa[antigen], by_fields * g)
    _add(chains, slab, places.strength_slope[antigen], by_means * g)
    _add(chains, slab, places.background_slope[antigen], by_slope)
    _push(
        chains, G, block, chunk, p.kappa[antigen] * by_fields + p.strength_slope[antigen] * by_means
    )


@kernel
def _down_backgrounds(chains: Chains, slab: int, chunk: int, level: Lanes) -> Lanes:
    """Add the slopes that pass through u. Return the slope in the wells' mean effect, `level`."""
    chain, flow, by_level = chains.chain, chains.flow, every(0.0)
    p, places, guide, real = (
        chain.parameters,
        chain.places,
        in_lanes(flow.guide),
        in_lanes(flow.real)[chunk],
    )
    for feature in range(len(p.beta)):
        _down_wells(chains, slab, chunk, feature, len(p.tau), every(0.0))
        kept, precision = in_lanes(flow.features)[slab, feature], 1.0 / p.psi[feature] ** 2
        gap, share, information = kept[GAP], kept[SHARE], guide[0, feature, chunk]
        by_sum, half = real * kept[BY_U] * kept[VARIANCE], 0.5 * kept[VARIANCE]
        _push(chains, U, feature, chunk, kept[BY_U] * sqrt(kept[VARIANCE]))
        by_prior = precision * (real * gap + by_sum)
        _add(chains, slab, places.beta[feature], by_prior)
        for k in range(len(p.loadings)):
            _add(
                chains, slab, places.loadings[k, feature], by_prior * _at(chains, FACTORS, k, chunk)
            )
            _push(chains, FACTORS, k, chunk, p.loadings[k, feature] * by_prior)
        by_psi = (
            real * (precision * (gap * gap + 2.0 * half) - 1.0)
            + 2.0 * precision * by_sum * kept[MIDDLE]
        )
        _add(chains, slab, places.psi[feature], by_psi)
        fitted = (
            p.well_ratio[feature] * level + in_lanes(flow.u)[feature, chunk] - gap + kept[MIDDLE]
        )
        by_share = by_sum * (guide[1, feature, chunk] - information * fitted) - half * information
        _add(chains, slab, chain.theta.size + feature, by_share * share * (1.0 - share))
        _add(chains, slab, places.well_ratio[feature], -by_sum * share * information * level)
        by_level = by_level - p.well_ratio[feature] * by_sum * share * information
    return by_level


@kernel
def _priors(chains: Chains, chunk: int) -> Lanes:
    """Start the gradient in the samples' unknowns with their priors. Return their log density."""
    flow, p, value = chains.flow, chains.chain.parameters, every(0.0)
    position, force = in_lanes(flow.position), in_lanes(flow.force)
    scale, aberrant = p.well_scale[0], p.aberrant[0]
    for row in range(len(position)):
        x = position[row, chunk]
        if row < flow.firsts[FACTORS]:
            force[row, chunk] = every(0.0)
        elif flow.firsts[W] <= row < flow.firsts[G]:
            tail = exp(-abs(x - ABERRANT_CENTRE) * (1.0 / ABERRANT_SCALE))
            odd = (aberrant / ABERRANT_SCALE) * tail / ((1.0 + tail) * (1.0 + tail))
            ordinary = (1.0 - aberrant) / (scale * _ROOT_2PI) * exp(x * x * (-0.5 / scale**2))
            by_odd = (1.0 - tail) / (1.0 + tail) * where(x > ABERRANT_CENTRE, -odd, odd)
            slope = by_odd * (1.0 / ABERRANT_SCALE) - ordinary * x / scale**2
            force[row, chunk], value = slope / (ordinary + odd), value + log(ordinary + odd)
        else:
            force[row, chunk], value = -x, value - 0.5 * x * x
    return value


@kernel
def evaluate_chunk(chains: Chains, slab: int, chunk: int, starting: bool) -> Lanes:
    """Return each sample's log density. Leave the gradient in ``force`` and add it to ``sums``."""
    chain, flow, level = chains.chain, chains.flow, every(0.0)
    data, p, weights = chain.data, chain.parameters, in_lanes(flow.well_weights)
    for slot in range(len(weights)):
        level = level + weights[slot, chunk] * _at(chains, W, slot, chunk)
    value = _priors(chains, chunk) + _backgrounds(chains, slab, chunk, level, starting)
    antigens, parents = p.rho.shape
    blocks, insides, declared = every(0.0), in_lanes(flow.blocks)[slab], in_lanes(flow.declared)
    for feature in range(len(p.beta)):
        value = value + _counts(chains, slab, chunk, feature, antigens)
    for antigen in range(antigens):
        for parent in range(parents):
            summed = every(0.0)
            for feature in range(data.features[parent], data.features[parent + 1]):
                null, evidence = _response(chains, slab, chunk, feature, antigen)
                value, summed = value + null, summed + evidence
            known, rho = declared[antigen, parent, chunk], p.rho[antigen, parent]
            block, insides[antigen, parent] = _mixture(
                where(known, 1.0 - data.leak, 1.0 - rho), where(known, data.leak, rho), summed
            )
            blocks = blocks + block
    visits, without = in_lanes(flow.visits), every(0.0)
    for visit in range(p.pi.size):
        without = without + (1.0 - p.pi[visit]) * visits[visit, chunk]
    sample, responds = _mixture(without, 1.0 - without, blocks)

    for visit in range(p.pi.size):
        _add(chains, slab, chain.places.pi[visit], visits[visit, chunk] * (responds - p.pi[visit]))
    for antigen in range(antigens):
        for parent in range(parents):
            inside = insides[antigen, parent]
            by_rho = where(declared[antigen, parent, chunk], 0.0, inside - p.rho[antigen, parent])
            _add(chains, slab, chain.places.rho[antigen, parent], responds * by_rho)
            _down_block(chains, slab, chunk, antigen, parent, responds * inside)
    by_level = _down_backgrounds(chains, slab, chunk, level)
    for slot in range(len(weights)):
        _push(chains, W, slot, chunk, weights[slot, chunk] * by_level)
    return value + sample
