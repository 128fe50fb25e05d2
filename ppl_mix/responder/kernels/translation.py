"""Draw coefficients in the centred form.

Adding d to the coefficient of a column that is constant within subjects, and taking d times that
column from the subjects' effects, leaves the likelihood as it is. So d has a normal conditional.

    beta' = beta + d,    nu_i' = nu_i - x_i d
    d ~ Normal(Q^-1 (Sigma^-1 sum_i x_i nu_i + the prior's pull), Q^-1)
    Q = Sigma^-1 sum_i x_i^2 + the prior's precision

It reads Sigma or the spread, and changes beta with nu, or an additive tau with the sizes.
"""

import math

from ppl_mix.numerics.arrays import (
    add_scaled,
    cholesky,
    copy,
    dot,
    solve_lower,
    solve_upper,
    weighted_dot,
)
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import normal
from ppl_mix.responder.kernels.chain import SPREAD, AnyChain, Chain


@kernel
def shift_coefficient(chain: Chain, subset: int, column: int, step: float) -> None:
    """Add to a coefficient and its predictor. The caller sees to the cached terms."""
    chain.state.coefficients[subset, column] += step
    predictor = chain.work.predictors[subset, 0 if column < chain.data.baseline_columns else 1]
    for well in range(len(predictor)):
        add_scaled(predictor[well], step, chain.data.design[subset, column, well])


@kernel
def translate_baseline(chain: AnyChain, column: int) -> None:
    """Draw one column of beta, for all subsets together, against nu. No cache is renewed."""
    state, priors, room = chain.state, chain.priors, chain.population.translation
    between, shared = chain.population.between, chain.population.shared
    x, factor, sums, step = room.column, room.factor, room.sums, room.step
    # The intercept takes up the column's mean, or the two would hold each other in place.
    first, paired = between[0], column > 0 and chain.population.paired
    centre = dot(first, between[column]) / dot(first, first) if paired else 0.0
    copy(x, between[column])
    add_scaled(x, -centre, first)
    precision, effects, squares = state.covariance.precision, len(state.nu), dot(x, x)
    correlated = priors.covariance.correlated
    for a in range(effects):
        sums[a] = dot(x, state.nu[a])
    for a in range(effects):
        step[a] = 0.0
        for b in range(effects) if correlated else range(a, a + 1):
            step[a] += precision[a, b] * sums[b]
            factor[a, b] = squares * precision[a, b]
        for subset in range(len(state.z)) if shared else range(a, a + 1):
            for own, rate in ((column, 1.0), (0, -centre)):
                prior = priors.coefficient_precision[subset, own]
                gap = priors.coefficient_mean[subset, own] - state.coefficients[subset, own]
                factor[a, a] += prior * rate * rate
                step[a] += prior * rate * gap
    if correlated:
        cholesky(factor, effects)
        solve_lower(factor, step, effects)
        for a in range(effects):
            step[a] += normal(chain.stream)
        solve_upper(factor, step, effects)
    else:
        for a in range(effects):
            step[a] = step[a] / factor[a, a] + normal(chain.stream) / math.sqrt(factor[a, a])
    for subset in range(len(state.z)):
        for own, rate in ((column, 1.0), (0, -centre)):
            moved = state.coefficients[subset, own] + rate * step[0 if shared else subset]
            if rate and not moved > priors.coefficient_lower[subset, own]:
                return
    for a in range(effects):
        add_scaled(state.nu[a], -step[a], x)
    for subset in range(len(state.z)):
        state.coefficients[subset, column] += step[0 if shared else subset]
        state.coefficients[subset, 0] -= centre * step[0 if shared else subset]


@kernel
def translate_response(chain: Chain, subset: int, column: int) -> None:
    """Draw one entry of an additive tau against the sizes of the responses that are present."""
    state, priors, x = chain.state, chain.priors, chain.data.between[column]
    z, size, now = state.z[subset], state.size[subset], state.coefficients[subset, column]
    weight, prior = (
        state.scales[SPREAD, subset] ** -2.0,
        priors.coefficient_precision[subset, column],
    )
    precision = prior + weight * weighted_dot(z, x, x)
    pull = prior * (priors.coefficient_mean[subset, column] - now)
    step = (pull + weight * weighted_dot(z, x, size)) / precision
    step += normal(chain.stream) / math.sqrt(precision)
    if now + step > priors.coefficient_lower[subset, column]:
        for i in range(z.size):
            size[i] -= step * z[i] * x[i]
        shift_coefficient(chain, subset, column, step)
