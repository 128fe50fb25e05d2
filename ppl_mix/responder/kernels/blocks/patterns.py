"""The two passes that weigh each subject's pattern of responses against no response at all.

    pair:   find one subset's nu and size in the states between which a subject may switch
    weigh:  find the odds between z = 0 and a pattern of responses

An independent effect keeps its standard value in a switch. Correlated effects must move together,
so they all shift by the drags that tuning has found.

A subject who responds has the present z as the pattern. For one who does not, the pattern is drawn
from a mean-field approximation q to the posterior, and the odds against it are P(0) q(z) / P(z).
"""

from ppl_mix.numerics.ising import pair_index, shared_coupling
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, log
from ppl_mix.numerics.lanes import Lanes, every, where
from ppl_mix.responder.kernels.blocks.approximation import approximate, predict
from ppl_mix.responder.kernels.blocks.density import Standard, in_class
from ppl_mix.responder.kernels.blocks.layout import (
    BASE,
    EVIDENCE,
    MARGINALS,
    NU_MEAN,
    NU_SD,
    PAIRED_SIZE,
    PATTERN,
    QUIET,
    ROOT,
    WITHIN,
    WITHOUT,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.subjects import chunks, draw, reserve_draws, standardise

_ROUNDS = 3  # of the mean-field equations
_LEAST_CHANCE = 1e-3  # of either value under q
_ODDS, _CHANCE = range(2)


@kernel
def _at(chain: Blocks, chunk: int, z: int, nu: Lanes, standard: Standard) -> tuple[Lanes, Lanes]:
    """Return the log density of class `z` at `nu`, without nu's prior, and the size."""
    normal, root = in_lanes(chain.room.normals)[z], chain.block.derived[ROOT]
    moved = (nu - normal[NU_MEAN]) / normal[NU_SD], standard[1], standard[2]
    value, factor, _, size = in_class(chain, chunk, z, every(0.0), moved, False)
    # Only the map at fixed standard values has a Jacobian.
    factor = factor / normal[NU_SD] if chain.priors.covariance.correlated else factor
    return value + 0.5 * root * root * nu * nu + log(factor if z else factor * standard[2]), size


@kernel
def pair(chain: Blocks) -> None:
    """Make the first pass. The normal laws take nu's marginal prior, and no other subset's nu."""
    subset, latent, correlated = (
        chain.block.subset[0],
        chain.latent,
        chain.priors.covariance.correlated,
    )
    reserve_draws(chain)
    for chunk in chunks(chain):
        paired, normals = in_lanes(latent.paired)[subset, chunk], in_lanes(chain.room.normals)
        predict(chain, chunk)
        for z in range(2):
            approximate(chain, chunk, z, every(0.0))
            paired[MARGINALS + 2 * z] = normals[z, NU_MEAN]
            paired[MARGINALS + 2 * z + 1] = normals[z, NU_SD]
        standard = standardise(chain, chunk, range(2))
        if correlated:
            nu, drag = (
                in_lanes(latent.nu)[subset, chunk],
                in_lanes(chain.adapted.drags)[subset, chunk],
            )
            quiet = nu - where(in_lanes(latent.active)[chunk], drag, 0.0)
            without = within = quiet + drag
        else:
            quiet = without = normals[0, NU_MEAN] + normals[0, NU_SD] * standard[0]
            within = normals[1, NU_MEAN] + normals[1, NU_SD] * standard[0]
        first = second = _at(chain, chunk, 0, quiet, standard)[0]
        if correlated and not chain.wells.by_subject:
            second = _at(chain, chunk, 0, without, standard)[0]
        third, paired[PAIRED_SIZE] = _at(chain, chunk, 1, within, standard)
        paired[QUIET], paired[WITHOUT], paired[WITHIN] = quiet, without, within
        paired[BASE], paired[EVIDENCE] = second - first, third - second
        paired[PATTERN] = draw(chain, chunk, 1)


@inline
def _coupled(chain: Blocks, subset: int, active: Lanes) -> Lanes:
    """What the room's chances add to a subset's field, if those of the others sum to `active`."""
    ising, parameters = chain.ising, chain.state.ising_parameters
    if not ising.pairwise:
        return shared_coupling(ising, parameters) * active
    guesses, field = in_lanes(chain.room.guesses), every(0.0)
    for other in range(ising.subsets):
        if other != subset:
            coupling = parameters[pair_index(ising.subsets, subset, other)]
            field = field + coupling * guesses[other, _CHANCE]
    return field


@kernel
def _find_mean_field(chain: Blocks, chunk: int) -> None:
    """Leave q's chances in the room. They start from 1, to find the mode with most responses."""
    guesses, paired = in_lanes(chain.room.guesses), in_lanes(chain.latent.paired)
    active = every(len(guesses))
    for subset in range(len(guesses)):
        both, variance = paired[subset, chunk], chain.state.covariance.matrix[subset, subset]
        prior = (both[WITHOUT] - both[WITHIN]) * (both[WITHOUT] + both[WITHIN]) * (0.5 / variance)
        guesses[subset, _ODDS] = chain.state.ising_parameters[subset] + both[EVIDENCE] + prior
        guesses[subset, _CHANCE] = every(1.0)
    for _ in range(_ROUNDS):
        for subset in range(len(guesses)):
            others = active - guesses[subset, _CHANCE]
            odds = guesses[subset, _ODDS] + _coupled(chain, subset, others)
            chance = _LEAST_CHANCE + (1.0 - 2.0 * _LEAST_CHANCE) / (1.0 + exp(-odds))
            guesses[subset, _CHANCE], active = chance, others + chance


@kernel
def _choose_pattern(chain: Blocks, chunk: int) -> Lanes:
    """Replace the uniform draws by the pattern. Return its log prior energy, less log q."""
    guesses, paired = in_lanes(chain.room.guesses), in_lanes(chain.latent.paired)
    z, responds = in_lanes(chain.latent.z), in_lanes(chain.latent.active)[chunk]
    _find_mean_field(chain, chunk)
    value = active = every(0.0)
    for subset in range(len(guesses)):
        chance = guesses[subset, _CHANCE]
        own = where(responds, z[subset, chunk], paired[subset, chunk, PATTERN] < chance)
        value, active = value - log(where(own, chance, 1.0 - chance)), active + own
        paired[subset, chunk, PATTERN] = guesses[subset, _CHANCE] = own
    for subset in range(len(guesses)):
        own = guesses[subset, _CHANCE]
        field = 0.5 * _coupled(chain, subset, active - own)
        value = value + own * (chain.state.ising_parameters[subset] + field)
    # A pattern without a response is no alternative, so it must never be taken.
    return where(active, value, -1e30)


@kernel
def weigh(chain: Blocks) -> None:
    """Make the second pass. It leaves log odds in favour, without those of the hurdle."""
    paired, precision = in_lanes(chain.latent.paired), chain.state.covariance.precision
    steps, correlated = in_lanes(chain.room.guesses), chain.priors.covariance.correlated
    reserve_draws(chain)
    for chunk in chunks(chain):
        value = every(0.0) if chain.wells.by_subject else _choose_pattern(chain, chunk)
        for a in range(len(paired)):
            both = paired[a, chunk]
            if chain.wells.by_subject:
                both[PATTERN] = every(1.0)
            value = value + both[BASE] + where(both[PATTERN], both[EVIDENCE], 0.0)
            step = where(both[PATTERN], both[WITHIN], both[WITHOUT]) - both[QUIET]
            steps[a, 0], steps[a, 1] = step, both[QUIET] + 0.5 * step
        # The prior's quadratic form changes by the step times the pull halfway along it.
        for a in range(len(paired)):
            for b in range(len(paired)) if correlated else range(a, a + 1):
                value = value - precision[a, b] * steps[a, 0] * steps[b, 1]
        in_lanes(chain.latent.odds)[chunk] = value
