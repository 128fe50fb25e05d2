"""Sum the labels out of a tape one at a time, so that only the parameters and effects are left.

A step of a group's program depends on some of its labels, which are the step's *scope*. It is
recorded anew for all their values, so that the labels become constants. Summing out a label then
joins the terms that have it in their scope (variable elimination). For a hidden Markov chain this
is the forward recursion, and for latent classes it is the sum that one would write by hand.

Groups without effects that have the same program and data are of one *kind*, which is
recorded once.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.backward import Order, draw_backward
from ppl_mix.steps.kernels.interpreter import (
    CONTINUOUS,
    DISCRETE,
    FIRST_GROUP,
    FIRST_INPUT,
    FIRST_LOAD,
    FIRST_STEP,
)
from ppl_mix.steps.tape.cells import LARGEST, Cells, Tape
from ppl_mix.steps.tape.layout import Layout, Outputs

Scope = tuple[int, ...]
_CELLS_OF_A_SUM = 5  # for each entry of the table that a label is summed out of
_ONE_BLOCK = 10**7  # numbers that are handled at a time


@dataclass(frozen=True)
class _Table:
    """Cells [kind, value of the scope's first label, value of its second, ...]."""

    scope: Scope
    cells: Cells
    by_effects: bool = False  # whether they may depend on the effects

    def over(self, scope: Scope) -> Cells:
        """Arrange the cells so that they broadcast over a wider scope."""
        lacking = [j for j in scope if j not in self.scope]
        cells = self.cells.reshape(self.cells.shape + (1,) * len(lacking))
        return cells.transpose(0, *(1 + [*self.scope, *lacking].index(j) for j in scope))


def _applied(tape: Tape, op: int, *tables: _Table) -> _Table:
    """Record an operation. What depends on the effects stays the same program in all groups."""
    scope = tuple(sorted({j for table in tables for j in table.scope}))
    by_effects = any(table.by_effects for table in tables)
    cells = tape.record(op, *(table.over(scope) for table in tables), sparse=True, alike=by_effects)
    return _Table(scope, cells, by_effects)


def _number(tape: Tape, value: float) -> _Table:
    return _Table((), tape.constant([value]))


def _marked(table: _Table, marks: np.ndarray) -> np.ndarray:
    """Keep only those marks that hold in all groups, if the groups are to keep one program."""
    return marks.all(axis=0, keepdims=True) if table.by_effects else marks


def _sum_of_two(tape: Tape, a: _Table, b: _Table) -> _Table:
    """Add two tables of logs. An entry that the data rule out becomes a constant."""
    both = _applied(tape, ops.ADD, a, b)
    ruled_out = tape.holds(a.over(both.scope), -np.inf) | tape.holds(b.over(both.scope), -np.inf)
    return replace(
        both, cells=np.where(_marked(both, ruled_out), tape.constant(-np.inf), both.cells)
    )


def _added(tape: Tape, tables: list[_Table]) -> _Table:
    """Add tables up in pairs, with those that the effects do not change first."""
    sums = []
    for by_effects in (False, True):
        part = [table for table in tables if table.by_effects == by_effects]
        while len(part) > 1:
            pairs = zip(part[::2], part[1::2], strict=False)
            part = [_sum_of_two(tape, *pair) for pair in pairs] + part[len(part) // 2 * 2 :]
        sums += part
    return reduce(partial(_sum_of_two, tape), sums)


def _impossible_unless_finite(tape: Tape, table: _Table) -> _Table:
    """Turn NaN and plus infinity into minus infinity, as the groups' program does."""
    finite = _applied(tape, ops.LESS, table, _number(tape, np.inf))
    return _applied(tape, ops.SELECT, finite, table, _number(tape, -np.inf))


def _over_the_last(tape: Tape, op: int, table: _Table) -> _Table:
    """Combine the entries for all values of the scope's last label."""
    parts = (_Table(table.scope[:-1], x, table.by_effects) for x in np.moveaxis(table.cells, -1, 0))
    return reduce(partial(_applied, tape, op), parts)


def _summed_out(tape: Tape, logs: _Table) -> tuple[_Table, Cells]:
    """Sum over the scope's last label. Returns the logs of the sums, and the values' weights."""
    top = _over_the_last(tape, ops.MAXIMUM, logs)
    top = _applied(tape, ops.MAXIMUM, top, _number(tape, -LARGEST))
    weights = _applied(tape, ops.EXP, _applied(tape, ops.SUBTRACT, logs, top)).over(logs.scope)
    total = _over_the_last(tape, ops.ADD, replace(logs, cells=weights))
    sums = _applied(tape, ops.ADD, _applied(tape, ops.LOG, total), top)
    # Where the data leave a single value, nothing has to be computed.
    possible = ~_marked(logs, tape.holds(logs.cells, -np.inf))
    single = possible.sum(axis=-1) <= 1
    only = np.take_along_axis(logs.cells, possible.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    weights = np.where(single[..., None], tape.constant(possible), weights)
    return replace(sums, cells=np.where(single, only, sums.cells)), weights


class _Shape:
    """The groups that have one program, with the order in which their labels are summed out."""

    def __init__(self, layout: Layout, ends: tuple, kinds: np.ndarray, limits: np.ndarray) -> None:
        program, (shape, after) = layout.program, ends
        self._layout, groups = layout, slice(shape[FIRST_GROUP], after[FIRST_GROUP])
        self._loads = program.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
        self._steps = program.steps[shape[FIRST_STEP] : after[FIRST_STEP], :5].tolist()
        _, first, self.kind, self.frequencies = np.unique(
            kinds[groups], return_index=True, return_inverse=True, return_counts=True
        )
        self._originals = shape[FIRST_GROUP] + first
        self._low, self._high = limits[:, self._originals, : shape[DISCRETE]]
        self._effects = layout.effects[self._originals, : shape[CONTINUOUS]]
        self._first_label = FIRST_INPUT + shape[CONTINUOUS]  # a row
        self.inputs = layout.labels[groups, : shape[DISCRETE]].T  # [label, group]
        self.least = self._low.min(axis=0).astype(np.int64)
        self._values = (self._high.max(axis=0) - self.least + 1).astype(int).tolist()
        scopes = self._scopes()
        self._order = self._plan(
            [scopes[a] for op, _, a, *_ in self._steps if op == ops.ACCUMULATE]
        )
        entries = sum(map(self._entries, scopes.values()))
        entries += _CELLS_OF_A_SUM * sum(map(self._entries, self._order))
        self.most_cells = first.size * entries
        # Of each label's values, given the labels before it in this list.
        self.weights: list[_Table] = []

    def _entries(self, scope: Scope | set[int]) -> int:
        return math.prod(self._values[j] for j in scope)

    def _scopes(self) -> dict[int, set[int]]:
        """The scope of each row of the program."""
        scopes = defaultdict(set, {self._first_label + j: {j} for j in range(len(self._values))})
        for op, result, a, b, c in self._steps:
            if op != ops.ACCUMULATE:
                scopes[result] = scopes[a] | scopes[b] | scopes[c]
        return scopes

    def _plan(self, terms: list[set[int]]) -> list[Scope]:
        """Always take the label with the smallest table. It stands last in that table's scope."""
        linked = {j: {j}.union(*(x for x in terms if j in x)) for j in range(len(self._values))}
        order = []
        while linked:
            label = min(linked, key=lambda j: self._entries(linked[j]))
            others = linked.pop(label) - {label}
            for j in others:
                linked[j] = (linked[j] | others) - {label}
            order.append((*sorted(others), label))
        return order

    def _inputs(self, tape: Tape) -> dict[int, _Table]:
        """The rows that the program begins with."""
        layout = self._layout
        rows = {FIRST_INPUT + a: _Table((), x, True) for a, x in enumerate(self._effects.T)}
        for j, count in enumerate(self._values):
            values = self.least[j] + np.arange(count)
            rows[self._first_label + j] = _Table((j,), tape.constant(values[None]))
        for row, place, differs, _ in self._loads:
            sources = layout.program.sources[place + differs * self._originals]
            rows[row] = _Table((), layout.cells[sources])
        return rows

    def _terms(self, tape: Tape) -> list[_Table]:
        """Record the program for all values of the labels, and add up the terms of each scope."""
        rows, terms = self._inputs(tape), defaultdict(list)
        for j, count in enumerate(self._values):
            values = self.least[j] + np.arange(count)
            allowed = (self._low[:, j, None] <= values) & (values <= self._high[:, j, None])
            terms[j,].append(_Table((j,), tape.constant(np.where(allowed, 0.0, -np.inf))))
        for op, result, *operands in self._steps:
            tables = [rows[row] for row in operands[: tape.operand_count(op)]]
            if op == ops.ACCUMULATE:
                # A term whose weight is zero adds nothing, even if it is infinite.
                term = _applied(tape, ops.SELECT, tables[1], tables[0], _number(tape, 0.0))
                terms[term.scope].append(_applied(tape, ops.MULTIPLY, term, tables[1]))
            else:
                rows[result] = _applied(tape, op, *tables)
        return [_impossible_unless_finite(tape, _added(tape, x)) for x in terms.values()]

    def record(self, tape: Tape) -> Cells:
        """Record the sums, and return each kind's log-likelihood."""
        tables = self._terms(tape)
        for scope in self._order:
            logs = _added(tape, [x for x in tables if scope[-1] in x.scope])
            sums, weights = _summed_out(tape, _Table(scope, logs.over(scope), logs.by_effects))
            tables = [x for x in tables if scope[-1] not in x.scope] + [sums]
            self.weights.append(_Table(scope, weights))
        self.weights.reverse()
        return _added(tape, tables).cells

    def order(self, table: _Table, first: int, most: int) -> Order:
        """Say how to draw a table's label, given at `most` so many others."""
        (*given, j), groups = table.scope, self.kind.size
        strides = np.cumprod(table.cells.shape[:0:-1])[::-1]  # of the kind, and of those given
        places, steps = np.zeros((2, groups, most), np.int64)
        places[:, : len(given)], steps[:, : len(given)] = self.inputs[given].T, strides[1:]
        return Order(
            label=self.inputs[j],
            least=np.full(groups, self.least[j]),
            count=np.full(groups, table.cells.shape[-1]),
            first=first + strides[0] * self.kind - strides[1:] @ self.least[given],
            given=places,
            strides=steps,
        )


class Elimination:
    """A plan for the sums, which makes at `most_cells` cells. `low` and `high` bound the labels."""

    def __init__(self, tape: Tape, layout: Layout, low: np.ndarray, high: np.ndarray) -> None:
        self._tape, self._layout, limits = tape, layout, np.array([low, high])
        alike = np.arange(layout.groups) if layout.effects.size else layout.kinds()
        keys = np.column_stack([alike, low, high])
        kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        self._shapes = [_Shape(layout, x, kinds, limits) for x in pairwise(layout.program.shapes)]
        self.most_cells = sum(shape.most_cells for shape in self._shapes)

    def record(self) -> tuple[Cells, np.ndarray]:
        """Return the terms of the log density without the labels, and their weights."""
        layout, shapes = self._layout, self._shapes
        terms = [layout.cells[layout.program.terms], *(x.record(self._tape) for x in shapes)]
        tables = [(shape, table) for shape in shapes for table in shape.weights]
        cells = np.concatenate([table.cells.ravel() for _, table in tables])
        firsts = np.cumsum([0, *(table.cells.size for _, table in tables)])
        most = max(len(table.scope) for _, table in tables) - 1
        orders = (x.order(table, at, most) for (x, table), at in zip(tables, firsts, strict=False))
        self._order = Order._make(map(np.concatenate, zip(*orders, strict=True)))
        inputs = np.flatnonzero(self._tape.op[: self._tape.size] == ops.INPUT)
        self._outputs, self.size = Outputs(self._tape, cells, inputs), cells.size
        weights = [layout.program.weights, *(shape.frequencies for shape in shapes)]
        return np.concatenate(terms), np.concatenate(weights)

    def draw(self, inputs: np.ndarray, stream: np.ndarray) -> None:
        """Draw the labels in each row of the graph's `inputs`, given the rest of that row."""
        most = max(_ONE_BLOCK // self.size, 1)
        for first in range(0, len(inputs), most):
            block = inputs[first : first + most]
            draw_backward(self._order, self._outputs(block), block, stream)

    def probabilities(self, inputs: np.ndarray) -> Iterator[tuple[Cells, np.ndarray, np.ndarray]]:
        """Yield the inputs of a label in some groups, its values, and their probabilities.

        Those are [row, group, value], given the rest of each row of the graph's `inputs`.
        """
        rows, first = self._outputs(inputs), 0
        for shape in self._shapes:
            joints = [([0, 1], np.ones((len(inputs), shape.frequencies.size)))]
            for table in shape.weights:
                weights = rows[:, first : (first := first + table.cells.size)]
                weights = weights.reshape(len(rows), *table.cells.shape)
                axes, j = [0, 1, *(k + 2 for k in table.scope)], table.scope[-1]
                known, joint = next(x for x in joints[::-1] if set(axes[:-1]) <= set(x[0]))
                given = np.einsum(joint, known, axes[:-1]) / weights.sum(axis=-1).clip(1.0)
                joints.append((axes, given[..., None] * weights))
                chances = np.einsum(joints[-1][1], axes, [0, 1, j + 2])[:, shape.kind]
                yield shape.inputs[j], shape.least[j] + np.arange(weights.shape[-1]), chances
