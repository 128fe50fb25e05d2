"""One Hamiltonian trajectory in a block, with the standard values held and z summed out.

The mass matrix is the information in the block, estimated in tuning by the products of the subjects'
scores. A trajectory is reflected where a coefficient meets the lower bound of its prior.
"""

import math
import os

from ppl_mix.numerics.adaptation import observe, scale_of
from ppl_mix.numerics.arrays import add_scaled, cholesky, copy, dot, fill, solve_lower
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normals, uniform
from ppl_mix.responder.kernels.blocks.jobs import BEGIN, END, MOVE, share
from ppl_mix.responder.kernels.blocks.layout import CURRENT, PROPOSED, Blocks
from ppl_mix.responder.kernels.blocks.places import columns
from ppl_mix.responder.kernels.blocks.subjects import ANCHORING, LEARNING, WALKING
from ppl_mix.responder.kernels.blocks.target import (
    add_row,
    derive,
    derive_fields,
    log_target,
    read_block,
    write_block,
)

_ACCEPTANCE, _LENGTH, _MOST_LEAPS = (
    float(os.environ.get("ACC", 0.8)),
    float(os.environ.get("LEN", 2.0)),
    8,
)
_WALKING_SHARE = 0.1
_CLIMBING = 15  # sweeps of tuning, in which any rise of the density is accepted
_MOST_REFLECTIONS = 20


@kernel
def _learn(chain: Blocks) -> None:
    """Take the latest scores into the information, and renew the mass matrix."""
    block, adapted, subset = chain.block, chain.adapted, chain.block.task[0]
    information, steepness = adapted.information[subset], adapted.steepness[subset]
    factor, size = block.factor, block.position.size
    rate = min(6.0 / (adapted.sweeps[0] + 1.0), 1.0)
    for a in range(size):
        for b in range(a + 1):
            # Far from the mode the scores have a common part, which is no information.
            seen = -block.scores[a] * block.scores[b] / (chain.state.z.shape[1] + 1.0)
            for slab in range(len(chain.room.squares)):
                seen += chain.room.squares[slab, a, b]
            seen += block.curvature[a] if a == b else 0.0
            information[a, b] += rate * (seen - information[a, b])
            factor[a, b] = information[a, b] if block.free[a] and block.free[b] else 1.0 * (a == b)
        # A posterior that is pressed against its bound is narrower than its curvature shows.
        steepness[a] += max(rate, 0.1) * (block.gradient[a] ** 2 - steepness[a])
        if block.lower[a] > -math.inf and adapted.sweeps[0] > _CLIMBING:
            factor[a, a] = max(factor[a, a], 0.5 * steepness[a])
        factor[a, a] *= 1.0 + 1e-4  # the products have rounding errors
    if math.isfinite(cholesky(factor, size)):
        for a in range(size):
            row = adapted.roots[subset, a]
            fill(row, 0.0)
            row[a] = 1.0 if block.free[a] else 0.0
            solve_lower(factor, row, size)


@kernel
def _kick(chain: Blocks, step: float) -> None:
    block, roots = chain.block, chain.adapted.roots[chain.block.task[0]]
    for a in range(len(roots)):
        add_scaled(block.momentum, step * block.gradient[a], roots[a])


@kernel
def _drift(chain: Blocks, step: float) -> bool:
    """Move the position for a time `step`. Return False if it bounces too often to go on."""
    block, roots = chain.block, chain.adapted.roots[chain.block.task[0]]
    for _ in range(_MOST_REFLECTIONS):
        time, wall = step, -1
        for a in range(len(roots)):
            block.velocity[a] = dot(roots[a], block.momentum) if block.free[a] else 0.0
        for a in range(columns(chain)):
            if block.position[a] + time * block.velocity[a] < block.lower[a]:
                time, wall = (block.lower[a] - block.position[a]) / block.velocity[a], a
        add_scaled(block.position, time, block.velocity)
        if wall < 0:
            return True
        normal = roots[wall]
        add_scaled(block.momentum, -2.0 * block.velocity[wall] / dot(normal, normal), normal)
        step -= time
    return False


@kernel
def update_block(chain: Blocks, subset: int, tuning: bool) -> float:
    """Update a subset's parameters, nu, sizes and z. Return the trajectory's chance of acceptance."""
    block, sweeps, tuner = chain.block, chain.adapted.sweeps[0], chain.adapted.tuners[subset]
    learning = tuning and (sweeps < 2 * _CLIMBING or sweeps % 3 == 0)
    read_block(chain, subset)
    add_row(chain, -1.0)
    derive(chain)
    derive_fields(chain)
    wanted = WALKING * (uniform(chain.stream) < _WALKING_SHARE) + LEARNING * learning
    share(chain, BEGIN, wanted + ANCHORING * (learning or sweeps == 0))
    before = after = log_target(chain)
    if learning:
        _learn(chain)
    normals(chain.stream, block.momentum)
    ratio = 0.5 * dot(block.momentum, block.momentum)
    leaps = min(math.ceil(_LENGTH / scale_of(tuner)), _MOST_LEAPS)
    step = min(scale_of(tuner), _LENGTH / leaps) * (0.8 + 0.4 * uniform(chain.stream))
    for leap in range(leaps):
        _kick(chain, step if leap else 0.5 * step)
        if not (_drift(chain, step) and math.isfinite(after)):
            after = -math.inf
            break
        derive(chain)
        derive_fields(chain)
        share(chain, MOVE, 0)
        after = log_target(chain)
    _kick(chain, 0.5 * step)
    ratio += after - before - 0.5 * dot(block.momentum, block.momentum)
    ratio = ratio if math.isfinite(ratio) else -math.inf
    accepted = accepts(chain.stream, ratio) or (tuning and sweeps < _CLIMBING and after > before)
    if not accepted:
        copy(block.position, block.start)
        derive(chain)
        derive_fields(chain)
    share(chain, END, PROPOSED if accepted else CURRENT)
    write_block(chain)
    add_row(chain, 1.0)
    chance = math.exp(min(ratio, 0.0))
    observe(tuner, chance, _ACCEPTANCE, tuning)
    tuner[0] = min(tuner[0], math.log(0.6 * _LENGTH))
    return chance
