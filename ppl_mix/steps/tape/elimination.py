"""Sum the labels out of a tape one at a time, where the groups have no other latent variables.

A step of a group's program depends on some of its labels, which are the step's *scope*. It is
recorded anew for all their values, so that the labels become constants. Summing out a label then
joins the terms that have it in their scope (variable elimination). For a hidden Markov chain this
is the forward recursion, and for latent classes it is the sum that one would write by hand.

Groups with the same program and data are of one *kind*, which is recorded once.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.kernels.interpreter import (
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

    def over(self, scope: Scope) -> Cells:
        """Arrange the cells so that they broadcast over a wider scope."""
        lacking = [j for j in scope if j not in self.scope]
        cells = self.cells.reshape(self.cells.shape + (1,) * len(lacking))
        return cells.transpose(0, *(1 + [*self.scope, *lacking].index(j) for j in scope))


def _union(tables: list[_Table]) -> Scope:
    return tuple(sorted({j for table in tables for j in table.scope}))


def _added(tape: Tape, tables: list[_Table], scope: Scope) -> Cells:
    stacked = np.array(np.broadcast_arrays(*(table.over(scope) for table in tables)))
    return tape.reduce(ops.ADD, stacked, [0], 0.0)


def _impossible_unless_finite(tape: Tape, cells: Cells) -> Cells:
    """Turn NaN and plus infinity into minus infinity, as the groups' program does."""
    cells, risky = cells.copy(), ~(tape.high[cells] < np.inf)
    if risky.any():
        finite = tape.record(ops.LESS, cells[risky], tape.constant(np.inf))
        branches = cells[risky], tape.constant(-np.inf)
        cells[risky] = tape.record(ops.SELECT, finite, *branches, sparse=True)
    return cells


class _Shape:
    """The groups that have one program, with the order in which their labels are summed out."""

    def __init__(self, layout: Layout, ends: tuple, kinds: np.ndarray, limits: np.ndarray) -> None:
        program, (shape, after) = layout.program, ends
        self._layout, self.groups = layout, slice(shape[FIRST_GROUP], after[FIRST_GROUP])
        self._loads = program.loads[shape[FIRST_LOAD] : after[FIRST_LOAD]]
        self._steps = program.steps[shape[FIRST_STEP] : after[FIRST_STEP], :5].tolist()
        _, first, self.kind, self.frequencies = np.unique(
            kinds[self.groups], return_index=True, return_inverse=True, return_counts=True
        )
        self._originals = shape[FIRST_GROUP] + first
        self._low, self._high = limits[:, self._originals, : shape[DISCRETE]]
        self.least = self._low.min(axis=0)
        self._values = (self._high.max(axis=0) - self.least + 1).astype(int).tolist()
        scopes = self._scopes()
        self._order = self._plan(
            [scopes[a] for op, _, a, *_ in self._steps if op == ops.ACCUMULATE]
        )
        entries = sum(map(self._entries, scopes.values()))
        entries += _CELLS_OF_A_SUM * sum(map(self._entries, self._order))
        self.most_cells = first.size * entries
        self.weights: list[_Table] = []  # of each label's values, given those summed out later

    def _entries(self, scope: Scope | set[int]) -> int:
        return math.prod(self._values[j] for j in scope)

    def _scopes(self) -> dict[int, set[int]]:
        """The scope of each row of the program."""
        scopes = defaultdict(set, {FIRST_INPUT + j: {j} for j in range(len(self._values))})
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

    def _terms(self, tape: Tape) -> list[_Table]:
        """Record the program for all values of the labels, and add up the terms of each scope."""
        layout, rows, terms = self._layout, {}, defaultdict(list)
        for row, place, differs, _ in self._loads:
            sources = layout.program.sources[place + differs * self._originals]
            rows[row] = _Table((), layout.cells[sources])
        for j, count in enumerate(self._values):
            values = self.least[j] + np.arange(count)
            rows[FIRST_INPUT + j] = _Table((j,), tape.constant(values[None]))
            allowed = (self._low[:, j, None] <= values) & (values <= self._high[:, j, None])
            terms[j,].append(_Table((j,), tape.constant(np.where(allowed, 0.0, -np.inf))))
        for op, result, *operands in self._steps:
            scope = _union(tables := [rows[row] for row in operands[: tape.operand_count(op)]])
            cells = [table.over(scope) for table in tables]
            if op == ops.ACCUMULATE:
                term = np.where(tape.holds(cells[1], 0.0), cells[1], cells[0])
                weighted = tape.record(ops.MULTIPLY, term, cells[1], sparse=True)
                terms[scope].append(_Table(scope, weighted))
            else:
                rows[result] = _Table(scope, tape.record(op, *cells, sparse=True))
        sums = {scope: _added(tape, tables, scope) for scope, tables in terms.items()}
        return [_Table(scope, _impossible_unless_finite(tape, x)) for scope, x in sums.items()]

    def record(self, tape: Tape) -> Cells:
        """Record the sums, and return each kind's log-likelihood."""
        tables = self._terms(tape)
        for scope in self._order:
            logs = _added(tape, [x for x in tables if scope[-1] in x.scope], scope)
            top = tape.reduce(ops.MAXIMUM, logs, [-1], -np.inf)
            top = tape.record(ops.MAXIMUM, top, tape.constant(-LARGEST))
            weights = tape.record(ops.EXP, tape.record(ops.SUBTRACT, logs, top[..., None]))
            total = tape.record(ops.LOG, tape.reduce(ops.ADD, weights, [-1], 0.0))
            tables = [x for x in tables if scope[-1] not in x.scope]
            tables.append(_Table(scope[:-1], tape.record(ops.ADD, total, top)))
            self.weights.append(_Table(scope, weights))
        return _added(tape, tables, ())


class Elimination:
    """A plan for the sums, which makes at `most_cells` cells. `low` and `high` bound the labels."""

    def __init__(self, tape: Tape, layout: Layout, low: np.ndarray, high: np.ndarray) -> None:
        self._tape, self._layout, limits = tape, layout, np.array([low, high])
        keys = np.column_stack([layout.kinds(), low, high])
        kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        self._shapes = [_Shape(layout, x, kinds, limits) for x in pairwise(layout.program.shapes)]
        self.most_cells = sum(shape.most_cells for shape in self._shapes)

    def record(self) -> tuple[Cells, np.ndarray]:
        """Return the terms of the log density without the labels, and their weights."""
        layout, shapes = self._layout, self._shapes
        terms = [layout.cells[layout.program.terms], *(x.record(self._tape) for x in shapes)]
        cells = np.concatenate([table.cells.ravel() for x in shapes for table in x.weights])
        self._outputs, self._size = Outputs(self._tape, cells, layout.parameters), cells.size
        weights = [layout.program.weights, *(shape.frequencies for shape in shapes)]
        return np.concatenate(terms), np.concatenate(weights)

    def _weights(self, thetas: np.ndarray) -> list[list[tuple[Scope, np.ndarray]]]:
        """Evaluate each shape's weights [draw, kind, ...], from the label summed out last."""
        rows, first, found = self._outputs(thetas), 0, []
        for shape in self._shapes:
            own = []
            for table in shape.weights:
                part = rows[:, first : (first := first + table.cells.size)]
                own.append((table.scope, part.reshape(len(rows), *table.cells.shape)))
            found.append(own[::-1])
        return found

    def _draw(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        labels = np.zeros((len(thetas), *self._layout.labels.T.shape))
        for shape, tables in zip(self._shapes, self._weights(thetas), strict=True):
            drawn: dict[int, np.ndarray] = {}
            for (*given, j), weights in tables:
                at = np.arange(len(thetas))[:, None], shape.kind, *(drawn[k] for k in given)
                sums = np.cumsum([x[at] for x in np.moveaxis(weights, -1, 0)], axis=0)
                drawn[j] = (sums[:-1] <= sums[-1] * rng.random(sums.shape[1:])).sum(axis=0)
                labels[:, j, shape.groups] = shape.least[j] + drawn[j]
        return labels

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the labels [draw, label, group] given each row of `thetas`."""
        blocks = np.array_split(
            thetas, min(1 + len(thetas) * self._size // _ONE_BLOCK, len(thetas))
        )
        return np.concatenate([self._draw(block, rng) for block in blocks])

    def probabilities(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels' values [value, label, group], and their probabilities given theta."""
        most = max(table.cells.shape[-1] for x in self._shapes for table in x.weights)
        values, chances = np.zeros((2, most, *self._layout.labels.T.shape))
        for shape, tables in zip(self._shapes, self._weights(theta[None]), strict=True):
            joints: list[tuple[list[int], np.ndarray]] = [([0], np.ones(shape.frequencies.size))]
            for scope, weights in tables:
                axes, j, count = [0, *(k + 1 for k in scope)], scope[-1], weights.shape[-1]
                known, joint = next(x for x in joints[::-1] if set(axes[:-1]) <= set(x[0]))
                given = np.einsum(joint, known, axes[:-1]) / weights[0].sum(axis=-1).clip(1.0)
                joints.append((axes, given[..., None] * weights[0]))
                own = np.einsum(joints[-1][1], axes, [j + 1, 0])
                chances[:count, j, shape.groups] = own[:, shape.kind]
                values[:, j, shape.groups] = shape.least[j] + np.arange(most)[:, None] % count
        return values, chances
