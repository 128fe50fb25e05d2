"""One Hamiltonian trajectory in the parameters and the samples' unknowns together.

The strengths g, the wells' effects and the parameters hold one another in place, so that a walk on
one of them at a time needs hundreds of sweeps to cross the posterior. A trajectory moves them all,
with the indicators and the sizes summed out. It leaves the lattice as it is, and also well_scale
and the share of aberrant wells, whose funnel the other moves deal with.

The masses are the mean squares of the gradient in tuning. A trajectory is reflected where a
parameter meets the lower bound of its prior.
"""

import math

from ppl_mix.numerics.adaptation import observe, scale_of
from ppl_mix.numerics.arrays import Floats, add_scaled, copy, dot, fill
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import inline, kernel, reduction
from ppl_mix.numerics.random import accepts, normals, uniform
from ppl_mix.numerics.scalar_priors import NORMAL, log_prior, slope_on_steps, stepped
from ppl_mix.numerics.team import lead
from ppl_mix.trial.kernels.chain import Chains
from ppl_mix.trial.kernels.likelihood import noise_constant, noise_shape, refresh

_ACCEPTANCE, _LEAPS = 0.75, 24
_LEAST_MASS = 0.5  # of a sample's unknown, which has a standard normal prior or nearly so


@kernel
def _exchange(chains: Chains, row: int, values: Floats, back: bool) -> None:
    """Copy a row of the samples' unknowns to the trajectory, or `back`."""
    flow = chains.flow
    own = flow.u[row] if row < len(flow.u) else flow.position[row]
    if back:
        copy(values, own)
    else:
        copy(own[: values.size], values)


@kernel
def _exchange_all(chains: Chains, back: bool) -> None:
    samples, firsts = chains.chain.samples, chains.flow.firsts
    for k in range(len(samples.u)):
        _exchange(chains, k, samples.u[k], back)
    for k in range(len(samples.factors)):
        _exchange(chains, firsts[1] + k, samples.factors[k], back)
    for k in range(len(samples.w)):
        _exchange(chains, firsts[2] + k, samples.w[k], back)
    antigens, parents, _ = samples.g.shape
    for k in range(antigens * parents):
        _exchange(chains, firsts[3] + k, samples.g[k // parents, k % parents], back)
        _exchange(chains, firsts[4] + k, samples.h[k // parents, k % parents], back)


@kernel
def _prepare(chains: Chains) -> None:
    """Take in the state, set the samples' masses and draw their momenta."""
    chain, flow, noise = chains.chain, chains.flow, chains.chain.scratch.noise
    # A trajectory that overflowed leaves NaN even in the padding.
    for row in range(len(flow.position)):
        fill(flow.position[row], 0.0)
        fill(flow.momentum[row], 0.0)
        fill(flow.u[min(row, len(flow.u) - 1)], 0.0)
    _exchange_all(chains, False)
    for feature in range(len(flow.u)):
        copy(flow.guide[0, feature, : noise.size], chain.tuning.information[feature])
        copy(flow.guide[1, feature, : noise.size], chain.tuning.target[feature])
        copy(flow.guide[2, feature, : noise.size], chain.tuning.wells[feature])
    for row in range(len(flow.position)):
        of_wells = flow.firsts[2] <= row < flow.firsts[3]
        least = chain.parameters.well_scale[0] ** -2.0 if of_wells else _LEAST_MASS
        moves, squares = flow.moves[row], flow.squares[row]
        scale, momentum = flow.scale[row], flow.momentum[row]
        normals(chain.stream, noise)
        for s in range(noise.size):
            scale[s] = moves[s] / math.sqrt(squares[s] if squares[s] > least else least)
            momentum[s] = moves[s] * noise[s]


@inline
def _digamma(x: float) -> float:
    """The digamma function to about 1e-4, which is enough for a force."""
    inverse = 1.0 / (x + 1.5)
    return log(x + 1.5) + inverse * inverse * (1 / 24) - (2.0 * x + 1.0) / (x * (x + 1.0))


@reduction
def _noise_slope(shape: float, distinct: Floats, times: Floats) -> float:
    """The slope of `noise_constant` in the log of the shape."""
    slope, base = 0.0, _digamma(shape)
    for k in range(distinct.size):
        slope += times[k] * (_digamma(shape + distinct[k]) - base)
    return shape * slope


@kernel
def _evaluate(chains: Chains, step: float) -> float:
    """Take the samples' part of a leap, and leave the gradient on the parameters' scales of steps.

    Returns the change in the samples' part of the log density, less their kinetic energy.
    """
    chain, flow, slopes = chains.chain, chains.flow, chains.flow.slopes
    theta, places, size = chain.theta, chain.places, chain.theta.size
    flow.settings[0] = step
    lead(flow.team, chains, 0)
    fill(slopes, 0.0)
    for slab in range(len(flow.totals)):
        add_scaled(slopes, 1.0, flow.totals[slab])
    for feature in range(places.beta.size):
        shape, data = noise_shape(chain, feature), chain.data
        slope = slopes[size + feature] + _noise_slope(
            shape, data.distinct[feature], data.times[feature]
        )
        slopes[places.sigma_ratio[feature]] = -2.0 * slope
        slopes[places.sigma_scale[0]] -= 2.0 * slope
    for k in flow.free:
        # What `gradient` gave for a log or a logit is first put on the parameter's own scale.
        unit = 1.0 if flow.links[k] == 0 else theta[k] * (1.0 - (flow.links[k] - 1) * theta[k])
        slopes[k] = slope_on_steps(chain.priors, k, theta[k], slopes[k] / unit)
        if flow.settings[1] and math.isfinite(slopes[k]):
            flow.masses[k] += flow.settings[1] * (slopes[k] ** 2 - flow.masses[k])
    return slopes[slopes.size - 1]


@kernel
def _own_density(chains: Chains) -> float:
    """The log density that belongs to no sample, less the parameters' kinetic energy."""
    chain, value = chains.chain, -0.5 * dot(chains.flow.impulse, chains.flow.impulse)
    for k in chains.flow.free:
        value += log_prior(chain.priors, k, chain.theta[k])
    for feature in range(len(chain.samples.u)):
        value += noise_constant(chain, feature)
    return value


@kernel
def _travel(chains: Chains, step: float, leaps: int) -> float:
    """Follow a trajectory, and return the log of its acceptance ratio."""
    flow, priors, theta = chains.flow, chains.chain.priors, chains.chain.theta
    free, impulse, paces = flow.free, flow.impulse, flow.paces
    _evaluate(chains, 0.0)
    normals(chains.chain.stream, impulse)
    before, change, flow.settings[1] = _own_density(chains), 0.0, 0.0
    for j in range(free.size):
        paces[j] = step / math.sqrt(flow.masses[free[j]] + 1e-2)
    for _ in range(leaps):
        for j in range(free.size):
            k = free[j]
            impulse[j] += 0.5 * paces[j] * flow.slopes[k]
            theta[k] = stepped(priors.family[k], theta[k], paces[j] * impulse[j])
            if priors.family[k] == NORMAL and theta[k] < priors.lower[k]:
                theta[k], impulse[j] = 2.0 * priors.lower[k] - theta[k], -impulse[j]
        change = _evaluate(chains, step)
        for j in range(free.size):
            impulse[j] += 0.5 * paces[j] * flow.slopes[free[j]]
        if not math.isfinite(change):
            return -math.inf
    return change + _own_density(chains) - before


@kernel
def follow_trajectory(chains: Chains, tuning: bool) -> float:
    """Make the move, and leave the cached terms current. Return the chance of acceptance."""
    chain, flow = chains.chain, chains.flow
    _prepare(chains)
    copy(chain.scratch.old_theta, chain.theta)
    flow.settings[1] = max(1.0 / (1.0 + 0.25 * flow.tuner[1]), 0.01) if tuning else 0.0
    step = scale_of(flow.tuner) * (0.7 + 0.6 * uniform(chain.stream))
    ratio = _travel(chains, step, 1 + int(_LEAPS * (0.5 + uniform(chain.stream))))
    ratio = ratio if math.isfinite(ratio) else -math.inf
    if accepts(chain.stream, ratio):
        _exchange_all(chains, True)
        refresh(chain)
    else:
        copy(chain.theta, chain.scratch.old_theta)
    chance = math.exp(min(ratio, 0.0))
    observe(flow.tuner, chance, _ACCEPTANCE, tuning)
    return chance
