"""Linear algebra on cells. The last two axes are a matrix, and any others are broadcast."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import find

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape, UnrecordableError

_SQUARINGS, _TAYLOR_TERMS = 20, 4  # which are accurate for entries of up to some thousands
_WHOLE_SQUARINGS = 6  # of those, after the identity is added


def product(tape: Tape, a: Cells, b: Cells) -> Cells:
    """a @ b. Constant zeros are left out, so that a design matrix does not join the groups."""
    a, b = np.broadcast_arrays(a[..., :, None, :], b.mT[..., None, :, :])
    used = np.nonzero(~tape.holds(a, 0.0) & ~tape.holds(b, 0.0))
    owners = np.asarray(np.ravel_multi_index(used[:-1], a.shape[:-1]))
    terms = tape.record(ops.MULTIPLY, a[used], b[used])
    return tape.combine(ops.ADD, terms, owners, np.broadcast_to(tape.constant(0.0), a.shape[:-1]))


def _less_product(tape: Tape, x: Cells, a: Cells, b: Cells) -> Cells:
    term = tape.record(ops.MULTIPLY, a, b, sparse=True)
    return tape.record(ops.SUBTRACT, x, term, sparse=True)


def cholesky(tape: Tape, matrix: Cells) -> Cells:
    """The lower factor, which has a NaN if the matrix is not positive definite."""
    rest, factor = matrix, np.full(matrix.shape, tape.constant(0.0))
    for k in range(matrix.shape[-1]):
        factor[..., k, k] = pivot = tape.record(ops.SQRT, rest[..., 0, 0])
        factor[..., k + 1 :, k] = below = tape.record(
            ops.DIVIDE, rest[..., 1:, 0], pivot[..., None]
        )
        rest = _less_product(tape, rest[..., 1:, 1:], below[..., None], below[..., None, :])
    return factor


def solve_triangular(tape: Tape, factor: Cells, b: Cells, lower: bool, unit: bool = False) -> Cells:
    """Solve by substitution. With `unit`, the diagonal is taken for ones."""
    if not lower:
        flipped = solve_triangular(tape, factor[..., ::-1, ::-1], b[..., ::-1, :], True, unit)
        return flipped[..., ::-1, :]
    x = np.broadcast_arrays(b, factor[..., :1])[0].copy()
    for k in range(factor.shape[-1]):
        if not unit:
            x[..., k, :] = tape.record(ops.DIVIDE, x[..., k, :], factor[..., k, k, None])
        below = factor[..., k + 1 :, k, None]
        x[..., k + 1 :, :] = _less_product(tape, x[..., k + 1 :, :], below, x[..., k, None, :])
    return x


def eliminate(tape: Tape, matrix: Cells) -> Cells:
    """Both factors of LU in one matrix. A tape cannot pivot, and a covariance matrix need not."""
    x = matrix.copy()
    for k in range(matrix.shape[-1]):
        if tape.holds(x[..., k, k], 0.0).any():
            raise UnrecordableError("it solves by a matrix that has a zero on its diagonal")
        below = tape.record(ops.DIVIDE, x[..., k + 1 :, k], x[..., k, k, None])
        rest, beside = x[..., k + 1 :, k + 1 :], x[..., k, None, k + 1 :]
        x[..., k + 1 :, k + 1 :] = _less_product(tape, rest, below[..., None], beside)
        x[..., k + 1 :, k] = below
    return x


def solve(tape: Tape, matrix: Cells, b: Cells) -> Cells:
    """Solve a square system."""
    both = eliminate(tape, matrix)
    return solve_triangular(tape, both, solve_triangular(tape, both, b, True, True), False)


def determinant(tape: Tape, matrix: Cells) -> Cells:
    """The determinant."""
    pivots = np.diagonal(eliminate(tape, matrix), axis1=-2, axis2=-1)
    return tape.reduce(ops.MULTIPLY, pivots, [-1], 1.0)


def exponential(tape: Tape, matrix: Cells) -> Cells:
    """exp(matrix), by scaling and squaring.

    Adding the identity at once would lose the digits of slow rates, and adding it at the end those
    of what has nearly decayed.
    """
    small = tape.record(ops.MULTIPLY, matrix, tape.constant(0.5**_SQUARINGS), sparse=True)
    less_one = term = small
    for k in range(2, _TAYLOR_TERMS + 1):
        term = tape.record(
            ops.MULTIPLY, product(tape, term, small), tape.constant(1.0 / k), sparse=True
        )
        less_one = tape.record(ops.ADD, less_one, term, sparse=True)
    for _ in range(_SQUARINGS - _WHOLE_SQUARINGS):
        twice = tape.record(ops.ADD, less_one, less_one)
        less_one = tape.record(ops.ADD, twice, product(tape, less_one, less_one), sparse=True)
    whole = tape.record(ops.ADD, less_one, tape.constant(np.eye(matrix.shape[-1])), sparse=True)
    for _ in range(_WHOLE_SQUARINGS):
        whole = product(tape, whole, whole)
    return whole


def _block_diagonal(tape: Tape, blocks: list[Cells]) -> Cells:
    leading = np.broadcast_shapes(*(each.shape[:-2] for each in blocks))
    ends = np.cumsum([(0, 0), *(each.shape[-2:] for each in blocks)], axis=0)
    whole = np.full((*leading, *ends[-1]), tape.constant(0.0))
    for block, (first, end) in zip(blocks, pairwise(ends), strict=True):
        whole[..., first[0] : end[0], first[1] : end[1]] = block
    return whole


def sparse_algebra(tape: Tape, op: Any, a: Any, b: Any) -> Cells:
    """Record a product of which one factor is a constant sparse matrix, without filling that in."""
    if type(op).__name__ not in ("Dot", "StructuredDot") or max(a.ndim, b.ndim) > 2:
        raise UnrecordableError(f"it uses the operation {op} on a sparse matrix")
    if isinstance(a, np.ndarray):
        return sparse_algebra(tape, op, b.T, a.T).T
    (rows, columns, values), dense = find(a), b.reshape(len(b), -1)
    terms = tape.record(ops.MULTIPLY, tape.constant(values[:, None]), dense[columns])
    owners = rows[:, None] * dense.shape[1] + np.arange(dense.shape[1])
    empty = np.broadcast_to(tape.constant(0.0), (a.shape[0], *b.shape[1:]))
    return tape.combine(ops.ADD, terms.ravel(), owners.ravel(), empty)


def algebra(tape: Tape, op: Any, x: list[Cells]) -> Cells:
    """Record one of PyTensor's operations of linear algebra."""
    name = type(op).__name__
    if name == "BlockDiagonal":
        return _block_diagonal(tape, x)
    if name == "Expm":
        return exponential(tape, x[0])
    if name == "Dot":
        return product(tape, *x)
    if name == "Cholesky":
        return cholesky(tape, x[0]) if op.lower else cholesky(tape, x[0].mT).mT
    if name == "Det":
        return determinant(tape, x[0])
    if name == "MatrixInverse":
        return solve(tape, x[0], tape.constant(np.eye(x[0].shape[-1])))
    if name == "PosDefMatrix":
        pivots = np.diagonal(cholesky(tape, x[0]), axis1=-2, axis2=-1)
        return tape.reduce(ops.AND, tape.record(ops.LESS, tape.constant(0), pivots), [-1], 1.0)
    if name not in ("Solve", "SolveTriangular", "CholeskySolve"):
        raise UnrecordableError(f"it uses the operation {name}")
    a, b = x[0], x[1][..., None] if op.b_ndim == 1 else x[1]
    if name == "SolveTriangular":
        b = solve_triangular(tape, a, b, op.lower, op.unit_diagonal)
    elif name == "CholeskySolve":
        b = solve_triangular(tape, a if op.lower else a.mT, b, True)
        b = solve_triangular(tape, a.mT if op.lower else a, b, False)
    else:
        b = solve(tape, a, b)
    return b[..., 0] if op.b_ndim == 1 else b
