"""Record operations on arrays of cells. A cell is one number, which is known by its index.

Each cell has bounds, which let most of PyMC's checks of parameters be settled while recording. The
bounds of a constant are its value. Those of a cell that may be NaN are infinite on both sides.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.steps.kernels import operations as ops

Cells = np.ndarray
LARGEST, _TINY = 1e300, 1e-300  # stand for any finite number, and for any positive one
_MOST_CELLS = 10**8

_NUMPY: dict[int, Callable[..., Any]] = {
    ops.LESS: np.less,
    ops.AT_MOST: np.less_equal,
    ops.EQUAL: np.equal,
    ops.AND: np.multiply,
    ops.FLOOR: np.floor,
    ops.ADD: np.add,
    ops.SUBTRACT: np.subtract,
    ops.MULTIPLY: np.multiply,
    ops.DIVIDE: np.divide,
    ops.NEGATE: np.negative,
    ops.SELECT: np.where,
    ops.MAXIMUM: np.maximum,
    ops.POWER: np.power,
    ops.LOG_ADD_EXP: np.logaddexp,
    ops.SQRT: np.sqrt,
    ops.EXP: np.exp,
    ops.EXPM1: np.expm1,
    ops.LOG: np.log,
    ops.LOG1P: np.log1p,
    ops.SOFTPLUS: lambda x: np.logaddexp(0.0, x),
    ops.EXPIT: special.expit,
    ops.LOG_GAMMA: special.gammaln,
    ops.ERFC: special.erfc,
    ops.ERFCX: special.erfcx,
}
_MONOTONE = {ops.FLOOR, *range(ops.NEGATE, ops.LOG_GAMMA), ops.ERFC, ops.ERFCX}
_MONOTONE_IN_TWO = {ops.AND, *range(ops.ADD, ops.POWER), ops.LOG_ADD_EXP}
_POSITIVE = {ops.EXP, ops.SOFTPLUS, ops.EXPIT, ops.ERFC, ops.ERFCX}


class UnrecordableError(Exception):
    """The graph holds something that a tape cannot. The message completes 'because ...'."""


def _comparison_bounds(
    op: int, low: np.ndarray, high: np.ndarray, known: np.ndarray
) -> tuple[Any, Any]:
    if op == ops.EQUAL:
        return np.zeros(low.shape[1]), (low[0] <= high[1]) & (low[1] <= high[0])
    return _NUMPY[op](high[0], low[1]) & known, _NUMPY[op](low[0], high[1])


def _bounds(op: int, low: np.ndarray, high: np.ndarray, square: bool) -> tuple[Any, Any]:
    """Bound an operation's result, given the bounds [operand, cell] of its operands."""
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # for a constant that is NaN
    known = ~((low == -np.inf) & (high == np.inf)).any(axis=0)
    if op in (ops.LESS, ops.AT_MOST, ops.EQUAL):
        return _comparison_bounds(op, low, high, known)
    if op == ops.SELECT:
        return low[1:].min(axis=0), high[1:].max(axis=0)
    if op in _MONOTONE:
        corners = [_NUMPY[op](x[0]) for x in (low, high)]
    elif op in _MONOTONE_IN_TWO:
        corners = [_NUMPY[op](x[0], y[1]) for x in (low, high) for y in (low, high)]
    else:
        return np.full(low.shape[1], -np.inf), np.full(low.shape[1], np.inf)
    ends = np.array([np.minimum.reduce(corners), np.maximum.reduce(corners)])
    known &= ~np.isnan(ends[0])
    finite = np.isfinite(low).all(axis=0) & np.isfinite(high).all(axis=0)
    if op == ops.DIVIDE:
        known &= (low[1] > 0.0) | (high[1] < 0.0)
    if op not in (ops.LOG, ops.LOG1P):
        ends = np.where(finite, np.clip(ends, -LARGEST, LARGEST), ends)
    if op in _POSITIVE or op in (ops.MULTIPLY, ops.DIVIDE):
        positive = finite & (op in _POSITIVE or (low > 0.0).all(axis=0))
        ends = np.where(positive, np.maximum(ends, _TINY), ends)
    if square:
        ends[0] = np.maximum(ends[0], 0.0)
    return np.where(known, ends[0], -np.inf), np.where(known, ends[1], np.inf)


class Tape:
    """The cells so far, in *runs* that each apply one operation to earlier cells.

    A product with a constant zero does not depend on its other factor. Unless the tape is `sparse`,
    that is used only where a whole array is zero, so that groups whose data have zeros in different
    places still share one program.
    """

    def __init__(self, sparse: bool = False) -> None:
        self.sparse, self.size = sparse, 0
        self.op, self.operands = np.zeros(0, np.int16), np.zeros((3, 0), np.int32)
        self.low, self.high = np.zeros(0), np.zeros(0)
        self.runs: list[tuple[int, int, int]] = []  # operation, first cell, end
        self.foreign: list[tuple[Callable[..., np.ndarray], int]] = []  # with numbers of operands
        self._known: dict[Any, Cells] = {}

    def _append(self, op: int, low: np.ndarray, high: np.ndarray, operands: Any = 0) -> Cells:
        first, end = self.size, self.size + low.size
        if end > _MOST_CELLS:
            raise UnrecordableError(f"it takes more than {_MOST_CELLS:,} operations")
        if end > self.op.size:
            spare = max(end // 2, 4096) + end - self.op.size
            self.op = np.pad(self.op, (0, spare))
            self.low, self.high = np.pad(self.low, (0, spare)), np.pad(self.high, (0, spare))
            self.operands = np.hstack([self.operands, np.zeros((3, spare), np.int32)])
        self.op[first:end], self.operands[:, first:end] = op, operands
        self.low[first:end], self.high[first:end], self.size = low.ravel(), high.ravel(), end
        if op > ops.INPUT:
            self.runs.append((op, first, end))
        return np.arange(first, end, dtype=np.int32).reshape(low.shape)

    def inputs(self, low: np.ndarray, high: np.ndarray) -> Cells:
        """Make cells for a variable of the graph, which will stay within these bounds."""
        return self._append(ops.INPUT, low, high)

    def constant(self, values: Any) -> Cells:
        """Make cells that hold these numbers."""
        values = np.asarray(values, float)
        # Only a single value is shared. Chance ties in the data would give groups other programs.
        held = values.ravel()[:1] if (values == values.ravel()[:1]).all() else values.ravel()
        if (key := hash(held.tobytes())) not in self._known:
            self._known[key] = self._append(ops.CONSTANT, held, held)
        return np.broadcast_to(self._known[key], values.size).reshape(values.shape)

    def is_constant(self, cells: Cells) -> np.ndarray:
        """Mark the cells that are constants."""
        return self.op[cells] == ops.CONSTANT

    def holds(self, cells: Cells, value: Any) -> np.ndarray:
        """Mark the cells that are this constant."""
        return self.is_constant(cells) & (self.low[cells] == value)

    def operand_count(self, op: int) -> int:
        """How many operands an operation uses."""
        if op >= ops.FOREIGN:
            return self.foreign[op - ops.FOREIGN][1]
        if op == ops.FLOOR or ops.NEGATE <= op <= ops.ERFCX:
            return 1
        return 3 if op == ops.SELECT else 2

    def _shortcuts(self, op: int, x: Cells) -> list[tuple[np.ndarray, Cells]]:
        """List where the result is one of the operands `x`, and which."""
        if op == ops.SELECT:
            refused = self.holds(x[0], 0.0)
            return [(self.is_constant(x[0]) & ~refused, x[1]), (refused, x[2])]
        if op == ops.ADD:
            return [(self.holds(x[0], 0.0), x[1]), (self.holds(x[1], 0.0), x[0])]
        if op == ops.LOG_ADD_EXP:
            return [(self.holds(x[0], -np.inf), x[1]), (self.holds(x[1], -np.inf), x[0])]
        if op in (ops.MULTIPLY, ops.AND):
            zeros = [(self.holds(x[k], 0.0), x[k]) for k in (0, 1)]
            return zeros + [(self.holds(x[k], 1.0), x[1 - k]) for k in (0, 1)]
        if op == ops.SUBTRACT:
            return [(self.holds(x[1], 0.0), x[0])]
        if op == ops.DIVIDE:
            return [(self.holds(x[1], 1.0) | (self.holds(x[0], 0.0) & self.sparse), x[0])]
        return []

    def _new(self, op: int, x: Cells) -> Cells:
        """Append the operation once for each distinct set of operands."""
        if (key := (op, x.shape, hash(x.tobytes()))) in self._known:
            return self._known[key]
        place: Any = slice(None)
        if x.shape[1] > 1 and not (x[:, 1:] > x[:, :-1]).all(axis=1).any():
            place = x[0].astype(np.int64)
            for row in x[min(1, len(x) - 1) :]:
                place = pd.factorize(place * self.size + row)[0]
            x = x[:, np.flatnonzero(np.diff(np.maximum.accumulate(place), prepend=-1))]
        square = op == ops.MULTIPLY and np.array_equal(x[0], x[1])
        with np.errstate(all="ignore"):
            low, high = _bounds(op, self.low[x], self.high[x], square)
        if op in (ops.LESS, ops.AT_MOST, ops.EQUAL, ops.AND) and np.array_equal(low, high):
            cells = self.constant(low)
        else:
            cells = self._append(op, low, high, x[np.minimum([0, 1, 2], len(x) - 1)])
        self._known[key] = cells[place]
        return self._known[key]

    def record(self, op: int, *operands: Cells, sparse: bool = False, alike: bool = False) -> Cells:
        """Apply an operation elementwise, with NumPy's broadcasting.

        Shortcuts are taken for single elements only if it is `sparse`. Elements that differ only
        along the first axis can then still be treated `alike`.
        """
        shaped = np.array(np.broadcast_arrays(*operands), np.int32)
        x = shaped.reshape(len(operands), -1)
        fixed = self.is_constant(x)
        result, done = x[0].copy(), fixed.all(axis=0)
        if done.any():
            function = _NUMPY[op] if op < ops.FOREIGN else self.foreign[op - ops.FOREIGN][0]
            with np.errstate(all="ignore"):
                result[done] = self.constant(function(*self.low[x[:, done]]))
        for applies, cells in self._shortcuts(op, x) if fixed.any() else ():
            if alike:
                uniform = (applies | done).reshape(shaped.shape[1], -1).all(axis=0)
                applies = np.tile(uniform, shaped.shape[1])
            if sparse or self.sparse or (applies | done).all():
                result, done = np.where(applies & ~done, cells, result), done | applies
        if not done.all():
            result[~done] = self._new(op, x[:, ~done] if done.any() else x)
        return result.reshape(shaped.shape[1:])

    def combine(self, op: int, cells: Cells, owners: np.ndarray, empty: Cells) -> Cells:
        """Reduce the cells of each owner to one, in pairs. Owners without cells keep `empty`."""
        order = np.argsort(owners, kind="stable")
        cells, owners = cells[order], owners[order]
        while (continued := owners[1:] == owners[:-1]).any():
            number = np.arange(owners.size)
            rank = number - np.maximum.accumulate(np.where(np.r_[False, continued], 0, number))
            left = np.flatnonzero((rank[:-1] % 2 == 0) & continued)
            cells[left] = self.record(op, cells[left], cells[left + 1])
            cells, owners = cells[rank % 2 == 0], owners[rank % 2 == 0]
        result = empty.flatten()
        result[owners] = cells
        return result.reshape(empty.shape)

    def reduce(self, op: int, cells: Cells, axes: Any, neutral: float) -> Cells:
        """Reduce along some axes, or along all if `axes` is None."""
        axes = range(cells.ndim) if axes is None else [axis % cells.ndim for axis in axes]
        kept = [1 if axis in axes else size for axis, size in enumerate(cells.shape)]
        owners = np.broadcast_to(np.arange(np.prod(kept, dtype=int)).reshape(kept), cells.shape)
        used = ~self.holds(cells, neutral)
        empty = np.broadcast_to(self.constant(neutral), kept)
        return self.combine(op, cells[used], owners[used], empty).squeeze(tuple(axes))
