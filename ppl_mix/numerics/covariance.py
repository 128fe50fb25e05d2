"""Conjugate draws of a covariance matrix under an inverse-Wishart prior.

Under the prior of Huang and Wand (2013) the diagonal of the scale matrix is ``2 nu mixing``, with
``mixing[k] ~ Gamma(1/2, rate[k])``, which gives half-t standard deviations.
"""

import math
from typing import NamedTuple

from ppl_mix.numerics.arrays import Floats, cholesky, dot, fill, invert, solve_upper
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream, gamma, relax_gamma, relax_normal


class CovariancePrior(NamedTuple):
    """An inverse-Wishart prior on a matrix, or on each entry of a diagonal one."""

    free: bool  # False leaves the matrix to another step
    correlated: bool
    mixed: bool  # the prior of Huang and Wand, in place of `scale`
    half_t_df: float
    df: Floats  # [effect]; all equal where correlated
    scale: Floats  # [effect, effect]
    rate: Floats  # [effect]


class Covariance(NamedTuple):
    """A covariance matrix, with what its updates need."""

    matrix: Floats
    precision: Floats
    mixing: Floats
    scratch: Floats  # [2, effect, effect]


@kernel
def _scale_entry(prior: CovariancePrior, state: Covariance, a: int, b: int) -> float:
    if prior.mixed:
        return 2.0 * prior.half_t_df * state.mixing[a] if a == b else 0.0
    return prior.scale[a, b]


@kernel
def refresh_precision(prior: CovariancePrior, state: Covariance) -> float:
    """Invert the matrix; return its log determinant."""
    if prior.correlated:
        return invert(state.precision, state.matrix, state.scratch[0])
    log_determinant = 0.0
    for k in range(len(state.matrix)):
        state.precision[k, k] = 1.0 / state.matrix[k, k]
        log_determinant += math.log(state.matrix[k, k])
    return log_determinant


@kernel
def _bartlett_factor(state: Covariance, root: Floats, out: Floats) -> bool:
    """The lower triangle of normals and chi variables that would have given the precision.

    Returns False if rounding has left none.
    """
    size, half = len(root), state.matrix  # which the caller renews
    for a in range(size):
        for b in range(size):
            half[a, b] = 0.0
            for k in range(b, size):
                half[a, b] += state.precision[a, k] * root[k, b]
    for a in range(size):
        for b in range(a + 1):
            out[a, b] = 0.0
            for k in range(a, size):
                out[a, b] += root[k, a] * half[k, b]
    return math.isfinite(cholesky(out, size))


@kernel
def draw_covariance(
    stream: Stream, prior: CovariancePrior, state: Covariance, effects: Floats, overshoot: float
) -> None:
    """Draw the matrix given zero-mean `effects` [effect, group], then the mixing variables.

    The effects were drawn under the present matrix, and pull the next one toward it. An
    `overshoot` cancels that pull by leaning to the opposite side of the conditional.
    """
    size, groups = effects.shape
    if prior.correlated:
        factor, rows = state.scratch[0], state.scratch[1]
        for a in range(size):
            for b in range(a + 1):
                factor[a, b] = _scale_entry(prior, state, a, b) + dot(effects[a], effects[b])
        cholesky(factor, size)
        if overshoot and not _bartlett_factor(state, factor, rows):
            overshoot = 0.0
        # Bartlett's decomposition: these rows' outer products sum to a Wishart precision.
        for a in range(size):
            fill(rows[a, :a], 0.0)
            for b in range(a + 1, size):
                rows[a, b] = relax_normal(stream, rows[b, a], overshoot)
            shape, now = 0.5 * (prior.df[0] + groups - a), 0.5 * rows[a, a] ** 2
            rows[a, a] = math.sqrt(2.0 * relax_gamma(stream, shape, now, overshoot))
            solve_upper(factor, rows[a], size)
        for a in range(size):
            for b in range(size):
                value = 0.0
                for k in range(size):
                    value += rows[k, a] * rows[k, b]
                state.precision[a, b] = value
        invert(state.matrix, state.precision, factor)
    else:
        for k in range(size):
            rate = 0.5 * (_scale_entry(prior, state, k, k) + dot(effects[k], effects[k]))
            shape, now = 0.5 * (prior.df[k] + groups), rate * state.precision[k, k]
            state.matrix[k, k] = rate / relax_gamma(stream, shape, now, overshoot)
            state.precision[k, k] = 1.0 / state.matrix[k, k]
    draw_mixing(stream, prior, state)


@kernel
def draw_mixing(stream: Stream, prior: CovariancePrior, state: Covariance) -> None:
    """Draw the mixing variables given the matrix, if the prior has any."""
    if prior.mixed:
        for k in range(len(state.mixing)):
            rate = prior.rate[k] + prior.half_t_df * state.precision[k, k]
            state.mixing[k] = gamma(stream, 0.5 * (prior.df[k] + 1.0)) / rate


@kernel
def stretch_log_ratio(prior: CovariancePrior, state: Covariance, k: int, factor: float) -> float:
    """The prior ratio, Jacobian included, of `stretch` with the effects stretched alike."""
    if prior.mixed:
        return math.log(factor) - prior.rate[k] * state.mixing[k] * (factor * factor - 1.0)
    change = -prior.df[k] * math.log(factor)
    for b in range(len(state.matrix)):
        weight = 0.5 * (1.0 / (factor * factor) - 1.0) if b == k else 1.0 / factor - 1.0
        change -= weight * prior.scale[k, b] * state.precision[k, b]
    return change


@kernel
def stretch(prior: CovariancePrior, state: Covariance, k: int, factor: float) -> None:
    """Multiply the standard deviation of effect k, keeping the correlations."""
    for b in range(len(state.matrix)) if prior.correlated else range(k, k + 1):
        state.matrix[k, b] *= factor
        state.matrix[b, k] *= factor
        state.precision[k, b] /= factor
        state.precision[b, k] /= factor
    if prior.mixed:
        state.mixing[k] *= factor * factor


@kernel
def covariance_log_density(prior: CovariancePrior, state: Covariance, effects: Floats) -> float:
    """The log density of the effects and, if it is free, of the matrix, up to a constant."""
    size, groups = effects.shape
    log_determinant = refresh_precision(prior, state)
    value = -0.5 * groups * log_determinant
    for a in range(size):
        for b in range(size) if prior.correlated else range(a, a + 1):
            scale = _scale_entry(prior, state, a, b) if prior.free else 0.0
            value -= 0.5 * state.precision[a, b] * (scale + dot(effects[a], effects[b]))
        if prior.free and not prior.correlated:
            value -= 0.5 * (prior.df[a] + 2.0) * math.log(state.matrix[a, a])
        if prior.free and prior.mixed:
            mixing = state.mixing[a]
            value += 0.5 * (prior.df[a] - 1.0) * math.log(mixing) - prior.rate[a] * mixing
    if prior.free and prior.correlated:
        value -= 0.5 * (prior.df[0] + size + 1.0) * log_determinant
    return value
