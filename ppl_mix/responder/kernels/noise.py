"""Update the noise between wells, carrying the latent variables with it.

Given nu and the sizes the noise is pinned, because they have taken up just as much of the wells'
scatter as it left them. So each is standardised by a normal approximation to its conditional, and
put back under the new noise. The walk keeps its heading until it is refused (Gustafson 1998).

    log sigma' = log sigma + heading * step
    x' = m(sigma') + (x - m(sigma)) s(sigma') / s(sigma)

Here x is nu or a size, and m and s are the mean and SD of the approximation. The move reads z and
the coefficients, and changes one subset's sigma, nu and sizes, and the wells' weights.
"""

import math

from ppl_mix.numerics.adaptation import observe, scale_of
from ppl_mix.numerics.arrays import Floats, add_scaled, copy, fill, total
from ppl_mix.numerics.binomial import add_beta_binomial_constant
from ppl_mix.numerics.elementary import clip, exp, log
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, uniform
from ppl_mix.responder.kernels.chain import NOISE, SPREAD, Chain
from ppl_mix.responder.kernels.likelihood import (
    effect_of,
    evaluate,
    keep,
    noise_shape,
    prior_pull,
    refresh_weights,
    total_change,
)
from ppl_mix.responder.kernels.scales import scale_prior_ratio

_TARGET = 0.75


@kernel
def _carry(
    chain: Chain, subset: int, sizes: bool, change: float, precision: float, x: Floats
) -> float:
    """Carry x, whose prior has the pull in ``pull``, through a `change` of the noise's square.

    Returns the log of the Jacobian and of the prior's ratio. Nothing here depends on nu or the
    sizes but x itself, so the map can be undone.
    """
    data, work, own, z = chain.data, chain.work, chain.scratch.noise, chain.state.z[subset]
    old, old_sum, new, new_sum = own.old_precision, own.old_sum, own.new_precision, own.new_sum
    pull, share, targets = own.pull, own.share, own.target
    for i in range(x.size):
        old_sum[i] = new_sum[i] = precision * x[i] - pull[i]
    fill(old, precision)
    fill(new, precision)
    for well in range(data.first_stimulated if sizes else 0, data.counts.shape[1]):
        observed, weight = work.observed[subset, well], work.weight[subset, well]
        predictors, background = work.predictors[subset], data.background[subset]
        copy(targets, observed)
        add_scaled(targets, -1.0, predictors[1 if sizes else 0, well])
        fill(share, 0.0)
        if not data.additive:
            for i in range(x.size):
                targets[i] -= z[i] * predictors[1, well, i]
        elif well >= data.first_stimulated:
            # The share of a well's cells that seem to be the response.
            stimulated = data.stimulated[subset, well]
            for i in range(x.size):
                share[i] = (
                    z[i] * stimulated[i] * clip(1.0 - exp(background[i] - observed[i]), 0.0, 0.999)
                )
        if not sizes:
            for i in range(x.size):
                share[i] = 1.0 - share[i]
        for i in range(x.size):
            targets[i] += log(share[i] + 1e-9)
        for i in range(x.size):
            before = weight[i] * share[i] * share[i]
            old[i] += before
            old_sum[i] += before * targets[i]
        for i in range(x.size):
            after = weight[i] * share[i] * share[i] / (1.0 + change * weight[i])
            new[i] += after
            new_sum[i] += after * targets[i]
    steps, ratio = own.step, own.ratio
    for i in range(x.size):
        narrowing = old[i] / new[i]
        step = new_sum[i] / new[i] + (x[i] - old_sum[i] / old[i]) * math.sqrt(narrowing) - x[i]
        ratio[i] = 0.5 * log(narrowing) - step * (pull[i] + 0.5 * precision * step)
        steps[i] = step
    add_scaled(x, 1.0, steps)
    return total(ratio)


@kernel
def update_noise(chain: Chain, subset: int, tuning: bool) -> None:
    """One step of the walk, for one subset."""
    data, state, own = chain.data, chain.state, chain.scratch.noise
    tuner, effect = chain.tuning.scales[NOISE, subset], effect_of(chain, subset)
    step = chain.tuning.headings[subset] * scale_of(tuner) * (0.5 + uniform(chain.stream))
    ratio, old = scale_prior_ratio(chain, NOISE, subset, step), state.scales[NOISE, subset]
    change, old_shape = old * old * math.expm1(2.0 * step), noise_shape(chain, subset)
    nu, size, constant = own.nu, own.size, own.constant
    copy(nu, state.nu[effect])
    copy(size, state.size[subset])
    if not data.shared:
        prior_pull(chain, effect, state.nu, own.pull)
        ratio += _carry(
            chain, subset, False, change, state.covariance.precision[effect, effect], nu
        )
    if data.additive:
        precision = state.scales[SPREAD, subset] ** -2.0
        fill(own.pull, 0.0)
        add_scaled(own.pull, precision, size)
        ratio += _carry(chain, subset, True, change, precision, size)
    state.scales[NOISE, subset] = old * math.exp(step)
    fill(constant, 0.0)
    for well in range(data.counts.shape[1]):
        add_beta_binomial_constant(
            constant, 1.0, data.counts[subset, well], noise_shape(chain, subset)
        )
        add_beta_binomial_constant(constant, -1.0, data.counts[subset, well], old_shape)
    evaluate(chain, subset, chain.work.predictors[subset], nu, size, state.z[subset])
    accepted = accepts(chain.stream, ratio + total(constant) + total_change(chain, subset))
    if accepted:
        copy(state.nu[effect], nu)
        copy(state.size[subset], size)
        keep(chain, subset)
        refresh_weights(chain, subset)
    else:
        state.scales[NOISE, subset] = old
        chain.tuning.headings[subset] *= -1.0
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)
