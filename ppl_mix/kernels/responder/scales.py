"""Random walks on the log of a standard deviation."""

import math

from ppl_mix.kernels.adaptation import observe, scale_of
from ppl_mix.kernels.arrays import add_scaled, copy, fill, rescale, total, weighted_dot
from ppl_mix.kernels.binomial import add_beta_binomial_constant
from ppl_mix.kernels.covariance import stretch, stretch_log_ratio
from ppl_mix.kernels.jit import kernel
from ppl_mix.kernels.random import accepts, normal
from ppl_mix.kernels.responder.chain import NOISE, SPREAD, Chain
from ppl_mix.kernels.responder.likelihood import (
    effect_of,
    evaluate,
    evaluate_at,
    keep,
    noise_shape,
    refresh_weights,
    subsets_of,
    total_change,
)

_TARGET = 0.44


@kernel
def stretch_effect(chain: Chain, effect: int, tuning: bool) -> None:
    """Stretch a random effect together with its standard deviation.

    The conjugate draw of Sigma crawls where the counts say little about each subject, which is
    where this move is at its best (interweaving, Yu and Meng 2011).
    """
    state, tuner, nu = chain.state, chain.tuning.stretch[effect], chain.work.rows[0]
    factor = math.exp(scale_of(tuner) * normal(chain.stream))
    fill(nu, 0.0)
    add_scaled(nu, factor, state.nu[effect])
    ratio = stretch_log_ratio(chain.priors.covariance, state.covariance, effect, factor)
    for subset in subsets_of(chain, effect):
        evaluate_at(chain, subset, nu)
        ratio += total_change(chain, subset)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        copy(state.nu[effect], nu)
        stretch(chain.priors.covariance, state.covariance, effect, factor)
        for subset in subsets_of(chain, effect):
            keep(chain, subset)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)


@kernel
def _prior_ratio(chain: Chain, kind: int, subset: int, step: float) -> float:
    gap = math.log(chain.state.scales[kind, subset]) - chain.priors.scale_mean[kind, subset]
    return -chain.priors.scale_precision[kind, subset] * step * (gap + 0.5 * step)


@kernel
def update_noise(chain: Chain, subset: int, tuning: bool) -> None:
    """Update the noise between wells."""
    scales, tuner, constant = (
        chain.state.scales,
        chain.tuning.scales[NOISE, subset],
        chain.work.rows[0],
    )
    step = scale_of(tuner) * normal(chain.stream)
    ratio = _prior_ratio(chain, NOISE, subset, step)
    old, old_shape = scales[NOISE, subset], noise_shape(chain, subset)
    scales[NOISE, subset] = old * math.exp(step)
    fill(constant, 0.0)
    for well in range(chain.data.counts.shape[1]):
        count = chain.data.counts[subset, well]
        add_beta_binomial_constant(constant, 1.0, count, noise_shape(chain, subset))
        add_beta_binomial_constant(constant, -1.0, count, old_shape)
    evaluate_at(chain, subset, chain.state.nu[effect_of(chain, subset)])
    accepted = accepts(chain.stream, ratio + total(constant) + total_change(chain, subset))
    if accepted:
        keep(chain, subset)
        refresh_weights(chain, subset)
    else:
        scales[NOISE, subset] = old
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)


@kernel
def update_spread(chain: Chain, subset: int, tuning: bool) -> None:
    """Update the spread of response sizes, first given the sizes and then stretching them."""
    state, tuner, stretched = chain.state, chain.tuning.scales[SPREAD, subset], chain.work.rows[0]
    z, size, spreads = state.z[subset], state.size[subset], state.scales[SPREAD]
    present, squares, start = total(z), weighted_dot(z, size, size), spreads[subset]
    width = 2.4 / math.sqrt(2.0 * present + chain.priors.scale_precision[SPREAD, subset])
    for _ in range(4):
        step = width * normal(chain.stream)
        ratio = -present * step - 0.5 * squares / spreads[subset] ** 2 * math.expm1(-2.0 * step)
        if accepts(chain.stream, ratio + _prior_ratio(chain, SPREAD, subset, step)):
            spreads[subset] *= math.exp(step)
    # The sizes of absent responses follow the spread, so they do not hold it back.
    follow = spreads[subset] / start - 1.0
    for i in range(z.size):
        size[i] *= 1.0 + (1.0 - z[i]) * follow

    step = scale_of(tuner) * normal(chain.stream)
    copy(stretched, size)
    rescale(stretched, math.exp(step))
    nu = state.nu[effect_of(chain, subset)]
    evaluate(chain, subset, chain.work.predictors[subset], nu, stretched, z)
    ratio = _prior_ratio(chain, SPREAD, subset, step) + total_change(chain, subset)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        copy(size, stretched)
        spreads[subset] *= math.exp(step)
        keep(chain, subset)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)
