"""Update the Ising parameters by a short run of Hamiltonian Monte Carlo.

    target(eta, gamma, pi) = prior * prod_i P(z_i)

The mass matrix is the mean outer product of the gradients seen in tuning, which estimates the
target's curvature. The move reads z, and changes eta, gamma and pi. It serves both samplers, and
uses only the fields that their chains have in common.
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
from ppl_mix.numerics.ising import normaliser, pair_index
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, gamma, normal, uniform
from ppl_mix.responder.kernels.chain import AnyChain

_TARGET = 0.75
PREVALENCE_ROUNDS = 6  # in which one indicator a subject alternates with pi


@kernel
def draw_prevalence(chain: AnyChain, responders: float) -> None:
    """Draw pi from its beta conditional, given the number of subjects who respond."""
    counts, parameters = chain.priors.pi_counts, chain.state.ising_parameters
    within = gamma(chain.stream, counts[0] + responders)
    without = gamma(chain.stream, counts[1] + chain.state.z.shape[1] - responders)
    parameters[parameters.size - 1] = log(within) - log(without)


@kernel
def count_responses(z: Floats, out: Floats) -> None:
    """In how many subsets each subject responds."""
    fill(out, 0.0)
    for subset in range(len(z)):
        add_scaled(out, 1.0, z[subset])


@kernel
def count_statistics(chain: AnyChain) -> None:
    """The sufficient statistics of the current z."""
    z, out, active = chain.state.z, chain.population.ising.statistics, chain.population.ising.active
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
def log_target(chain: AnyChain, at: Floats) -> float:
    """The log density of the parameters, with pi on the logit scale; leaves its gradient."""
    ising, priors, own = chain.ising, chain.priors, chain.population.ising
    statistics, gradient = own.statistics, own.gradient
    last, subjects = at.size - 1, chain.state.z.shape[1]
    log_sum = normaliser(ising, at)
    inside = statistics[last] if ising.hurdle else float(subjects)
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
def _learn_metric(chain: AnyChain, gradient: Floats) -> None:
    """Add a gradient to the sums, and renew the metric at the end of each doubling window."""
    metric, squares, seen = (
        chain.population.metric,
        chain.population.gradient_squares,
        chain.population.tuner[UPDATES],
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
def _kick(chain: AnyChain, step: float) -> None:
    own, metric = chain.population.ising, chain.population.metric
    copy(own.solved, own.gradient)
    solve_lower(metric, own.solved, len(metric))
    add_scaled(own.momentum, step, own.solved)


@kernel
def _drift(chain: AnyChain, step: float) -> None:
    own, metric = chain.population.ising, chain.population.metric
    copy(own.solved, own.momentum)
    solve_upper(metric, own.solved, len(metric))
    add_scaled(own.position, step, own.solved)


@kernel
def update_ising(chain: AnyChain, hamiltonian: bool, tuning: bool) -> None:
    """One Hamiltonian trajectory, or else one random-walk step shaped by the same metric."""
    own, tuner, now = chain.population.ising, chain.population.tuner, chain.state.ising_parameters
    position, momentum = own.position, own.momentum
    count_statistics(chain)
    copy(position, now)
    ratio = -log_target(chain, position)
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
            value = log_target(chain, position)
        _kick(chain, 0.5 * step)
        ratio += value - 0.5 * dot(momentum, momentum)
    else:
        _drift(chain, step)
        ratio += log_target(chain, position)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        copy(now, position)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET if hamiltonian else RANDOM_WALK_RATE, tuning)
