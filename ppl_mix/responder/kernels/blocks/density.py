"""The density of one chunk of subjects in standard units, with its slopes in the block.

    nu = mean_z + sd_z e,    size = level - slope nu + sd e'
    density = sum_z P(z | the other subsets) p(counts | nu, size, z) p(nu | the others) c_z sd_z

With a response c_z is the size's prior density times its sd. Without one there is no size, and c_z
is the proposal density of e' that keeps it ready for use (Carlin and Chib 1995).

The slopes hold e and e' fixed, so they include the way in which the normal law follows the block.
"""

import math

from ppl_mix.numerics.ising import CENTRE
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_counts import beta_binomial, binomial
from ppl_mix.numerics.lane_functions import exp, log
from ppl_mix.numerics.lanes import Lanes, every, larger, where
from ppl_mix.responder.kernels.blocks.approximation import added_odds, shift_of
from ppl_mix.responder.kernels.blocks.layout import (
    BY_BASELINE,
    BY_COEFFICIENT,
    BY_NOISE,
    BY_PULL,
    BY_RESPONSE,
    BY_ROOT,
    BY_SPREAD,
    CHANCE,
    COUNT,
    COUPLING,
    DESIGN,
    GATE,
    IDLE_NU,
    IN_BASELINE,
    IN_RESPONSE,
    LOG_GROWTH,
    LOG_ODDS,
    NOISE_VARIANCE,
    NU,
    NU_MEAN,
    NU_SD,
    OWN,
    RESIDUAL,
    ROOT,
    SHAPE,
    SHARE,
    SIZE,
    SIZE_LEVEL,
    SIZE_ROOT,
    SIZE_SD,
    SIZE_SLOPE,
    STIMULATED,
    TOTAL,
    VALUE,
    WEIGHT,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.places import columns, first_field, own_field

Standard = tuple[Lanes, Lanes, Lanes]  # e, e' and the proposal density of e'
_NORMAL_HEIGHT = 1.0 / math.sqrt(2.0 * math.pi)
_RULED_OUT = -1e30


@inline
def _counts(
    chain: Blocks, chunk: int, z: int, nu: Lanes, size: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The log-likelihood, and its slopes in nu, the size and log(1 / sigma^2)."""
    wells, shape = chain.wells, chain.block.derived[SHAPE]
    table = in_lanes(wells.table)[chain.block.subset[0], chunk]
    predictors, own = in_lanes(chain.room.predictors), in_lanes(chain.room.weighted)[z]
    value = by_nu = by_size = by_shape = every(0.0)
    shift = shift_of(chain, chunk, z)
    for well in range(len(table)):
        known, baseline, response = table[well], predictors[well, 0] + nu, predictors[well, 1]
        if wells.additive and z == 1 and well >= wells.first_stimulated:
            odds, a, b = added_odds(baseline, response + size, known[STIMULATED])
            inverse = 1.0 / odds
            a, b, log_odds = a * inverse, b * inverse, odds if wells.overdispersed else log(odds)
        else:
            a, b, log_odds = every(1.0), shift, baseline + shift * response
            inverse = exp(-log_odds) if wells.overdispersed else a
        if wells.overdispersed:
            term, slope, part = beta_binomial(known[COUNT], known[TOTAL], shape, shape * inverse)
            by_shape = by_shape + part
        else:
            gap = log_odds - known[LOG_ODDS]
            term, slope = binomial(known[COUNT], known[TOTAL], known[SHARE], gap)
        value, by_nu, by_size = value + term, by_nu + slope * a, by_size + slope * b
        own[well, IN_BASELINE], own[well, IN_RESPONSE] = slope * a, slope * b
    return value, by_nu, by_size, by_shape


@kernel
def in_class(
    chain: Blocks, chunk: int, z: int, pull: Lanes, standard: Standard, sloped: bool
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Evaluate class `z` at the standard values, after `approximate`.

    Returns the density as an exponent and a factor, and then nu and the size. If `sloped`, the room
    gets the slopes.
    """
    derived, sized = chain.block.derived, chain.wells.additive and z == 1
    first, second = standard[0], standard[1]
    normal, slopes = in_lanes(chain.room.normals)[z], in_lanes(chain.room.slopes)[z]
    root, sd, nu = derived[ROOT], normal[NU_SD], normal[NU_MEAN] + normal[NU_SD] * first
    level, tilt, size_sd = normal[SIZE_LEVEL], normal[SIZE_SLOPE], normal[SIZE_SD]
    size = level - tilt * nu + size_sd * second
    value, by_nu, by_size, by_shape = _counts(chain, chunk, z, nu, size)
    error = root * nu + pull
    value, factor, by_nu = value - 0.5 * error * error, root * sd, by_nu - root * error
    precision = derived[SIZE_ROOT] ** 2
    if sized:
        value, by_size = value - 0.5 * precision * size * size, by_size - precision * size
        factor = factor * size_sd * (derived[SIZE_ROOT] * _NORMAL_HEIGHT)
        by_nu = by_nu - tilt * by_size
    if not sloped:
        return value, factor, nu, size

    # The chain rule, back to the sums that `approximate` formed. Each is named after its sum.
    nu_sum = by_nu * sd * sd
    of_nu = -(by_nu * (nu - 0.5 * sd * first) + 0.5) * sd * sd
    size_sum = across = of_size = every(0.0)
    if sized:
        variance = size_sd * size_sd
        size_sum = by_size * variance - tilt * nu_sum
        across = -by_size * nu * variance - 2.0 * tilt * of_nu - nu_sum * level
        of_size = -(by_size * (size - 0.5 * size_sd * second) + 0.5) * variance
        of_size = of_size + tilt * (tilt * of_nu + nu_sum * level)
        slopes[BY_SPREAD] = precision * (size * size - 2.0 * of_size) - 1.0
    slopes[BY_PULL] = -error - root * nu_sum
    slopes[BY_ROOT] = 1.0 + root * (2.0 * root * of_nu - error * nu - pull * nu_sum)
    sites = in_lanes(chain.adapted.sites)[chain.block.subset[0], chunk, z]
    weighted, by_variance = in_lanes(chain.room.weighted)[z], every(0.0)
    shift, table = (
        shift_of(chain, chunk, z),
        in_lanes(chain.wells.table)[chain.block.subset[0], chunk],
    )
    for well in range(len(sites)):
        a, weight = sites[well, BY_BASELINE], weighted[well, WEIGHT]
        b = sites[well, BY_RESPONSE] + shift * a
        by_target = a * nu_sum + b * size_sum
        by_weight = (
            weighted[well, RESIDUAL] * by_target + a * (a * of_nu + b * across) + b * b * of_size
        )
        by_variance = by_variance - weight * weight * by_weight
        weighted[well, IN_BASELINE] = weighted[well, IN_BASELINE] - a * weight * by_target
        weighted[well, IN_RESPONSE] = weighted[well, IN_RESPONSE] - b * weight * by_target
    for column in range(columns(chain)):
        part, slope = (
            IN_BASELINE if column < chain.wells.baseline_columns else IN_RESPONSE,
            every(0.0),
        )
        for well in range(len(sites)):
            slope = slope + weighted[well, part] * table[well, DESIGN + column]
        slopes[BY_COEFFICIENT + column] = slope
    slopes[BY_NOISE] = 2.0 * (derived[NOISE_VARIANCE] * by_variance - by_shape)
    return value, factor, nu, size


@inline
def alone(chain: Blocks, chunk: int) -> Lanes:
    """Mark the subjects for whom this subset decides whether they are over the hurdle."""
    return (in_lanes(chain.latent.active)[chunk] < 0.5) if chain.ising.hurdle else every(0.0)


@inline
def _log_priors(chain: Blocks, chunk: int) -> tuple[Lanes, Lanes]:
    """The log prior of no response and of one, given the other subsets and up to a constant."""
    subset, z, derived = chain.block.subset[0], in_lanes(chain.latent.z), chain.block.derived
    if chain.wells.by_subject:
        return _RULED_OUT * z[subset, chunk], _RULED_OUT * (1.0 - z[subset, chunk])
    at, first, gated = chain.block.natural, first_field(chain), alone(chain, chunk)
    field = at[own_field(chain)] + derived[COUPLING] * in_lanes(chain.latent.active)[chunk]
    coupled = every(0.0)
    for other in range(len(z) if chain.ising.pairwise else 0):
        if other != subset:
            coupled = coupled + at[first + other] * z[other, chunk]
    idle = (gated - 1.0) * derived[LOG_GROWTH] - chain.ising.visit[CENTRE] * coupled
    return idle, idle + field + coupled + gated * derived[GATE]


@inline
def classes_of(chain: Blocks) -> range:
    """The classes to evaluate. One indicator for all subsets cannot be summed out of one."""
    return range(OWN, OWN + 1) if chain.wells.by_subject and not chain.wells.additive else range(2)


@kernel
def evaluate(chain: Blocks, chunk: int, slot: int, pull: Lanes, standard: Standard) -> None:
    """Fill one of the chunk's two points."""
    point, slopes = in_lanes(chain.latent.points)[slot, chunk], in_lanes(chain.room.slopes)
    if classes_of(chain).start == OWN:
        value, own, nu, _ = in_class(chain, chunk, OWN, pull, standard, True)
        point[VALUE], point[IDLE_NU], point[NU] = value + log(own), nu, nu
        point[CHANCE] = shift_of(chain, chunk, OWN)
        for a in range(BY_PULL, len(point)):
            point[a] = slopes[OWN, a]
        return
    without, within = _log_priors(chain, chunk)
    idle_factor = factor = every(1.0)
    for z in range(2):
        value, own, nu, size = in_class(chain, chunk, z, pull, standard, True)
        if z == 0:
            without, idle_factor, point[IDLE_NU] = without + value, own * standard[2], nu
        else:
            within, factor, point[NU], point[SIZE] = within + value, own, nu, size
    small = exp(-abs(within - without))
    factor = factor * where(within > without, 1.0, small)
    mass = factor + idle_factor * where(within > without, small, 1.0)
    chance = factor / mass
    point[VALUE], point[CHANCE] = larger(without, within) + log(mass), chance
    for a in range(BY_PULL, len(point)):
        point[a] = (1.0 - chance) * slopes[0, a] + chance * slopes[1, a]
