"""Solve with the precision of the spherical effects, ``P = G'WG + I``.

G has one entry in each row for each effect, and is stored as those entries alone. The block with
the most groups comes first, so its part of the factor is block diagonal, nested blocks stay sparse,
and crossed ones end in a dense tail.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.linalg import lapack

from ppl_mix.data.grouped import Block
from ppl_mix.errors import InputError
from ppl_mix.inference.machine import available_memory
from ppl_mix.mixed.kernels import sparse


class Pattern:
    """Where G, P and the factor of P have entries. The unknowns go by block, group and effect."""

    def __init__(self, blocks: list[Block]) -> None:
        self.ends = np.cumsum([np.prod(block.shape) for block in blocks])
        self.size, parts, self.cell = int(self.ends[-1]), [], blocks[0].group
        for block, start in zip(blocks, [0, *self.ends], strict=False):
            groups, effects = block.shape
            parts.append(start + effects * block.group[:, None] + np.arange(effects))
            self.cell = pd.factorize(self.cell * groups + block.group)[0].astype(np.int64)
        self.columns = np.hstack(parts)
        # Rows that agree in every group, a cell, touch the same entries of P.
        cells = np.empty((self.cell.max() + 1, width := self.columns.shape[1]), np.int64)
        cells[self.cell] = self.columns
        self.starts, self.rows = self._fill(cells)
        self.tail = self.size - (len(self.starts) - 1)
        if self.tail > 1000 and 3 * 8 * self.tail**2 > available_memory():
            raise InputError(
                f"The crossed factors leave a dense system of {self.tail} effects, for which there "
                "is not enough memory. Use the method 'gibbs', which has no such system."
            )
        self.places = np.empty((len(cells), width * (width + 1) // 2), np.int64)
        sparse.locate(self.starts, self.rows, self.size, cells, self.places)
        tail_diagonal = len(self.rows) + (self.tail + 1) * np.arange(self.tail)
        self.diagonal = np.r_[self.starts[:-1], tail_diagonal]

    def _fill(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries = np.ones(cells.size), cells.ravel(), cells.shape[1] * np.arange(len(cells) + 1)
        incidence = scipy.sparse.csr_array(entries, (len(cells), self.size))
        square = incidence.T @ incidence
        given = square.indptr.astype(np.int64), square.indices.astype(np.int64)
        starts, room, count = np.zeros(self.size + 1, np.int64), square.nnz + self.size, -1
        while count < 0:
            rows, room = np.empty(room, np.int64), 2 * room
            count = sparse.fill_pattern(*given, self.ends[0], starts, rows)
        starts = starts[: count + 1]
        entries = np.ones(starts[-1], bool), rows[: starts[-1]], starts
        ordered = scipy.sparse.csc_array(entries, (self.size, count)).sorted_indices()
        return starts, ordered.indices.astype(np.int64)

    def times(self, g: np.ndarray, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """G x or G' x, for a vector or a matrix."""
        out = np.zeros((self.size if transposed else len(g), *x.shape[1:]))
        flat = np.ascontiguousarray(x).reshape(len(x), -1)
        sparse.product(self.columns, g, flat, out.reshape(len(out), -1), transposed)
        return out

    def pairs(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The entries of ``left right'`` where G has its own."""
        out = np.zeros(self.columns.shape)
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        sparse.sampled_product(self.columns, left, right, out)
        return out


class Factor:
    """The Cholesky factor of P. Its log determinant is NaN if rounding has left no factor."""

    def __init__(self, pattern: Pattern, g: np.ndarray, weights: np.ndarray) -> None:
        self.pattern, self.values = pattern, np.zeros(len(pattern.rows) + pattern.tail**2)
        self.values[pattern.diagonal] = 1.0
        sparse.assemble(pattern.places, pattern.cell, g, weights, self.values)
        sparse.factor_sparse(pattern.starts, pattern.rows, pattern.size, self.values)
        tail = self._tail(self.values)
        failed = tail.size and lapack.dpotrf(tail, lower=1, clean=0, overwrite_a=1)[1]
        logs = np.nan if failed else np.log(self.values[pattern.diagonal]).sum()
        self.log_determinant = 2.0 * float(logs)

    def _tail(self, values: np.ndarray) -> np.ndarray:
        return values[len(self.pattern.rows) :].reshape(self.pattern.tail, self.pattern.tail).T

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of P times a vector or a matrix."""
        pattern, x = self.pattern, np.array(right, order="C").reshape(len(right), -1)
        sparse.substitute(pattern.starts, pattern.rows, self.values, x, False)
        if count := pattern.tail:
            x[-count:] = lapack.dpotrs(self._tail(self.values), x[-count:], lower=1)[0]
        sparse.substitute(pattern.starts, pattern.rows, self.values, x, True)
        return x.reshape(right.shape)

    @cached_property
    def _inverse(self) -> np.ndarray:
        pattern, out = self.pattern, self.values.copy()
        if pattern.tail:
            lapack.dpotri(self._tail(out), lower=1, overwrite_c=1)
        sparse.invert_sparse(pattern.starts, pattern.rows, pattern.size, self.values, out)
        return out

    def solve_rows(self, g: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The entries of ``G P^-1`` where G has its own, for all rows or for those named."""
        out, pattern = np.zeros(g.shape), self.pattern
        sparse.multiply_rows(pattern.places, pattern.cell[rows], self._inverse, g, out)
        return out
