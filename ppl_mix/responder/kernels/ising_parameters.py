"""Update the Ising parameters by a short run of Hamiltonian Monte Carlo.

Where the counts leave z in doubt, the parameters and z hold each other in place. So with few
subsets z is summed out, over the table of `indicators.tabulate`. The mass matrix is the mean outer
product of the gradients seen in tuning, which estimates the target's curvature.

    target(eta, gamma, pi) = prior * prod_i P(z_i),    or  prior * prod_i sum_z P(z) table_i(z)

It reads z or the table, and changes eta, gamma and pi. After the summed form, z must be drawn anew.
"""

import math

from ppl_mix.numerics.adaptation import RANDOM_WALK_RATE, UPDATES, observe, scale_of
from ppl_mix.numerics.arrays import (
    Floats,
    add_scaled,
    cholesky,
    copy,
    dot,
    fill,
    solve_lower,
    solve_upper,
    total,
)
from ppl_mix.numerics.elementary import expit, log, softplus
from ppl_mix.numerics.ising import include_hurdle, normaliser, pair_index, state_moments
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normal, uniform
from ppl_mix.responder.kernels.chain import Chain
from ppl_mix.responder.kernels.indicators import count_responses

_TARGET = 0.75


@kernel
def count_statistics(chain: Chain) -> None:
    """The sufficient statistics of the current z."""
    z, out, active = chain.state.z, chain.scratch.ising.statistics, chain.scratch.ising.active
    count_responses(z, active)
    for subset in range(len(z)):
        out[subset] = total(z[subset])
        for other in range(subset if chain.ising.pairwise else 0):
            out[pair_index(len(z), subset, other)] = dot(z[subset], z[other])
    if not chain.ising.pairwise:
        out[len(z)] = 0.5 * (dot(active, active) - total(active))
    for i in range(active.size):
        active[i] = 1.0 if active[i] > 0.0 else 0.0
    out[out.size - 1] = total(active)


@kernel
def _sum_over_table(chain: Chain, at: Floats) -> float:
    """The log-likelihood with z summed out; leaves the expected sufficient statistics."""
    ising, table = chain.ising, chain.work.table
    mass, logs = chain.scratch.ising.mass, chain.scratch.ising.log_mass
    include_hurdle(ising, at)
    prior, occupancy = ising.probability, ising.scratch
    fill(mass, 1e-300)
    for s in range(len(table)):
        add_scaled(mass, prior[s], table[s])
    for i in range(mass.size):
        logs[i] = log(mass[i])
        mass[i] = 1.0 / mass[i]
    for s in range(len(table)):
        occupancy[s] = prior[s] * dot(table[s], mass)
    state_moments(ising, occupancy, chain.scratch.ising.statistics)
    return total(logs)


@kernel
def log_target(chain: Chain, at: Floats, summed: bool) -> float:
    """The log density of the parameters, with pi on the logit scale; leaves its gradient."""
    ising, priors, own = chain.ising, chain.priors, chain.scratch.ising
    statistics, gradient = own.statistics, own.gradient
    last, subjects = at.size - 1, chain.state.z.shape[1]
    log_sum = normaliser(ising, at)
    value = _sum_over_table(chain, at) if summed else 0.0
    inside = statistics[last] if ising.hurdle else float(subjects)
    if not summed:
        value = dot(statistics[:last], at[:last]) - inside * log_sum
        if ising.hurdle:
            value += inside * at[last] - subjects * softplus(at[last])
    fill(gradient, 0.0)
    for k in range(last):
        if priors.ising_free[k]:
            gap = at[k] - priors.ising_mean[k]
            precision, rate = priors.ising_precision[k], priors.ising_rate[k]
            value -= 0.5 * precision * gap * gap + rate * abs(gap)
            gradient[k] = statistics[k] - inside * ising.moments[k]
            gradient[k] -= precision * gap + math.copysign(rate, gap)
    if priors.ising_free[last]:
        a, b = priors.pi_counts[0], priors.pi_counts[1]
        value += a * at[last] - (a + b) * softplus(at[last])
        gradient[last] = inside + a - (subjects + a + b) * expit(at[last])
    return value


@kernel
def _learn_metric(chain: Chain, gradient: Floats) -> None:
    """Add a gradient to the sums, and renew the metric at the end of each doubling window."""
    metric, squares, seen = (
        chain.tuning.metric,
        chain.tuning.gradient_squares,
        chain.tuning.ising[UPDATES],
    )
    for a in range(gradient.size):
        add_scaled(squares[a], gradient[a], gradient)
    count = int(seen)
    if count < 32 or count & (count - 1):
        return
    # The old metric counts as a few gradients, which keeps the new one positive definite.
    old, new = 3.0 + 0.25 * gradient.size, 0.5 * seen
    for a in range(gradient.size):
        for b in range(a + 1):
            squares[a, b] = (squares[a, b] + old * dot(metric[a], metric[b])) / (old + new)
    if math.isfinite(cholesky(squares, gradient.size)):
        for a in range(gradient.size):
            for b in range(a + 1):
                metric[a, b] = squares[a, b]
    for a in range(gradient.size):
        fill(squares[a], 0.0)


@kernel
def _kick(chain: Chain, step: float) -> None:
    own, metric = chain.scratch.ising, chain.tuning.metric
    copy(own.solved, own.gradient)
    solve_lower(metric, own.solved, len(metric))
    add_scaled(own.momentum, step, own.solved)


@kernel
def _drift(chain: Chain, step: float) -> None:
    own, metric = chain.scratch.ising, chain.tuning.metric
    copy(own.solved, own.momentum)
    solve_upper(metric, own.solved, len(metric))
    add_scaled(own.position, step, own.solved)


@kernel
def update_ising(chain: Chain, summed: bool, hamiltonian: bool, tuning: bool) -> None:
    """One Hamiltonian trajectory, or else one random-walk step shaped by the same metric."""
    own, tuner, now = chain.scratch.ising, chain.tuning.ising, chain.state.ising_parameters
    position, momentum = own.position, own.momentum
    if not summed:
        count_statistics(chain)
    copy(position, now)
    ratio = -log_target(chain, position, summed)
    if tuning:
        _learn_metric(chain, own.gradient)
    for k in range(now.size):
        momentum[k] = normal(chain.stream) if chain.priors.ising_free[k] else 0.0
    step = scale_of(tuner)
    if hamiltonian:
        leaps = min(math.ceil(2.1 / step), 12)
        step *= 0.7 + 0.6 * uniform(chain.stream)
        ratio += 0.5 * dot(momentum, momentum)
        value = 0.0
        for leap in range(leaps):
            _kick(chain, step if leap else 0.5 * step)
            _drift(chain, step)
            value = log_target(chain, position, summed)
        _kick(chain, 0.5 * step)
        ratio += value - 0.5 * dot(momentum, momentum)
    else:
        _drift(chain, step)
        ratio += log_target(chain, position, summed)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        copy(now, position)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET if hamiltonian else RANDOM_WALK_RATE, tuning)
