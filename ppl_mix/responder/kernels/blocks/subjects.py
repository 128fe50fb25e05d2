"""The three passes over the subjects that a block's update makes.

    begin:   put nu and the size in standard units, renew those by a Metropolis step, and add up
    move:    evaluate a new value of the block, and add up the density's change and its gradient
    end:     draw z, and take the nu and the size that belong to it

The new standard values are independent draws with heavier tails than the posterior's: logistic for
nu, and Student's t with 2 degrees of freedom for the size, whose likelihood levels off where it is
too small to see. In some sweeps nu takes a random walk instead, in case an approximation is far
off.
"""

from ppl_mix.numerics.arrays import fill
from ppl_mix.numerics.ising import CENTRE
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, log, uniform_lanes
from ppl_mix.numerics.lanes import Lanes, every, sqrt, sum_of, where
from ppl_mix.numerics.random import reserve
from ppl_mix.responder.kernels.blocks.approximation import approximate, move_sites, predict
from ppl_mix.responder.kernels.blocks.density import alone, classes_of, evaluate
from ppl_mix.responder.kernels.blocks.layout import (
    BY_COEFFICIENT,
    BY_PULL,
    BY_ROOT,
    BY_SPREAD,
    CHANCE,
    CURRENT,
    DRAWS_A_CHUNK,
    IDLE_NU,
    NU,
    NU_MEAN,
    NU_SD,
    PROPOSED,
    SIZE,
    SIZE_LEVEL,
    SIZE_SD,
    SIZE_SLOPE,
    VALUE,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.places import (
    columns,
    first_field,
    first_root,
    own_field,
    own_root,
)

_LOGISTIC_SCALE, _STUDENT_SCALE, _WALK = 0.58, 0.85, 2.0
_SUMMED = 8  # chunks, over which a sum in single precision is accurate enough


@inline
def chunks(chain: Blocks) -> range:
    """The chunks of subjects."""
    return range(len(in_lanes(chain.wells.present)))


@kernel
def reserve_draws(chain: Blocks) -> None:
    """Set aside the random numbers of one pass."""
    chain.block.counter[0] = reserve(chain.stream, DRAWS_A_CHUNK * chain.wells.present.size)


@inline
def draw(chain: Blocks, chunk: int, k: int) -> Lanes:
    """One of a chunk's uniform draws in the present pass."""
    return uniform_lanes(chain.block.counter[0], DRAWS_A_CHUNK * chunk + k)


@kernel
def _logistic(chain: Blocks, chunk: int, k: int) -> Lanes:
    chance = draw(chain, chunk, k)
    return _LOGISTIC_SCALE * log(chance / (1.0 - chance))


@kernel
def _logistic_density(x: Lanes) -> Lanes:
    small = exp(abs(x) * (-1.0 / _LOGISTIC_SCALE))
    return small / (_LOGISTIC_SCALE * (1.0 + small) * (1.0 + small))


@inline
def _student(chain: Blocks, chunk: int, k: int) -> Lanes:
    chance = draw(chain, chunk, k)
    return _STUDENT_SCALE * (2.0 * chance - 1.0) / sqrt(2.0 * chance * (1.0 - chance))


@inline
def _student_density(x: Lanes) -> Lanes:
    width = 2.0 + x * x * _STUDENT_SCALE**-2
    return 1.0 / (_STUDENT_SCALE * width * sqrt(width))


@kernel
def standardise(chain: Blocks, chunk: int, classes: range) -> tuple[Lanes, Lanes, Lanes]:
    """The present e, e' and the density of e'. Where there is no response, e' is drawn."""
    subset, latent, normals = chain.block.subset[0], chain.latent, in_lanes(chain.room.normals)
    z, nu = in_lanes(latent.z)[subset, chunk], in_lanes(latent.nu)[subset, chunk]
    idle, responding = normals[classes.start], normals[classes.stop - 1]
    first = nu - where(z, responding[NU_MEAN], idle[NU_MEAN])
    first = first / where(z, responding[NU_SD], idle[NU_SD])
    if not chain.wells.additive:
        return first, every(0.0), every(1.0)
    gap = in_lanes(latent.size)[subset, chunk] - normals[1, SIZE_LEVEL]
    gap = gap + normals[1, SIZE_SLOPE] * nu
    second = where(z, gap / normals[1, SIZE_SD], _student(chain, chunk, 0))
    return first, second, _student_density(second)


@kernel
def _renew(chain: Blocks, chunk: int, pull: Lanes, walking: bool) -> None:
    """Evaluate the present standard values and new ones, and keep one or the other."""
    old, threshold = standardise(chain, chunk, classes_of(chain)), draw(chain, chunk, 3)
    second, density = old[1], old[2]
    if walking:
        first = old[0] + _WALK * _student(chain, chunk, 1)
    else:
        first = _logistic(chain, chunk, 1)
        threshold = threshold * (_logistic_density(first) / _logistic_density(old[0]))
    if chain.wells.additive:
        second = _student(chain, chunk, 2)
        density = _student_density(second)
    new, threshold = (first, second, density), threshold * (density / old[2])
    evaluate(chain, chunk, CURRENT, pull, old)
    evaluate(chain, chunk, PROPOSED, pull, new)
    points, standard = in_lanes(chain.latent.points), in_lanes(chain.latent.standard)[chunk]
    now, proposed = points[CURRENT, chunk], points[PROPOSED, chunk]
    accepted = log(threshold) < proposed[VALUE] - now[VALUE]
    for a in range(len(now)):
        now[a] = where(accepted, proposed[a], now[a])
    for k in range(3):
        standard[k] = where(accepted, new[k], old[k])


@kernel
def _add_up(chain: Blocks, chunk: int, slot: int) -> None:
    """Add the subjects' slopes in the block, and the change in their density, to the sums."""
    latent, points = chain.latent, in_lanes(chain.latent.points)
    point, sums = points[slot, chunk], in_lanes(chain.room.sums)
    present, nu, z = in_lanes(chain.wells.present)[chunk], in_lanes(latent.nu), in_lanes(latent.z)
    count, roots, fields = columns(chain), first_root(chain), first_field(chain)
    for a in range(count + 2):
        row = BY_COEFFICIENT + a if a < count else BY_SPREAD + a - count
        sums[a] = sums[a] + present * point[row]
    own, by_pull = own_root(chain), point[BY_PULL]
    for a in range(roots, fields):
        sums[a] = sums[a] + present * (
            point[BY_ROOT] if a == own else by_pull * nu[a - roots, chunk]
        )
    chance, own, last = present * point[CHANCE], own_field(chain), len(sums) - 1
    centred = chance - present * chain.ising.visit[CENTRE]
    inside = where(alone(chain, chunk), chance, present)
    for a in range(fields, last):
        statistic = chance if a == own else centred * z[a - fields, chunk]
        sums[a] = sums[a] + statistic - inside * chain.block.moments[a - fields]
    sums[last] = sums[last] + where(present, point[VALUE] - points[CURRENT, chunk, VALUE], 0.0)
    if chunk % _SUMMED == _SUMMED - 1 or chunk == len(chunks(chain)) - 1:
        for a in range(len(sums)):
            chain.room.totals[a] += sum_of(sums[a])
            sums[a] = every(0.0)


@kernel
def begin(chain: Blocks, walking: bool, anchoring: bool) -> None:
    """Make the first pass. If `anchoring`, the normal approximations are tuned on the way."""
    subset, latent = chain.block.subset[0], chain.latent
    active, sweeps = in_lanes(latent.active), chain.adapted.sweeps[0]
    reserve_draws(chain)
    fill(chain.room.totals, 0.0)
    for chunk in chunks(chain):
        active[chunk] = active[chunk] - in_lanes(latent.z)[subset, chunk]
        pull = predict(chain, chunk)
        for z in range(classes_of(chain).stop if anchoring else 0):
            approximate(chain, chunk, z, pull)
            move_sites(chain, chunk, z, 4.0 / (sweeps + 6.0) if sweeps else 0.0)
        for z in classes_of(chain):
            approximate(chain, chunk, z, pull)
        _renew(chain, chunk, pull, walking)
        _add_up(chain, chunk, CURRENT)


@kernel
def move(chain: Blocks) -> None:
    """Make the second pass, once for each leapfrog step."""
    fill(chain.room.totals, 0.0)
    for chunk in chunks(chain):
        pull, held = predict(chain, chunk), in_lanes(chain.latent.standard)[chunk]
        for z in classes_of(chain):
            approximate(chain, chunk, z, pull)
        evaluate(chain, chunk, PROPOSED, pull, (held[0], held[1], held[2]))
        _add_up(chain, chunk, PROPOSED)


@kernel
def end(chain: Blocks, slot: int) -> None:
    """Make the last pass, at the point that the Metropolis test chose."""
    subset, latent = chain.block.subset[0], chain.latent
    reserve_draws(chain)
    active = in_lanes(latent.active)
    for chunk in chunks(chain):
        point, present = in_lanes(latent.points)[slot, chunk], in_lanes(chain.wells.present)[chunk]
        z = draw(chain, chunk, 0) < point[CHANCE]
        in_lanes(latent.z)[subset, chunk] = z
        in_lanes(latent.chance)[subset, chunk] = point[CHANCE]
        in_lanes(latent.nu)[subset, chunk] = where(
            present, where(z, point[NU], point[IDLE_NU]), 0.0
        )
        in_lanes(latent.size)[subset, chunk] = where(present * z, point[SIZE], 0.0)
        active[chunk] = active[chunk] + z
