"""Run the program of one shape for some units side by side, forward and backward."""

import math

import numpy as np

from ppl_mix.numerics.arrays import Integers, fill, total
from ppl_mix.numerics.jit import kernel
from ppl_mix.steps.kernels.operations import ADD, apply, padded, pull_back
from ppl_mix.steps.kernels.programs import (
    EVERYTHING,
    FIRST_INPUT,
    FIRST_LOAD,
    FIRST_STEP,
    RESULT,
    ROWS,
    SCRATCH,
    Machine,
    Shapes,
)


@kernel
def _are_several(unit: Integers) -> bool:
    i = unit.size - 1
    while i and unit[i] == unit[0]:
        i -= 1
    return i > 0


@kernel
def forward(machine: Machine, shapes: Shapes, unit: Integers) -> None:
    """Put the log densities of some units, whose inputs are in place, in the row `RESULT`."""
    rows, values, callback = machine.room.rows, machine.room.values, machine.program.callback
    shape, count = shapes.shape_of[unit[0]], unit.size
    own, after, n = shapes.table[shape], shapes.table[shape + 1], padded(ADD, count)
    several = _are_several(unit)
    for k in range(own[FIRST_LOAD], after[FIRST_LOAD]):
        row, place, differs = rows[shapes.loads[k, 0]], shapes.loads[k, 1], shapes.loads[k, 2]
        if differs and several:
            for i in range(count):
                row[i] = values[shapes.sources[np.uint64(place + unit[i])]]
        else:
            fill(row[:n], values[shapes.sources[place + differs * unit[0]]])
    fill(rows[RESULT], 0.0)
    for k in range(own[FIRST_STEP], after[FIRST_STEP]):
        step = shapes.steps[k]
        op, a, b, c = step[0], rows[step[2]], rows[step[3]], rows[step[4]]
        apply(op, padded(op, count), rows[step[1]], a, b, c, callback)
    for i in range(count):
        rows[RESULT, i] = rows[RESULT, i] if rows[RESULT, i] < math.inf else -math.inf


@kernel
def backward(machine: Machine, shapes: Shapes, unit: Integers, by_what: int) -> None:
    """Differentiate what `forward` did, with the weights in the adjoint of `RESULT`."""
    room, callback, count = machine.room, machine.program.callback, unit.size
    rows, adjoints, shape = room.rows, room.row_adjoints, shapes.shape_of[unit[0]]
    own, after = shapes.table[shape], shapes.table[shape + 1]
    for row in range(FIRST_INPUT, own[ROWS]):
        fill(adjoints[row][: padded(ADD, count)], 0.0)
    for k in range(after[FIRST_STEP] - 1, own[FIRST_STEP] - 1, -1):
        step, n = shapes.steps[k], padded(shapes.steps[k, 0], count)
        for by in range(3):
            if step[by_what] >> by & 1:
                into, above, out = adjoints[step[2 + by]], adjoints[step[1]], rows[step[1]]
                a, b, c, scratch = rows[step[2]], rows[step[3]], rows[step[4]], rows[SCRATCH]
                pull_back(step[0], by, n, into, above, out, a, b, c, scratch, callback)
    several = _are_several(unit)
    for k in range(own[FIRST_LOAD], after[FIRST_LOAD] if by_what == EVERYTHING else 0):
        load = shapes.loads[k]
        place, differs, slopes = load[1], load[2], adjoints[load[0]]
        if load[3] and differs and several:
            for i in range(count):
                room.adjoints[shapes.sources[np.uint64(place + unit[i])]] += slopes[i]
        elif load[3]:
            room.adjoints[shapes.sources[place + differs * unit[0]]] += total(slopes[:count])
