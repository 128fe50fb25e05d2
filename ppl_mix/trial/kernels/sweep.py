"""The order of the moves, and the entry points that Python calls.

one sweep:  the parameters | the samples, along a Hamiltonian trajectory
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
from ppl_mix.trial.kernels.likelihood import commit, log_ratio, propose, renew_counts, sum_classes
from ppl_mix.trial.kernels.population import density_and_gradient, set_weights
from ppl_mix.trial.kernels.samples import stride, update_sample, well_prior
from ppl_mix.trial.kernels.summaries import add_to_record, add_to_sums, draw_classes

_MIRRORED = 0.5  # the share of the slopes' proposals that are reflections
# The last columns of a row of draws.
STATISTICS: tuple[str, ...] = "diverging", "energy", "acceptance_rate"


@kernel
def _update_slopes(chain: Chain, tuning: bool) -> None:
    """Step each slope, or reflect it about the mean that warm-up has found."""
    slopes, old = chain.parameters.background_slope, chain.room.old_slopes
    mean, variance = chain.tuning.slope_mean, chain.tuning.slope_variance
    priors, places, samples = (
        chain.population.priors,
        chain.population.slopes,
        range(chain.data.teaching),
    )
    if priors.family[places[0]] != NORMAL:
        return
    copy(old, slopes)
    for antigen in range(slopes.size):
        step, gap = stride(chain), slopes[antigen] - mean[antigen]
        if tuning:
            pace = 3.0 / (chain.tuning.step_size[UPDATES] + 15.0)
            mean[antigen] += pace * gap
            variance[antigen] += pace * ((1.0 - pace) * gap * gap - variance[antigen])
        if uniform(chain.stream) < _MIRRORED:
            slopes[antigen] += 0.5 * math.sqrt(variance[antigen]) * step - 2.0 * gap
        else:
            slopes[antigen] += 1.8 * math.sqrt(variance[antigen]) * step
    for sample in samples:
        propose(chain, sample, sample, 0)
    for antigen in range(slopes.size):
        k, scope = places[antigen], Scope(0, chain.layout.parent.size, antigen, antigen + 1)
        ratio = log_prior(priors, k, slopes[antigen]) - log_prior(priors, k, old[antigen])
        for sample in samples:
            ratio += log_ratio(chain, sample, scope, sample)
        if accepts(chain.stream, ratio):
            for sample in samples:
                commit(chain, sample, scope, sample)
        else:
            slopes[antigen] = old[antigen]


@kernel
def _update_parameters(chain: Chain, tuning: bool) -> Transition:
    transition = follow_trajectory(chain, tuning)
    set_weights(chain)
    sum_classes(chain, 0, chain.data.teaching)
    _update_slopes(chain, tuning)
    return transition


@kernel
def _visit(chain: Chain, sample: int, moving: bool, tuning: bool) -> None:
    """Update a sample as often as it needs, and count each of its states."""
    for _ in range(chain.tuning.repeats[sample]):
        if moving:
            update_sample(chain, sample)
        if not tuning:
            sum_classes(chain, sample, sample + 1)
            add_to_sums(chain, sample)
            add_to_record(chain, sample)


@entry
def run(whole: Chain, tuning: bool, thin: int, draws: Floats) -> None:
    """Fill each row of `draws` with the parameters and the `STATISTICS`, after `thin` more sweeps.

    With a `thin` of 0 there is one sweep, in which only the samples that do not teach are moved.
    """
    chain = by_reference(whole)
    teaching, samples = chain.data.teaching, chain.terms.sample.size
    size = chain.population.values.size
    renew_counts(chain, 0)
    set_weights(chain)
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
    sum_classes(chain, 0, chain.terms.sample.size)
    for sample in range(chain.terms.sample.size):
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
        value += background_prior(chain, sample) + well_prior(chain, sample)
        for feature in range(chain.layout.parent.size):
            value += terms.controls[sample, feature]
        for antigen in range(len(terms.block)):
            value += total(terms.peak[sample, antigen])
            value -= 0.5 * dot(chain.samples.h[sample, antigen], chain.samples.h[sample, antigen])
    return value
