"""Gibbs samplers of the linear mixed model, plain and blocked.

    beta | Sigma, precision ~ Normal with precision Psi0 + X' V^-1 X    (u integrated out)
    u_g | the rest ~ Normal with precision (precision Z_g' Z_g + Sigma^-1)
    Sigma | u ~ inverse-Wishart,    precision | the rest ~ Gamma

A sweep reads only the groups' cross-products, and changes beta, u, Sigma and the precision.
"""

import math

from ppl_mix.mixed.kernels.chain import Chain, record
from ppl_mix.mixed.kernels.elimination import back_substitute, eliminate, factor_beta_precision
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    copy,
    dot,
    rescale,
    solve_lower,
    solve_upper,
    weighted_dot,
)
from ppl_mix.numerics.covariance import (
    draw_covariance,
    refresh_precision,
    stretch,
    stretch_log_ratio,
)
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import accepts, normal, normals, relax_gamma, uniform
from ppl_mix.numerics.reference import by_reference

_OVERSHOOT, _SCALE_OVERSHOOT = 0.3, 0.8
_STRETCH_SHARE, _EXACT_SHARE = 0.3, 0.1


@kernel
def _draw_beta(chain: Chain, blocked: bool) -> None:
    """Draw beta with the effects integrated out, or given them."""
    beta, priors = chain.beta, chain.priors
    for a in range(beta.size):
        beta[a] = chain.marginal[beta.size, a] + priors.beta_precision[a] * priors.beta_mean[a]
        for k in range(0 if blocked else len(chain.u)):
            beta[a] -= chain.precision[0] * dot(chain.products.zw[k, a], chain.u[k])
    factor_beta_precision(chain)
    solve_lower(chain.marginal, beta, beta.size)
    for a in range(beta.size):
        beta[a] += normal(chain.stream)
    solve_upper(chain.marginal, beta, beta.size)


@kernel
def _add_means(chain: Chain, sign: float) -> None:
    """Add the effects' conditional means, times L', to the chain's u."""
    terms = chain.beta.size
    for k in range(len(chain.u)):
        add_scaled(chain.u[k], sign, chain.solved[k, terms])
        for a in range(terms):
            add_scaled(chain.u[k], -sign * chain.beta[a], chain.solved[k, a])


@kernel
def _standardise_effects(chain: Chain) -> None:
    """Replace u by the standard normals that would have given it. These are independent of beta."""
    for a in range(len(chain.u)):
        own, inverse = chain.u[a], chain.factor[a, a]
        for g in range(own.size):
            own[g] /= inverse[g]
        for k in range(a + 1, len(chain.u)):
            add_product(own, 1.0, chain.factor[k, a], chain.u[k])
    _add_means(chain, -1.0)


@kernel
def draw_effects(chain: Chain, overshoot: float) -> None:
    """Draw the effects given all else, after `eliminate`.

    With an `overshoot`, u must be standardised, and the draw leans to its opposite (Adler 1981).
    """
    for k in range(len(chain.u)):
        normals(chain.stream, chain.scratch.noise)
        rescale(chain.u[k], -overshoot)
        add_scaled(chain.u[k], math.sqrt(1.0 - overshoot * overshoot), chain.scratch.noise)
    _add_means(chain, 1.0)
    back_substitute(chain, chain.u)


@kernel
def residual_squares(matrix: Floats, beta: Floats) -> float:
    """The quadratic form of y - X beta, from the lower triangle of W's cross-products."""
    last = beta.size
    value = matrix[last, last]
    for a in range(last):
        value += beta[a] * (beta[a] * matrix[a, a] - 2.0 * matrix[last, a])
        for b in range(a):
            value += 2.0 * beta[a] * beta[b] * matrix[a, b]
    return value


@kernel
def _fit_of_effect(chain: Chain, k: int, others: int) -> tuple[float, float]:
    """Effect k's product with the residual of beta and `others` effects, and its square."""
    products, u, residual = chain.products, chain.u, chain.scratch.residual
    copy(residual, products.zw[k, chain.beta.size])
    for a in range(chain.beta.size):
        add_scaled(residual, -chain.beta[a], products.zw[k, a])
    for other in range(others):
        if other != k:
            add_product(residual, -1.0, products.zz[k, other], u[other])
    return dot(u[k], residual), weighted_dot(products.zz[k, k], u[k], u[k])


@kernel
def _stretch_effect(chain: Chain, k: int) -> None:
    """Stretch an effect with its standard deviation, which frees a variance that is near zero."""
    product, square = _fit_of_effect(chain, k, len(chain.u))
    precision, prior = chain.precision[0], chain.priors.covariance
    # The width depends on the state, so its own change enters the ratio.
    width = 1.0 / math.sqrt(0.5 + 0.25 * precision * square)
    noise = normal(chain.stream)
    factor = math.exp(width * noise)
    back = width * math.sqrt(0.5 + 0.25 * precision * square * factor**2)
    ratio = math.log(back) + 0.5 * noise**2 * (1.0 - back**2)
    ratio += precision * (factor - 1.0) * (product - 0.5 * (factor + 1.0) * square)
    if accepts(chain.stream, ratio + stretch_log_ratio(prior, chain.covariance, k, factor)):
        rescale(chain.u[k], factor)
        stretch(prior, chain.covariance, k, factor)


@kernel
def _sweep(chain: Chain, blocked: bool) -> None:
    priors = chain.priors
    lean = _SCALE_OVERSHOOT if blocked and uniform(chain.stream) > _EXACT_SHARE else 0.0
    eliminate(chain, blocked)
    if blocked:
        _standardise_effects(chain)
    if priors.beta_free:
        _draw_beta(chain, blocked)
    draw_effects(chain, _OVERSHOOT if blocked else 0.0)
    if priors.covariance.free:
        draw_covariance(chain.stream, priors.covariance, chain.covariance, chain.u, lean)
        for k in range(len(chain.u) if blocked and uniform(chain.stream) < _STRETCH_SHARE else 0):
            _stretch_effect(chain, k)
    if priors.noise_free:
        squares = residual_squares(chain.products.ww, chain.beta)
        for k in range(len(chain.u)):
            product, square = _fit_of_effect(chain, k, k)
            squares += square - 2.0 * product
        shape = priors.noise_gamma[0] + 0.5 * chain.products.rows
        rate = priors.noise_gamma[1] + 0.5 * max(squares, 0.0)
        now = rate * chain.precision[0]
        chain.precision[0] = relax_gamma(chain.stream, shape, now, 0.3 * lean) / rate


@entry
def run(whole: Chain, blocked: bool, thin: int, draws: Floats) -> None:
    """Make a draw for each row of `draws`, each after `thin` sweeps."""
    chain = by_reference(whole)
    refresh_precision(chain.priors.covariance, chain.covariance)
    for draw in range(len(draws)):
        for _ in range(thin):
            _sweep(chain, blocked)
        record(chain, draws[draw], 1.0)
