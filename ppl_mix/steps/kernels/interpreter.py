"""Evaluate the groups' log densities at some points, and their slopes."""

import math

import numpy as np

from ppl_mix.numerics.arrays import Floats, copy, fill
from ppl_mix.numerics.jit import kernel
from ppl_mix.steps.kernels.lanes import backward, forward
from ppl_mix.steps.kernels.operations import exp, log
from ppl_mix.steps.kernels.pieces import add_pieces
from ppl_mix.steps.kernels.programs import (
    CONTINUOUS,
    DISCRETE,
    FIRST_INPUT,
    FIRST_STEP,
    FIRST_UNIT,
    LANES_PER_STEP,
    NOTHING,
    RESULT,
    WIDTH,
    Machine,
    Points,
)


@kernel
def _forward(machine: Machine, points: Points, first: int, count: int) -> None:
    """Put the log densities of some points of one shape in the row `RESULT`."""
    program, group = machine.program, points.group[first : first + count]
    own = program.groups.table[program.groups.shape_of[group[0]]]
    for j in range(own[CONTINUOUS] + own[DISCRETE]):
        source = j if j < own[CONTINUOUS] else j - own[CONTINUOUS] + program.effects
        copy(machine.room.rows[FIRST_INPUT + j][:count], points.x[source][first:])
    forward(machine, program.groups, group)


@kernel
def _backward(machine: Machine, points: Points, first: int, count: int, by_what: int) -> None:
    """Differentiate what `_forward` did, with the weights in the adjoint of `RESULT`."""
    groups, group = machine.program.groups, points.group[first : first + count]
    backward(machine, groups, group, by_what)
    for j in range(groups.table[groups.shape_of[group[0]], CONTINUOUS]):
        copy(points.slopes[j][first : first + count], machine.room.row_adjoints[FIRST_INPUT + j])


@kernel
def _batch(machine: Machine, points: Points, first: int, end: int) -> int:
    """Count the points from `first` on that can be evaluated side by side."""
    groups, count = machine.program.groups, min(WIDTH, end - first)
    beyond = groups.table[groups.shape_of[points.group[first]] + 1, FIRST_UNIT]
    if points.group[first + count - 1] >= beyond:
        count = 1
        while points.group[first + count] < beyond:
            count += 1
    return count


@kernel
def _are_pieces_faster(machine: Machine, points: Points, end: int) -> bool:
    groups, pieces = machine.program.groups, machine.pieces
    first, saved = 0, -1.0 * len(pieces.shapes.steps)
    while first < end and pieces.costs.size:
        count, group = _batch(machine, points, first, end), points.group[first]
        shape = groups.shape_of[group]
        steps = groups.table[shape + 1, FIRST_STEP] - groups.table[shape, FIRST_STEP]
        saved += steps + count * (steps / LANES_PER_STEP - pieces.costs[group])
        first += count
    return saved > 0.0


@kernel
def densities(machine: Machine, points: Points, end: int, by_what: int) -> None:
    """Set ``points.logs`` to the log densities of the first points, and find their slopes."""
    if _are_pieces_faster(machine, points, end):
        fill(points.logs[:end], 0.0)
        add_pieces(machine, points, end, by_what, False)
        return
    first = 0
    while first < end:
        count = _batch(machine, points, first, end)
        _forward(machine, points, first, count)
        copy(points.logs[first : first + count], machine.room.rows[RESULT])
        if by_what != NOTHING:
            fill(machine.room.row_adjoints[RESULT], 1.0)
            _backward(machine, points, first, count, by_what)
        first += count


@kernel
def _normalise(points: Points, first: int, end: int, totals: Floats) -> None:
    """Turn the logs of whole groups into shares, and keep the log of each group's total."""
    group, logs = points.group[first:end], points.logs[first:end]
    top = -math.inf
    for i in range(logs.size):
        top = max(top, logs[i]) if i and group[i] == group[i - 1] else logs[i]
        totals[np.uint64(group[i])] = top
    for i in range(logs.size):
        logs[i] -= max(totals[np.uint64(group[i])], -1e300)
    for i in range(logs.size):
        logs[i] = exp(logs[i])
    start, mass = 0, 0.0
    for i in range(logs.size):
        mass += logs[i]
        if i + 1 == logs.size or group[i + 1] != group[i]:
            if mass != 1.0 and mass > 0.0:
                totals[np.uint64(group[i])] += log(mass)
                for k in range(start, i + 1):
                    logs[np.uint64(k)] *= 1.0 / mass
            start, mass = i + 1, 0.0


@kernel
def _mixtures_of_pieces(
    machine: Machine, points: Points, end: int, totals: Floats, by_what: int
) -> None:
    """Unless each group has a single point, the slopes must wait until the shares are known."""
    single = True
    for k in range(1, end):
        single &= points.group[k] != points.group[k - 1]
    add_pieces(machine, points, end, by_what if single else NOTHING, False)
    _normalise(points, 0, end, totals)
    if by_what != NOTHING and not single:
        add_pieces(machine, points, end, by_what, True)


@kernel
def mixtures(machine: Machine, points: Points, end: int, totals: Floats, by_what: int) -> None:
    """Sum each group's density over its points, and differentiate the log of that sum.

    ``points.logs`` has the points' log weights, and is left with their shares of the sums.
    """
    if _are_pieces_faster(machine, points, end):
        _mixtures_of_pieces(machine, points, end, totals, by_what)
        return
    first, room = 0, machine.room
    while first < end:
        stop = first + _batch(machine, points, first, end)
        while first < stop < end and points.group[stop] == points.group[stop - 1]:
            stop -= 1
        # A group with more points than there are lanes is evaluated again for its slopes.
        large = stop == first
        while large and stop < end and points.group[stop] == points.group[first]:
            stop += 1
        for start in range(first, stop, WIDTH):
            logs = points.logs[start : min(start + WIDTH, stop)]
            _forward(machine, points, start, logs.size)
            for i in range(logs.size):
                logs[i] += room.rows[RESULT, i]
        _normalise(points, first, stop, totals)
        for start in range(first, stop if by_what != NOTHING else first, WIDTH):
            count = min(WIDTH, stop - start)
            if large:
                _forward(machine, points, start, count)
            copy(room.row_adjoints[RESULT][:count], points.logs[start:])
            _backward(machine, points, start, count, by_what)
        first = stop
