"""Each group's log-likelihood in each latent class, with its derivatives.

A row's linear predictor is ``predictor + g . v``, where v are its group's spherical effects. They
are integrated out around their mode in that class: in closed form for a normal outcome, and else by
quadrature. By Fisher's identity, each derivative is a posterior mean of the complete data's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppl_mix.mixed.kernels.quadrature import Integrals, Integrand, integrate
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, VALUE
from ppl_mix.numerics.arrays import (
    Floats,
    Integers,
    add_scaled,
    cholesky,
    copy,
    fill,
    solve_lower,
    solve_upper,
    total,
)
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.steps.kernels.operations import exp, log

_STEPS, _LONGEST_STEP, _CLOSE, _NUDGE = 60, 4.0, 1e-5, 1e-3


class Rows(NamedTuple):
    """The outcome, sorted by group, and the rule of quadrature."""

    y: Floats
    totals: Floats
    weights: Floats
    starts: Integers
    log_weights: Floats  # [node]
    basis: Floats  # [node, 1 + effect]: a one, and the node


class ByClass(NamedTuple):
    """What is found. The modes are also where the search for them starts."""

    logs: Floats  # [class, group]
    by_shape: Floats  # [class, group]: the derivative in the log of the family's shape
    score: Floats  # [class, row]: that in the linear predictor
    by_g: Floats  # [class, row, effect]
    mode: Floats  # [class, group, effect]
    spread: Floats  # [class, group, effect, effect]: an upper root of v's covariance


@kernel
def _newton(
    terms: Floats, g: Floats, low: int, v: Floats, step: Floats, spread: Floats, factor: Floats
) -> float:
    """Write the Newton step and spread of the group whose rows start at `low`. Return its size."""
    size, longest = v.size, 0.0
    for a in range(size):
        step[a] = -v[a]
        for b in range(a + 1):
            factor[a, b] = 1.0 if a == b else 0.0
        for i in range(len(g)):
            step[a] += g[i, a] * terms[SCORE, low + i]
            for b in range(a + 1):
                factor[a, b] += g[i, a] * g[i, b] * terms[INFORMATION, low + i]
    cholesky(factor, size)
    solve_lower(factor, step, size)
    solve_upper(factor, step, size)
    for b in range(size):
        for a in range(size - 1, -1, -1):
            value = 1.0 if a == b else 0.0
            for c in range(a + 1, size):
                value -= factor[c, a] * spread[c, b]
            spread[a, b] = value / factor[a, a]
    for i in range(len(g)):
        change = 0.0
        for a in range(size):
            change += g[i, a] * step[a]
        longest = max(longest, abs(change))
    for a in range(size):
        longest = max(longest, abs(step[a]))
    return longest


@entry
def _to_the_modes(
    terms: Any, exact: bool, shape: float, of: Integrand, predictor: Floats, g: Floats
) -> tuple[Floats, Floats]:
    """Move `of` to the modes. Return the rows' terms and the groups' log densities there."""
    (groups, size), starts = of.mode.shape, of.starts
    found, heights = np.empty((4, len(g))), np.full(groups, -np.inf)
    steps, factor = np.zeros((groups, size)), np.empty((size, size))
    for turn in range(_STEPS):
        for k in range(groups):
            for a in range(size):
                of.mode[k, a] += steps[k, a]
            for i in range(starts[k], starts[k + 1]):
                of.predictor[i] = predictor[i]
                for a in range(size):
                    of.predictor[i] += g[i, a] * of.mode[k, a]
        terms(of.y, of.totals, of.weights, shape, of.predictor, found)
        longest = 0.0
        for k in range(groups):
            low, high, value = starts[k], starts[k + 1], 0.0
            for i in range(low, high):
                value += found[VALUE, i]
            for a in range(size):
                value -= 0.5 * of.mode[k, a] ** 2
            if size and turn and not exact and not value >= heights[k] - 1e-9 * (1.0 + abs(value)):
                for a in range(size):  # go back, and try half of the step
                    of.mode[k, a] -= steps[k, a]
                    steps[k, a] *= 0.5
                longest = 1.0
                continue
            heights[k] = value
            if size and not (exact and turn):
                length = _newton(
                    found, g[low:high], low, of.mode[k], steps[k], of.spread[k], factor
                )
                longest = max(longest, 1.0 if exact else length)
                for a in range(size if length > _LONGEST_STEP and not exact else 0):
                    steps[k, a] *= _LONGEST_STEP / length
        if longest < _CLOSE:
            break
    return found, heights


@entry
def _by_quadrature(
    terms: Any, normaliser: Any, shape: float, of: Integrand, rows: Rows
) -> Integrals:
    groups, starts = len(of.mode), of.starts
    scores = np.zeros((1 + len(of.slopes), of.y.size))
    out = Integrals(np.zeros(groups), scores, np.zeros((groups, len(scores))))
    integrate(terms, shape, of, rows.log_weights, rows.basis, out)
    for k in range(groups if shape else 0):
        own = slice(starts[k], starts[k + 1])
        out.logs[k] += normaliser(of.y[own], of.weights[own], shape)
    return out


@kernel
def _in_closed_form(of: Integrand, found: Floats, shape: float, out: ByClass, c: int) -> None:
    """Finish a normal outcome, given the log densities at the modes in ``out.logs``."""
    size = of.mode.shape[1]
    for k in range(len(of.mode)):
        half = 0.5 * (of.starts[k + 1] - of.starts[k])
        out.logs[c, k] += half * math.log(shape)
        out.by_shape[c, k] = half
        for i in range(of.starts[k], of.starts[k + 1]):
            out.score[c, i] = found[SCORE, i]
            out.by_shape[c, k] += found[VALUE, i]
            for a in range(size):
                out.by_shape[c, k] -= 0.5 * found[INFORMATION, i] * of.slopes[a, i] ** 2
                # From here on, the slopes hold the posterior mean of the score times the node.
                of.slopes[a, i] *= -found[INFORMATION, i]


@entry
def by_class(
    terms: Any,
    normaliser: Any,
    exact: bool,
    rows: Rows,
    predictor: Floats,
    g: Floats,
    shapes: Floats,
    out: ByClass,
) -> None:
    """Fill `out`, given `predictor` [class, row], `g` [class, row, effect] and `shapes` [class]."""
    _, count, size = g.shape
    for c, shape in enumerate(shapes):
        mode, spread, slopes = out.mode[c], out.spread[c], np.zeros((size, count))
        y, totals, weights, starts = rows[:4]
        of = Integrand(y, totals, weights, starts, np.empty(count), slopes, mode, spread)
        found, heights = _to_the_modes(terms, exact, shape, of, predictor[c], g[c])
        for k in range(len(mode)):
            out.logs[c, k] = heights[k] if exact else 0.0
            for a in range(size):
                out.logs[c, k] += math.log(spread[k, a, a])
                for i in range(starts[k], starts[k + 1]):
                    for b in range(a + 1):
                        slopes[a, i] += g[c, i, b] * spread[k, b, a]
        if exact:
            _in_closed_form(of, found, shape, out, c)
        else:
            fill(out.by_shape[c], 0.0)
            for sign in (1.0, -1.0):
                if shape:
                    near = shape * math.exp(sign * _NUDGE)
                    logs = _by_quadrature(terms, normaliser, near, of, rows).logs
                    add_scaled(out.by_shape[c], 0.5 * sign / _NUDGE, logs)
            integrals = _by_quadrature(terms, normaliser, shape, of, rows)
            add_scaled(out.logs[c], 1.0, integrals.logs)
            copy(out.score[c], integrals.scores[0])
            for a in range(size):
                copy(slopes[a], integrals.scores[1 + a])
        for k in range(len(mode)):
            for i in range(starts[k], starts[k + 1]):
                for b in range(size):
                    out.by_g[c, i, b] = out.score[c, i] * mode[k, b]
                    for a in range(b, size):
                        out.by_g[c, i, b] += spread[k, b, a] * slopes[a, i]
        if not math.isfinite(total(out.logs[c])):  # the next search must not start from here
            fill(mode.ravel(), 0.0)


@entry
def normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Return the log of the sum over the classes of exp(logs [class, unit]), and their shares."""
    count, units = logs.shape
    top, mass, shares = np.full(units, -np.inf), np.zeros(units), np.empty((count, units))
    for c in range(count):
        for i in range(units):
            top[i] = max(top[i], logs[c, i])
    for c in range(count):
        for i in range(units):
            shares[c, i] = exp(logs[c, i] - top[i])
        add_scaled(mass, 1.0, shares[c])
    for c in range(count):
        for i in range(units):
            shares[c, i] /= mass[i]
    for i in range(units):
        top[i] += log(mass[i])
    return top, shares
