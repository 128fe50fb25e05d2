"""Recognise the cells that are linear in others, such as the rows of X beta.

Cell by cell, a design matrix of some twenty columns would take most of the time of a gradient. Its
rows are therefore computed together, as a product of a dense matrix with a few cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.dependence import needed_by

_DEEPEST = 30  # sums within sums that are undone
_LEAST_USES, _LEAST_SHARE = 64, 1 / 16  # of a column: as a number, and of the most used cell's
ENTRY_COST = 0.12  # the time for an entry of a matrix, over that for a cell


class Entries(NamedTuple):
    """Each of some quantities is the sum of factor times cell over the entries of its row."""

    row: np.ndarray
    cell: Cells
    factor: np.ndarray

    def of(self, chosen: np.ndarray) -> "Entries":
        """Keep the marked rows."""
        return Entries._make(x[chosen[self.row]] for x in self)


class Product(NamedTuple):
    """The `rows` are the `columns` times the `factors` [column, row]."""

    rows: Cells
    columns: Cells
    factors: np.ndarray


def _forms(tape: Tape, cells: Cells) -> tuple[np.ndarray, list[np.ndarray]]:
    """Mark the sums among some cells, and the four ways of scaling by a constant."""
    op, (a, b) = tape.op[cells], tape.is_constant(tape.operands[:2, cells])
    times = op == ops.MULTIPLY
    scaled = [times & a, times & b, (op == ops.DIVIDE) & b, op == ops.NEGATE]
    return (op == ops.ADD) | (op == ops.SUBTRACT), scaled


def expanded(
    tape: Tape, cell: Cells, factor: np.ndarray, within: np.ndarray | None = None
) -> Entries:
    """Undo the sums and the constant factors in some cells. A constant is a multiple of one.

    If there are marks `within`, only the marked cells are undone.
    """
    row = np.arange(cell.size)
    for _ in range(_DEEPEST):
        op, (a, b) = tape.op[cell], tape.operands[:2, cell]
        allowed, (sums, scaled) = True if within is None else within[cell], _forms(tape, cell)
        sums, scaled = sums & allowed, [x & allowed for x in scaled]
        linear = np.any([sums, *scaled], axis=0)
        if not linear.any() or row.size > tape.size:
            break
        first = factor * np.select(scaled, [tape.low[a], tape.low[b], 1.0 / tape.low[b], -1.0], 1.0)
        second = np.where(op == ops.SUBTRACT, -factor, factor)
        row, factor = np.r_[row, row[sums]], np.r_[first, second[sums]]
        cell = np.r_[np.select([scaled[0], linear], [b, a], cell), b[sums]]
    fixed = tape.is_constant(cell)
    factor = np.where(fixed, factor * tape.low[cell], factor)
    return Entries(row, np.where(fixed, tape.constant(1.0), cell), factor)


def _linear_in_few(tape: Tape, shared: np.ndarray) -> tuple[np.ndarray, Cells]:
    """Find the cells that many sums use. Returns marks of all that are linear in them, and them."""
    cells, marks = np.flatnonzero(shared), np.zeros(tape.size, bool)
    sums, scaled = _forms(tape, cells)
    marks[cells] = np.any([sums, *scaled], axis=0)
    constant = tape.op[: tape.size] == ops.CONSTANT
    uses = np.bincount(tape.operands[:2, : tape.size][:, marks].ravel(), minlength=tape.size)
    uses[constant] = 0
    columns = np.flatnonzero(uses >= max(_LEAST_USES, _LEAST_SHARE * uses.max(initial=0)))
    if not columns.size:
        return np.zeros(tape.size, bool), columns
    marks &= ~needed_by(tape, columns)
    known = constant
    known[columns] = True
    for _, first, end in tape.runs:
        if (own := marks[first:end]).any():
            own &= known[tape.operands[:2, first:end]].all(axis=0)
            known[first:end] |= own
    return marks, columns


def _product(tape: Tape, rows: Cells, linear: np.ndarray) -> Product:
    with np.errstate(all="ignore"):
        entries = expanded(tape, rows, np.ones(rows.size), linear)
    columns, column = np.unique(entries.cell, return_inverse=True)
    factors = np.bincount(
        column * rows.size + entries.row, entries.factor, columns.size * rows.size
    )
    return Product(rows, columns, factors.reshape(columns.size, rows.size))


def find_products(tape: Tape, shared: np.ndarray, outputs: Cells) -> list[Product]:
    """Find the products that save time among the `shared` cells, from which `outputs` are taken.

    No column depends on the rows of any product.
    """
    linear, columns = _linear_in_few(tape, shared)
    if not (cells := np.flatnonzero(linear)).size:
        return []
    others = np.flatnonzero(shared & ~linear & (tape.op[: tape.size] > ops.INPUT))
    used = np.unique(np.r_[outputs, tape.operands[:, others].ravel()])
    rows, operands = used[linear[used]], tape.operands[:2, cells]
    operand, cell = np.nonzero(~tape.is_constant(operands))
    ends = cells[cell], operands[operand, cell]
    part = connected_components(coo_array((np.ones(cell.size), ends), (tape.size,) * 2), False)[1]
    sizes, heights, widths = (
        np.bincount(part[x], minlength=tape.size) for x in (cells, rows, columns)
    )
    pays = heights * (1.0 + ENTRY_COST * widths) < sizes
    found = (_product(tape, rows[part[rows] == k], linear) for k in np.flatnonzero(pays))
    # A sum may have been too deep to undo, and a factor that is NaN would spread to other rows.
    return [x for x in found if np.isfinite(x.factors).all() and not linear[x.columns].any()]
