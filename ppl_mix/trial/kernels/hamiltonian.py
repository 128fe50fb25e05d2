"""Move the parameters along one Hamiltonian trajectory, given the samples' continuous unknowns.

With the classes summed out the density is smooth and has no funnels, so a trajectory of random
length is enough. The momentum is in the standard units of the mass matrix that `trial.mass` lays
out. A trajectory is reflected where a parameter meets the lower bound of its prior.
"""

import math
from typing import NamedTuple

from ppl_mix.numerics.adaptation import DIVERGENCE, LOG_SCALE, UPDATES, observe, scale_of
from ppl_mix.numerics.arrays import Floats, copy, dot
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.leapfrog import leapfrog
from ppl_mix.numerics.mass import solve, solve_transposed
from ppl_mix.numerics.random import accepts, normals, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.numerics.scalar_priors import NORMAL, stepped
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.likelihood import renew_counts
from ppl_mix.trial.kernels.population import density_and_gradient

_TARGET_ACCEPTANCE = 0.8
_DURATION, _MOST_STEPS = 2.0, 48  # the first is in standard units
# With few parameters, warm-up would allow steps that are too long for the tail of a rate near 1.
_LONGEST_STEP = 0.5
_USUAL_STEP, _SETTLED = 0.3, 50  # a step size that most trials can bear, and sweeps of warm-up


class Transition(NamedTuple):
    """The diagnostics of one trajectory."""

    acceptance: float
    diverging: float
    energy: float


@kernel
def _evaluate(chain: Chain) -> float:
    """Return the log density, and fill ``room.force`` with its gradient in standard units."""
    own, density = chain.population, density_and_gradient(chain)
    for j in range(own.moving.size):
        chain.room.force[j] = own.gradient[own.moving[j]]
    solve(own.pattern, chain.tuning.mass_factor, chain.room.force)
    return density


@kernel
def _drift(chain: Chain, duration: float) -> None:
    own, momentum, velocity = chain.population, chain.room.momentum, chain.room.velocity
    copy(velocity, momentum)
    solve_transposed(own.pattern, chain.tuning.mass_factor, velocity)
    for j in range(own.moving.size):
        k = own.moving[j]
        family, lower = own.priors.family[k], own.priors.lower[k]
        own.values[k] = stepped(family, own.values[k], duration * velocity[j])
        if family == NORMAL and own.values[k] < lower:
            own.values[k] = 2.0 * lower - own.values[k]
            momentum[j] = -momentum[j]


_leapfrog = leapfrog(_drift, _evaluate)


@entry
def gradient_changes(whole: Chain, steps: Floats) -> None:
    """Replace each row of steps of the moving parameters by what it adds to the gradient."""
    chain = by_reference(whole)
    own, room = chain.population, chain.room
    renew_counts(chain, 0)
    density_and_gradient(chain)
    copy(room.start, own.values)
    for j in range(own.moving.size):
        room.force[j] = own.gradient[own.moving[j]]
    for row in range(len(steps)):
        for j in range(own.moving.size):
            k = own.moving[j]
            own.values[k] = stepped(own.priors.family[k], own.values[k], steps[row, j])
        density_and_gradient(chain)
        for j in range(own.moving.size):
            steps[row, j] = own.gradient[own.moving[j]] - room.force[j]
        copy(own.values, room.start)


@kernel
def _adapt_step_size(tuner: Floats, acceptance: float) -> None:
    observe(tuner, acceptance, _TARGET_ACCEPTANCE, True)
    # Steps that were cut short far from the posterior would take too long to grow back.
    if acceptance > 0.9 and scale_of(tuner) < _USUAL_STEP and tuner[UPDATES] < _SETTLED:
        tuner[LOG_SCALE] += 0.15
    tuner[LOG_SCALE] = min(tuner[LOG_SCALE], math.log(_LONGEST_STEP))


@kernel
def follow_trajectory(chain: Chain, tuning: bool) -> Transition:
    """Make the move. The caller must then renew the weights and the terms."""
    own, room = chain.population, chain.room
    density = _evaluate(chain)
    copy(room.start, own.values)
    normals(chain.stream, room.momentum)
    before = 0.5 * dot(room.momentum, room.momentum) - density
    step_size = scale_of(chain.tuning.step_size)
    steps = min(_DURATION / step_size, _MOST_STEPS) * (0.5 + uniform(chain.stream))
    step_size *= 0.7 + 0.6 * uniform(chain.stream)
    after = _leapfrog(chain, room.momentum, room.force, before, step_size, 1 + int(steps))
    diverging = not after - before < DIVERGENCE
    acceptance = 0.0 if diverging else math.exp(min(before - after, 0.0))
    if diverging or not accepts(chain.stream, before - after):
        copy(own.values, room.start)
        after = before
    if tuning:
        _adapt_step_size(chain.tuning.step_size, acceptance)
    return Transition(acceptance, 1.0 * diverging, after)
