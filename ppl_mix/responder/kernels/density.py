"""The log density that the moves leave invariant, for holding them to the graph.

    log p = log p(counts | nu, size, z, w) + log p(nu | Sigma) + log p(size | spread) + log p(w)
            + log p(z | eta, gamma, pi) + log p(the parameters that the kernels update)

It reads the whole state, and changes only the caches.
"""

import math

from ppl_mix.numerics.arrays import dot, fill, total
from ppl_mix.numerics.binomial import add_beta_binomial_constant
from ppl_mix.numerics.covariance import covariance_log_density
from ppl_mix.numerics.elementary import softplus
from ppl_mix.numerics.jit import entry
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels.chain import SPREAD, VALUE, Chain
from ppl_mix.responder.kernels.ising_parameters import count_statistics, log_target
from ppl_mix.responder.kernels.likelihood import noise_shape, refresh
from ppl_mix.responder.kernels.well_effect import log_prior


@entry
def log_density(whole: Chain) -> float:
    """The log density of the state on the parameters' own scales, up to a constant."""
    chain = by_reference(whole)
    data, state, priors = chain.data, chain.state, chain.priors
    constant = chain.scratch.density_constant
    refresh(chain)
    value = covariance_log_density(priors.covariance, state.covariance, state.nu)
    subsets, subjects = state.z.shape
    for subset in range(subsets):
        for well in range(data.counts.shape[1]):
            value += total(chain.work.terms[subset, VALUE, well])
            if data.overdispersed:
                fill(constant, 0.0)
                shape = noise_shape(chain, subset)
                add_beta_binomial_constant(constant, 1.0, data.counts[subset, well], shape)
                value += total(constant)
        for column in range(state.coefficients.shape[1]):
            gap = state.coefficients[subset, column] - priors.coefficient_mean[subset, column]
            value -= 0.5 * priors.coefficient_precision[subset, column] * gap * gap
        if data.additive:
            spread, size = state.scales[SPREAD, subset], state.size[subset]
            value -= subjects * math.log(spread) + 0.5 * dot(size, size) / spread**2
        for kind in range(2):
            if priors.scale_free[kind]:
                log_scale = math.log(state.scales[kind, subset])
                gap = log_scale - priors.scale_mean[kind, subset]
                value -= log_scale + 0.5 * priors.scale_precision[kind, subset] * gap * gap
    for w in state.w.ravel():
        value += log_prior(w, data.well_scale, data.aberrant)
    log_odds = state.ising_parameters[state.ising_parameters.size - 1]
    pi_free = priors.ising_free[state.ising_parameters.size - 1]
    if data.by_subject:
        a, b = (priors.pi_counts[0], priors.pi_counts[1]) if pi_free else (0.0, 0.0)
        value += (total(state.z[0]) + a) * log_odds - (subjects + a + b) * softplus(log_odds)
    else:
        count_statistics(chain)
        value += log_target(chain, state.ising_parameters)
    if pi_free:
        value -= log_odds - 2.0 * softplus(log_odds)  # from the logit scale back to pi
    return value
