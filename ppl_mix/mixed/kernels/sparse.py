"""The Cholesky factor of a sparse matrix whose last columns are dense, and entries of its inverse.

One vector holds a lower triangle. The first columns are compressed: column j has the rows
``rows[starts[j] : starts[j + 1]]`` in order, of which the first is j itself. The remaining columns,
the tail, follow as a full square, column by column. These kernels do the sparse part of each task,
and LAPACK does the tail's.
"""

import math

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers
from ppl_mix.numerics.jit import entry, inline, kernel

_DENSE_SHARE = 0.15  # of a column's entries, from which LAPACK is faster than skipping zeros


@kernel
def _append(source: Integers, j: int, seen: Integers, rows: Integers, end: int) -> int:
    """Add to column j those rows from its diagonal down that it lacks. Returns its new end."""
    for place in range(source.size):
        row = source[place]
        if row >= j and seen[row] != j:
            seen[row], rows[end] = j, row
            end += 1
    return end


@entry
def fill_pattern(
    given_starts: Integers, given_rows: Integers, least: int, starts: Integers, rows: Integers
) -> int:
    """Write the factor's pattern, and return its number of sparse columns, `least` or more.

    A column has the matrix's rows and those of its children in the elimination tree. The rows of
    a column come out unsorted. Returns -1 if `rows` is too short.
    """
    size = given_starts.size - 1
    links = np.empty((3, size), np.int64)
    seen, child, sibling = links[0], links[1], links[2]
    for j in range(size):
        seen[j] = child[j] = -1
    for j in range(size):
        end = starts[j]
        if end + size - j > rows.size:
            return -1
        end = _append(given_rows[given_starts[j] : given_starts[j + 1]], j, seen, rows, end)
        other = child[j]
        while other >= 0:
            end = _append(rows[starts[other] : starts[other + 1]], j, seen, rows, end)
            other = sibling[other]
        parent = size
        for place in range(starts[j], end):
            if j < rows[place] < parent:
                parent = rows[place]
        if j >= least and end - starts[j] >= _DENSE_SHARE * (size - j):
            return j
        starts[j + 1] = end
        if parent < size:
            sibling[j], child[parent] = child[parent], j
    return size


@inline
def _tail_column(starts: Integers, size: int, j: int) -> int:
    """The position to which adding a row's number gives its place in column j of the tail."""
    sparse = starts.size - 1
    return starts[sparse] + (j - sparse) * (size - sparse) - sparse


@entry
def locate(starts: Integers, rows: Integers, size: int, columns: Integers, out: Integers) -> None:
    """For each row of ascending `columns`, find the place of every pair of them."""
    for cell in range(len(columns)):
        pair = 0
        for a in range(columns.shape[1]):
            for b in range(a + 1):
                row, j = columns[cell, a], columns[cell, b]
                if j >= starts.size - 1:
                    low = _tail_column(starts, size, j) + row
                else:
                    low, high = starts[j], starts[j + 1] - 1
                    while low < high:
                        middle = (low + high) // 2
                        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
                out[cell, pair] = low
                pair += 1


@entry
def assemble(places: Integers, cell: Integers, g: Floats, weights: Floats, out: Floats) -> None:
    """Add G'WG, where each row of `g` has the nonzero entries of a row of G."""
    for i in range(len(g)):
        pair, own = 0, cell[i]
        for a in range(g.shape[1]):
            weighted = weights[i] * g[i, a]
            for b in range(a + 1):
                out[places[own, pair]] += weighted * g[i, b]
                pair += 1


@entry
def factor_sparse(starts: Integers, rows: Integers, size: int, values: Floats) -> None:
    """Factor the sparse columns in place, and leave their Schur complement in the tail."""
    for j in range(starts.size - 1):
        first, end = starts[j], starts[j + 1]
        values[first] = root = math.sqrt(values[first])
        for a in range(first + 1, end):
            values[a] /= root
        for a in range(first + 1, end):
            weight = values[a]
            if rows[a] >= starts.size - 1:
                base = _tail_column(starts, size, rows[a])
                for b in range(a, end):
                    values[np.uint64(base + rows[b])] -= weight * values[b]
                continue
            place = starts[rows[a]]
            for b in range(a, end):
                while rows[place] != rows[b]:
                    place += 1
                values[place] -= weight * values[b]


@entry
def substitute(starts: Integers, rows: Integers, values: Floats, x: Floats, back: bool) -> None:
    """Do the sparse columns' part of a forward or a back substitution on x [unknown, column]."""
    sparse = starts.size - 1
    for step in range(sparse):
        j = sparse - 1 - step if back else step
        for k in range(x.shape[1]):
            value = x[j, k]
            if back:
                for a in range(starts[j] + 1, starts[j + 1]):
                    value -= values[a] * x[rows[a], k]
            x[j, k] = value = value / values[starts[j]]
            if not back:
                for a in range(starts[j] + 1, starts[j + 1]):
                    x[rows[a], k] -= values[a] * value


@entry
def invert_sparse(starts: Integers, rows: Integers, size: int, values: Floats, out: Floats) -> None:
    """Given the tail of the inverse, find its entries on the factor's pattern (Takahashi 1973)."""
    for j in range(starts.size - 2, -1, -1):
        first, end = starts[j], starts[j + 1]
        for a in range(first + 1, end):
            out[a] = 0.0
        for a in range(first + 1, end):
            dense = rows[a] >= starts.size - 1
            base = _tail_column(starts, size, rows[a])
            place = base + rows[a] if dense else starts[rows[a]]
            total = out[place] * values[a]
            for b in range(a + 1, end):
                if dense:
                    place = base + rows[b]
                else:
                    while rows[place] != rows[b]:
                        place += 1
                total += out[np.uint64(place)] * values[b]
                out[b] += out[np.uint64(place)] * values[a]
            out[a] += total
        diagonal = 1.0 / values[first]
        for a in range(first + 1, end):
            out[a] /= -values[first]
            diagonal -= values[a] * out[a]
        out[first] = diagonal / values[first]


@entry
def multiply_rows(places: Integers, cell: Integers, matrix: Floats, g: Floats, out: Floats) -> None:
    """Add to each row of `out` the product of that row of G with its own entries of a matrix."""
    for i in range(len(g)):
        pair, own = 0, cell[i]
        for a in range(g.shape[1]):
            for b in range(a + 1):
                value = matrix[places[own, pair]]
                out[i, a] += value * g[i, b]
                if b < a:
                    out[i, b] += value * g[i, a]
                pair += 1


@entry
def product(columns: Integers, g: Floats, x: Floats, out: Floats, transposed: bool) -> None:
    """Add G x, or G' x, where `columns` says in which column of G each entry of `g` stands."""
    for i in range(len(g)):
        for a in range(g.shape[1]):
            j, weight = np.uint64(columns[i, a]), g[i, a]
            if transposed:
                for k in range(x.shape[1]):
                    out[j, k] += weight * x[i, k]
            else:
                for k in range(x.shape[1]):
                    out[i, k] += weight * x[j, k]


@entry
def sampled_product(columns: Integers, left: Floats, right: Floats, out: Floats) -> None:
    """Add the entries of ``left right'`` at the places where G is not zero."""
    for i in range(len(columns)):
        for a in range(columns.shape[1]):
            j, total = np.uint64(columns[i, a]), 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i, a] += total
