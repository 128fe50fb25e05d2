"""A normal approximation to the conditional of a sample's factors and log backgrounds u.

It only shapes proposals, so it need not be exact. It must not depend on the factors or on u. Each
count becomes a normal observation of its u, by a Newton step from what the controls suggest. The
controls always count, and a stimulated well counts unless it is well above what they lead one to
expect, since it is then likely to hold a response. What is left is factor analysis with known
errors. The lanes are features throughout.
"""

import math

from ppl_mix.numerics.arrays import cholesky, dot, solve_lower, solve_upper
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import log
from ppl_mix.numerics.lanes import Lanes, every, larger, smaller, sqrt, sum_of
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.counts import null_rate

_PLAIN = 2.0  # standard errors above the expected count, at which a well has half its weight
_LONGEST, _FURTHER_STEPS = 2.0, 2  # of Newton's method


@inline
def prior_gap(chain: Chain, sample: int, chunk: int, u: Lanes) -> Lanes:
    """Return how far `u` is from its prior mean given the factors, in standard deviations."""
    held, factors = chain.held, chain.samples.factors[sample]
    gap = u - in_lanes(held.beta)[chunk]
    for k in range(factors.size):
        gap = gap - factors[k] * in_lanes(held.loadings)[k, chunk]
    return gap / in_lanes(held.psi)[chunk]


@kernel
def background_prior(chain: Chain, sample: int) -> float:
    """Return the log prior density of a sample's backgrounds and factors."""
    u, factors, squares = in_lanes(chain.samples.u)[sample], chain.samples.factors[sample], 0.0
    for chunk in range(len(u)):
        gap = prior_gap(chain, sample, chunk, u[chunk])
        squares += sum_of(gap * gap)
    return -0.5 * (squares + dot(factors, factors))


@inline
def _observe(
    chain: Chain, sample: int, chunk: int, point: Lanes, wary: bool
) -> tuple[Lanes, Lanes]:
    """Return the counts' score for u at a point, and their information."""
    data, layout = chain.data, chain.layout
    score = information = every(0.0)
    for slot in range(layout.slot_antigen.size):
        antigen = layout.slot_antigen[slot]
        varying, fixed = null_rate(chain, sample, slot, chunk, point)
        cells = in_lanes(data.totals)[sample, slot, chunk]
        slope, mean = cells * varying, cells * (varying + fixed)
        variance = mean + mean * mean / in_lanes(layout.null_shapes)[antigen, chunk] + 1e-9
        gap = in_lanes(data.counts)[sample, slot, chunk] - mean
        weight = slope / variance
        if wary and antigen < layout.slots.size - 2:
            doubt = variance + slope * slope * in_lanes(data.doubt)[sample, chunk]
            excess = smaller(larger(gap, 0.0) * gap / (_PLAIN**2 * doubt), 1e6)
            weight = weight / (1.0 + excess * excess)
        score = score + weight * gap
        information = information + weight * slope
    return score, information


@kernel
def approximate(chain: Chain, sample: int, wary: bool) -> None:
    """Fill ``approximation`` for the sample's present wells and shifts.

    Unless it is `wary` of responses, every well counts, and the point moves toward the counts.
    """
    held, own, slots = chain.held, chain.approximation, chain.layout.slots
    level, wells, factors = 0.0, 1e-9, len(held.loadings)
    for slot in range(slots[slots.size - 2], slots[slots.size - 1]):
        level += chain.samples.w[sample, slot]
        wells += chain.data.present[sample, slot]
    for k in range(factors):
        own.factor_mean[k] = 0.0
        for m in range(k + 1):
            own.factor_root[k, m] = 1.0 * (k == m)
    for chunk in range(len(in_lanes(held.beta))):
        psi, loadings = in_lanes(held.psi)[chunk], in_lanes(held.loadings)
        point = in_lanes(chain.data.guess)[sample, chunk]
        point = point - in_lanes(held.well_ratio)[chunk] * (level / wells)
        score, information = _observe(chain, sample, chunk, point, wary)
        for _ in range(0 if wary else _FURTHER_STEPS):
            gap = (in_lanes(chain.data.guess)[sample, chunk] - point) / (psi * psi)
            point = point + smaller((score + gap) / (information + 1.0 / (psi * psi)), 1.0)
            score, information = _observe(chain, sample, chunk, point, wary)
        variance = psi * psi / (1.0 + psi * psi * information)
        score = smaller(score, _LONGEST / variance)
        pull = variance * (score + information * (point - in_lanes(held.beta)[chunk]))
        in_lanes(own.pull)[chunk] = pull
        in_lanes(own.sd)[chunk] = sqrt(variance)
        for k in range(factors):
            weighted = loadings[k, chunk] / (psi * psi)
            own.factor_mean[k] += sum_of(weighted * pull)
            weighted = weighted * information * variance
            for m in range(k + 1):
                own.factor_root[k, m] += sum_of(weighted * loadings[m, chunk])
    cholesky(own.factor_root, factors)
    solve_lower(own.factor_root, own.factor_mean, factors)


@inline
def conditional_mean(chain: Chain, sample: int, chunk: int) -> Lanes:
    """Return the approximate mean of u, given the sample's factors."""
    own, beta = chain.approximation, in_lanes(chain.held.beta)[chunk]
    sd = in_lanes(own.sd)[chunk]
    from_factors = prior_gap(chain, sample, chunk, beta) * sd * sd / in_lanes(chain.held.psi)[chunk]
    return beta + in_lanes(own.pull)[chunk] - from_factors


@kernel
def _log_volume(chain: Chain) -> float:
    """Return the log Jacobian of the map from standard units to the factors and u."""
    own, value = chain.approximation, 0.0
    for chunk in range(len(in_lanes(own.sd))):
        value += sum_of(log(in_lanes(own.sd)[chunk]))
    for k in range(own.factor_mean.size):
        value -= math.log(own.factor_root[k, k])
    return value


@kernel
def pick_up(chain: Chain, sample: int) -> float:
    """Put the factors and u in standard units. Return their log prior density in those."""
    own, factors, u = chain.approximation, chain.samples.factors[sample], in_lanes(chain.samples.u)
    for k in range(factors.size):
        own.standard_factors[k] = -own.factor_mean[k]
        for m in range(k, factors.size):
            own.standard_factors[k] += own.factor_root[m, k] * factors[m]
    for chunk in range(len(u[sample])):
        gap = u[sample, chunk] - conditional_mean(chain, sample, chunk)
        in_lanes(own.standard_u)[chunk] = gap / in_lanes(own.sd)[chunk]
    return background_prior(chain, sample) + _log_volume(chain)


@kernel
def put_down(chain: Chain, sample: int) -> float:
    """Do the reverse of `pick_up`, and return the same density."""
    own, factors, u = chain.approximation, chain.samples.factors[sample], in_lanes(chain.samples.u)
    for k in range(factors.size):
        factors[k] = own.factor_mean[k] + own.standard_factors[k]
    solve_upper(own.factor_root, factors, factors.size)
    for chunk in range(len(u[sample])):
        gap = in_lanes(own.sd)[chunk] * in_lanes(own.standard_u)[chunk]
        u[sample, chunk] = conditional_mean(chain, sample, chunk) + gap
    return background_prior(chain, sample) + _log_volume(chain)
