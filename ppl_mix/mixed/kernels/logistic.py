"""The sampler of the binomial mixed model, and its E-step.

Effects move by Metropolis-corrected Newton steps. Beta takes a Newton step in the metric of a
linearised model, and drags the effects to where that model says they would follow.

    u' ~ Normal(u + (1 + r) g / h, (1 - r^2) / h),    g, h the slope and negative curvature
    beta' = beta + d,    u_g' = u_g - (Z_g' W Z_g + Sigma^-1)^-1 Z_g' W X_g d

A sweep reads the rows, and changes beta, u, Sigma and the rows' cached likelihood terms.
"""

import math

from ppl_mix.mixed.kernels.chain import Chain, Rows, record
from ppl_mix.mixed.kernels.elimination import back_substitute, eliminate, factor_beta_precision
from ppl_mix.numerics.adaptation import observe, scale_of
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    copy,
    copy_where,
    dot,
    fill,
    multiply,
    rescale,
    solve_lower,
    solve_upper,
    total,
    weighted_dot,
)
from ppl_mix.numerics.binomial import binomial_terms
from ppl_mix.numerics.covariance import (
    draw_covariance,
    refresh_precision,
    stretch,
    stretch_log_ratio,
)
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.newton import newton_backward, newton_forward
from ppl_mix.numerics.random import accept_each, accepts, normal, normals, uniform
from ppl_mix.numerics.reference import by_reference

_NOW, _PROPOSED = range(2)
_PREDICTOR, _VALUE, _SCORE, _INFORMATION = range(4)
_GUARD_SHARE, _OVERSHOOT, _SCALE_OVERSHOOT = 0.05, 0.3, 0.9
_UNSETTLED_GUARD_SHARE = 0.3  # while tuning or EM is moving the target


@kernel
def _add_effect(rows: Rows, out: Floats, factor: float, k: int, effect: Floats) -> None:
    z, group = rows.z[k], rows.group
    for i in range(out.size):
        out[i] += factor * z[i] * effect[group[i]]


@kernel
def _sum_groups(rows: Rows, out: Floats, values: Floats) -> None:
    """Add each group's sum of `values` to `out`."""
    starts = rows.starts
    for g in range(out.size):
        value = 0.0
        for i in range(starts[g], starts[g + 1]):
            value += values[i]
        out[g] += value


@kernel
def _sum_products(rows: Rows, out: Floats, values: Floats, x: Floats, power: int) -> None:
    starts = rows.starts
    for g in range(out.size):
        value = 0.0
        for i in range(starts[g], starts[g + 1]):
            value += values[i] * x[i] * (x[i] if power == 2 else 1.0)
        out[g] += value


@kernel
def _evaluate(rows: Rows, which: int) -> None:
    terms = rows.terms[which]
    copy(terms[_VALUE], terms[_PREDICTOR])
    binomial_terms(rows.successes, rows.totals, terms[_VALUE], terms[_SCORE], terms[_INFORMATION])


@kernel
def _keep(rows: Rows) -> None:
    for term in range(4):
        copy(rows.terms[_NOW, term], rows.terms[_PROPOSED, term])


@kernel
def _refresh(chain: Chain, rows: Rows, u: Floats, which: int) -> None:
    predictor = rows.terms[which, _PREDICTOR]
    copy(predictor, rows.offset)
    for a in range(chain.beta.size):
        add_scaled(predictor, chain.beta[a], rows.x[a])
    for k in range(len(u)):
        _add_effect(rows, predictor, 1.0, k, u[k])
    _evaluate(rows, which)


@kernel
def _slope(chain: Chain, rows: Rows, k: int, which: int, out: Floats) -> None:
    """The slope of the log joint density in effect k, at the chain's u."""
    fill(out, 0.0)
    for other in range(len(chain.u)):
        add_scaled(out, -chain.covariance.precision[k, other], chain.u[other])
    copy(chain.scratch.pull, out)
    _sum_products(rows, out, rows.terms[which, _SCORE], rows.z[k], 1)


@kernel
def _update_effect(chain: Chain, rows: Rows, k: int, newton: bool) -> float:
    own, precision, terms = chain.scratch, chain.covariance.precision[k, k], rows.terms
    gradient, curvature, step, ratio = own.gradient, own.backward, own.step, own.ratio
    _slope(chain, rows, k, _NOW, gradient)
    normals(chain.stream, step)
    fill(ratio, 0.0)
    fill(own.forward, precision)
    if newton:
        _sum_products(rows, own.forward, terms[_NOW, _INFORMATION], rows.z[k], 2)
        newton_forward(gradient, own.forward, _OVERSHOOT, step, ratio)
    else:
        guess = chain.products.zz[k, k]
        for g in range(step.size):
            step[g] *= 2.4 / math.sqrt(guess[g] + precision)
    copy(terms[_PROPOSED, _PREDICTOR], terms[_NOW, _PREDICTOR])
    _add_effect(rows, terms[_PROPOSED, _PREDICTOR], 1.0, k, step)
    _evaluate(rows, _PROPOSED)
    copy(rows.spare, terms[_PROPOSED, _VALUE])
    add_scaled(rows.spare, -1.0, terms[_NOW, _VALUE])
    _sum_groups(rows, ratio, rows.spare)
    add_product(ratio, 1.0, step, own.pull)
    add_product(ratio, -0.5 * precision, step, step)
    if newton:
        copy(gradient, own.pull)
        add_scaled(gradient, -precision, step)
        _sum_products(rows, gradient, terms[_PROPOSED, _SCORE], rows.z[k], 1)
        fill(curvature, precision)
        _sum_products(rows, curvature, terms[_PROPOSED, _INFORMATION], rows.z[k], 2)
        newton_backward(gradient, curvature, own.forward, _OVERSHOOT, step, ratio)
    accept_each(chain.stream, ratio)
    add_product(chain.u[k], 1.0, ratio, step)
    for i in range(rows.spare.size):
        rows.spare[i] = ratio[rows.group[i]]
    for term in range(4):
        copy_where(terms[_NOW, term], terms[_PROPOSED, term], rows.spare)
    return total(ratio) / ratio.size


@kernel
def _update_effects(chain: Chain, rows: Rows, guard: bool) -> float:
    accepted = 0.0
    for k in range(len(chain.u)):
        if guard:
            _update_effect(chain, rows, k, False)
        accepted += _update_effect(chain, rows, k, True)
    return accepted / len(chain.u)


@kernel
def _beta_slope(chain: Chain, rows: Rows, which: int, out: Floats) -> float:
    """The slope along the drag, whitened by the metric; returns the log joint density."""
    priors, slopes = chain.priors, chain.scratch.drags
    value = total(rows.terms[which, _VALUE])
    for k in range(len(chain.u)):
        _slope(chain, rows, k, which, slopes[k])
        value += 0.5 * dot(chain.u[k], chain.scratch.pull)
        for other in range(k):
            add_product(slopes[k], -1.0, chain.factor[k, other], slopes[other])
        multiply(slopes[k], chain.factor[k, k])
    for a in range(chain.beta.size):
        gap = chain.beta[a] - priors.beta_mean[a]
        value -= 0.5 * priors.beta_precision[a] * gap * gap
        out[a] = dot(rows.x[a], rows.terms[which, _SCORE]) - priors.beta_precision[a] * gap
        for k in range(len(chain.u)):
            out[a] -= dot(chain.solved[k, a], slopes[k])
    solve_lower(chain.marginal, out, chain.beta.size)
    return value


@kernel
def _shift_beta(chain: Chain, step: Floats, sign: float) -> None:
    drags = chain.scratch.drags
    for k in range(len(chain.u)):
        fill(drags[k], 0.0)
        for a in range(chain.beta.size):
            add_scaled(drags[k], step[a], chain.solved[k, a])
    back_substitute(chain, drags)
    for k in range(len(chain.u)):
        add_scaled(chain.u[k], -sign, drags[k])
    add_scaled(chain.beta, sign, step)


@kernel
def _update_beta(chain: Chain, rows: Rows, newton: bool, tuning: bool) -> None:
    """A Crank-Nicolson step toward the Newton point, or else a random walk in the same metric."""
    size, own = chain.beta.size, chain.scratch
    slope, move, step = own.beta_slope, own.beta_move, own.beta_step
    length = min(scale_of(rows.tuner), 1.0) if newton else 1.5 / math.sqrt(size)
    drift = 1.0 - math.sqrt(1.0 - length * length) if newton else 0.0
    ratio = -_beta_slope(chain, rows, _NOW, slope)
    for a in range(size):
        noise = normal(chain.stream)
        step[a] = move[a] = drift * slope[a] + length * noise
        ratio += 0.5 * noise * noise
    solve_upper(chain.marginal, step, size)
    _shift_beta(chain, step, 1.0)
    _refresh(chain, rows, chain.u, _PROPOSED)
    ratio += _beta_slope(chain, rows, _PROPOSED, slope)
    for a in range(size):
        ratio -= 0.5 * ((move[a] + drift * slope[a]) / length) ** 2
    accepted = accepts(chain.stream, ratio)
    if accepted:
        _keep(rows)
    else:
        _shift_beta(chain, step, -1.0)
    if newton:
        observe(rows.tuner, 1.0 if accepted else 0.0, 0.5, tuning)


@kernel
def _stretch_effect(chain: Chain, rows: Rows, k: int) -> None:
    """Stretch an effect with its SD, by a Newton step in the log of the factor."""
    terms, prior, part = rows.terms, chain.priors.covariance, rows.spare
    fill(part, 0.0)
    _add_effect(rows, part, 1.0, k, chain.u[k])
    # The constants stand for the prior, which rules where the effects are near zero.
    curvature = 1.0 + weighted_dot(terms[_NOW, _INFORMATION], part, part)
    noise = normal(chain.stream)
    step = (dot(terms[_NOW, _SCORE], part) + 0.5) / curvature + noise / math.sqrt(curvature)
    factor = math.exp(step)
    copy(terms[_PROPOSED, _PREDICTOR], terms[_NOW, _PREDICTOR])
    add_scaled(terms[_PROPOSED, _PREDICTOR], factor - 1.0, part)
    _evaluate(rows, _PROPOSED)
    back = 1.0 + factor**2 * weighted_dot(terms[_PROPOSED, _INFORMATION], part, part)
    miss = step + (factor * dot(terms[_PROPOSED, _SCORE], part) + 0.5) / back
    ratio = total(terms[_PROPOSED, _VALUE]) - total(terms[_NOW, _VALUE])
    ratio += 0.5 * (noise * noise - back * miss * miss + math.log(back / curvature))
    if accepts(chain.stream, ratio + stretch_log_ratio(prior, chain.covariance, k, factor)):
        _keep(rows)
        rescale(chain.u[k], factor)
        stretch(prior, chain.covariance, k, factor)


@kernel
def _sweep(chain: Chain, rows: Rows, tuning: bool) -> float:
    guard = uniform(chain.stream) < (_UNSETTLED_GUARD_SHARE if tuning else _GUARD_SHARE)
    accepted = _update_effects(chain, rows, guard)
    if chain.priors.beta_free:
        eliminate(chain, True)
        factor_beta_precision(chain)
        _update_beta(chain, rows, True, tuning)
        if guard:
            _update_beta(chain, rows, False, tuning)
    if chain.priors.covariance.free:
        lean = 0.0 if guard else _SCALE_OVERSHOOT
        draw_covariance(chain.stream, chain.priors.covariance, chain.covariance, chain.u, lean)
        for k in range(len(chain.u)):
            _stretch_effect(chain, rows, k)
    if tuning:
        rescale(rows.information, 0.98)
        add_scaled(rows.information, 0.02, rows.terms[_NOW, _INFORMATION])
    return accepted


@entry
def run(whole: Chain, table: Rows, tuning: bool, thin: int, draws: Floats) -> None:
    """Make a draw for each row of `draws`, each after `thin` sweeps."""
    chain, rows = by_reference(whole), by_reference(table)
    refresh_precision(chain.priors.covariance, chain.covariance)
    _refresh(chain, rows, chain.u, _NOW)
    for draw in range(len(draws)):
        accepted = 0.0
        for _ in range(thin):
            accepted += _sweep(chain, rows, tuning)
        record(chain, draws[draw], accepted / thin)


@entry
def draw_effects(whole: Chain, table: Rows, out: Floats) -> float:
    """Fill `out` [draw, effect, group] by Markov chain; return the acceptance rate."""
    chain, rows = by_reference(whole), by_reference(table)
    refresh_precision(chain.priors.covariance, chain.covariance)
    _refresh(chain, rows, chain.u, _NOW)
    accepted = 0.0
    for draw in range(len(out)):
        accepted += _update_effects(chain, rows, uniform(chain.stream) < _UNSETTLED_GUARD_SHARE)
        for k in range(len(chain.u)):
            copy(out[draw, k], chain.u[k])
    return accepted / len(out)


@entry
def group_sums(whole: Chain, table: Rows, u: Floats, out: Floats, information: Floats) -> None:
    """Each group's log-likelihood at the draws `u`, as the first row of `out` [sum, draw, group].

    If there is room, its scores for X and Z follow, and `information` [draw, row] is filled.
    """
    chain, rows = by_reference(whole), by_reference(table)
    terms, columns = rows.terms[_PROPOSED], chain.beta.size
    for draw in range(len(u)):
        _refresh(chain, rows, u[draw], _PROPOSED)
        for place in range(len(out)):
            fill(out[place, draw], 0.0)
            if place == 0:
                _sum_groups(rows, out[place, draw], terms[_VALUE])
            else:
                x = rows.x[place - 1] if place <= columns else rows.z[place - 1 - columns]
                _sum_products(rows, out[place, draw], terms[_SCORE], x, 1)
        if len(information):
            copy(information[draw], terms[_INFORMATION])
