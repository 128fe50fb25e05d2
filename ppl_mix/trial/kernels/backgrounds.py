"""A normal approximation to the conditional of a sample's log backgrounds u, given all else.

It only shapes proposals, so it need not be exact. It must not depend on u itself. The controls
always count in it, and a stimulated well counts unless it is well above what they lead one to
expect, since it is then likely to hold a response.
"""

import math

from ppl_mix.numerics.elementary import clip, log
from ppl_mix.numerics.jit import kernel
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.counts import set_null_rates

_PLAIN = 2.0  # standard errors above the expected count, at which a well has half its weight


@kernel
def set_prior_means(chain: Chain, sample: int) -> None:
    """Fill ``room.prior_mean`` from the sample's factors."""
    held, factors = chain.held, chain.samples.factors
    for feature in range(held.beta.size):
        mean = held.beta[feature]
        for k in range(factors.shape[1]):
            mean += factors[sample, k] * held.loadings[k, feature]
        chain.room.prior_mean[feature] = mean


@kernel
def background_prior(chain: Chain, sample: int) -> float:
    """Return the log prior density of a sample's backgrounds and factors."""
    set_prior_means(chain, sample)
    u, value = chain.samples.u[sample], 0.0
    for feature in range(u.size):
        value -= (
            0.5 * ((u[feature] - chain.room.prior_mean[feature]) / chain.held.psi[feature]) ** 2
        )
    for factor in chain.samples.factors[sample]:
        value -= 0.5 * factor * factor
    return value


@kernel
def _add_well(chain: Chain, sample: int, antigen: int, slot: int) -> None:
    """Add a well's scores for u to ``room.mean``, and its information to ``room.sd``."""
    data, room, stimulated = chain.data, chain.room, antigen < len(chain.terms.block)
    counts, totals, doubt = data.counts[sample, slot], data.totals[sample, slot], data.doubt[sample]
    varying, fixed, shapes = room.varying[slot], room.fixed[slot], chain.held.shape[antigen]
    score, information = room.mean, room.sd
    for feature in range(doubt.size):
        slope = totals[feature] * varying[feature]
        mean = slope + totals[feature] * fixed[feature]
        variance = mean + mean * mean / shapes[feature, 0] + 1e-30
        gap = counts[feature] - mean
        excess = max(gap, 0.0) * stimulated
        square = excess * excess / (_PLAIN**2 * (variance + slope * slope * doubt[feature]))
        weight = slope / (variance * (1.0 + square * square))
        score[feature] += weight * gap
        information[feature] += weight * slope


@kernel
def approximate(chain: Chain, sample: int) -> None:
    """Fill ``room.mean`` and ``room.sd``, by one Newton step from what the controls suggest."""
    held, room, slots = chain.held, chain.room, chain.layout.slots
    control, level, wells = slots.size - 2, 0.0, 1e-9
    for slot in range(slots[control], slots[control + 1]):
        level += chain.samples.w[sample, slot]
        wells += chain.data.present[sample, slot]
    set_prior_means(chain, sample)
    point, score, information = room.point, room.mean, room.sd
    for feature in range(point.size):
        point[feature] = (
            chain.data.guess[sample, feature] - held.well_ratio[feature] * level / wells
        )
        information[feature] = 1.0 / (held.psi[feature] * held.psi[feature])
        score[feature] = information[feature] * (room.prior_mean[feature] - point[feature])
    set_null_rates(chain, sample, point)
    for antigen in range(control + 1):
        for slot in range(slots[antigen], slots[antigen + 1]):
            if chain.data.present[sample, slot]:
                _add_well(chain, sample, antigen, slot)
    for feature in range(point.size):
        room.mean[feature] = point[feature] + clip(score[feature] / information[feature], -2.0, 2.0)
        room.sd[feature] = 1.0 / math.sqrt(information[feature])


@kernel
def pick_up(chain: Chain, sample: int) -> float:
    """Standardise u by the present approximation. Return the log Jacobian of that."""
    room, u, jacobian = chain.room, chain.samples.u[sample], 0.0
    for feature in range(u.size):
        room.old_u[feature] = u[feature]
        room.standard[feature] = (u[feature] - room.mean[feature]) / room.sd[feature]
        jacobian -= log(room.sd[feature])
    return jacobian


@kernel
def put_down(chain: Chain, sample: int) -> float:
    """Give u the same standard values under a new approximation. Return the log Jacobian."""
    approximate(chain, sample)
    room, u, jacobian = chain.room, chain.samples.u[sample], 0.0
    for feature in range(u.size):
        u[feature] = room.mean[feature] + room.sd[feature] * room.standard[feature]
        jacobian += log(room.sd[feature])
    return jacobian
