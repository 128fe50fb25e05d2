"""Write one program for all the groups, or pieces of groups, that are computed alike."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.programs import FIRST_INPUT, RESULT, Shapes
from ppl_mix.steps.tape.cells import Cells, Tape

_CONTINUOUS, _DISCRETE, _STEP, _TERM = _STAGES = range(4)  # the order within a unit


@dataclass(frozen=True)
class Units:
    """Cells and weighted terms, each with the number of its unit: a group, or a piece of one."""

    cells: Cells
    of_cell: np.ndarray
    terms: Cells
    weights: Cells
    of_term: np.ndarray


@dataclass(frozen=True)
class Roles:
    """What the programs must know of each cell of the tape."""

    in_group: np.ndarray
    discrete: np.ndarray
    by_effects: np.ndarray  # whether it has a slope in the effects
    sloped: np.ndarray  # in those, or in the parameters
    place: np.ndarray  # in the shared stage


def slope_bits(tape: Tape, op: np.ndarray, sloped: np.ndarray) -> np.ndarray:
    """Set a bit for each `sloped` operand [3, step] in which its operation has a slope."""
    bits = np.ones(ops.FOREIGN + len(tape.foreign), int)
    bits[: ops.ADD], bits[ops.ADD : ops.NEGATE], bits[ops.SELECT] = 0, 0b11, 0b110
    bits[ops.FOREIGN :] = [2**count - 1 for _, count in tape.foreign]
    return bits[op] & (np.array([1, 2, 4]) @ sloped)


def distinct_rows(matrix: np.ndarray) -> np.ndarray:
    """Number the rows in the order of their first appearance."""
    return pd.factorize(np.array([row.tobytes() for row in matrix], object))[0]


class _Steps:
    """The cells of all units, sorted by unit. Each unit has inputs, then steps, then terms."""

    def __init__(self, tape: Tape, units: Units, roles: Roles) -> None:
        stage = np.where(tape.op[: tape.size] == ops.INPUT, roles.discrete, _STEP)

        def key(unit: np.ndarray, stages: Any, cells: Any) -> np.ndarray:
            return (len(_STAGES) * unit.astype(np.int64) + stages) * stage.size + cells

        cells, count = units.cells, units.terms.size
        keys = np.r_[key(units.of_cell, stage[cells], cells), key(units.of_term, _TERM, 0)]
        order = np.argsort(keys, kind="stable")
        keys, self.unit = keys[order], np.r_[units.of_cell, units.of_term][order]
        self.cell = np.r_[cells, np.full(count, -1)][order]
        self.op = np.r_[tape.op[cells], np.full(count, ops.ACCUMULATE, np.int16)][order]
        added = np.array([units.terms, units.weights, units.weights], np.int32)
        self.operands = np.hstack([tape.operands[:, cells], added])[:, order]
        self.sizes = np.bincount(self.unit)
        self.first = np.cumsum(self.sizes) - self.sizes
        # Of each operand within its unit, or -1 for a cell of the shared stage.
        self.ranks = np.full(self.operands.shape, -1, np.int32)
        for ranks, operands in zip(self.ranks, self.operands, strict=True):
            unit, inner = self.unit[own := roles.in_group[operands]], operands[own]
            ranks[own] = np.searchsorted(keys, key(unit, stage[inner], inner)) - self.first[unit]
        inputs = self.op == ops.INPUT
        self.ranks[:, inputs] = stage[self.cell[inputs]]

    def shapes(self) -> list[np.ndarray]:
        """For each distinct program, the places [unit, step] of the units that have it."""
        found = []
        for size in np.unique(self.sizes):
            places = self.first[self.sizes == size, None] + np.arange(size)
            shape = distinct_rows(np.hstack([self.op[places], *self.ranks[:, places]]))
            order = np.argsort(shape, kind="stable")
            found += np.split(places[order], np.cumsum(np.bincount(shape))[:-1])
        return found


def _padded(blocks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([0, *map(len, blocks)])
    whole = np.full((ends[-1], max((each.shape[1] for each in blocks), default=0)), -1)
    for (first, end), block in zip(pairwise(ends), blocks, strict=True):
        whole[first:end, : block.shape[1]] = block
    return whole


class Programs:
    """The programs of some units, which are numbered anew so that those of a shape stand together.

    `effects` and `labels` have each unit's continuous and discrete inputs, padded with -1.
    """

    def __init__(self, tape: Tape, units: Units, roles: Roles) -> None:
        self._tape, self._roles, table = tape, roles, _Steps(tape, units, roles)
        self._loads: list[list[int]] = []
        self._sources, self._stored = [np.zeros(0, np.uint32)], 0
        shapes, steps, effects, labels, count, written = [], [np.zeros((0, 7), int)], [], [], 0, 0
        for places in table.shapes():
            inputs = int((table.op[places[0]] == ops.INPUT).sum())
            continuous = int((table.ranks[0, places[0, :inputs]] == _CONTINUOUS).sum())
            effects.append(table.cell[places[:, :continuous]])
            labels.append(table.cell[places[:, continuous:inputs]])
            shape = [continuous, inputs - continuous, count, len(self._loads), written]
            program, rows = self._program(table, places, inputs, count)
            shapes.append([*shape, rows])
            steps.append(program)
            count, written = count + len(places), written + len(program)
        self.effects, self.labels = _padded(effects), _padded(labels)
        shapes.append([0, 0, count, len(self._loads), written, FIRST_INPUT + 3])
        self.shapes = Shapes(
            table=np.array(shapes, np.int64),
            shape_of=np.repeat(np.arange(len(effects)), np.array([*map(len, effects)], int)),
            loads=np.array(self._loads, np.int64).reshape(-1, 4),
            sources=np.concatenate(self._sources),
            steps=np.ascontiguousarray(np.concatenate(steps)),
        )

    def _load(self, cells: np.ndarray, row: int, first_unit: int) -> None:
        """Have a row filled from these cells of the shared stage, one for each unit of a shape."""
        tape, stored = self._tape, self._stored
        tied = tape.is_constant(cells) & tape.holds(cells[0], tape.low[cells])
        differs = int(((cells != cells[0]) & ~tied).any())
        sloped = int(self._roles.sloped[cells].any())
        self._loads.append([row, stored - differs * first_unit, differs, sloped])
        self._sources.append(self._roles.place[cells if differs else cells[:1]])
        self._stored += self._sources[-1].size

    def _program(
        self, table: _Steps, places: np.ndarray, inputs: int, first_unit: int
    ) -> tuple[np.ndarray, int]:
        """Write the steps of one shape. Returns them with the number of rows that they use."""
        places, roles = places[:, inputs:], self._roles
        op, operands = table.op[places[0]], table.operands[:, places]  # [operand, unit, step]
        rows = FIRST_INPUT + table.ranks[:, places[0]]
        results = np.where(op == ops.ACCUMULATE, RESULT, FIRST_INPUT + inputs + np.arange(op.size))
        outside, free = rows < FIRST_INPUT, FIRST_INPUT + inputs + (op != ops.ACCUMULATE).sum()
        loaded = operands.transpose(0, 2, 1)[outside]
        distinct = distinct_rows(loaded)
        rows[outside] = free + distinct
        for k, cells in enumerate(loaded[np.unique(distinct, return_index=True)[1]]):
            self._load(cells, free + k, first_unit)
        sloped = (marks[operands].any(axis=1) for marks in (roles.by_effects, roles.sloped))
        bits = [slope_bits(self._tape, op, each) for each in sloped]
        return np.column_stack([op, results, *rows, *bits]), free + distinct.max(initial=-1) + 1
