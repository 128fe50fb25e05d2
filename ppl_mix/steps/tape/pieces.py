"""Cut groups into pieces, which mostly are their rows of data.

Groups of different sizes have different programs, so with one point for each group most lanes would
stand idle. Their pieces have a few programs in all. What many rows of a group share is its *trunk*,
of which each piece computes again as much as it needs.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.programs import FIRST_STEP, FIRST_UNIT, LANES_PER_STEP, Pieces
from ppl_mix.steps.tape.cells import Tape
from ppl_mix.steps.tape.dependence import needed_by
from ppl_mix.steps.tape.shapes import Programs, Roles, Units

_MOST_USES = 4  # of a cell that is not in the trunk
_MOST_GROWTH = 8  # of the number of cells
# For each point, as in `Pieces.costs`: to hand over a piece, and to look for those of one shape.
_HANDING, _LOOKING = 0.4, 0.1


def _trunk(tape: Tape, groups: Units) -> np.ndarray:
    """Mark the inputs, the cells that many others use, and all that those need."""
    operands = tape.operands[:, groups.cells]
    used = operands[np.diff(operands, axis=0, prepend=-1) != 0]
    busy = np.flatnonzero(np.bincount(used) > _MOST_USES)
    return needed_by(tape, busy) | (tape.op[: tape.size] == ops.INPUT)


def _cut(tape: Tape, groups: Units, roles: Roles) -> Units | None:
    """Make a piece of whatever hangs together without the trunk, unless that repeats too much."""
    in_branch = roles.in_group & ~_trunk(tape, groups)
    branches, size = np.flatnonzero(in_branch), in_branch.size
    operand, cell = np.nonzero(in_branch[tape.operands[:, branches]])
    ends = branches[cell], tape.operands[operand, branches[cell]]
    links = coo_array((np.ones(cell.size, bool), ends), (size, size))
    part = connected_components(links, directed=False)[1].astype(np.int64)
    # A pair of a piece and a cell is one number.
    seeds = np.union1d(branches, groups.terms)
    found = [new := part[seeds] * size + seeds]
    while new.size:
        piece, cell = np.divmod(new, size)
        operands = tape.operands[:, cell]
        lacking = roles.in_group[operands] & ~in_branch[operands] & (tape.op[cell] != ops.INPUT)
        found.append(new := np.unique((piece * size + operands)[lacking]))
        if sum(map(len, found)) > _MOST_GROWTH * groups.cells.size:
            return None
    piece, cells = np.divmod(np.unique(np.concatenate(found)), size)
    # Pieces are numbered in the order of their groups.
    parts, first = np.unique(part[groups.terms], return_index=True)
    number = np.zeros(size, np.int64)
    number[parts[np.argsort(groups.of_term[first], kind="stable")]] = np.arange(parts.size)
    return Units(cells, number[piece], groups.terms, groups.weights, number[part[groups.terms]])


def _are_lanes_idle(whole: Programs) -> bool:
    """Tell whether, with a point for each group, starting the steps is most of their time."""
    units, steps = np.diff(whole.shapes.table[:, [FIRST_UNIT, FIRST_STEP]], axis=0).T
    return bool(steps.sum() > units @ steps / LANES_PER_STEP)


def make_pieces(tape: Tape, whole: Programs, groups: Units, roles: Roles) -> Pieces:
    """Make the pieces of the `groups`, or none if they could not save time."""
    empty = np.zeros((0, 0), int)
    none = Pieces(whole.shapes, empty, empty.astype(np.uint64), empty, np.zeros(0))
    if not _are_lanes_idle(whole):
        return none
    inputs, (group, row) = np.hstack([whole.effects, whole.labels]), np.zeros((2, tape.size), int)
    group[inputs[inputs >= 0]], row[inputs[inputs >= 0]] = np.nonzero(inputs >= 0)
    # The groups have been numbered anew, by their shapes.
    renumbered, is_input = np.zeros(len(inputs), int), tape.op[groups.cells] == ops.INPUT
    renumbered[groups.of_cell[is_input]] = group[groups.cells[is_input]]
    if (units := _cut(tape, replace(groups, of_term=renumbered[groups.of_term]), roles)) is None:
        return none
    pieces = Programs(tape, units, roles)
    shapes, own = pieces.shapes, np.hstack([pieces.effects, pieces.labels])
    if 2 * len(shapes.steps) > len(whole.shapes.steps):
        return none
    own = np.take_along_axis(own, np.argsort(own < 0, axis=1, kind="stable"), axis=1)
    owner, steps = group[own[:, 0]], np.diff(shapes.table[:, FIRST_STEP])
    wanted = np.arange(steps.size)[:, None] * len(inputs) + np.arange(len(inputs) + 1)
    costs = np.bincount(owner, steps[shapes.shape_of] / LANES_PER_STEP + _HANDING, len(inputs))
    least, most = (
        x.reduceat(row[own], shapes.table[:-1, FIRST_UNIT]) for x in (np.minimum, np.maximum)
    )
    return Pieces(
        shapes=shapes,
        first=np.searchsorted(shapes.shape_of * len(inputs) + owner, wanted),
        inputs=np.ascontiguousarray(row[own].T, np.uint64),
        common=np.ascontiguousarray(np.where(least == most, least, -1)),
        costs=costs + _LOOKING * steps.size,
    )
