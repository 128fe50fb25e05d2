"""The marginal likelihood of all groups, and its gradient by Fisher's identity.

A rule for the standard normal distribution is moved onto each term's own normal. A term that holds
little of its group's probability gets a coarser rule. Two terms with the same labels divide the
density between them in proportion to their normals, which is exact wherever those lie.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers, fill, total
from ppl_mix.numerics.elementary import softplus
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import MIXERS
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.interpreter import mixtures
from ppl_mix.steps.kernels.normals import (
    Newton,
    Normals,
    effects_of,
    fit_normals,
    log_volume,
    standardise,
)
from ppl_mix.steps.kernels.programs import EVERYTHING, NOTHING, Machine, Points
from ppl_mix.steps.kernels.shared import parameter_slopes, set_parameters

_GAP_A_LEVEL, _NEGLIGIBLE = 4.0, 30.0  # in the log of a term's probability over the largest


class Rules(NamedTuple):
    """Rules from coarse to fine, for each number of effects, in versions for different groups."""

    nodes: Floats  # [effect, node]
    weights: Floats  # their logs, for an integral against Lebesgue measure
    spans: Integers  # [effects, level, version, first node or count]


class Integration(NamedTuple):
    """What `integrate` reads and fills."""

    machine: Machine
    normals: Normals
    rules: Rules
    points: Points
    newton: Newton
    counts: Integers  # of each term's nodes
    shares: Floats  # each term's probability within its group
    totals: Floats  # each group's log-likelihood, without the shared terms
    gradient: Floats


@kernel
def _log_normal(job: Integration, term: int, point: int, size: int) -> float:
    normals, x = job.normals, job.newton.matrices[0, 0]
    for a in range(size):
        x[a] = job.points.x[a, point] - normals.mode[term, a]
    standardise(normals.root[term], x, size)
    value = normals.height[term] - log_volume(normals.root[term], size)
    for a in range(size):
        value -= 0.5 * x[a] ** 2
    return value


@kernel
def _place_nodes(job: Integration, term: int, size: int, level: int, at: int) -> int:
    """Put down a term's nodes with their weights, and return their number."""
    normals, points, rules = job.normals, job.points, job.rules
    group, root = normals.group[term], normals.root[term]
    span = rules.spans[size, level, group % rules.spans.shape[2]]
    first, count, volume = span[0], span[1], log_volume(root, size)
    # Each group turns the rule its own way, so that their errors cancel.
    signs = np.uint64(group) * MIXERS[0] >> np.uint64(20)
    for a in range(size):
        x = points.x[a][at : at + count]
        fill(x, normals.mode[term, a])
        for b in range(a, size):
            factor = -root[a, b] if signs >> np.uint64(b) & np.uint64(1) else root[a, b]
            nodes = rules.nodes[(b + group) % size if size > 4 else b][first:]
            for k in range(count):
                x[k] += factor * nodes[k]
    for j in range(normals.labels.shape[1]):
        fill(points.x[normals.mode.shape[1] + j][at : at + count], normals.labels[term, j])
    logs, groups, weights = points.logs[at:], points.group[at:], rules.weights[first:]
    for k in range(count):
        logs[k], groups[k] = weights[k] + volume, group
    twin = normals.twin[term]
    for k in range(count if twin >= 0 else 0):
        own, other = _log_normal(job, term, at + k, size), _log_normal(job, twin, at + k, size)
        logs[k] -= softplus(other - own)
    return count


@kernel
def _place_group(job: Integration, group: int, at: int) -> int:
    normals, size, top = job.normals, effects_of(job.machine, group), -math.inf
    first = normals.first[group]
    end = normals.first[group + 1]
    finest = job.rules.spans.shape[1] - 1
    if size == 0:
        for term in range(first, end):
            job.points.group[at], job.points.logs[at], job.counts[term] = group, 0.0, 1
            for j in range(normals.labels.shape[1]):
                job.points.x[normals.mode.shape[1] + j, at] = normals.labels[term, j]
            at += 1
        return at
    for term in range(first, end):
        top = max(top, normals.height[term])
    for term in range(first, end):
        gap, job.counts[term] = top - normals.height[term], 0
        if gap < _NEGLIGIBLE:
            level = max(finest - int(gap / _GAP_A_LEVEL), 0)
            job.counts[term] = _place_nodes(job, term, size, level, at)
        at += job.counts[term]
    return at


@entry
def integrate(
    whole: Integration, theta: Floats, refit: bool, first: int, end: int, sloped: bool
) -> tuple[float, int]:
    """Integrate the groups from `first` to `end`, after a `refit` of all the normals.

    Returns the log-likelihood of those groups with the shared terms, and the number of points that
    were evaluated. If all the nodes fit in ``points``, they are left there with their shares.
    """
    job = by_reference(whole)
    machine, normals, points = job.machine, job.normals, job.points
    value, evaluated = set_parameters(machine, theta), 0
    if value == -math.inf:
        return value, evaluated
    if refit:
        evaluated += fit_normals(machine, normals, points, job.newton)
    while first < end:
        stop, at = first, 0
        while stop < end:
            most = job.rules.spans[effects_of(machine, stop), -1, 0, 1]
            if at + most * (normals.first[stop + 1] - normals.first[stop]) > points.logs.size:
                break
            job.totals[stop] = -math.inf
            stop, at = stop + 1, _place_group(job, stop, at)
        mixtures(machine, points, at, job.totals, EVERYTHING if sloped else NOTHING)
        evaluated, at = evaluated + at, 0
        for term in range(normals.first[first], normals.first[stop]):
            job.shares[term] = total(points.logs[at : at + job.counts[term]])
            at += job.counts[term]
        value += total(job.totals[first:stop])
        first = stop
    if sloped:
        parameter_slopes(machine, job.gradient)
    return value, evaluated
