"""Update beta and tau.

With thousands of cells a well, the coefficients are pinned by the random effects, and the two can
only move together. Each coefficient therefore drags every subject's nu by the amount that keeps
the fit to that subject's wells about the same. The amount depends on the counts and not on what
moves, so the map is a shear and needs no Jacobian.

    coefficients' = coefficients + d,    nu_i' = nu_i - drag_i . d
    drag_i = sum_j w_ij x_ij / (sum_j w_ij + (Sigma^-1)_ll),    w_ij the information in well j

The step d is a Newton step with normal noise, or a random walk, and has a Metropolis test.
It reads z, the sizes and Sigma, and changes one subset's beta, tau and nu.
"""

import math

from ppl_mix.numerics.adaptation import RANDOM_WALK_RATE, observe, scale_of
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    cholesky,
    copy,
    dot,
    fill,
    solve_lower,
    total,
    weighted_dot,
)
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.newton import vector_backward, vector_forward
from ppl_mix.numerics.random import accepts, normal
from ppl_mix.responder.kernels.chain import INFORMATION, SCORE, Chain
from ppl_mix.responder.kernels.likelihood import (
    add_change,
    effect_of,
    evaluate,
    keep,
    predict,
    prior_pull,
    slope,
)


@kernel
def set_coefficient_drags(chain: Chain, subset: int, dragging: bool) -> None:
    """How far each subject's nu falls when a coefficient rises by one."""
    data, work, z = chain.data, chain.work, chain.state.z[subset]
    own = chain.scratch.coefficients
    drags = own.drags
    weight, information = own.weight, own.information
    for column in range(len(drags)):
        fill(drags[column], 0.0)
    # A shared effect is held in place by the other subsets.
    if data.shared or not dragging:
        return
    fill(information, chain.state.covariance.precision[subset, subset])
    for well in range(data.counts.shape[1]):
        copy(weight, work.weight[subset, well])
        if data.additive:
            stimulated = data.stimulated[subset, well]
            for i in range(z.size):
                weight[i] *= 1.0 - 0.8 * z[i] * stimulated[i]
        add_scaled(information, 1.0, weight)
        for column in range(data.baseline_columns if data.additive else len(drags)):
            add_product(drags[column], 1.0, weight, data.design[subset, column, well])
    for column in range(len(drags)):
        drag, present = drags[column], work.ones if column < data.baseline_columns else z
        for i in range(z.size):
            drag[i] *= present[i] / information[i]


@kernel
def _newton(chain: Chain, subset: int, terms: Floats, at: Floats, factor: Floats) -> float:
    """Leave the curvature's factor, and the gradient divided by it; return log |factor|."""
    data, own, priors = chain.data, chain.scratch.coefficients, chain.priors
    drags, directions, mean = own.drags, own.directions, own.drift
    columns, effect = data.design.shape[1], effect_of(chain, subset)
    precision = chain.state.covariance.precision[effect, effect]
    for a in range(columns):
        prior = priors.coefficient_precision[subset, a]
        mean[a] = dot(drags[a], own.pull)
        mean[a] -= prior * (at[a] - priors.coefficient_mean[subset, a])
        for b in range(a + 1):
            factor[a, b] = precision * dot(drags[a], drags[b])
        factor[a, a] += prior
    for well in range(terms.shape[1]):
        by_nu = slope(chain, terms, subset, well, False)
        for a in range(columns):
            rate = slope(chain, terms, subset, well, a >= data.baseline_columns)
            direction, x, drag = directions[a], data.design[subset, a, well], drags[a]
            for i in range(x.size):
                direction[i] = rate[i] * x[i] - by_nu[i] * drag[i]
            mean[a] += dot(terms[SCORE, well], direction)
            for b in range(a + 1):
                factor[a, b] += weighted_dot(terms[INFORMATION, well], direction, directions[b])
    for a in range(columns):
        if not priors.coefficient_free[a]:
            for b in range(columns):
                factor[a, b] = factor[b, a] = 0.0
            factor[a, a], mean[a] = 1.0, 0.0
    log_determinant = cholesky(factor, columns)
    solve_lower(factor, mean, columns)
    return log_determinant


@kernel
def try_coefficients(chain: Chain, subset: int, new: Floats) -> float:
    """Evaluate new coefficients with nu dragged along, and return the log ratio of their prior.

    Each subject's part of the log ratio is left in ``change``, and ``pull`` follows nu.
    """
    state, work, priors = chain.state, chain.work, chain.priors
    own = chain.scratch.coefficients
    old, effect = state.coefficients[subset], effect_of(chain, subset)
    pull, nu, shift, change = own.pull, own.nu, own.shift, own.change
    fill(shift, 0.0)
    ratio = 0.0
    for a in range(old.size):
        if not new[a] > priors.coefficient_lower[subset, a]:
            return -math.inf
        middle = 0.5 * (new[a] + old[a]) - priors.coefficient_mean[subset, a]
        ratio -= priors.coefficient_precision[subset, a] * (new[a] - old[a]) * middle
        add_scaled(shift, old[a] - new[a], own.drags[a])
    precision = state.covariance.precision[effect, effect]
    for i in range(shift.size):
        change[i] = -shift[i] * (pull[i] + 0.5 * precision * shift[i])
    add_scaled(pull, precision, shift)
    copy(nu, state.nu[effect])
    add_scaled(nu, 1.0, shift)
    predict(chain, subset, new, work.proposed_predictors)
    evaluate(chain, subset, work.proposed_predictors, nu, state.size[subset], state.z[subset])
    add_change(chain, subset, change)
    return ratio


@kernel
def adopt_coefficients(chain: Chain, subset: int, new: Floats) -> None:
    """Keep what `try_coefficients` evaluated."""
    work, own = chain.work, chain.scratch.coefficients
    copy(chain.state.coefficients[subset], new)
    copy(chain.state.nu[effect_of(chain, subset)], own.nu)
    for part in range(2):
        for well in range(work.predictors.shape[2]):
            copy(work.predictors[subset, part, well], work.proposed_predictors[part, well])
    keep(chain, subset)


@kernel
def newton_coefficients(chain: Chain, subset: int) -> None:
    """A Metropolis-corrected Newton step for a subset's coefficients."""
    work, own, old = chain.work, chain.scratch.coefficients, chain.state.coefficients[subset]
    new, mean, step = own.proposal, own.drift, own.step
    set_coefficient_drags(chain, subset, True)
    prior_pull(chain, effect_of(chain, subset), chain.state.nu, own.pull)
    ratio = -_newton(chain, subset, work.terms[subset], old, own.factor)
    ratio += vector_forward(chain.stream, own.factor, mean, 0.0, step)
    for a in range(old.size):
        new[a] = old[a] + (step[a] if chain.priors.coefficient_free[a] else 0.0)
    ratio += try_coefficients(chain, subset, new)
    if not ratio > -math.inf:
        return
    ratio += total(own.change)
    ratio += _newton(chain, subset, work.proposed_terms[subset], new, own.factor)
    if accepts(chain.stream, ratio + vector_backward(own.factor, mean, 0.0, step)):
        adopt_coefficients(chain, subset, new)


@kernel
def walk_coefficient(chain: Chain, subset: int, column: int, dragging: bool, tuning: bool) -> None:
    """A random-walk step for one coefficient."""
    if not chain.priors.coefficient_free[column]:
        return
    own, tuner = chain.scratch.coefficients, chain.tuning.coefficients[subset, column]
    new, old = own.proposal, chain.state.coefficients[subset]
    set_coefficient_drags(chain, subset, dragging)
    prior_pull(chain, effect_of(chain, subset), chain.state.nu, own.pull)
    for a in range(old.size):
        new[a] = old[a]
    new[column] += scale_of(tuner) * normal(chain.stream)
    ratio = try_coefficients(chain, subset, new)
    accepted = accepts(chain.stream, ratio + total(own.change))
    if accepted:
        adopt_coefficients(chain, subset, new)
    observe(tuner, 1.0 if accepted else 0.0, RANDOM_WALK_RATE, tuning)
