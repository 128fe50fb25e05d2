"""Lay a tape out as the arrays that the interpreter runs."""

import ctypes
from collections.abc import Callable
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
from ppl_mix.steps.tape.shapes import Programs, Roles, Units, distinct_rows
from ppl_mix.steps.tape.stage import SharedStage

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


def _costs(tape: Tape) -> np.ndarray:
    """The time of each operation, over that of an addition."""
    costs = np.ones(ops.FOREIGN + len(tape.foreign))
    costs[ops.POWER : ops.LOG_GAMMA], costs[ops.LOG_GAMMA : ops.SELECT] = 8.0, 30.0
    costs[ops.NEGATE], costs[ops.LOG_ADD_EXP], costs[ops.FOREIGN :] = 1.0, 24.0, 500.0
    return costs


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
        tape.constant(1.0)  # which a product may need, and the marks below must cover
        needed = needed_by(tape, np.r_[cells, weight_cells])
        group = find_groups(tape, needed, latent) if latent.size else np.full(tape.size, -1)
        sloped = sloped_in(tape, np.setdiff1d(np.r_[parameters, latent], discrete))
        members, own = np.flatnonzero(group >= 0), group[cells] >= 0
        steps = members[tape.op[members] != ops.INPUT]
        read = np.r_[cells, weight_cells, tape.operands[:, steps].ravel()]
        shared = needed & (group < 0)
        self.stage = stage = SharedStage(tape, shared, parameters, read[shared[read]], sloped)
        roles = Roles(
            in_group=group >= 0,
            discrete=np.isin(np.arange(tape.size), discrete),
            by_effects=sloped_in(tape, np.setdiff1d(latent, discrete)),
            sloped=sloped,
            place=stage.place,
        )
        units = Units(members, group[members], cells[own], weight_cells[own], group[cells[own]])
        whole = Programs(tape, units, roles)
        self.effects, self.labels = whole.effects, whole.labels
        self.pieces = make_pieces(tape, whole, units, roles)
        self._callback, used = _callback(tape.foreign), ~own & (weights != 0.0)
        self.program = Program(
            runs=stage.runs,
            products=stage.products,
            operands=stage.operands,
            terms=stage.place[cells[used]].astype(np.int64),
            weights=weights[used],
            groups=whole.shapes,
            effects=self.effects.shape[1],
            callback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )
        self.groups = len(self.effects)
        self.group_cost = float(_costs(tape)[tape.op[members]].sum())

    def kinds(self) -> np.ndarray:
        """Number the groups, with one number for those that have the same program and data."""
        shapes, kinds = self.program.groups, np.zeros(self.groups, np.int64)
        for shape, after in pairwise(shapes.table):
            groups = np.arange(shape[FIRST_UNIT], after[FIRST_UNIT])
            loads = shapes.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
            places = loads[loads[:, 2] == 1, 1]  # of the loads in which the groups differ
            cells = shapes.sources[groups[:, None] + places]
            kinds[groups] = groups[0] + distinct_rows(self.stage.originals[cells])
        return kinds

    def machine(self, axes: np.ndarray | None = None) -> Machine:
        """Make a room for the program, for use by one thread."""
        most = max(int(x.table[:, ROWS].max()) for x in (self.program.groups, self.pieces.shapes))
        rows, row_adjoints = _aligned((2, most, WIDTH))
        room = Room(
            values=np.r_[self.stage.values, np.zeros(WIDTH)],  # a padded run reads beyond its end
            adjoints=np.zeros(self.stage.values.size + WIDTH),
            rows=rows,
            row_adjoints=row_adjoints,
            piece=np.zeros(WIDTH, np.int64),
            point=np.zeros(WIDTH, np.uint64),
            first_lane=np.zeros(WIDTH + 1, np.uint64),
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
        self._cells = self._layout.stage.place[outputs].astype(np.int64)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Evaluate them along the last axis of `inputs`."""
        rows = np.ascontiguousarray(inputs, float).reshape(-1, inputs.shape[-1])
        out = np.empty((len(rows), self._cells.size))
        run_shared(self._layout.machine(), rows, self._cells, out)
        return out.reshape(*inputs.shape[:-1], self._cells.size)
