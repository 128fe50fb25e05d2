"""Evaluate the groups' densities as the sums of their pieces.

The pieces of one point fill a *stretch* of lanes, whose results are added up before being stored.
"""

import numpy as np

from ppl_mix.numerics.arrays import Floats, fill
from ppl_mix.numerics.jit import inline, kernel, reduction
from ppl_mix.steps.kernels.lanes import backward, forward
from ppl_mix.steps.kernels.programs import (
    CONTINUOUS,
    DISCRETE,
    FIRST_INPUT,
    NOTHING,
    RESULT,
    WIDTH,
    Machine,
    Points,
)


# These two take unsigned ends, since most stretches are over sooner than a slice of them is made.
@inline
def _fill(row: Floats, first: int, end: int, value: float) -> None:
    for i in range(first, end):
        row[i] = value


@reduction
def _total(row: Floats, first: int, end: int) -> float:
    result = 0.0
    for i in range(first, end):
        result += row[i]
    return result


@kernel
def _load(machine: Machine, points: Points, shape: int, j: int, stretches: int) -> None:
    """Give the waiting pieces their input number `j`."""
    room, variable, common = machine.room, machine.pieces.inputs[j], machine.pieces.common[shape, j]
    row = room.rows[FIRST_INPUT + j]
    for k in range(stretches):
        point, first, end = room.point[k], room.first_lane[k], room.first_lane[k + 1]
        if common >= 0:
            _fill(row, first, end, points.x[common, point])
        else:
            for i in range(first, end):
                row[i] = points.x[variable[room.piece[i]], point]


@kernel
def _store(machine: Machine, points: Points, shape: int, j: int, stretches: int) -> None:
    """Add their slopes in that input to those of their points."""
    room, variable, common = machine.room, machine.pieces.inputs[j], machine.pieces.common[shape, j]
    slopes = room.row_adjoints[FIRST_INPUT + j]
    for k in range(stretches):
        point, first, end = room.point[k], room.first_lane[k], room.first_lane[k + 1]
        if common >= 0:
            points.slopes[common, point] += _total(slopes, first, end)
        else:
            for i in range(first, end):
                points.slopes[variable[room.piece[i]], point] += slopes[i]


@kernel
def _evaluate(
    machine: Machine, points: Points, stretches: int, by_what: int, weighted: bool
) -> None:
    """Evaluate the pieces that wait in the first lanes, and hand the results to their points."""
    shapes, room = machine.pieces.shapes, machine.room
    piece = room.piece[: room.first_lane[stretches]]
    shape = shapes.shape_of[piece[0]]
    for j in range(shapes.table[shape, CONTINUOUS] + shapes.table[shape, DISCRETE]):
        _load(machine, points, shape, j, stretches)
    forward(machine, shapes, piece)
    logs, weights = room.rows[RESULT], room.row_adjoints[RESULT]
    fill(weights, 1.0)
    for k in range(stretches):
        point, first, end = room.point[k], room.first_lane[k], room.first_lane[k + 1]
        if weighted:
            _fill(weights, first, end, points.logs[point])
        else:
            points.logs[point] += _total(logs, first, end)
    if by_what != NOTHING:
        backward(machine, shapes, piece, by_what)
        for j in range(shapes.table[shape, CONTINUOUS]):
            _store(machine, points, shape, j, stretches)


@kernel
def add_pieces(machine: Machine, points: Points, end: int, by_what: int, weighted: bool) -> None:
    """Add the log densities of the first points to ``points.logs``, and find their slopes.

    If they are `weighted`, ``points.logs`` stays as it is, and multiplies the slopes.
    """
    room = machine.room
    for j in range(len(points.slopes) if by_what != NOTHING else 0):
        fill(points.slopes[j][:end], 0.0)
    for shape in range(len(machine.pieces.first)):
        first_piece, stretches, lanes = machine.pieces.first[shape], 0, 0
        for point in range(end):
            piece, stop = first_piece[points.group[point]], first_piece[points.group[point] + 1]
            while piece < stop:
                count = min(stop - piece, WIDTH - lanes)
                for i in range(count):
                    room.piece[np.uint64(lanes + i)] = piece + i
                piece, lanes, stretches = piece + count, lanes + count, stretches + 1
                room.point[stretches - 1], room.first_lane[stretches] = point, lanes
                if lanes == WIDTH:
                    _evaluate(machine, points, stretches, by_what, weighted)
                    stretches = lanes = 0
        if stretches:
            _evaluate(machine, points, stretches, by_what, weighted)
