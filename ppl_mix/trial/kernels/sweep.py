"""The order of the moves, and the entry points that Python calls.

one sweep:  the parameters, by jumps of one class of strength
            the parameters | the samples, along a Hamiltonian trajectory
            each antigen's background_slope, which changes ``by_size``, by a random walk
            each sample's continuous unknowns | the parameters
"""

import math

from ppl_mix.numerics.adaptation import UPDATES
from ppl_mix.numerics.arrays import Floats, copy, dot, total
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import accepts, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.numerics.scalar_priors import NORMAL, log_prior
from ppl_mix.trial.kernels.backgrounds import background_prior
from ppl_mix.trial.kernels.chain import Chain, Scope
from ppl_mix.trial.kernels.hamiltonian import Transition, follow_trajectory
from ppl_mix.trial.kernels.jumps import jump
from ppl_mix.trial.kernels.likelihood import commit, propose, renew_counts, sum_classes
from ppl_mix.trial.kernels.population import density_and_gradient, set_weights
from ppl_mix.trial.kernels.samples import stride, update_sample, well_prior
from ppl_mix.trial.kernels.summaries import add_to_record, add_to_sums, draw_classes

_MIRRORED = 0.5  # the share of the slopes' proposals that are reflections
# The last columns of a row of draws.
STATISTICS: tuple[str, ...] = "diverging", "energy", "acceptance_rate"


@kernel
def _update_slope(chain: Chain, antigen: int, tuning: bool) -> None:
    """Step an antigen's slope, or reflect it about the mean that warm-up has found."""
    priors, place = chain.population.priors, chain.population.slopes[antigen]
    if priors.family[place] != NORMAL:
        return
    slopes, mean = chain.parameters.background_slope, chain.tuning.slope_mean
    old, variance = slopes[antigen], chain.tuning.slope_variance
    gap = old - mean[antigen]
    if tuning:
        pace = 3.0 / (chain.tuning.step_size[UPDATES] + 15.0)
        mean[antigen] += pace * gap
        variance[antigen] += pace * ((1.0 - pace) * gap * gap - variance[antigen])
    step = math.sqrt(variance[antigen]) * stride(chain)
    slopes[antigen] += 0.5 * step - 2.0 * gap if uniform(chain.stream) < _MIRRORED else 1.8 * step
    scope, spare = Scope(antigen, antigen + 1, 0, chain.samples.h.shape[2]), len(chain.samples.u)
    ratio = log_prior(priors, place, slopes[antigen]) - log_prior(priors, place, old)
    for sample in range(chain.data.teaching):
        ratio += propose(chain, sample, spare + sample, scope)
    if accepts(chain.stream, ratio):
        for sample in range(chain.data.teaching):
            commit(chain, sample, spare + sample, scope)
    else:
        slopes[antigen] = old


@kernel
def _update_parameters(chain: Chain, tuning: bool) -> Transition:
    jump(chain)
    transition = follow_trajectory(chain, tuning)
    set_weights(chain)
    sum_classes(chain, 0, chain.data.teaching)
    for antigen in range(chain.population.slopes.size):
        _update_slope(chain, antigen, tuning)
    return transition


@kernel
def _visit(chain: Chain, sample: int, moving: bool, tuning: bool) -> None:
    """Update a sample as often as it needs, and count each of its states."""
    for _ in range(chain.tuning.repeats[sample]):
        if moving:
            update_sample(chain, sample)
        if not tuning:
            add_to_sums(chain, sample)
            add_to_record(chain, sample)


@entry
def run(whole: Chain, tuning: bool, thin: int, draws: Floats) -> None:
    """Fill each row of `draws` with the parameters and the `STATISTICS`, after `thin` more sweeps.

    With a `thin` of 0 there is one sweep, in which only the samples that do not teach are moved.
    """
    chain = by_reference(whole)
    teaching, samples = chain.data.teaching, len(chain.samples.u)
    size = chain.population.values.size
    renew_counts(chain, 0)
    set_weights(chain)
    sum_classes(chain, 0, teaching)
    for draw in range(len(draws)):
        diverging = energy = acceptance = 0.0
        for _ in range(max(thin, 1)):
            if thin:
                transition = _update_parameters(chain, tuning)
                diverging = max(diverging, transition.diverging)
                energy = transition.energy
                acceptance += transition.acceptance / thin
                renew_counts(chain, teaching)
            sum_classes(chain, teaching, samples)
            for sample in range(samples):
                _visit(chain, sample, thin > 0 or sample >= teaching, tuning)
        copy(draws[draw, :size], chain.population.values)
        draws[draw, size] = diverging
        draws[draw, size + 1] = energy
        draws[draw, size + 2] = acceptance


@entry
def draw_summed(whole: Chain) -> None:
    """Fill ``classes`` with a draw given the chain's state."""
    chain = by_reference(whole)
    renew_counts(chain, 0)
    set_weights(chain)
    sum_classes(chain, 0, len(chain.samples.u))
    for sample in range(len(chain.samples.u)):
        draw_classes(chain, sample)


@entry
def log_density(whole: Chain) -> float:
    """Return the log density that the moves leave invariant, up to a constant. Fill ``gradient``.

    The parameters are on the scales of their steps.
    """
    chain = by_reference(whole)
    own, terms = chain.population, chain.terms
    renew_counts(chain, 0)
    value = density_and_gradient(chain)
    for k in own.slopes:
        value += log_prior(own.priors, k, own.values[k])
    for sample in range(chain.data.teaching):
        value += background_prior(chain, sample)
        for slot in range(chain.samples.w.shape[1]):
            if chain.data.present[sample, slot]:
                value += well_prior(chain, chain.samples.w[sample, slot])
        for antigen in range(terms.peak.shape[1]):
            h = chain.samples.h[sample, antigen]
            value += total(terms.peak[sample, antigen]) - 0.5 * dot(h, h)
    return value
