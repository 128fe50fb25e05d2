"""Evaluate a tape, and its gradient by reverse accumulation.

A tape is run in two stages. The *shared* stage has all that depends on the parameters alone, and is
run once for each value of them. The rest is a short program for each group. Groups with the same
program have the same *shape*, and up to `WIDTH` points of such groups are evaluated side by side,
in *lanes*. Each step of the program is then a vectorised loop over the lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers, copy, fill, total
from ppl_mix.numerics.jit import entry, inline, kernel
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.operations import (
    ADD,
    ERFCX,
    MULTIPLY,
    SQRT,
    apply,
    chained,
    exp,
    log,
    pull_back,
)

WIDTH = 128
# What to differentiate by. These number the columns of a step that say which operands to visit.
NOTHING, EFFECTS, EVERYTHING = 0, 5, 6
# The columns of `Program.shapes`.
CONTINUOUS, DISCRETE, FIRST_GROUP, FIRST_LOAD, FIRST_STEP, ROWS = range(6)
RESULT, SCRATCH, FIRST_INPUT = range(3)  # rows of a room


class Program(NamedTuple):
    """A tape in the form that the kernels run."""

    runs: Integers  # of the shared stage: operation, first cell, end, and a bit for each slope
    operands: np.ndarray  # [3, cell]
    terms: Integers  # the cells that the log density adds up, apart from the groups' own
    weights: Floats
    shapes: Integers  # with a last row that ends the others
    shape_of: Integers  # each group
    loads: Integers  # row, place in `sources`, whether groups differ there, whether it has a slope
    sources: np.ndarray  # cells of the shared stage
    steps: Integers  # operation, the rows of its result and operands, and two sets of bits
    effects: int  # the most continuous latent variables of a group
    callback: int


class Room(NamedTuple):
    """What one thread needs in order to run a program."""

    values: Floats  # of the shared stage's cells, which begin with the parameters
    adjoints: Floats
    rows: Floats  # [row, lane]
    row_adjoints: Floats


class Machine(NamedTuple):
    """A program with a room to run it in."""

    program: Program
    room: Room


class Points(NamedTuple):
    """Values of some groups' latent variables. Those of one group stand together."""

    group: Integers
    x: Floats  # [variable, point]: the continuous ones, and from `Program.effects` on the discrete
    slopes: Floats  # [continuous variable, point]
    logs: Floats


@inline
def _padded(count: int) -> int:
    """Round up to whole vectors, which take less time than a remainder does."""
    return (count + 7) & ~7


@kernel
def _gather(machine: Machine, op: int, first: int, count: int) -> None:
    values, rows, operands = machine.room.values, machine.room.rows, machine.program.operands
    for k in range(1 if SQRT <= op <= ERFCX else 3):
        row, cells = rows[FIRST_INPUT + k], operands[k][first:]
        for i in range(count):
            row[i] = values[cells[i]]


@kernel
def _shared_run(machine: Machine, op: int, first: int, end: int) -> None:
    program, values, rows = machine.program, machine.room.values, machine.room.rows
    out, a, b = values[first:end], program.operands[0][first:], program.operands[1][first:]
    # Most cells are sums and products, which take less time than gathering their operands would.
    if op == ADD:
        for i in range(out.size):
            out[i] = values[a[i]] + values[b[i]]
    elif op == MULTIPLY:
        for i in range(out.size):
            out[i] = values[a[i]] * values[b[i]]
    else:
        x, y, z = rows[FIRST_INPUT], rows[FIRST_INPUT + 1], rows[FIRST_INPUT + 2]
        for start in range(first, end, WIDTH):
            _gather(machine, op, start, min(WIDTH, end - start))
            apply(op, min(WIDTH, end - start), values[start:], x, y, z, program.callback)


@kernel
def set_parameters(machine: Machine, theta: Floats) -> float:
    """Run the shared stage, and return its part of the log density."""
    program, values = machine.program, machine.room.values
    for k in range(theta.size):
        values[k] = theta[k]
    for run in range(len(program.runs)):
        _shared_run(machine, program.runs[run, 0], program.runs[run, 1], program.runs[run, 2])
    density = 0.0
    for k in range(program.terms.size):
        density += program.weights[k] * values[np.uint64(program.terms[k])]
    return density if density < math.inf else -math.inf


@kernel
def _shared_pull(machine: Machine, op: int, by: int, first: int, end: int) -> None:
    program, room = machine.program, machine.room
    adjoints, above, cells = room.adjoints, room.adjoints[first:end], program.operands[by][first:]
    if op == ADD:
        for i in range(above.size):
            adjoints[cells[i]] += above[i]
    elif op == MULTIPLY:
        other = program.operands[1 - by][first:]
        for i in range(above.size):
            adjoints[cells[i]] += chained(above[i], room.values[other[i]])
    else:
        rows, into = room.rows, room.rows[RESULT]
        a, b, c = rows[FIRST_INPUT], rows[FIRST_INPUT + 1], rows[FIRST_INPUT + 2]
        for start in range(0, above.size, WIDTH):
            n, out = min(WIDTH, above.size - start), room.values[first + start :]
            _gather(machine, op, first + start, n)
            fill(into[:n], 0.0)
            pull_back(op, by, n, into, above[start:], out, a, b, c, rows[SCRATCH], program.callback)
            for i in range(n):
                adjoints[cells[np.uint64(start + i)]] += into[i]


@kernel
def parameter_slopes(machine: Machine, gradient: Floats) -> None:
    """Give the gradient of the shared terms, and of all groups' points since the last call."""
    program, adjoints = machine.program, machine.room.adjoints
    for k in range(program.terms.size):
        adjoints[np.uint64(program.terms[k])] += program.weights[k]
    for k in range(len(program.runs) - 1, -1, -1):
        run = program.runs[k]
        for by in range(3):
            if run[3] >> by & 1:
                _shared_pull(machine, run[0], by, run[1], run[2])
    copy(gradient, adjoints)
    fill(adjoints, 0.0)


@kernel
def _forward(machine: Machine, points: Points, first: int, count: int) -> None:
    """Put the log densities of some points of one shape in the row `RESULT`."""
    program, rows, values = machine.program, machine.room.rows, machine.room.values
    group, shape = points.group[first : first + count], program.shape_of[points.group[first]]
    own, after, n = program.shapes[shape], program.shapes[shape + 1], _padded(count)
    for j in range(own[CONTINUOUS] + own[DISCRETE]):
        source = j if j < own[CONTINUOUS] else j - own[CONTINUOUS] + program.effects
        copy(rows[FIRST_INPUT + j][:count], points.x[source][first:])
    for k in range(own[FIRST_LOAD], after[FIRST_LOAD]):
        row, place, differs = rows[program.loads[k, 0]], program.loads[k, 1], program.loads[k, 2]
        if differs and group[0] != group[count - 1]:
            for i in range(count):
                row[i] = values[program.sources[np.uint64(place + group[i])]]
        else:
            fill(row[:n], values[program.sources[place + differs * group[0]]])
    fill(rows[RESULT], 0.0)
    for k in range(own[FIRST_STEP], after[FIRST_STEP]):
        step = program.steps[k]
        a, b, c = rows[step[2]], rows[step[3]], rows[step[4]]
        apply(step[0], n, rows[step[1]], a, b, c, program.callback)
    for i in range(count):
        rows[RESULT, i] = rows[RESULT, i] if rows[RESULT, i] < math.inf else -math.inf


@kernel
def _backward(machine: Machine, points: Points, first: int, count: int, by_what: int) -> None:
    """Differentiate what `_forward` did, with the weights in the adjoint of `RESULT`."""
    program, room = machine.program, machine.room
    rows, adjoints, n = room.rows, room.row_adjoints, _padded(count)
    group, shape = points.group[first : first + count], program.shape_of[points.group[first]]
    own, after = program.shapes[shape], program.shapes[shape + 1]
    for row in range(FIRST_INPUT, own[ROWS]):
        fill(adjoints[row][:n], 0.0)
    for k in range(after[FIRST_STEP] - 1, own[FIRST_STEP] - 1, -1):
        step = program.steps[k]
        for by in range(3):
            if step[by_what] >> by & 1:
                into, above, out = adjoints[step[2 + by]], adjoints[step[1]], rows[step[1]]
                a, b, c, scratch = rows[step[2]], rows[step[3]], rows[step[4]], rows[SCRATCH]
                pull_back(step[0], by, n, into, above, out, a, b, c, scratch, program.callback)
    for j in range(own[CONTINUOUS]):
        copy(points.slopes[j][first : first + count], adjoints[FIRST_INPUT + j])
    for k in range(own[FIRST_LOAD], after[FIRST_LOAD] if by_what == EVERYTHING else 0):
        load = program.loads[k]
        place, differs, slopes = load[1], load[2], adjoints[load[0]]
        if load[3] and differs and group[0] != group[count - 1]:
            for i in range(count):
                room.adjoints[program.sources[np.uint64(place + group[i])]] += slopes[i]
        elif load[3]:
            room.adjoints[program.sources[place + differs * group[0]]] += total(slopes[:count])


@kernel
def _batch(machine: Machine, points: Points, first: int, end: int) -> int:
    """Count the points from `first` on that can be evaluated side by side."""
    program, count = machine.program, min(WIDTH, end - first)
    beyond = program.shapes[program.shape_of[points.group[first]] + 1, FIRST_GROUP]
    if points.group[first + count - 1] >= beyond:
        count = 1
        while points.group[first + count] < beyond:
            count += 1
    return count


@kernel
def densities(machine: Machine, points: Points, end: int, by_what: int) -> None:
    """Set ``points.logs`` to the log densities of the first points, and find their slopes."""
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
def mixtures(machine: Machine, points: Points, end: int, totals: Floats, by_what: int) -> None:
    """Sum each group's density over its points, and differentiate the log of that sum.

    ``points.logs`` has the points' log weights, and is left with their shares of the sums.
    """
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


@entry
def run_shared(whole: Machine, inputs: Floats, cells: Integers, out: Floats) -> None:
    """Run the shared stage at each row of `inputs`, and put the values of `cells` in `out`."""
    machine = by_reference(whole)
    for row in range(len(inputs)):
        set_parameters(machine, inputs[row])
        for k in range(cells.size):
            out[row, k] = machine.room.values[cells[k]]
