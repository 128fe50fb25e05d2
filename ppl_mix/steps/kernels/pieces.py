"""Evaluate the groups' densities as the sums of their pieces."""

import numpy as np

from ppl_mix.numerics.arrays import fill
from ppl_mix.numerics.jit import kernel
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


@kernel
def _evaluate(machine: Machine, points: Points, count: int, by_what: int, weighted: bool) -> None:
    """Evaluate the pieces that wait in the first lanes, and hand the results to their points."""
    pieces, room = machine.pieces, machine.room
    piece, point = room.piece[:count], room.point[:count]
    own = pieces.shapes.table[pieces.shapes.shape_of[piece[0]]]
    for j in range(own[CONTINUOUS] + own[DISCRETE]):
        row, variable = room.rows[FIRST_INPUT + j], pieces.inputs[j]
        for i in range(count):
            row[i] = points.x[variable[np.uint64(piece[i])], point[i]]
    forward(machine, pieces.shapes, piece)
    logs, weights = room.rows[RESULT], room.row_adjoints[RESULT]
    if weighted:
        for i in range(count):
            weights[i] = points.logs[point[i]]
    else:
        fill(weights, 1.0)
        for i in range(count):
            points.logs[point[i]] += logs[i]
    if by_what != NOTHING:
        backward(machine, pieces.shapes, piece, by_what)
        for j in range(own[CONTINUOUS]):
            slopes, variable = room.row_adjoints[FIRST_INPUT + j], pieces.inputs[j]
            for i in range(count):
                points.slopes[variable[np.uint64(piece[i])], point[i]] += slopes[i]


@kernel
def add_pieces(machine: Machine, points: Points, end: int, by_what: int, weighted: bool) -> None:
    """Add the log densities of the first points to ``points.logs``, and find their slopes.

    If they are `weighted`, ``points.logs`` stays as it is, and multiplies the slopes.
    """
    piece_in, point_in = machine.room.piece, machine.room.point
    for j in range(len(points.slopes) if by_what != NOTHING else 0):
        fill(points.slopes[j][:end], 0.0)
    for shape in range(len(machine.pieces.first)):
        first_piece, first, count = machine.pieces.first[shape], 0, 0
        while first < end:
            group, stop = points.group[first], first + 1
            while stop < end and points.group[stop] == group:
                stop += 1
            for piece in range(first_piece[group], first_piece[group + 1]):
                for point in range(first, stop):
                    piece_in[np.uint64(count)], point_in[np.uint64(count)] = piece, point
                    count += 1
                    if count == WIDTH:
                        _evaluate(machine, points, count, by_what, weighted)
                        count = 0
            first = stop
        if count:
            _evaluate(machine, points, count, by_what, weighted)
