"""A block's log density: its priors, and the sums over the subjects.

With r the block's row and Q the marginal precision of the other effects, Sigma^-1 = Q + r r', and
an inverse-Wishart prior gives (1 / r_l, the other r_k) the density

    r_l^(df + 1) exp(-r' S r / 2),    or
    r_l^(df + 1) prod_k (2 (Q_kk + r_k^2) + rate_k)^(-(df + 1) / 2)

The second is that of Huang and Wand, with its mixing variables integrated out. They must be drawn
again before another move reads them.
"""

import math

from ppl_mix.numerics.arrays import copy, fill
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.ising import CENTRE, LOG_SUM, arrive, field_place, shared_coupling, tilt
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_counts import rising_sum
from ppl_mix.responder.kernels.blocks.layout import (
    COUPLING,
    GATE,
    LOG_GROWTH,
    NOISE_VARIANCE,
    ROOT,
    SHAPE,
    SIZE_ROOT,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.places import columns, first_field, first_root, own_root


@inline
def row_effects(chain: Blocks) -> range:
    """The effects that have an entry in the present subset's row."""
    subset, correlated = chain.block.subset[0], chain.priors.covariance.correlated
    return range(len(chain.state.nu)) if correlated else range(subset, subset + 1)


@inline
def _entry(chain: Blocks, effect: int) -> float:
    subset, block = chain.block.subset[0], chain.block
    return block.derived[ROOT] if effect == subset else block.natural[first_root(chain) + effect]


@kernel
def begin_visit(chain: Blocks, subset: int) -> None:
    """Note the subset's eta and gamma, from which the changes during its visit are measured."""
    arrive(chain.ising, subset, chain.adapted.centres[subset])
    for k in range(chain.block.origin.size):
        chain.block.origin[k] = chain.state.ising_parameters[field_place(chain.ising, subset, k)]


@inline
def _following_field(chain: Blocks, other: int) -> float:
    """Return another subset's eta, which moves against its coupling with the present one."""
    parameters = chain.state.ising_parameters
    coupling = parameters[field_place(chain.ising, chain.block.subset[0], other)]
    rise = chain.block.natural[first_field(chain) + other] - coupling
    return parameters[other] - chain.ising.visit[CENTRE] * rise


@kernel
def read_block(chain: Blocks, subset: int) -> None:
    """Take a subset's block from the state."""
    state, priors, block, count = chain.state, chain.priors, chain.block, columns(chain)
    block.subset[0], at, precision = subset, block.natural, state.covariance.precision
    fill(block.lower, -math.inf)
    for a in range(count):
        at[a] = state.coefficients[subset, a]
        block.lower[a] = priors.coefficient_lower[subset, a]
    for kind in range(2):
        at[count + kind] = log(state.scales[kind, subset])
    effects, root = row_effects(chain), math.sqrt(precision[subset, subset])
    for effect in effects:
        at[first_root(chain) + effect - effects.start] = precision[subset, effect] / root
    at[own_root(chain)], block.lower[own_root(chain)], block.derived[ROOT] = 1.0 / root, 0.0, root
    for k in range(block.change.size):
        place = field_place(chain.ising, subset, k)
        at[first_field(chain) + k] = state.ising_parameters[place]
        block.free[first_field(chain) + k] = priors.ising_free[place]
    for a in range(at.size):
        bounded = block.lower[a] > -math.inf
        block.position[a] = math.sqrt(max(at[a] - block.lower[a], 1e-24)) if bounded else at[a]
        block.start[a] = block.position[a]


@kernel
def add_row(chain: Blocks, sign: float) -> None:
    """Add the row's part to Sigma^-1, or take it away and leave Q."""
    precision, subset = chain.state.covariance.precision, chain.block.subset[0]
    for a in row_effects(chain):
        for b in row_effects(chain):
            rest = 0.0 if a == subset or b == subset else precision[a, b]
            precision[a, b] = rest + sign * _entry(chain, a) * _entry(chain, b)


@kernel
def write_block(chain: Blocks) -> None:
    """Put the block back in the state, but for its row."""
    state, block, count, subset = chain.state, chain.block, columns(chain), chain.block.subset[0]
    for a in range(count):
        if block.free[a]:
            state.coefficients[subset, a] = block.natural[a]
    for kind in range(2):
        if block.free[count + kind]:
            state.scales[kind, subset] = math.exp(block.natural[count + kind])
    for k in range(block.change.size):
        place = field_place(chain.ising, subset, k)
        if place != subset:
            state.ising_parameters[k] = _following_field(chain, k)
        state.ising_parameters[place] = block.natural[first_field(chain) + k]


@kernel
def derive(chain: Blocks) -> None:
    """Compute what all subjects need of the block's position."""
    block, count = chain.block, columns(chain)
    at, derived = block.natural, block.derived
    for a in range(at.size):
        x = block.position[a]
        at[a] = block.lower[a] + x * x if block.lower[a] > -math.inf else x
    derived[ROOT], derived[SIZE_ROOT] = 1.0 / at[own_root(chain)], math.exp(-at[count])
    derived[SHAPE] = math.exp(-2.0 * at[count + 1])
    derived[NOISE_VARIANCE] = chain.wells.overdispersed / derived[SHAPE]


@kernel
def derive_fields(chain: Blocks) -> None:
    """Do the same for the prior of z, during the subset's visit."""
    block, ising, fields = chain.block, chain.ising, first_field(chain)
    at, derived, parameters = block.natural, block.derived, chain.state.ising_parameters
    if not chain.wells.by_subject:
        for k in range(block.change.size):
            block.change[k] = at[fields + k] - block.origin[k]
        derived[LOG_GROWTH] = tilt(ising, block.subset[0], block.change, block.moments)
        derived[GATE] = parameters[parameters.size - 1] - ising.visit[LOG_SUM] - derived[LOG_GROWTH]
        derived[COUPLING] = 0.0 if ising.pairwise else shared_coupling(ising, parameters)


@kernel
def _normal_prior(chain: Blocks, a: int, mean: float, precision: float) -> float:
    """Add the slope of a normal prior. Return its log density."""
    gap = chain.block.natural[a] - mean
    chain.block.gradient[a] -= precision * gap
    return -0.5 * precision * gap * gap


@kernel
def _ising_prior(chain: Blocks, place: int, value: float, a: int, pace: float) -> float:
    """Do the same for eta or gamma, at a `value` that moves at `pace` with entry `a`."""
    gap, precision = value - chain.priors.ising_mean[place], chain.priors.ising_precision[place]
    rate = chain.priors.ising_rate[place]  # of a Laplace prior
    chain.block.gradient[a] -= pace * (precision * gap + math.copysign(rate, gap))
    return -0.5 * precision * gap * gap - rate * abs(gap)


@kernel
def _row_prior(chain: Blocks) -> float:
    prior, block, subset = chain.priors.covariance, chain.block, chain.block.subset[0]
    effects, own, df = row_effects(chain), own_root(chain), prior.df[subset]
    value = -(df + 1.0) * log(block.natural[own])
    block.gradient[own] += df + 1.0
    for effect in effects:
        entry, a = _entry(chain, effect), first_root(chain) + effect - effects.start
        if prior.mixed:
            rest = 0.0 if effect == subset else chain.state.covariance.precision[effect, effect]
            whole = prior.half_t_df * (rest + entry * entry) + prior.rate[effect]
            value -= 0.5 * (df + 1.0) * log(whole)
            pull = (df + 1.0) * prior.half_t_df * entry / whole
        else:
            pull = 0.0
            for other in effects:
                pull += prior.scale[effect, other] * _entry(chain, other)
            value -= 0.5 * entry * pull
        block.gradient[a] -= pull * entry if a == own else pull
    block.gradient[own] *= -block.derived[ROOT]  # so far it was the slope in log r_l
    return value


@kernel
def log_target(chain: Blocks) -> float:
    """Add the priors to the sums over the subjects, and leave the gradient.

    Returns the log density up to a constant, which is the same until the next `begin`.
    """
    priors, block, wells, totals = chain.priors, chain.block, chain.wells, chain.room.totals
    subset, count, gradient = block.subset[0], columns(chain), block.gradient
    copy(gradient, totals[: gradient.size])
    value = totals[gradient.size]
    if wells.overdispersed:
        shape, listed = block.derived[SHAPE], wells.listed[subset]
        constant, slope = rising_sum(
            shape, wells.above[subset], wells.distinct[subset, :listed], wells.times[subset]
        )
        value += constant
        gradient[count + 1] -= 2.0 * slope
    for a in range(count):
        mean, precision = (
            priors.coefficient_mean[subset, a],
            priors.coefficient_precision[subset, a],
        )
        value += _normal_prior(chain, a, mean, precision)
    for kind in range(2):
        mean, precision = priors.scale_mean[kind, subset], priors.scale_precision[kind, subset]
        value += _normal_prior(chain, count + kind, mean, precision)
    for k in range(block.change.size):
        place, a = field_place(chain.ising, subset, k), first_field(chain) + k
        value += _ising_prior(chain, place, block.natural[a], a, 1.0)
        if place != subset:
            pace = -chain.ising.visit[CENTRE]
            value += _ising_prior(chain, k, _following_field(chain, k), a, pace)
    value += _row_prior(chain)
    for a in range(gradient.size):
        if not block.free[a]:
            gradient[a] = 0.0
        elif block.lower[a] > -math.inf:
            x = block.position[a]
            value, gradient[a] = value + log(x), 2.0 * x * gradient[a] + 1.0 / x
    return value
