"""Fit a normal distribution to a group's continuous effects, for each pattern of its labels.

Newton's method finds the mode. The curvature comes from differences of the gradient along the
columns of the current root of the covariance, so every step is in standard units and no scale has
to be known. The differences are long enough to span a kink in the density.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers, cholesky, solve_lower
from ppl_mix.numerics.jit import kernel
from ppl_mix.steps.kernels.interpreter import densities
from ppl_mix.steps.kernels.programs import CONTINUOUS, EFFECTS, Machine, Points

_SPAN = 0.25  # of a difference, in standard deviations
_TOLERANCE = 2e-3  # of the squared distance to the mode, before the last step
_LEAST_CURVATURE = 0.01
_MOST_ITERATIONS = 60
_LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)


class Normals(NamedTuple):
    """A table with a row, or *term*, for each group and each pattern of its discrete variables."""

    first: Integers  # term of each group, and the end
    group: Integers
    labels: Floats  # [term, discrete variable]
    mode: Floats  # [term, continuous variable]
    root: Floats  # of the covariance, upper triangular
    height: Floats  # the log of the integral over the effects, by Laplace's approximation
    twin: Integers  # the term for a second mode under the same labels, or -1


class Newton(NamedTuple):
    """Room for the terms that are fitted side by side."""

    terms: Integers
    best: Floats  # the log density at each one's `mode`
    step: Floats
    matrices: Floats  # three for scratch


@kernel
def effects_of(machine: Machine, group: int) -> int:
    """The number of a group's continuous variables."""
    groups = machine.program.groups
    return groups.table[groups.shape_of[group], CONTINUOUS]


@kernel
def log_volume(root: Floats, size: int) -> float:
    """The log determinant of a triangular root."""
    volume = 0.0
    for a in range(size):
        volume += math.log(root[a, a])
    return volume


@kernel
def standardise(root: Floats, x: Floats, size: int) -> None:
    """x = root^-1 x, for an upper triangular root."""
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            x[a] -= root[a, b] * x[b]
        x[a] /= root[a, a]


@kernel
def _place(normals: Normals, points: Points, term: int, step: Floats, size: int, at: int) -> None:
    """Put down the proposed mode, and a point to either side of it along each column."""
    effects = normals.mode.shape[1]
    for k in range(at, at + 2 * size + 1):
        points.group[k] = normals.group[term]
        for j in range(normals.labels.shape[1]):
            points.x[effects + j, k] = normals.labels[term, j]
    for a in range(size):
        points.x[a, at] = centre = normals.mode[term, a] + step[a]
        for b in range(size):
            points.x[a, at + 1 + 2 * b] = centre + _SPAN * normals.root[term, a, b]
            points.x[a, at + 2 + 2 * b] = centre - _SPAN * normals.root[term, a, b]


@kernel
def _curvature(points: Points, root: Floats, size: int, at: int, out: Floats) -> bool:
    """Find the negative Hessian in standard units, and tell whether it is finite."""
    finite = True
    for a in range(size):
        finite &= points.logs[at + 1 + 2 * a] + points.logs[at + 2 + 2 * a] > -math.inf
        for b in range(a + 1):
            change = 0.0
            for k in range(a + 1):
                slopes = points.slopes[k]
                change += root[k, a] * (slopes[at + 2 + 2 * b] - slopes[at + 1 + 2 * b])
                change += root[k, b] * (slopes[at + 2 + 2 * a] - slopes[at + 1 + 2 * a])
            out[a, b] = change / (4.0 * _SPAN)
            finite &= abs(change) < 1e100
    return finite


@kernel
def _factor(curvature: Floats, size: int, out: Floats) -> float:
    """Factor the curvature, with whatever ridge it needs. Returns the ridge."""
    ridge = 0.0
    while True:
        for a in range(size):
            for b in range(a + 1):
                out[a, b] = curvature[a, b] + ridge * (a == b)
        definite = math.isfinite(cholesky(out, size))
        for a in range(size):
            definite &= out[a, a] ** 2 >= 0.5 * _LEAST_CURVATURE
        if definite:
            return ridge
        ridge = max(4.0 * ridge, _LEAST_CURVATURE)


@kernel
def _update(normals: Normals, points: Points, room: Newton, slot: int, size: int, at: int) -> bool:
    """Take one term's next step from its evaluated points, and tell whether it is done."""
    term, step, value = room.terms[slot], room.step[slot], points.logs[at]
    mode, root, best = normals.mode[term], normals.root[term], room.best[slot]
    if best == -math.inf and value == -math.inf:
        # These labels are impossible, unless only the start is.
        for k in range(at + 1, at + 2 * size + 1):
            if points.logs[k] > -math.inf:
                for a in range(size):
                    mode[a] = points.x[a, k]
                return False
        return True
    if not value >= best - 1e-9 * (1.0 + abs(best)):
        for a in range(size):
            step[a] *= 0.3
        return False
    room.best[slot] = value
    for a in range(size):
        mode[a], step[a] = points.x[a, at], 0.0
    curvature, factor, slope = room.matrices[0], room.matrices[1], room.matrices[2, 0]
    if not _curvature(points, root, size, at, curvature):
        for a in range(size):
            for b in range(size):
                root[a, b] *= 0.2
        return False
    settled, distance = _factor(curvature, size, factor) == 0.0, 0.0
    for a in range(size):
        solve_lower(factor, root[a], size)
        settled &= 0.8 < factor[a, a] < 1.25
    for b in range(size):
        slope[b] = 0.0
        for a in range(b + 1):
            slope[b] += root[a, b] * points.slopes[a, at]
        distance += slope[b] ** 2
        for a in range(b + 1):
            step[a] += root[a, b] * slope[b]
    normals.height[term] = value + log_volume(root, size) + size * _LOG_ROOT_2PI
    if settled and distance < _TOLERANCE:
        for a in range(size):
            mode[a] += step[a]
        return True
    return False


@kernel
def fit_normals(machine: Machine, normals: Normals, points: Points, room: Newton) -> int:
    """Refit every term from where it stands. Returns the number of points evaluated."""
    evaluated = 0
    for first in range(0, normals.group.size, room.terms.size):
        active = min(room.terms.size, normals.group.size - first)
        for slot in range(active):
            room.terms[slot], room.best[slot] = first + slot, -math.inf
            normals.height[first + slot] = -math.inf
            for a in range(room.step.shape[1]):
                room.step[slot, a] = 0.0
        for _ in range(_MOST_ITERATIONS):
            at = 0
            for slot in range(active):
                size = effects_of(machine, normals.group[room.terms[slot]])
                _place(normals, points, room.terms[slot], room.step[slot], size, at)
                at += 2 * size + 1
            densities(machine, points, at, EFFECTS)
            evaluated, at, kept = evaluated + at, 0, 0
            for slot in range(active):
                size = effects_of(machine, normals.group[room.terms[slot]])
                if not _update(normals, points, room, slot, size, at):
                    room.terms[kept], room.best[kept] = room.terms[slot], room.best[slot]
                    for a in range(size):
                        room.step[kept, a] = room.step[slot, a]
                    kept += 1
                at += 2 * size + 1
            active = kept
            if not active:
                break
    return evaluated


def new_newton(terms: int, effects: int) -> Newton:
    """Make room for so many terms at a time."""
    size = max(effects, 1)
    return Newton(
        np.zeros(terms, np.int64),
        np.zeros(terms),
        np.zeros((terms, size)),
        np.zeros((3, size, size)),
    )
