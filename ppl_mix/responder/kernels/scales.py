"""Random walks on the log of a standard deviation.

    stretch:  (nu_l, SD_l) becomes (c nu_l, c SD_l),    log c ~ Normal(0, step^2)
    spread:   a walk on log spread given the sizes, then the same stretch of (sizes, spread)

Both have a Metropolis test. They read z and the other parameters. The first changes one effect's
nu, its row of Sigma and its intercept, and the second one subset's spread and sizes.
"""

import math

from ppl_mix.numerics.adaptation import observe, scale_of
from ppl_mix.numerics.arrays import Floats, add_scaled, copy, fill, rescale, total, weighted_dot
from ppl_mix.numerics.covariance import stretch, stretch_log_ratio
from ppl_mix.numerics.elementary import exp
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normal
from ppl_mix.responder.kernels.chain import SPREAD, Chain
from ppl_mix.responder.kernels.likelihood import (
    effect_of,
    evaluate,
    evaluate_at,
    keep,
    subsets_of,
    total_change,
)
from ppl_mix.responder.kernels.translation import shift_coefficient

_TARGET = 0.44


@kernel
def _log_mean_odds(chain: Chain, nu: Floats) -> float:
    odds = chain.scratch.scales.odds
    for i in range(nu.size):
        odds[i] = exp(nu[i])
    return math.log(total(odds) / nu.size)


@kernel
def stretch_effect(chain: Chain, effect: int, tuning: bool) -> None:
    """Stretch a random effect together with its standard deviation.

    The conjugate draw of Sigma crawls where the counts say little about each subject, which is
    where this move is at its best (interweaving, Yu and Meng 2011).
    """
    state, tuner, nu = chain.state, chain.tuning.stretch[effect], chain.scratch.scales.stretched
    factor = math.exp(scale_of(tuner) * normal(chain.stream))
    fill(nu, 0.0)
    add_scaled(nu, factor, state.nu[effect])
    ratio = stretch_log_ratio(chain.priors.covariance, state.covariance, effect, factor)
    shift = 0.0
    if chain.data.intercept and chain.priors.coefficient_free[0] and not chain.data.shared:
        # Rare cells pin only the mean of the odds, so the intercept moves to keep that.
        shift = _log_mean_odds(chain, state.nu[effect]) - _log_mean_odds(chain, nu)
        priors, level = chain.priors, state.coefficients[effect, 0]
        gap = level + 0.5 * shift - priors.coefficient_mean[effect, 0]
        ratio -= priors.coefficient_precision[effect, 0] * shift * gap
        ratio += 0.0 if level + shift > priors.coefficient_lower[effect, 0] else -math.inf
        add_scaled(nu, shift, chain.work.ones)
    for subset in subsets_of(chain, effect):
        evaluate_at(chain, subset, nu)
        ratio += total_change(chain, subset)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        rescale(state.nu[effect], factor)
        stretch(chain.priors.covariance, state.covariance, effect, factor)
        shift_coefficient(chain, effect, 0, shift)
        for subset in subsets_of(chain, effect):
            keep(chain, subset)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)


@kernel
def scale_prior_ratio(chain: Chain, kind: int, subset: int, step: float) -> float:
    """The log prior ratio of a step in the log of a spread or a noise."""
    gap = math.log(chain.state.scales[kind, subset]) - chain.priors.scale_mean[kind, subset]
    return -chain.priors.scale_precision[kind, subset] * step * (gap + 0.5 * step)


@kernel
def update_spread(chain: Chain, subset: int, tuning: bool) -> None:
    """Update the spread of response sizes, first given the sizes and then stretching them."""
    state, tuner, stretched = (
        chain.state,
        chain.tuning.scales[SPREAD, subset],
        chain.scratch.scales.stretched,
    )
    z, size, spreads = state.z[subset], state.size[subset], state.scales[SPREAD]
    present, squares, start = total(z), weighted_dot(z, size, size), spreads[subset]
    width = 2.4 / math.sqrt(2.0 * present + chain.priors.scale_precision[SPREAD, subset])
    for _ in range(4):
        step = width * normal(chain.stream)
        ratio = -present * step - 0.5 * squares / spreads[subset] ** 2 * math.expm1(-2.0 * step)
        if accepts(chain.stream, ratio + scale_prior_ratio(chain, SPREAD, subset, step)):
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
    ratio = scale_prior_ratio(chain, SPREAD, subset, step) + total_change(chain, subset)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        copy(size, stretched)
        spreads[subset] *= math.exp(step)
        keep(chain, subset)
    observe(tuner, 1.0 if accepted else 0.0, _TARGET, tuning)
