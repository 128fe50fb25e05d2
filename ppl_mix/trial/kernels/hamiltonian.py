"""Move the parameters along one Hamiltonian trajectory, given the samples' continuous unknowns.

With the classes summed out the density is smooth and has no funnels, so a diagonal mass matrix and
a trajectory of random length are enough. Warm-up sets each parameter's scale to the geometric mean
of its standard deviation and of one over that of its gradient, as nutpie does. A trajectory is
reflected where a parameter meets the lower bound of its prior.
"""

import math
from typing import NamedTuple

from ppl_mix.numerics.adaptation import DIVERGENCE, LOG_SCALE, UPDATES, observe, scale_of
from ppl_mix.numerics.arrays import copy, dot
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normals, uniform
from ppl_mix.numerics.scalar_priors import NORMAL, on_steps, stepped
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.population import density_and_gradient

_TARGET_ACCEPTANCE = 0.8
_DURATION, _MOST_STEPS = 3.2, 48  # the first is in units of the parameters' scales
# With few parameters, warm-up would allow steps that are too long for the tail of a rate near 1.
_LONGEST_STEP = 0.45


class Transition(NamedTuple):
    """The diagnostics of one trajectory."""

    acceptance: float
    diverging: float
    energy: float


@kernel
def _kick(chain: Chain, duration: float) -> None:
    own, momentum, scale = chain.population, chain.room.momentum, chain.tuning.scale
    for j in range(own.moving.size):
        momentum[j] += duration * scale[j] * own.gradient[own.moving[j]]


@kernel
def _drift(chain: Chain, duration: float) -> None:
    own, momentum, scale = chain.population, chain.room.momentum, chain.tuning.scale
    for j in range(own.moving.size):
        k = own.moving[j]
        family, lower = own.priors.family[k], own.priors.lower[k]
        own.values[k] = stepped(family, own.values[k], duration * scale[j] * momentum[j])
        if family == NORMAL and own.values[k] < lower:
            own.values[k] = 2.0 * lower - own.values[k]
            momentum[j] = -momentum[j]


@kernel
def _leapfrog(chain: Chain, step_size: float) -> float:
    """Take one step, and return the energy after it."""
    _kick(chain, 0.5 * step_size)
    _drift(chain, step_size)
    density = density_and_gradient(chain)
    _kick(chain, 0.5 * step_size)
    return 0.5 * dot(chain.room.momentum, chain.room.momentum) - density


@kernel
def _adapt_scales(chain: Chain) -> None:
    """Update the running moments, which forget the first part of warm-up."""
    own, tuning = chain.population, chain.tuning
    pace = 3.0 / (tuning.step_size[UPDATES] + 15.0)
    for j in range(own.moving.size):
        k = own.moving[j]
        position = on_steps(own.priors.family[k], own.values[k])
        if not tuning.step_size[UPDATES]:
            tuning.mean[j] = position
            tuning.gradient_square[j] = 1.0 + own.gradient[k] ** 2
            tuning.variance[j] = 1.0 / tuning.gradient_square[j]
        gap = position - tuning.mean[j]
        tuning.mean[j] += pace * gap
        tuning.variance[j] += pace * ((1.0 - pace) * gap * gap - tuning.variance[j])
        tuning.gradient_square[j] += pace * (own.gradient[k] ** 2 - tuning.gradient_square[j])
        tuning.scale[j] = (tuning.variance[j] / tuning.gradient_square[j]) ** 0.25


@kernel
def follow_trajectory(chain: Chain, tuning: bool) -> Transition:
    """Make the move. The caller must then renew the weights and the terms."""
    own, room = chain.population, chain.room
    density = density_and_gradient(chain)
    if tuning:
        _adapt_scales(chain)
    copy(room.start, own.values)
    normals(chain.stream, room.momentum)
    before = after = 0.5 * dot(room.momentum, room.momentum) - density
    step_size = scale_of(chain.tuning.step_size)
    steps = min(_DURATION / step_size, _MOST_STEPS) * (0.5 + uniform(chain.stream))
    step_size *= 0.7 + 0.6 * uniform(chain.stream)
    diverging = False
    for _ in range(1 + int(steps)):
        after = _leapfrog(chain, step_size)
        diverging = not after - before < DIVERGENCE
        if diverging:
            break
    acceptance = 0.0 if diverging else math.exp(min(before - after, 0.0))
    if diverging or not accepts(chain.stream, before - after):
        copy(own.values, room.start)
        after = before
    observe(chain.tuning.step_size, acceptance, _TARGET_ACCEPTANCE, tuning)
    if tuning and scale_of(chain.tuning.step_size) > _LONGEST_STEP:
        chain.tuning.step_size[LOG_SCALE] = math.log(_LONGEST_STEP)
    return Transition(acceptance, 1.0 * diverging, after)
