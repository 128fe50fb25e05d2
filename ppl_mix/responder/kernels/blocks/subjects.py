"""The jobs that a block's update does for each slab of subjects.

    begin:   put nu and the size in standard units, renew those by a Metropolis step, and add up
    move:    evaluate a new value of the block, and add up the density's change and its gradient
    end:     draw z, and take the nu and the size that belong to it

The new standard values are independent logistic draws, whose tails are heavier than the posterior's.
In some sweeps they are a random walk instead, in case an approximation is far off.
"""

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_functions import exp, log, log1p, uniform_lanes
from ppl_mix.numerics.lanes import Lanes, every, in_lanes, sum_of, where
from ppl_mix.responder.kernels.blocks.approximation import approximate, move_sites, predict
from ppl_mix.responder.kernels.blocks.density import alone, classes_of, evaluate
from ppl_mix.responder.kernels.blocks.layout import (
    BY_COEFFICIENT,
    BY_NOISE,
    BY_PULL,
    BY_ROOT,
    BY_SPREAD,
    CHANCE,
    COUNT,
    CURRENT,
    IDLE_NU,
    NU,
    NU_MEAN,
    NU_SD,
    PROPOSED,
    SHAPE,
    SIZE,
    SIZE_LEVEL,
    SIZE_SD,
    SIZE_SLOPE,
    SLAB,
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

DRAWS_A_CHUNK = 4  # vectors of uniform draws that a job may use
WALKING, LEARNING, ANCHORING = 1, 2, 4  # the bits of `begin`'s argument
_LOGISTIC_SCALE = 0.6


@inline
def chunks_of(chain: Blocks, slab: int) -> range:
    """The chunks in a slab."""
    return range(slab * SLAB, min((slab + 1) * SLAB, len(in_lanes(chain.wells.present))))


@inline
def draw(chain: Blocks, chunk: int, k: int) -> Lanes:
    """One of a chunk's uniform draws, which are the same whichever thread asks for them."""
    return uniform_lanes(chain.block.counter[0], DRAWS_A_CHUNK * chunk + k)


@kernel
def _logistic(chain: Blocks, chunk: int, k: int) -> Lanes:
    chance = draw(chain, chunk, k)
    return _LOGISTIC_SCALE * log(chance / (1.0 - chance))


@kernel
def _logistic_density(x: Lanes) -> Lanes:
    small = exp(abs(x) * (-1.0 / _LOGISTIC_SCALE))
    return small / (_LOGISTIC_SCALE * (1.0 + small) * (1.0 + small))


@kernel
def standardise(chain: Blocks, slab: int, chunk: int, classes: range) -> tuple[Lanes, Lanes, Lanes]:
    """The present e, e' and the density of e'. Where there is no response, e' is drawn."""
    subset, latent, normals = chain.block.task[0], chain.latent, in_lanes(chain.room.normals)[slab]
    z, nu = in_lanes(latent.z)[subset, chunk], in_lanes(latent.nu)[subset, chunk]
    idle, responding = normals[classes.start], normals[classes.stop - 1]
    first = nu - where(z, responding[NU_MEAN], idle[NU_MEAN])
    first = first / where(z, responding[NU_SD], idle[NU_SD])
    if not chain.wells.additive:
        return first, every(0.0), every(1.0)
    gap = in_lanes(latent.size)[subset, chunk] - normals[1, SIZE_LEVEL]
    gap = gap + normals[1, SIZE_SLOPE] * nu
    second = where(z, gap / normals[1, SIZE_SD], _logistic(chain, chunk, 0))
    return first, second, _logistic_density(second)


@kernel
def _renew(chain: Blocks, slab: int, chunk: int, pull: Lanes, walking: bool) -> None:
    """Evaluate the present standard values and new ones, and keep one or the other."""
    old, kept = standardise(chain, slab, chunk, classes_of(chain)), 1.0 if walking else 0.0
    first, second, density = kept * old[0] + _logistic(chain, chunk, 1), old[1], old[2]
    if chain.wells.additive:
        second = kept * old[1] + _logistic(chain, chunk, 2)
        density = _logistic_density(second)
    new, threshold = (first, second, density), draw(chain, chunk, 3)
    if not walking:
        threshold = threshold * (_logistic_density(first) / _logistic_density(old[0]))
        threshold = threshold * (density / old[2])
    evaluate(chain, slab, chunk, CURRENT, pull, old)
    evaluate(chain, slab, chunk, PROPOSED, pull, new)
    points, standard = in_lanes(chain.latent.points), in_lanes(chain.latent.standard)[chunk]
    now, proposed = points[CURRENT, chunk], points[PROPOSED, chunk]
    accepted = log(threshold) < proposed[VALUE] - now[VALUE]
    for a in range(len(now)):
        now[a] = where(accepted, proposed[a], now[a])
    for k in range(3):
        standard[k] = where(accepted, new[k], old[k])


@kernel
def _add_up(chain: Blocks, slab: int, chunk: int, slot: int) -> None:
    """Put each subject's slopes in the block in the room's scores, and add them to its sums."""
    latent, points = chain.latent, in_lanes(chain.latent.points)
    point, scores = points[slot, chunk], in_lanes(chain.room.scores)[slab]
    nu, z, moments = in_lanes(latent.nu), in_lanes(latent.z), chain.block.moments
    count, roots, fields = columns(chain), first_root(chain), first_field(chain)
    for a in range(count):
        scores[a] = point[BY_COEFFICIENT + a]
    scores[count], scores[count + 1] = point[BY_SPREAD], point[BY_NOISE]
    for other in range(fields - roots):
        scores[roots + other] = point[BY_PULL] * nu[other, chunk]
    scores[own_root(chain)] = point[BY_ROOT]
    chance, own = point[CHANCE], own_field(chain)
    inside = where(alone(chain, chunk), chance, 1.0)
    for other in range(moments.size):
        statistic = chance if fields + other == own else chance * z[other, chunk]
        scores[fields + other] = statistic - inside * moments[other]
    sums, present = in_lanes(chain.room.sums)[slab], in_lanes(chain.wells.present)[chunk]
    for a in range(len(scores)):
        sums[a] = sums[a] + present * scores[a]
    change = point[VALUE] - points[CURRENT, chunk, VALUE]
    sums[len(scores)] = sums[len(scores)] + where(present, change, 0.0)


@kernel
def _add_products(chain: Blocks, slab: int, chunk: int) -> None:
    """Add the products of the subjects' scores, which estimate the information in the block."""
    scores, products = in_lanes(chain.room.scores)[slab], in_lanes(chain.room.products)[slab]
    table, noise = in_lanes(chain.wells.table)[chain.block.task[0], chunk], columns(chain) + 1
    shape, present = chain.block.derived[SHAPE], in_lanes(chain.wells.present)[chunk]
    # The gradient gets this part from `rising_sum`. Here a rough digamma function will do.
    for well in range(len(table) if chain.wells.overdispersed else 0):
        count = table[well, COUNT]
        rise = shape * log1p(count / (shape + 0.5)) + count / (shape + count)
        scores[noise] = scores[noise] - 2.0 * rise
    for a in range(len(scores)):
        for b in range(a + 1):
            products[a, b] = products[a, b] + present * scores[a] * scores[b]


@kernel
def _hand_in(chain: Blocks, slab: int, learning: bool) -> None:
    """Add up the lanes of the slab's sums, and clear them for the next job."""
    sums, products = in_lanes(chain.room.sums)[slab], in_lanes(chain.room.products)[slab]
    for a in range(len(sums)):
        chain.room.totals[slab, a] = sum_of(sums[a])
        sums[a] = every(0.0)
    for a in range(len(products) if learning else 0):
        for b in range(a + 1):
            chain.room.squares[slab, a, b] = sum_of(products[a, b])
            products[a, b] = every(0.0)


@kernel
def begin(chain: Blocks, slab: int) -> None:
    """Do the first job."""
    subset, wanted, latent = chain.block.task[0], chain.block.task[1], chain.latent
    active, sweeps = in_lanes(latent.active), chain.adapted.sweeps[0]
    for chunk in chunks_of(chain, slab):
        active[chunk] = active[chunk] - in_lanes(latent.z)[subset, chunk]
        pull = predict(chain, slab, chunk)
        for z in range(classes_of(chain).stop if wanted & ANCHORING else 0):
            approximate(chain, slab, chunk, z, pull)
            move_sites(chain, slab, chunk, z, 4.0 / (sweeps + 6.0) if sweeps else 0.0)
        for z in classes_of(chain):
            approximate(chain, slab, chunk, z, pull)
        _renew(chain, slab, chunk, pull, wanted & WALKING > 0)
        _add_up(chain, slab, chunk, CURRENT)
        if wanted & LEARNING:
            _add_products(chain, slab, chunk)
    _hand_in(chain, slab, wanted & LEARNING > 0)


@kernel
def move(chain: Blocks, slab: int) -> None:
    """Do the second job, once for each leap."""
    for chunk in chunks_of(chain, slab):
        pull, held = predict(chain, slab, chunk), in_lanes(chain.latent.standard)[chunk]
        for z in classes_of(chain):
            approximate(chain, slab, chunk, z, pull)
        evaluate(chain, slab, chunk, PROPOSED, pull, (held[0], held[1], held[2]))
        _add_up(chain, slab, chunk, PROPOSED)
    _hand_in(chain, slab, False)


@kernel
def end(chain: Blocks, slab: int) -> None:
    """Do the last job. Its argument says which point the Metropolis test chose."""
    subset, slot, latent = chain.block.task[0], chain.block.task[1], chain.latent
    active = in_lanes(latent.active)
    for chunk in chunks_of(chain, slab):
        point, present = in_lanes(latent.points)[slot, chunk], in_lanes(chain.wells.present)[chunk]
        z = draw(chain, chunk, 0) < point[CHANCE]
        in_lanes(latent.z)[subset, chunk] = z
        in_lanes(latent.chance)[subset, chunk] = point[CHANCE]
        in_lanes(latent.nu)[subset, chunk] = where(
            present, where(z, point[NU], point[IDLE_NU]), 0.0
        )
        in_lanes(latent.size)[subset, chunk] = where(present * z, point[SIZE], 0.0)
        active[chunk] = active[chunk] + z
