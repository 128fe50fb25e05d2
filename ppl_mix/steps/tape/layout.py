"""Lay a tape out as the arrays that the interpreter runs."""

import ctypes
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.programs import (
    FIRST_LOAD,
    FIRST_UNIT,
    ROWS,
    WIDTH,
    Machine,
    Points,
    Program,
    Room,
)
from ppl_mix.steps.kernels.shared import run_shared
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.dependence import find_groups, needed_by, sloped_in
from ppl_mix.steps.tape.pieces import make_pieces
from ppl_mix.steps.tape.shapes import Programs, Roles, Units, distinct_rows, slope_bits

_NUDGE = 1e-5


def _callback(foreign: list[tuple[Callable[..., np.ndarray], int]]) -> Any:
    """Let the kernels call the tape's Python functions, whose slopes are found by differences."""

    def call(op: int, by: int, size: int, *addresses: int) -> None:
        out, *x = (np.frombuffer((ctypes.c_double * size).from_address(at)) for at in addresses)
        function, count = foreign[op - ops.FOREIGN]
        out[:] = np.nan  # which stays if the function raises
        with np.errstate(all="ignore"):
            if by < 0:
                out[:] = function(*x[:count])
                return
            step = _NUDGE * np.where(x[by] == 0.0, 1.0, np.abs(x[by]))
            up, down = ([*x[:by], x[by] + h, *x[by + 1 : count]] for h in (step, -step))
            out[:] = (function(*up) - function(*down)) / (2.0 * step)

    return ops.Callback(call)


def _first_alike(matrix: np.ndarray) -> np.ndarray:
    """For each row, the first that equals it."""
    numbers = distinct_rows(matrix)
    return np.unique(numbers, return_index=True)[1][numbers]


def _costs(tape: Tape) -> np.ndarray:
    """The time of each operation, over that of an addition."""
    costs = np.ones(ops.FOREIGN + len(tape.foreign))
    costs[ops.POWER : ops.LOG_GAMMA], costs[ops.LOG_GAMMA : ops.SELECT] = 8.0, 30.0
    costs[ops.NEGATE], costs[ops.LOG_ADD_EXP], costs[ops.FOREIGN :] = 1.0, 24.0, 500.0
    return costs


def _schedule(tape: Tape, cells: np.ndarray, sloped: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Order the marked cells in long runs, by joining those of one depth that are alike.

    Returns the cells, with each run's operation, the bits of its slopes, and its length.
    """
    depth, runs = np.zeros(tape.size, np.int32), defaultdict(list)
    for op, first, end in tape.runs:
        if (own := first + np.flatnonzero(cells[first:end])).size:
            operands = tape.operands[:, own]
            depth[own] = deepest = depth[operands].max() + 1
            runs[deepest, op, *sloped[operands].any(axis=1)].append(own)
    keys = sorted(runs)
    joined, table = [np.concatenate(runs[x]) for x in keys], np.array(keys, int).reshape(-1, 5).T
    bits, lengths = slope_bits(tape, table[1], table[2:]), [each.size for each in joined]
    return np.concatenate([np.zeros(0, int), *joined]), np.array([table[1], bits, lengths], int)


class Layout:
    """A program for weighted terms, given `parameters`, and by groups of the `latent` inputs.

    `effects` and `labels` have each group's continuous and discrete inputs, padded with -1.
    """

    def __init__(
        self,
        tape: Tape,
        terms: tuple[Cells, np.ndarray],
        parameters: Cells,
        latent: Cells | None = None,
        discrete: Cells | None = None,
    ) -> None:
        nothing = np.zeros(0, np.int32)
        latent, discrete = (nothing if x is None else x for x in (latent, discrete))
        (cells, weights), self.parameters = terms, parameters
        weight_cells = tape.constant(weights)
        needed = needed_by(tape, np.r_[cells, weight_cells])
        group = find_groups(tape, needed, latent) if latent.size else np.full(tape.size, -1)
        sloped = sloped_in(tape, np.setdiff1d(np.r_[parameters, latent], discrete))
        runs = self._place_shared(tape, needed & (group < 0), sloped)
        roles = Roles(
            in_group=group >= 0,
            discrete=np.isin(np.arange(tape.size), discrete),
            by_effects=sloped_in(tape, np.setdiff1d(latent, discrete)),
            sloped=sloped,
            place=self.place,
        )
        members, own = np.flatnonzero(roles.in_group), roles.in_group[cells]
        units = Units(members, group[members], cells[own], weight_cells[own], group[cells[own]])
        whole = Programs(tape, units, roles)
        self.effects, self.labels = whole.effects, whole.labels
        self.pieces = make_pieces(tape, whole, units, roles)
        self._callback, used = _callback(tape.foreign), ~own & (weights != 0.0)
        self.program = Program(
            runs=runs,
            operands=np.ascontiguousarray(self.place[tape.operands[:, self.cells]]),
            terms=self.place[cells[used]].astype(np.int64),
            weights=weights[used],
            groups=whole.shapes,
            effects=self.effects.shape[1],
            callback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )
        self.groups, self.shared_steps = len(self.effects), int((~self._constant).sum())
        self.shared_cost = float(self.cells.size)
        self.group_cost = float(_costs(tape)[tape.op[members]].sum())

    def _place_shared(self, tape: Tape, shared: np.ndarray, sloped: np.ndarray) -> np.ndarray:
        """Put the parameters first, then the constants, then the runs. Returns the runs."""
        computed, (op, bits, lengths) = _schedule(tape, shared, sloped)
        shared[self.parameters] = shared[computed] = False
        self.cells = np.r_[self.parameters, np.flatnonzero(shared), computed]
        self.place = np.zeros(tape.size, np.uint32)  # of each cell among those
        self.place[self.cells] = np.arange(self.cells.size)
        self._constant = tape.is_constant(self.cells)
        self._values = np.where(self._constant, tape.low[self.cells], 0.0)
        ends = self.cells.size - computed.size + np.cumsum(lengths)
        return np.column_stack([op, ends - lengths, ends, bits])

    @cached_property
    def originals(self) -> np.ndarray:
        """For each place in the shared stage, the first whose cell is computed in the same way."""
        program, constants = self.program, np.flatnonzero(self._constant)
        places = np.arange(self._values.size)
        places[constants] = constants[_first_alike(self._values[constants, None])]
        for first, end in program.runs[:, 1:3]:
            places[first:end] = first + _first_alike(places[program.operands[:, first:end].T])
        return places

    def kinds(self) -> np.ndarray:
        """Number the groups, with one number for those that have the same program and data."""
        shapes, kinds = self.program.groups, np.zeros(self.groups, np.int64)
        for shape, after in pairwise(shapes.table):
            groups = np.arange(shape[FIRST_UNIT], after[FIRST_UNIT])
            loads = shapes.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
            places = loads[loads[:, 2] == 1, 1]  # of the loads in which the groups differ
            cells = shapes.sources[groups[:, None] + places]
            kinds[groups] = groups[0] + distinct_rows(self.originals[cells])
        return kinds

    def machine(self, axes: np.ndarray | None = None) -> Machine:
        """Make a room for the program, for use by one thread."""
        most = max(int(x.table[:, ROWS].max()) for x in (self.program.groups, self.pieces.shapes))
        rows, row_adjoints = _aligned((2, most, WIDTH))
        room = Room(
            values=np.r_[self._values, np.zeros(WIDTH)],  # a padded run reads beyond its end
            adjoints=np.zeros(self._values.size + WIDTH),
            rows=rows,
            row_adjoints=row_adjoints,
            piece=np.zeros(WIDTH, np.int64),
            point=np.zeros(WIDTH, np.uint64),
        )
        return Machine(self.program, self.pieces, room, np.zeros((0, 0)) if axes is None else axes)

    def points(self, count: int) -> Points:
        """Make room for so many points."""
        effects, labels = self.effects.shape[1], self.labels.shape[1]
        x, slopes = np.zeros((effects + labels, count)), np.zeros((effects, count))
        return Points(np.zeros(count, np.int64), x, slopes, np.zeros(count))


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(np.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


class Outputs:
    """Computes some cells from some inputs."""

    def __init__(self, tape: Tape, outputs: Cells, inputs: Cells) -> None:
        self._layout = Layout(tape, (outputs, np.zeros(outputs.size)), inputs)
        self._cells = self._layout.place[outputs].astype(np.int64)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Evaluate them along the last axis of `inputs`."""
        rows = np.ascontiguousarray(inputs, float).reshape(-1, inputs.shape[-1])
        out = np.empty((len(rows), self._cells.size))
        run_shared(self._layout.machine(), rows, self._cells, out)
        return out.reshape(*inputs.shape[:-1], self._cells.size)
