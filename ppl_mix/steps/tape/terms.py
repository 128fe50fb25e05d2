"""Take a log density apart into the weighted terms that it adds up.

Sums and constant factors are undone however the graph wrote them. A potential that is summed over
all groups then does not join them, and a term that many rows share is computed once.
"""

import numpy as np

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape


class _Weights:
    """A weight for each cell. One of zero is kept, so that groups keep the same program."""

    def __init__(self, size: int) -> None:
        self.weight, self.used = np.zeros(size), np.zeros(size, bool)

    def add(self, cells: Cells, weights: np.ndarray | float) -> None:
        np.add.at(self.weight, cells, weights)
        self.used[cells] = True


def _undo(tape: Tape, op: int, cells: Cells, terms: _Weights, needs: list[_Weights]) -> None:
    """Hand the weights of a run's cells on to their operands, wherever they are linear."""
    (a, b, c), weight = tape.operands[:, cells], terms.weight[cells]
    left = np.ones(cells.size, bool)

    def hand(where: np.ndarray, *shares: tuple[_Weights, Cells, np.ndarray | float]) -> None:
        where = where & left
        for target, operand, factor in shares if where.any() else ():
            target.add(operand[where], (weight * factor)[where])
        left[where] = False

    def is_number(x: Cells) -> np.ndarray:
        return tape.is_constant(x) & np.isfinite(tape.low[x])

    if op in (ops.ADD, ops.SUBTRACT):
        hand(left, (terms, a, 1.0), (terms, b, 1.0 if op == ops.ADD else -1.0))
    elif op == ops.NEGATE:
        hand(left, (terms, a, -1.0))
    elif op == ops.MULTIPLY:
        hand(is_number(a), (terms, b, tape.low[a]))
        hand(is_number(b), (terms, a, tape.low[b]))
    elif op == ops.DIVIDE:
        hand(is_number(b) & (tape.low[b] != 0.0), (terms, a, 1.0 / tape.low[b]))
    else:
        hand(tape.is_constant(a), (terms, b, tape.low[a] != 0.0), (terms, c, tape.low[a] == 0.0))
        for wall, other, need in ((c, b, needs[1]), (b, c, needs[0])):
            walled = tape.holds(wall, -np.inf) & (weight >= 0.0)
            # If the data decide where there is a wall, the groups would get different programs.
            if walled.all() or tape.sparse:
                hand(walled, (terms, other, 1.0), (need, a, 1.0))
    terms.used[cells[~left]] = False


def split_terms(tape: Tape, parts: Cells) -> tuple[Cells, np.ndarray]:
    """Return the terms of the sum of all `parts`, and their weights.

    Each condition on the support becomes a term of its own, which is minus infinity where it fails.
    """
    terms, needs = _Weights(tape.size), [_Weights(tape.size), _Weights(tape.size)]  # false, true
    terms.add(parts, 1.0)
    linear = (ops.ADD, ops.SUBTRACT, ops.NEGATE, ops.MULTIPLY, ops.DIVIDE, ops.SELECT)
    for op, first, end in reversed(tape.runs):
        if op in linear and terms.used[first:end].any():
            with np.errstate(all="ignore"):
                _undo(tape, op, first + np.flatnonzero(terms.used[first:end]), terms, needs)
        elif op == ops.AND:
            cells = first + np.flatnonzero(needs[1].used[first:end])
            for operand in tape.operands[:2, cells]:
                needs[1].add(operand, needs[1].weight[cells])
            needs[1].used[cells] = False
    found, weights = [np.flatnonzero(terms.used)], [terms.weight[terms.used]]
    outcomes = [tape.constant(0.0), tape.constant(-np.inf)]
    for need, branches in zip(needs, (outcomes[::-1], outcomes), strict=True):
        found.append(tape.record(ops.SELECT, np.flatnonzero(need.used), *branches))
        weights.append(np.sign(need.weight[need.used]))
    return np.concatenate(found), np.concatenate(weights)
