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
from itertools import pairwise

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.backward import Order, draw_backward
from ppl_mix.steps.kernels.programs import (
    CONTINUOUS,
    DISCRETE,
    FIRST_INPUT,
    FIRST_LOAD,
    FIRST_STEP,
    FIRST_UNIT,
)
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.layout import Layout, Outputs
from ppl_mix.steps.tape.tables import (
    Scope,
    Table,
    added,
    applied,
    impossible_unless_finite,
    number,
    summed_out,
)

_Joints = list[tuple[Scope, np.ndarray]]
_CELLS_OF_A_SUM = 5  # for each entry of the table that a label is summed out of
_ONE_BLOCK = 10**7  # numbers that are handled at a time


class _Shape:
    """The groups that have one program, with the order in which their labels are summed out."""

    def __init__(
        self, layout: Layout, ends: tuple, kinds: np.ndarray, limits: np.ndarray, kept: Cells
    ) -> None:
        program, (shape, after) = layout.program.groups, ends
        self._layout, groups = layout, slice(shape[FIRST_UNIT], after[FIRST_UNIT])
        self._loads = program.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
        self._steps = program.steps[shape[FIRST_STEP] : after[FIRST_STEP], :5].tolist()
        _, first, self.kind, self.frequencies = np.unique(
            kinds[groups], return_index=True, return_inverse=True, return_counts=True
        )
        self._originals = shape[FIRST_UNIT] + first
        own = layout.effects[groups, : shape[CONTINUOUS]], layout.labels[groups, : shape[DISCRETE]]
        inputs = np.hstack(own).T  # [row, group]
        summed = np.isin(inputs[:, 0], np.setdiff1d(own[1][0], kept))
        rows = FIRST_INPUT + np.arange(len(inputs))
        self._left = dict(zip(rows[~summed], inputs[~summed][:, first], strict=True))
        self._label_rows, self.inputs = rows[summed], inputs[summed]
        columns = np.flatnonzero(summed) - shape[CONTINUOUS]
        self._low, self._high = limits[:, self._originals][..., columns]
        self.least = self._low.min(axis=0).astype(np.int64)
        self.values = (self._high.max(axis=0) - self.least + 1).astype(int).tolist()
        scopes = self._scopes()
        terms = {frozenset(scopes[a]) for op, _, a, *_ in self._steps if op == ops.ACCUMULATE}
        self._order = self._plan(terms)
        self.most_links = max((len(x) - 1 for x in self._linked(terms).values()), default=0)
        entries = sum(map(self._entries, scopes.values()))
        entries += _CELLS_OF_A_SUM * sum(map(self._entries, self._order))
        self.most_cells = first.size * entries
        # Of each label's values, given the labels before it in this list.
        self.weights: list[Table] = []

    def _entries(self, scope: Scope | set[int]) -> int:
        return math.prod(self.values[j] for j in scope)

    def _scopes(self) -> dict[int, set[int]]:
        """The scope of each row of the program."""
        scopes = defaultdict(set, {row: {j} for j, row in enumerate(self._label_rows)})
        for op, result, a, b, c in self._steps:
            if op != ops.ACCUMULATE:
                scopes[result] = scopes[a] | scopes[b] | scopes[c]
        return scopes

    def _linked(self, terms: set[frozenset[int]]) -> dict[int, set[int]]:
        """For each label, all that share a term with it, and itself."""
        return {j: {j}.union(*(x for x in terms if j in x)) for j in range(len(self.values))}

    def _plan(self, terms: set[frozenset[int]]) -> list[Scope]:
        """Always take the label with the smallest table. It stands last in that table's scope."""
        linked, order = self._linked(terms), []
        while linked:
            label = min(linked, key=lambda j: self._entries(linked[j]))
            others = linked.pop(label) - {label}
            for j in others:
                linked[j] = (linked[j] | others) - {label}
            order.append((*sorted(others), label))
        return order

    def _inputs(self, tape: Tape) -> dict[int, Table]:
        """The rows that the program begins with."""
        layout = self._layout
        rows = {row: Table((), cells, by_effects=True) for row, cells in self._left.items()}
        for j, count in enumerate(self.values):
            values = self.least[j] + np.arange(count)
            rows[self._label_rows[j]] = Table((j,), tape.constant(values[None]))
        for row, place, differs, _ in self._loads:
            sources = layout.program.groups.sources[place + differs * self._originals]
            # Equal data share their cells, unless that would give groups different programs.
            sources = sources if self._left else layout.stage.originals[sources]
            rows[row] = Table((), layout.stage.cells[sources])
        return rows

    def _terms(self, tape: Tape) -> list[Table]:
        """Record the program for all values of the labels, and add up the terms of each scope."""
        rows = self._inputs(tape)
        terms: dict[Scope, list[Table]] = defaultdict(list)
        for j, count in enumerate(self.values):
            values = self.least[j] + np.arange(count)
            allowed = (self._low[:, j, None] <= values) & (values <= self._high[:, j, None])
            terms[j,].append(Table((j,), tape.constant(np.where(allowed, 0.0, -np.inf))))
        for op, result, *operands in self._steps:
            tables = [rows[row] for row in operands[: tape.operand_count(op)]]
            if op == ops.ACCUMULATE:
                # A term whose weight is zero adds nothing, even if it is infinite.
                term = applied(tape, ops.SELECT, tables[1], tables[0], number(tape, 0.0))
                terms[term.scope].append(applied(tape, ops.MULTIPLY, term, tables[1]))
            else:
                rows[result] = applied(tape, op, *tables)
        return [impossible_unless_finite(tape, added(tape, x)) for x in terms.values()]

    def record(self, tape: Tape) -> Cells:
        """Record the sums, and return the terms [term, kind] of the log-likelihoods."""
        tables = self._terms(tape)
        for scope in self._order:
            logs = added(tape, [x for x in tables if scope[-1] in x.scope])
            sums, weights = summed_out(tape, Table(scope, logs.over(scope), logs.by_effects))
            tables = [x for x in tables if scope[-1] not in x.scope] + [sums]
            self.weights.append(Table(scope, weights))
        self.weights.reverse()
        # Terms that the effects change stay apart, so that they can be the groups' pieces.
        apart = [x for x in tables if x.by_effects]
        rest = added(tape, [*(x for x in tables if not x.by_effects), *apart[:1]])
        return np.array([x.cells for x in (rest, *apart[1:])])

    def order(self, table: Table, first: int, most: int) -> Order:
        """Say how to draw a table's label, given at `most` so many others."""
        (*given, j), groups = table.scope, self.kind.size
        strides = np.cumprod(table.cells.shape[:0:-1])[::-1]  # of the kind, and of those given
        places, steps = np.zeros((2, groups, most), np.int64)
        places[:, : len(given)], steps[:, : len(given)] = self.inputs[given].T, strides[1:]
        return Order(
            label=self.inputs[j],
            least=np.full(groups, self.least[j]),
            values=np.full(groups, table.cells.shape[-1]),
            first=first + strides[0] * self.kind - strides[1:] @ self.least[given],
            given=places,
            strides=steps,
        )


def _margin(joints: _Joints, scope: Scope) -> np.ndarray:
    """The probabilities [row, kind, ...] of some labels, from the last joint law with them."""
    wider, joint = next(x for x in reversed(joints) if set(scope) <= set(x[0]))
    return np.einsum(joint, range(joint.ndim), [0, 1, *(2 + wider.index(j) for j in scope)])


class Elimination:
    """A plan for the sums, of up to `most_cells` cells.

    `low` and `high` bound the labels. Those that are `kept` stay inputs, as the effects do.
    """

    def __init__(
        self, tape: Tape, layout: Layout, low: np.ndarray, high: np.ndarray, kept: Cells
    ) -> None:
        self._tape, self._layout, limits = tape, layout, np.array([low, high])
        alike = np.arange(layout.groups) if layout.effects.size else layout.kinds()
        keys = np.column_stack([alike, low, high])
        kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        ends = pairwise(layout.program.groups.table)
        self._shapes = [_Shape(layout, x, kinds, limits, kept) for x in ends]
        self.most_cells = sum(shape.most_cells for shape in self._shapes)
        self.most_links = max(shape.most_links for shape in self._shapes)  # of a label to others
        self.most_values = max(x for shape in self._shapes for x in shape.values)

    def record(self) -> tuple[Cells, np.ndarray]:
        """Return the terms of the log density without the labels, and their weights."""
        layout, shapes = self._layout, self._shapes
        sums = [shape.record(self._tape) for shape in shapes]
        tables = [(shape, table) for shape in shapes for table in shape.weights]
        cells = np.concatenate([table.cells.ravel() for _, table in tables])
        firsts = np.cumsum([0, *(table.cells.size for _, table in tables)])
        most = max(len(table.scope) for _, table in tables) - 1
        orders = (x.order(table, at, most) for (x, table), at in zip(tables, firsts, strict=False))
        self._order = Order._make(map(np.concatenate, zip(*orders, strict=True)))
        self._totals = np.concatenate([x[0, own.kind] for x, own in zip(sums, shapes, strict=True)])
        inputs = np.flatnonzero(self._tape.op[: self._tape.size] == ops.INPUT)
        self._outputs, self.size = Outputs(self._tape, cells, inputs), cells.size
        terms = [layout.stage.cells[layout.program.terms], *(x.ravel() for x in sums)]
        weights = [np.tile(own.frequencies, len(x)) for x, own in zip(sums, shapes, strict=True)]
        return np.concatenate(terms), np.concatenate([layout.program.weights, *weights])

    def totals(self, thetas: np.ndarray) -> np.ndarray:
        """The log-likelihoods [row, group] of groups that have no effects, without shared terms."""
        return Outputs(self._tape, self._totals, self._layout.parameters)(thetas)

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
            joints: _Joints = [((), np.ones((len(inputs), shape.frequencies.size)))]
            for table in shape.weights:
                weights = rows[:, first : (first := first + table.cells.size)]
                weights = weights.reshape(len(rows), *table.cells.shape)
                given = _margin(joints, table.scope[:-1]) / weights.sum(axis=-1).clip(1.0)
                joints.append((table.scope, given[..., None] * weights))
                j, chances = table.scope[-1], _margin(joints, table.scope[-1:])[:, shape.kind]
                yield shape.inputs[j], shape.least[j] + np.arange(weights.shape[-1]), chances
