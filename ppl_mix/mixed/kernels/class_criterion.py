"""The negative log-likelihood of a model with latent classes, and the descent to its minimum.

Both are compiled, because a search makes hundreds of evaluations that each take microseconds. The
vector x is laid out as `ClassCriterion` says.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppl_mix.mixed.kernels.classes import ByClass, Rows, by_class, normalised
from ppl_mix.mixed.kernels.roots import pull_back, root_of
from ppl_mix.numerics import bfgs
from ppl_mix.numerics.arrays import Floats, Integers, add_scaled, copy, dot
from ppl_mix.numerics.jit import entry

NO_SHAPE, NORMAL_SHAPE, OTHER_SHAPE = range(3)


class Design(NamedTuple):
    """How x acts on the rows and the units."""

    offset: Floats  # [class, row]: the linear predictor where b is zero
    x: Floats  # [term, row]
    to_beta: Floats  # [class, term, entry of b]
    contrasts: Floats  # [class, contrast]
    w: Floats  # [term of membership, unit]
    z: Floats  # [row, effect]
    entries: Integers  # of the root, with
    knees: Floats
    unit: Integers  # of each row
    unit_of_group: Integers
    variances: int  # how many sets of them there are
    shape_kind: int
    knee: float  # of the family's shape
    constant: float


class Model(NamedTuple):
    """A model, with room for what is found in each class."""

    exact: bool
    rows: Rows
    design: Design
    found: ByClass


@entry
def shape_of(design: Design, last: float) -> tuple[float, float]:
    """The family's shape, from the last entry of a set of variances, and the slope of its log."""
    if design.shape_kind == NORMAL_SHAPE:
        return (design.knee * math.exp(last)) ** -2.0, -2.0
    if design.shape_kind == OTHER_SHAPE:
        return (design.knee * math.sinh(last)) ** 2, 2.0 / math.tanh(last)
    return 0.0, 0.0


@entry
def _variances_of(design: Design, x: Floats, c: int) -> Floats:
    """View one class's set of variances."""
    width = design.entries.shape[1] + (design.shape_kind != NO_SHAPE)
    first = x.size - width * (design.variances - c % design.variances)
    return x[first : first + width]


@entry
def _in_each_class(design: Design, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each class's linear predictors, loadings g, shape, and prior log odds."""
    (count, terms, size), (rows, effects) = design.to_beta.shape, design.z.shape
    predictor, g = design.offset.copy(), np.zeros((count, rows, effects))
    shapes, odds = np.zeros(count), np.zeros((count, design.w.shape[1]))
    for c in range(count):
        for j in range(terms):
            add_scaled(predictor[c], dot(design.to_beta[c, j], x), design.x[j])
        for k in range(count - 1):
            for j in range(len(design.w)):
                a = x[size + k * len(design.w) + j]
                add_scaled(odds[c], design.contrasts[c, k] * a, design.w[j])
        variances = _variances_of(design, x, c)
        root = root_of(design.entries, design.knees, variances)
        for a in range(effects):
            for b in range(a + 1):
                for i in range(rows):
                    g[c, i, b] += design.z[i, a] * root[a, b]
        if variances.size:
            shapes[c] = shape_of(design, variances[-1])[0]
    return predictor, g, shapes, odds


@entry
def _gradient(model: Model, x: Floats, shares: Floats, prior: Floats) -> Floats:
    """Weigh each class's derivatives by the memberships, and carry them back to x."""
    design, found, gradient = model.design, model.found, np.zeros(x.size)
    (count, terms, size), (rows, effects) = design.to_beta.shape, design.z.shape
    scores = np.empty(rows)
    for c in range(count):
        for i in range(rows):
            scores[i] = found.score[c, i] * shares[c, design.unit[i]]
        for j in range(terms):
            add_scaled(gradient[:size], -dot(scores, design.x[j]), design.to_beta[c, j])
        for j in range(len(design.w)):
            surplus = dot(shares[c], design.w[j]) - dot(prior[c], design.w[j])
            for k in range(count - 1):
                gradient[size + k * len(design.w) + j] -= design.contrasts[c, k] * surplus
        by_root = np.zeros((effects, effects))
        for a in range(effects):
            for b in range(a + 1):
                for i in range(rows):
                    by_root[a, b] += (
                        design.z[i, a] * found.by_g[c, i, b] * shares[c, design.unit[i]]
                    )
        variances, slopes = _variances_of(design, x, c), _variances_of(design, gradient, c)
        by_theta = pull_back(design.entries, design.knees, variances, by_root)
        add_scaled(slopes[: by_theta.size], -1.0, by_theta)
        if design.shape_kind != NO_SHAPE:
            by_shape = 0.0
            for k, unit in enumerate(design.unit_of_group):
                by_shape += found.by_shape[c, k] * shares[c, unit]
            slopes[-1] -= by_shape * shape_of(design, variances[-1])[1]
    return gradient


@entry
def _evaluate(
    terms: Any, normaliser: Any, model: Model, x: Floats, held: Floats
) -> tuple[float, Floats, float, Floats]:
    """Return the value, the gradient, the value's rounding error and the memberships."""
    design, found = model.design, model.found
    predictor, g, shapes, logs = _in_each_class(design, x)
    by_class(terms, normaliser, model.exact, model.rows, predictor, g, shapes, found)
    totals, prior = normalised(logs)
    for c in range(len(logs)):
        add_scaled(logs[c], -1.0, totals)
        for k, unit in enumerate(design.unit_of_group):
            logs[c, unit] += found.logs[c, k]
    if held.size:
        shares, parts = held, np.zeros(totals.size)
        for c in range(len(logs)):
            for i in range(parts.size):
                parts[i] += held[c, i] * logs[c, i]
    else:
        parts, shares = normalised(logs)
    value, noise = -design.constant, 1e-10
    for part in parts:
        value -= part
        noise += 1e-12 * abs(part)
    return value, _gradient(model, x, shares, prior), noise, shares


@entry
def descend(
    terms: Any,
    normaliser: Any,
    model: Model,
    start: Floats,
    held: Floats,
    inverse: Floats,
    most: int,
    tolerance: float,
) -> tuple[Floats, tuple[float, Floats, float, Floats], int]:
    """Take up to `most` steps as `minimise.descend` does, and update `inverse` in place.

    If `held` is not empty, it has the memberships of EM's objective. Returns the last x, what
    `_evaluate` found there, and the number of steps.
    """
    x, trial = start.copy(), start.copy()
    rough = model.rows.log_weights.size > 1
    here = _evaluate(terms, normaliser, model, x, held)
    for count in range(most):
        value, gradient, noise, _ = here
        step = bfgs.direction(inverse, gradient)
        slope, longest = dot(gradient, step), bfgs.USUAL_REACH
        if not -slope > tolerance:
            return x, here, count
        for each in step:
            longest = max(longest, abs(each))
        length = bfgs.USUAL_REACH / longest
        for _ in range(bfgs.TRIALS):
            copy(trial, x)
            add_scaled(trial, length, step)
            tried = _evaluate(terms, normaliser, model, trial, held)
            factor = bfgs.shortening(
                tried[0] - value, length * slope, length * dot(tried[1], step), noise, rough
            )
            if factor == 1.0:
                break
            length *= factor
        else:
            return x, here, count
        bfgs.update(inverse, step, length, gradient, tried[1])
        copy(x, trial)
        here = tried
    return x, here, most
