"""One Hamiltonian trajectory in a block, with the standard values held and z summed out.

    momentum += tan(angle / 2) force,    position += sin(angle) velocity,    and the first again

These are leapfrog steps whose lengths make each one an exact rotation if the target is the normal
law that the mass matrix describes. A large trial's block is nearly that, and needs only one leap.
"""

import math

from ppl_mix.numerics.adaptation import DIVERGENCE, LOG_SCALE, observe, scale_of
from ppl_mix.numerics.arrays import add_scaled, copy, dot, fill
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lanes import every, sum_of, where
from ppl_mix.numerics.random import accepts, normals, uniform
from ppl_mix.responder.kernels.blocks.layout import (
    CURRENT,
    PROPOSED,
    VALUE,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.subjects import begin, end, move
from ppl_mix.responder.kernels.blocks.target import (
    add_row,
    derive,
    derive_fields,
    log_target,
    read_block,
    write_block,
)

_ACCEPTANCE, _MOST_LEAPS = 0.82, 10
# The angle of a trajectory. A target that needs short leaps is far from normal, and has long tails.
_TURN, _LONG_TURN, _SHORT_LEAP = 2.0, 2.7, 1.2
_WALKING_SHARE, _CAUTIOUS_SHARE = 0.15, 0.15
_STRONGEST = 10.0  # force, in the momentum's units
_CLIMBING = 15  # sweeps of tuning, in which any rise of the density is accepted


@kernel
def _evaluate(chain: Blocks) -> float:
    """Return the log density after a pass over the subjects, and leave its gradient and force."""
    block, roots = chain.block, chain.adapted.roots[chain.block.subset[0]]
    value = log_target(chain)
    fill(block.force, 0.0)
    for a in range(len(roots)):
        add_scaled(block.force, block.gradient[a], roots[a])
    return value


@kernel
def _note_leap(chain: Blocks, time: float) -> None:
    """Add the leap's changes in position and gradient to the sums that set the mass matrix."""
    block, subset, secant = chain.block, chain.block.subset[0], chain.block.secant
    add_scaled(secant[0], -1.0, block.position)
    add_scaled(secant[1], -1.0, block.gradient)
    add_scaled(secant[2], -1.0, block.force)
    # No leap has a large weight, or one that ran into a wall would decide the matrix.
    size = time * time * dot(block.momentum, block.momentum) + dot(secant[2], secant[2])
    if 0.0 < size < math.inf:
        chain.adapted.seen[subset] += 1.0
        for kind in range(2):
            for a in range(block.position.size):
                sums = chain.adapted.secants[subset, kind, a]
                add_scaled(sums, secant[kind, a] / size, secant[kind])


@kernel
def _drift(chain: Blocks, time: float) -> bool:
    """Move the position. Return False if a square root has left its range."""
    block, roots, inside = chain.block, chain.adapted.roots[chain.block.subset[0]], True
    for a in range(len(roots)):
        if block.free[a]:
            block.position[a] += time * dot(roots[a], block.momentum)
        inside &= block.position[a] > 0.0 or block.lower[a] == -math.inf
    return inside


@kernel
def _kick(chain: Blocks, time: float, tuning: bool) -> None:
    """Change the momentum.

    The force has no limit near a prior's bound, and would fling the trajectory away. Any force that
    depends only on the position leaves the move exact, so it is capped once warm-up has ended.
    """
    force, most = chain.block.force, math.inf if tuning else _STRONGEST
    for a in range(force.size):
        chain.block.momentum[a] += time * min(max(force[a], -most), most)


@kernel
def _travel(chain: Blocks, cautious: bool, tuning: bool) -> float:
    """Follow a trajectory from the block's position. Return the log density at its end."""
    block, usual = chain.block, scale_of(chain.adapted.tuners[chain.block.subset[0]])
    scatter = uniform(chain.stream)
    angle = min(usual * (0.1 + 0.4 * scatter if cautious else 0.8 + 0.4 * scatter), _TURN)
    turn = _LONG_TURN if usual < _SHORT_LEAP else _TURN
    kick, time, value = math.tan(0.5 * angle), math.sin(angle), 0.0
    for _ in range(min(int(turn / angle + uniform(chain.stream)), _MOST_LEAPS)):
        _kick(chain, kick, tuning)
        copy(block.secant[0], block.position)
        copy(block.secant[1], block.gradient)
        copy(block.secant[2], block.force)
        value = math.nan
        if _drift(chain, time):
            derive(chain)
            derive_fields(chain)
            move(chain)
            value = _evaluate(chain)
        if not math.isfinite(value):
            return -math.inf
        if tuning:
            _note_leap(chain, time)
        _kick(chain, kick, tuning)
    return value


@kernel
def _subjects_density(chain: Blocks) -> float:
    """Return the subjects' part of the log density at the start, which `log_target` leaves out."""
    present, points = in_lanes(chain.wells.present), in_lanes(chain.latent.points)[CURRENT]
    value = every(0.0)
    for chunk in range(len(present)):
        value = value + where(present[chunk], points[chunk, VALUE], 0.0)
    return sum_of(value)


@kernel
def update_block(chain: Blocks, subset: int, tuning: bool) -> float:
    """Update a subset's parameters, nu, sizes and z. Return the chance of acceptance."""
    block, sweeps, tuner = chain.block, chain.adapted.sweeps[0], chain.adapted.tuners[subset]
    anchoring = sweeps == 0 or (tuning and (sweeps < _CLIMBING or sweeps % 3 == 0))
    read_block(chain, subset)
    add_row(chain, -1.0)
    walking = uniform(chain.stream) < _WALKING_SHARE
    derive(chain)
    derive_fields(chain)
    begin(chain, walking, anchoring)
    before = _evaluate(chain)
    normals(chain.stream, block.momentum)
    kinetic = 0.5 * dot(block.momentum, block.momentum)
    # Now and then the steps are short, or a chain could stay long where the target is sharp.
    cautious = uniform(chain.stream) < _CAUTIOUS_SHARE * (1.0 - scale_of(tuner) / _TURN)
    rise = _travel(chain, cautious, tuning) - before
    ratio = rise + kinetic - 0.5 * dot(block.momentum, block.momentum)
    # Only a failure of the short steps means that a region is out of reach. A trajectory that has
    # crossed a prior's bound is refused, and has not diverged.
    block.divergences[0] += cautious and -math.inf < ratio < -DIVERGENCE
    ratio = ratio if math.isfinite(ratio) else -math.inf
    accepted = accepts(chain.stream, ratio) or (tuning and sweeps < _CLIMBING and rise > 0.0)
    energy = kinetic - before - _subjects_density(chain)
    block.energies[subset] = energy - ratio if accepted else energy
    if not accepted:
        copy(block.position, block.start)
        derive(chain)
        derive_fields(chain)
    end(chain, PROPOSED if accepted else CURRENT)
    write_block(chain)
    add_row(chain, 1.0)
    chance = math.exp(min(ratio, 0.0))
    observe(tuner, chance, _ACCEPTANCE, tuning)
    tuner[LOG_SCALE] = min(tuner[LOG_SCALE], math.log(_TURN))
    return chance
