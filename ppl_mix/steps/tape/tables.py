"""Record on a tape with tables, which have a cell for each combination of some labels' values."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import LARGEST, Cells, Tape

Scope = tuple[int, ...]  # the labels that a table depends on, by their numbers within a group


@dataclass(frozen=True)
class Table:
    """Cells [kind, value of the scope's first label, value of its second, ...]."""

    scope: Scope
    cells: Cells
    by_effects: bool = False  # whether they may depend on the effects

    def over(self, scope: Scope) -> Cells:
        """Arrange the cells so that they broadcast over a wider scope."""
        lacking = [j for j in scope if j not in self.scope]
        cells = self.cells.reshape(self.cells.shape + (1,) * len(lacking))
        return cells.transpose(0, *(1 + [*self.scope, *lacking].index(j) for j in scope))


def applied(tape: Tape, op: int, *tables: Table) -> Table:
    """Record an operation. What depends on the effects stays the same program in all groups."""
    scope = tuple(sorted({j for table in tables for j in table.scope}))
    by_effects = any(table.by_effects for table in tables)
    cells = tape.record(op, *(table.over(scope) for table in tables), sparse=True, alike=by_effects)
    return Table(scope, cells, by_effects)


def number(tape: Tape, value: float) -> Table:
    """The table of one constant."""
    return Table((), tape.constant([value]))


def _marked(table: Table, marks: np.ndarray) -> np.ndarray:
    """Keep only those marks that hold in all groups, if the groups are to keep one program."""
    return marks.all(axis=0, keepdims=True) if table.by_effects else marks


def _sum_of_two(tape: Tape, a: Table, b: Table) -> Table:
    """Add two tables of logs. An entry that the data rule out becomes a constant."""
    both = applied(tape, ops.ADD, a, b)
    ruled_out = tape.holds(a.over(both.scope), -np.inf) | tape.holds(b.over(both.scope), -np.inf)
    cells = np.where(_marked(both, ruled_out), tape.constant(-np.inf), both.cells)
    return replace(both, cells=cells)


def _in_pairs(tape: Tape, tables: list[Table]) -> Table:
    while len(tables) > 1:
        pairs = zip(tables[::2], tables[1::2], strict=False)
        tables = [_sum_of_two(tape, *pair) for pair in pairs] + tables[len(tables) // 2 * 2 :]
    return tables[0]


def added(tape: Tape, tables: list[Table]) -> Table:
    """Add tables up, the narrow before the wide, and apart from those that the effects change."""
    sums, add = [], partial(_sum_of_two, tape)
    for by_effects in (False, True):
        part = [table for table in tables if table.by_effects == by_effects]
        if scopes := sorted({x.scope for x in part}, key=lambda scope: (len(scope), scope)):
            alike = (_in_pairs(tape, [x for x in part if x.scope == scope]) for scope in scopes)
            sums.append(reduce(add, alike))
    return reduce(add, sums)


def impossible_unless_finite(tape: Tape, table: Table) -> Table:
    """Turn NaN and plus infinity into minus infinity, as the groups' program does."""
    finite = applied(tape, ops.LESS, table, number(tape, np.inf))
    return applied(tape, ops.SELECT, finite, table, number(tape, -np.inf))


def summed_out(tape: Tape, logs: Table) -> tuple[Table, Cells]:
    """Sum over the scope's last label. Returns the logs of the sums, and the values' chances."""
    parts = (Table(logs.scope[:-1], x, logs.by_effects) for x in np.moveaxis(logs.cells, -1, 0))
    sums = reduce(partial(applied, tape, ops.LOG_ADD_EXP), parts)
    finite = applied(tape, ops.MAXIMUM, sums, number(tape, -LARGEST))
    chances = applied(tape, ops.EXP, applied(tape, ops.SUBTRACT, logs, finite)).over(logs.scope)
    # Where the data leave a single value, nothing has to be computed.
    possible = ~tape.holds(logs.cells, -np.inf)
    single = possible.sum(axis=-1, keepdims=True) <= 1
    return sums, np.where(single | ~possible, tape.constant(possible), chances)
