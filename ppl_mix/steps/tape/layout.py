"""Lay a tape out as the arrays that the interpreter runs."""

import ctypes
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.interpreter import (
    FIRST_GROUP,
    FIRST_INPUT,
    FIRST_LOAD,
    RESULT,
    ROWS,
    WIDTH,
    Machine,
    Points,
    Program,
    Room,
    run_shared,
)
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.dependence import find_groups, needed_by, sloped_in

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


def _slope_bits(tape: Tape, op: np.ndarray, sloped: np.ndarray) -> np.ndarray:
    """Set a bit for each `sloped` operand [3, step] in which its operation has a slope."""
    bits = np.ones(ops.FOREIGN + len(tape.foreign), int)
    bits[: ops.ADD], bits[ops.SELECT] = 0, 0b110
    bits[[ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.DIVIDE, ops.MAXIMUM, ops.POWER]] = 0b11
    bits[ops.FOREIGN :] = [2**count - 1 for _, count in tape.foreign]
    return bits[op] & (np.array([1, 2, 4]) @ sloped)


def _distinct_rows(matrix: np.ndarray) -> np.ndarray:
    """Number the rows in the order of their first appearance."""
    return pd.factorize(np.array([row.tobytes() for row in matrix], object))[0]


class _Steps:
    """The cells of all groups, sorted by group. Each group has inputs, then steps, then terms."""

    def __init__(
        self, tape: Tape, group: np.ndarray, discrete: Cells, terms: Cells, weights: Cells
    ) -> None:
        cells = np.flatnonzero(group >= 0)
        stage = np.where(tape.op[cells] == ops.INPUT, np.isin(cells, discrete), 2)
        owner = np.r_[group[cells], group[terms]].astype(np.int64)
        order = np.argsort(4 * owner + np.r_[stage, np.full(terms.size, 3)], kind="stable")
        self.cell = np.r_[cells, np.full(terms.size, -1)][order]
        self.op = np.r_[tape.op[cells], np.full(terms.size, ops.ACCUMULATE, np.int16)][order]
        added = np.array([terms, weights, weights], np.int32)
        self.operands = np.hstack([tape.operands[:, cells], added])[:, order]
        self.sizes = np.bincount(owner)
        self.first = np.cumsum(self.sizes) - self.sizes
        rank = np.full(tape.size + 1, -1, np.int32)
        rank[self.cell] = np.arange(order.size) - np.repeat(self.first, self.sizes)
        self.ranks = rank[self.operands]  # -1 for a cell of the shared stage
        inputs = self.op == ops.INPUT
        self.ranks[:, inputs] = np.isin(self.cell[inputs], discrete)

    def shapes(self) -> list[np.ndarray]:
        """For each distinct program, the places [group, step] of the groups that have it."""
        found = []
        for size in np.unique(self.sizes):
            places = self.first[self.sizes == size, None] + np.arange(size)
            shape = _distinct_rows(np.hstack([self.op[places], *self.ranks[:, places]]))
            order = np.argsort(shape, kind="stable")
            found += np.split(places[order], np.cumsum(np.bincount(shape))[:-1])
        return found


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
        (cells, weights), self._tape, self.parameters = terms, tape, parameters
        weight_cells = tape.constant(weights)
        needed = needed_by(tape, np.r_[cells, weight_cells])
        group = find_groups(tape, needed, latent) if latent.size else np.full(tape.size, -1)
        own = group[cells] >= 0
        shared = needed & (group < 0)
        shared[parameters] = False
        self.cells = order = np.r_[parameters, np.flatnonzero(shared)]  # of the shared stage
        self.place = np.zeros(tape.size, np.uint32)  # of each cell in the shared stage
        self.place[order] = np.arange(order.size)
        self._constant = tape.is_constant(order)
        self._values = np.where(self._constant, tape.low[order], 0.0)
        self._sloped = sloped_in(tape, np.setdiff1d(np.r_[parameters, latent], discrete))
        self._by_effects = sloped_in(tape, np.setdiff1d(latent, discrete))
        self._callback = _callback(tape.foreign)
        used = ~own & (weights != 0.0)
        by_groups = self._by_groups(_Steps(tape, group, discrete, cells[own], weight_cells[own]))
        self.program = Program(
            runs=self._runs(shared),
            operands=np.ascontiguousarray(self.place[tape.operands[:, order]]),
            terms=self.place[cells[used]].astype(np.int64),
            weights=weights[used],
            effects=self.effects.shape[1],
            callback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
            **by_groups,
        )
        self.groups, self.shared_steps = len(self.effects), int((~self._constant).sum())
        # In the time of one addition.
        costs = np.select(
            [tape.op >= k for k in (ops.FOREIGN, ops.LOG_GAMMA, ops.POWER)], [500.0, 30.0, 8.0], 1.0
        )[: tape.size]
        self.shared_cost, self.group_cost = float(order.size), float(costs[group >= 0].sum())

    def _runs(self, shared: np.ndarray) -> np.ndarray:
        tape, runs = self._tape, []
        for op, first, end in tape.runs:
            if (cells := first + np.flatnonzero(shared[first:end])).size:
                sloped = self._sloped[tape.operands[:, cells]].any(axis=1)
                runs.append([op, self.place[cells[0]], self.place[cells[-1]] + 1, *sloped])
        table = np.array(runs, np.int64).reshape(-1, 6)
        return np.column_stack([table[:, :3], _slope_bits(tape, table[:, 0], table[:, 3:].T)])

    def _load(self, cells: np.ndarray, row: int, first_group: int) -> None:
        """Have a row filled from these cells of the shared stage, one for each group of a shape."""
        tape, stored = self._tape, self._stored
        tied = tape.is_constant(cells) & tape.holds(cells[0], tape.low[cells])
        differs = int(((cells != cells[0]) & ~tied).any())
        sloped = int(self._sloped[cells].any())
        self._loads.append([row, stored - differs * first_group, differs, sloped])
        self._sources.append(self.place[cells if differs else cells[:1]])
        self._stored += self._sources[-1].size

    def _program(
        self, table: _Steps, places: np.ndarray, inputs: int, first_group: int
    ) -> tuple[np.ndarray, int]:
        """Write the steps of one shape. Returns them with the number of rows that they use."""
        places = places[:, inputs:]
        op, operands = table.op[places[0]], table.operands[:, places]  # [operand, group, step]
        rows = FIRST_INPUT + table.ranks[:, places[0]]
        results = np.where(op == ops.ACCUMULATE, RESULT, FIRST_INPUT + inputs + np.arange(op.size))
        outside, free = rows < FIRST_INPUT, FIRST_INPUT + inputs + (op != ops.ACCUMULATE).sum()
        loaded = operands.transpose(0, 2, 1)[outside]
        distinct = _distinct_rows(loaded)
        rows[outside] = free + distinct
        for k, cells in enumerate(loaded[np.unique(distinct, return_index=True)[1]]):
            self._load(cells, free + k, first_group)
        sloped = (marks[operands].any(axis=1) for marks in (self._by_effects, self._sloped))
        bits = [_slope_bits(self._tape, op, each) for each in sloped]
        return np.column_stack([op, results, *rows, *bits]), free + distinct.max(initial=-1) + 1

    def _by_groups(self, table: _Steps) -> dict[str, Any]:
        self._loads: list[list[int]] = []
        self._sources, self._stored = [np.zeros(0, np.uint32)], 0
        shapes, steps, effects, labels, groups, written = [], [np.zeros((0, 7), int)], [], [], 0, 0
        for places in table.shapes():
            inputs = int((table.op[places[0]] == ops.INPUT).sum())
            continuous = inputs - int(table.ranks[0, places[0, :inputs]].sum())
            effects.append(table.cell[places[:, :continuous]])
            labels.append(table.cell[places[:, continuous:inputs]])
            shape = [continuous, inputs - continuous, groups, len(self._loads), written]
            program, rows = self._program(table, places, inputs, groups)
            shapes.append([*shape, rows])
            steps.append(program)
            groups, written = groups + len(places), written + len(program)
        self.effects, self.labels = _padded(effects), _padded(labels)
        shapes.append([0, 0, groups, len(self._loads), written, FIRST_INPUT + 3])
        return {
            "shapes": np.array(shapes, np.int64),
            "shape_of": np.repeat(np.arange(len(effects)), np.array([*map(len, effects)], int)),
            "loads": np.array(self._loads, np.int64).reshape(-1, 4),
            "sources": np.concatenate(self._sources),
            "steps": np.ascontiguousarray(np.concatenate(steps)),
        }

    def _expressions(self) -> np.ndarray:
        """Number the shared cells, with one number for those that are computed alike."""
        program, constants = self.program, np.flatnonzero(self._constant)
        numbers = np.arange(self._values.size)
        numbers[constants] = -1 - np.unique(self._values[constants], return_inverse=True)[1]
        for first, end in program.runs[:, 1:3]:
            numbers[first:end] = first + _distinct_rows(numbers[program.operands[:, first:end].T])
        return numbers

    def kinds(self) -> np.ndarray:
        """Number the groups, with one number for those that have the same program and data."""
        program, expressions = self.program, self._expressions()
        kinds = np.zeros(self.groups, np.int64)
        for shape, after in pairwise(program.shapes):
            groups = np.arange(shape[FIRST_GROUP], after[FIRST_GROUP])
            loads = program.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
            places = loads[loads[:, 2] == 1, 1]  # of the loads in which the groups differ
            cells = program.sources[groups[:, None] + places]
            kinds[groups] = groups[0] + _distinct_rows(expressions[cells])
        return kinds

    def machine(self) -> Machine:
        """Make a room for the program, for use by one thread."""
        rows = _aligned((2, int(self.program.shapes[:, ROWS].max()), WIDTH))
        return Machine(self.program, Room(self._values.copy(), np.zeros(self._values.size), *rows))

    def points(self, count: int) -> Points:
        """Make room for so many points."""
        effects, labels = self.effects.shape[1], self.labels.shape[1]
        x, slopes = np.zeros((effects + labels, count)), np.zeros((effects, count))
        return Points(np.zeros(count, np.int64), x, slopes, np.zeros(count))


def _padded(blocks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([0, *map(len, blocks)])
    whole = np.full((ends[-1], max((each.shape[1] for each in blocks), default=0)), -1)
    for (first, end), block in zip(pairwise(ends), blocks, strict=True):
        whole[first:end, : block.shape[1]] = block
    return whole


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
