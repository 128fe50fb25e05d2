"""The normal approximations to one chunk of subjects' nu and size, without a response and with one.

Each well stands in as one normal observation (a site) of its two linear predictors, as in a step of
iteratively reweighted least squares. With the normal priors of nu and the size, the sites give a
normal law whose mean and SDs follow every parameter of the block, sigma included:

    precision = the prior's + sum_j w_j a_j a_j',    w_j = 1 / (variance_j + sigma^2)
    precision * mean = the prior's + sum_j w_j a_j (target_j - a_j . predictors_j)

Tuning moves the points at which the sites are taken toward the means.
"""

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import clip, exp, log
from ppl_mix.numerics.lanes import Lanes, every, larger, sqrt
from ppl_mix.responder.kernels.blocks.layout import (
    BASELINE_ANCHOR,
    BY_BASELINE,
    BY_RESPONSE,
    COUNT,
    DESIGN,
    NOISE_VARIANCE,
    NU_MEAN,
    NU_SD,
    OWN,
    RESIDUAL,
    RESPONSE_ANCHOR,
    ROOT,
    SIZE_LEVEL,
    SIZE_ROOT,
    SIZE_SD,
    SIZE_SLOPE,
    STIMULATED,
    TARGET,
    TOTAL,
    VARIANCE,
    WEIGHT,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.places import columns, first_root

_LEAST_EXCESS = 0.3


@kernel
def predict(chain: Blocks, chunk: int) -> Lanes:
    """Fill the room with X beta + w and T tau. Return the other effects' part of row times nu."""
    subset, at = chain.block.subset[0], chain.block.natural
    table, out = in_lanes(chain.wells.table)[subset, chunk], in_lanes(chain.room.predictors)
    for well in range(len(table)):
        baseline, response = in_lanes(chain.latent.w)[well, chunk], every(0.0)
        for a in range(chain.wells.baseline_columns):
            baseline = baseline + at[a] * table[well, DESIGN + a]
        for a in range(chain.wells.baseline_columns, columns(chain)):
            response = response + at[a] * table[well, DESIGN + a]
        out[well, 0], out[well, 1] = baseline, response
    nu, first, pull = in_lanes(chain.latent.nu), first_root(chain), every(0.0)
    for other in range(len(nu) if chain.priors.covariance.correlated else 0):
        if other != subset:
            pull = pull + at[first + other] * nu[other, chunk]
    return pull


@inline
def shift_of(chain: Blocks, chunk: int, z: int) -> Lanes:
    """The multiple of T tau that class `z` adds to the log odds. An additive effect adds none."""
    if z == OWN:
        return in_lanes(chain.latent.z)[chain.block.subset[0], chunk]
    return every(0 if chain.wells.additive else z)


@kernel
def approximate(chain: Blocks, chunk: int, z: int, pull: Lanes) -> None:
    """Fill the room with the normal law in class `z`, and with the sites' weights and residuals."""
    room, derived, sized = chain.room, chain.block.derived, chain.wells.additive and z == 1
    sites = in_lanes(chain.adapted.sites)[chain.block.subset[0], chunk, z]
    predictors, weighted = in_lanes(room.predictors), in_lanes(room.weighted)[z]
    root, noise = derived[ROOT], every(derived[NOISE_VARIANCE])
    of_nu, nu_sum = every(root * root), -root * pull
    of_size, across, size_sum = every(derived[SIZE_ROOT] ** 2), every(0.0), every(0.0)
    shift = shift_of(chain, chunk, z)
    for well in range(len(sites)):
        a = sites[well, BY_BASELINE]
        b = sites[well, BY_RESPONSE] + shift * a
        weight = 1.0 / (sites[well, VARIANCE] + noise)
        residual = sites[well, TARGET] - a * predictors[well, 0] - b * predictors[well, 1]
        weighted[well, WEIGHT], weighted[well, RESIDUAL] = weight, residual
        of_nu, nu_sum = of_nu + weight * a * a, nu_sum + weight * a * residual
        if sized:
            of_size, size_sum = of_size + weight * b * b, size_sum + weight * b * residual
            across = across + weight * a * b
    normal = in_lanes(room.normals)[z]
    if sized:
        variance = 1.0 / of_size
        slope = across * variance
        normal[SIZE_LEVEL], normal[SIZE_SLOPE] = size_sum * variance, slope
        normal[SIZE_SD] = sqrt(variance)
        of_nu, nu_sum = of_nu - slope * across, nu_sum - slope * size_sum
    variance = 1.0 / of_nu
    normal[NU_MEAN], normal[NU_SD] = nu_sum * variance, sqrt(variance)


@inline
def added_odds(baseline: Lanes, response: Lanes, stimulated: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The odds under an additive response, and their slopes in the two predictors."""
    background, added = exp(baseline), stimulated * exp(response)
    by_response = added * (1.0 + background)
    return background + by_response, background * (1.0 + added), by_response


@kernel
def move_sites(chain: Blocks, chunk: int, z: int, rate: float) -> None:
    """Move the anchors at `rate` toward the mean that `approximate` found, and renew the sites."""
    subset, sized = chain.block.subset[0], chain.wells.additive and z == 1
    table = in_lanes(chain.wells.table)[subset, chunk]
    sites = in_lanes(chain.adapted.sites)[subset, chunk, z]
    predictors = in_lanes(chain.room.predictors)
    normal = in_lanes(chain.room.normals)[z]
    size = normal[SIZE_LEVEL] - normal[SIZE_SLOPE] * normal[NU_MEAN]
    for well in range(len(table)):
        site, total = sites[well], table[well, TOTAL]
        # Outside an additive response a well has one predictor, which the first anchor holds.
        aim = (
            predictors[well, 0] + normal[NU_MEAN] + shift_of(chain, chunk, z) * predictors[well, 1]
        )
        baseline = site[BASELINE_ANCHOR] + rate * clip(aim - site[BASELINE_ANCHOR], 1.0)
        # A size too small to see is much like no response, so keep to the one that the count shows.
        excess = table[well, COUNT] / (total + 1.0) - exp(baseline)
        aim = larger(predictors[well, 1] + size, log(larger(_LEAST_EXCESS * excess, 1e-15)))
        response = site[RESPONSE_ANCHOR] + rate * clip(aim - site[RESPONSE_ANCHOR], 1.0)
        odds, a, b = added_odds(baseline, response, sized * table[well, STIMULATED])
        a, b, rest = a / odds, b / odds, 1.0 / (1.0 + odds)
        expected = total * odds * rest + 1e-12
        target = a * baseline + b * response + (table[well, COUNT] - expected) / (expected * rest)
        scale = sqrt(rest)
        site[BY_BASELINE], site[BY_RESPONSE] = scale * a, scale * b
        site[TARGET], site[VARIANCE] = scale * target, 1.0 / expected
        site[BASELINE_ANCHOR], site[RESPONSE_ANCHOR] = baseline, response
