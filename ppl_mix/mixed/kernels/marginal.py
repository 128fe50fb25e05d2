"""Adaptive Metropolis on the linear mixed model with its effects integrated out.

The walk is over beta, the log-Cholesky factor of Sigma and the log precision, where free.

    target = prior * |V|^(-1/2) exp(-(y - X beta)' V^-1 (y - X beta) / 2) * Jacobian

It reads the cross-products and changes those parameters, and then draws u given them.
"""

import math

from ppl_mix.mixed.kernels.chain import Chain, record
from ppl_mix.mixed.kernels.elimination import eliminate
from ppl_mix.mixed.kernels.gaussian import draw_effects, residual_squares
from ppl_mix.numerics.arrays import Floats, cholesky, copy, total
from ppl_mix.numerics.covariance import covariance_log_density, draw_mixing
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.metropolis import Walk, decide, propose
from ppl_mix.numerics.reference import by_reference


@kernel
def _exchange(chain: Chain, vector: Floats, reading: bool) -> float:
    """Read the state into the vector, or set the state from it; return the log Jacobian."""
    priors, matrix, root = chain.priors, chain.covariance.matrix, chain.covariance.scratch[1]
    place, jacobian, effects = 0, 0.0, len(matrix)
    for a in range(chain.beta.size if priors.beta_free else 0):
        vector[place] = chain.beta[a] = chain.beta[a] if reading else vector[place]
        place += 1
    if priors.covariance.free:
        for a in range(effects):
            copy(root[a], matrix[a])
        cholesky(root, effects)
        for a in range(effects):
            for b in range(0 if priors.covariance.correlated else a, a + 1):
                if reading:
                    vector[place] = math.log(root[a, b]) if a == b else root[a, b]
                root[a, b] = math.exp(vector[place]) if a == b else vector[place]
                place += 1
            jacobian += (effects + 1 - a if priors.covariance.correlated else 2) * math.log(
                root[a, a]
            )
            for b in range(a + 1):
                value = 0.0
                for k in range(0 if priors.covariance.correlated else a, b + 1):
                    value += root[a, k] * root[b, k]
                matrix[a, b] = matrix[b, a] = value
    if priors.noise_free:
        if reading:
            vector[place] = math.log(chain.precision[0])
        chain.precision[0] = math.exp(vector[place])
        jacobian += vector[place]
    return jacobian


@kernel
def _log_density(chain: Chain) -> float:
    priors, precision, logs = chain.priors, chain.precision[0], chain.scratch.logs
    # With effects of zero this is the prior of Sigma, and its share of log |V|.
    zeros = chain.scratch.zeros
    value = covariance_log_density(priors.covariance, chain.covariance, zeros)
    eliminate(chain, True)
    value += 0.5 * chain.products.rows * math.log(precision)
    value -= 0.5 * residual_squares(chain.marginal, chain.beta)
    for k in range(len(chain.u)):
        diagonal = chain.factor[k, k]
        for g in range(logs.size):
            logs[g] = log(diagonal[g])
        value += total(logs)
    for a in range(chain.beta.size):
        value -= 0.5 * priors.beta_precision[a] * (chain.beta[a] - priors.beta_mean[a]) ** 2
    return (
        value
        + (priors.noise_gamma[0] - 1.0) * math.log(precision)
        - priors.noise_gamma[1] * precision
    )


@entry
def run(whole: Chain, walk: Walk, points: Floats, tuning: bool, thin: int, draws: Floats) -> None:
    """Make a draw for each row of `draws`, each after `thin` steps. `points` is scratch."""
    chain = by_reference(whole)
    now, new = points[0], points[1]
    for draw in range(len(draws)):
        accepted, current = 0, _exchange(chain, now, True) + _log_density(chain)
        for _ in range(thin):
            propose(chain.stream, walk, now, new, tuning)
            proposed = _exchange(chain, new, False) + _log_density(chain)
            if decide(chain.stream, walk, now, new, proposed - current, tuning):
                accepted, current = accepted + 1, proposed
        _exchange(chain, now, False)
        _log_density(chain)
        draw_effects(chain, 0.0)
        if chain.priors.covariance.free:
            draw_mixing(chain.stream, chain.priors.covariance, chain.covariance)
        record(chain, draws[draw], accepted / thin)
