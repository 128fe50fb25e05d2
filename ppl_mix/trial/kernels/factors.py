"""Update the factor model of the backgrounds, u = beta + loadings' factors + psi * noise.

Given u this is a normal regression, and the counts play no part:

    factor_k | rest ~ Normal with precision 1 + sum_l (loadings_kl / psi_l)^2
    a coefficient is proposed from its normal likelihood, and accepted on its prior

Two more moves leave every mean as it is: one shifts a factor against beta, and one stretches it
against its loadings. Where the counts are small, a factor also steps with u carried along. Only
that move changes u. The others change the factors, beta, the loadings and psi.
"""

import math

from ppl_mix.numerics.arrays import (
    add_scaled,
    copy,
    dot,
    fill,
    rescale,
)
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normal, normals
from ppl_mix.numerics.scalar_priors import add_to, take_step
from ppl_mix.trial.kernels.backgrounds import pick_up, prior_mean, put_back, put_down
from ppl_mix.trial.kernels.chain import (
    Chain,
)
from ppl_mix.trial.kernels.likelihood import everything
from ppl_mix.trial.kernels.proposals import add_standard_prior, decide_each, one_step, step_each


@kernel
def draw_factors(chain: Chain) -> None:
    """Draw each factor given u, and leave the residuals in ``scratch.residual``."""
    p, residual, draw = chain.parameters, chain.scratch.residual, chain.scratch.draw
    for feature in range(len(residual)):
        prior_mean(chain, feature, residual[feature])
        rescale(residual[feature], -1.0)
        add_scaled(residual[feature], 1.0, chain.samples.u[feature])
    for k in range(len(chain.samples.factors)):
        factor, precision = chain.samples.factors[k], 1.0
        for feature in range(len(residual)):
            precision += (p.loadings[k, feature] / p.psi[feature]) ** 2
        normals(chain.stream, draw)
        rescale(draw, math.sqrt(precision))
        add_scaled(draw, -1.0, factor)
        for feature in range(len(residual)):
            add_scaled(draw, p.loadings[k, feature] / p.psi[feature] ** 2, residual[feature])
        add_scaled(factor, 1.0 / precision, draw)
        for feature in range(len(residual)):
            add_scaled(residual[feature], -p.loadings[k, feature] / precision, draw)


@kernel
def draw_regressions(chain: Chain) -> None:
    """Update each feature's beta, loadings and psi, after `draw_factors`."""
    places, factors, theta = chain.places, chain.samples.factors, chain.theta
    for feature in range(len(chain.samples.u)):
        residual, psi = chain.scratch.residual[feature], chain.parameters.psi[feature]
        for k in range(-1, len(factors)):
            x = chain.scratch.ones if k < 0 else factors[k]
            place = places.beta[feature] if k < 0 else places.loadings[k, feature]
            old, squares = theta[place], dot(x, x)
            step = dot(x, residual) / squares + psi * normal(chain.stream) / math.sqrt(squares)
            if accepts(chain.stream, add_to(chain.priors, theta, place, step)):
                add_scaled(residual, -step, x)
            else:
                theta[place] = old
        place, squares = places.psi[feature], dot(residual, residual)
        for _ in range(3):
            old = theta[place]
            ratio = take_step(
                chain.priors, theta, place, one_step(chain, 1.6 / math.sqrt(residual.size + 2.0))
            )
            if ratio > -math.inf and theta[place] > 0.0:
                ratio -= residual.size * math.log(theta[place] / old)
                ratio -= 0.5 * squares * (theta[place] ** -2.0 - old**-2.0)
            if not (theta[place] > 0.0 and accepts(chain.stream, ratio)):
                theta[place] = old


@kernel
def update_factor(chain: Chain, k: int, tuning: bool) -> None:
    """Step one factor, with the backgrounds carried along."""
    factor, scales, scope = (
        chain.samples.factors[k],
        chain.tuning.scales.factors[k],
        everything(chain),
    )
    change, before = chain.scratch.change, chain.scratch.draw
    fill(change, 0.0)
    pick_up(chain, scope)
    copy(before, change)
    step_each(chain, factor, scales, 1.0)
    copy(change, before)
    add_standard_prior(chain, factor)
    put_down(chain, scope)
    decide_each(chain, scope, factor, scales, tuning)
    put_back(chain, scope)
