"""Change a group's discrete variables or its mode, and carry the effects along.

The effects keep their place in standard units, between the normals of the terms that are nearest to
the old and the new labels. The way back is the same map, so the ratio needs only its Jacobian.
"""

import math

from ppl_mix.numerics.arrays import Floats, copy
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream, accept_each, uniform
from ppl_mix.steps.kernels.chain import HIGH, LOW, REACH, GroupChain, nearest_term
from ppl_mix.steps.kernels.interpreter import densities
from ppl_mix.steps.kernels.normals import effects_of, standardise
from ppl_mix.steps.kernels.programs import NOTHING

_REST = 0.05  # without it, two equally probable values would just alternate
_ROTATING = 0.3  # the share of sweeps that also rotate all labels


@kernel
def propose_value(stream: Stream, now: float, limits: Floats) -> float:
    """Propose, symmetrically, another value of a label or a nearby value of a count."""
    low, high, chance = limits[LOW], limits[HIGH], uniform(stream)
    if chance < _REST or low == high:
        return now
    if limits[REACH] == 0.0:
        new = low + math.floor(uniform(stream) * (high - low))
        return new + 1.0 if new >= now else new
    leap = math.floor((limits[REACH] + 1.0) ** uniform(stream))
    new = now + leap if chance < 0.5 + 0.5 * _REST else now - leap
    return new if low <= new <= high else now


@kernel
def _carry(chain: GroupChain, group: int, old: int, new: int) -> None:
    """Map a group's effects from one term's normal to another's, and start its log ratio."""
    chart, groups = chain.chart, chain.groups
    size, x, lane = effects_of(chain.machine, group), groups.scratch, chart.first_lane[group]
    groups.ratio[group] = chart.volume[new] - chart.volume[old]
    for a in range(size):
        groups.points.x[a, group] = groups.effects[a, group]
        x[a] = groups.effects[a, group] - chart.mode[old, a] - chain.lanes.moved[a, lane]
    if old != new:
        standardise(chart.root[old], x, size)
        for a in range(size):
            value = chart.mode[new, a] + chain.lanes.moved[a, lane]
            for b in range(a, size):
                value += chart.root[new, a, b] * x[b]
            groups.points.x[a, group] = value


@kernel
def _decide(chain: GroupChain) -> None:
    groups, points, effects = chain.groups, chain.groups.points, len(chain.groups.effects)
    densities(chain.machine, points, groups.totals.size, NOTHING)
    for group in range(groups.totals.size):
        groups.ratio[group] += points.logs[group] - groups.totals[group]
    accept_each(chain.stream, groups.ratio)
    for group in range(groups.totals.size):
        if groups.ratio[group]:
            groups.totals[group] = points.logs[group]
            for a in range(effects):
                groups.effects[a, group] = points.x[a, group]
            for j in range(len(groups.labels)):
                groups.labels[j, group] = points.x[effects + j, group]


@kernel
def _try_labels(chain: GroupChain) -> None:
    """Decide on the discrete values that stand in the groups' points."""
    groups, effects = chain.groups, len(chain.groups.effects)
    proposed = groups.points.x[effects:]
    for group in range(groups.totals.size):
        old = new = chain.chart.first[group]
        if effects:
            old = nearest_term(chain, group, groups.labels)[0]
            new = nearest_term(chain, group, proposed)[0]
        _carry(chain, group, old, new)
    _decide(chain)


@kernel
def _rotate(chain: GroupChain, proposed: Floats) -> None:
    """Propose all labels' next or previous values, since they may be too tied to move singly."""
    for group in range(chain.groups.totals.size):
        shift = 1.0 if uniform(chain.stream) < 0.5 else -1.0
        for j in range(len(proposed)):
            limits = chain.chart.ranges[group, j]
            if limits[REACH] == 0.0:
                values = limits[HIGH] - limits[LOW] + 1.0
                place = chain.groups.labels[j, group] - limits[LOW]
                proposed[j, group] = limits[LOW] + (place + shift + values) % values


@kernel
def jump(chain: GroupChain) -> None:
    """Give every discrete variable one proposal, sometimes all together, and every second mode."""
    chart, groups, points = chain.chart, chain.groups, chain.groups.points
    effects, count = len(groups.effects), groups.totals.size
    proposed = points.x[effects:]
    for a in range(effects):
        copy(points.x[a], groups.effects[a])
    for j in range(len(groups.labels)):
        copy(proposed[j], groups.labels[j])
    densities(chain.machine, points, count, NOTHING)
    copy(groups.totals, points.logs)
    for j in range(len(groups.labels)):
        for group in range(count):
            now = groups.labels[j, group]
            proposed[j, group] = propose_value(chain.stream, now, chart.ranges[group, j])
        _try_labels(chain)
        copy(proposed[j], groups.labels[j])
    if len(groups.labels) > 1 and uniform(chain.stream) < _ROTATING:
        _rotate(chain, proposed)
        _try_labels(chain)
        for j in range(len(groups.labels)):
            copy(proposed[j], groups.labels[j])
    twins = False
    for term in range(chart.twin.size):
        twins |= chart.twin[term] >= 0
    if twins:
        for group in range(count):
            one = nearest_term(chain, group, groups.labels)[0]
            other = chart.twin[one] if chart.twin[one] >= 0 else one
            old, new = (one, other) if uniform(chain.stream) < 0.5 else (other, one)
            _carry(chain, group, old, new)
        _decide(chain)
