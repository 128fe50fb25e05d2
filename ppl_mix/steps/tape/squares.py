"""Replace many normal observations by a few with the same sum of squares.

Where the residuals are A v, for a constant matrix A and a few cells v, the triangle R of A's QR
decomposition has |R v| = |A v|. So a group of a linear mixed model keeps one row for each effect,
however many it had, and the rest of all the triangles make one more.
"""

import numpy as np
import pandas as pd

from ppl_mix.steps.kernels import operations as ops
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.dependence import depending_on, find_groups, needed_by
from ppl_mix.steps.tape.linear import Entries, expanded

_ROW_COST = 4  # of dividing, squaring and adding a row, in products
_MOST_FILLING = 20  # entries of a dense matrix, for each that is given


def _triangles(
    given: Entries, bundle: np.ndarray, latent: np.ndarray
) -> tuple[np.ndarray, Entries, np.ndarray]:
    """Decompose each `bundle` of rows where that pays, with the `latent` cells first.

    Marks the rows that are replaced, and returns the new ones, each with one of those.
    """
    owner, size = bundle[given.row], latent.size
    keys = (2 * owner + ~latent[given.cell]) * size + given.cell
    columns, column = np.unique(keys, return_inverse=True)
    heights, widths = np.bincount(bundle), np.bincount(columns // (2 * size))
    entries, first_column = np.bincount(owner), np.cumsum(widths) - widths
    pays = widths * ((widths + 1) / 2 + _ROW_COST) < entries + _ROW_COST * heights
    pays &= (heights > widths) & (heights * widths < _MOST_FILLING * entries)
    pays &= np.isfinite(np.bincount(owner, given.factor))
    # The matrices lie one after another, with those of one shape together.
    chosen = np.flatnonzero(pays)[np.lexsort([widths[pays], heights[pays]])]
    areas, starts = (heights * widths)[chosen], np.zeros(pays.size, np.int64)
    starts[chosen] = np.cumsum(areas) - areas
    rank = pd.Series(bundle).groupby(bundle).cumcount().to_numpy()
    places = starts[owner] + rank[given.row] * widths[owner] + column - first_column[owner]
    dense = np.bincount(places[pays[owner]], given.factor[pays[owner]], areas.sum())
    found, count = [given.of(np.zeros(bundle.size, bool))], 0
    changes = np.diff(heights[chosen], prepend=0) | np.diff(widths[chosen], prepend=0)
    for alike in np.split(chosen, np.flatnonzero(changes))[1:]:
        shape = alike.size, heights[alike[0]], (width := widths[alike[0]])
        roots = np.linalg.qr(dense[starts[alike[0]] :][: np.prod(shape)].reshape(shape), "r")
        i, j = np.triu_indices(width)
        rows = count + width * np.arange(alike.size)[:, None] + i
        cells = columns[first_column[alike, None] + j] % size
        found.append(Entries(rows.ravel(), cells.ravel(), roots[:, i, j].ravel()))
        count += alike.size * width
    first_rows = np.unique(bundle, return_index=True)[1]
    new = Entries._make(map(np.concatenate, zip(*found, strict=True)))
    return pays[bundle], new, np.repeat(first_rows[chosen], widths[chosen])


def _squares(tape: Tape, rows: Entries, scale: Cells, latent: np.ndarray) -> Cells:
    """Record the squares of the rows that have entries. What groups do not change is one cell."""
    products = tape.record(ops.MULTIPLY, tape.constant(rows.factor), rows.cell)
    zeros, used = tape.constant(np.zeros(scale.size)), np.unique(rows.row)
    parts = (
        tape.combine(ops.ADD, products[own], rows.row[own], zeros)[used]
        for own in (latent[rows.cell], ~latent[rows.cell])
    )
    residuals = tape.record(ops.ADD, *parts, sparse=True)
    standard = tape.record(ops.DIVIDE, residuals, scale[used], sparse=True)
    return tape.record(ops.MULTIPLY, standard, standard)


def _by_labels(tape: Tape, rows: Entries, labels: Cells) -> np.ndarray:
    """Hash each row's set of cells that the labels change.

    Rows that differ in it must stay apart, or the labels could no longer be summed out in turn.
    """
    hashes, own = np.zeros(rows.row.max() + 1, np.uint64), depending_on(tape, labels)[rows.cell]
    np.add.at(hashes, rows.row[own], pd.util.hash_array(rows.cell[own]))
    return hashes


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some keys."""
    return pd.Series(keys[0]).groupby(list(keys)).ngroup().to_numpy()


def with_fewer_squares(
    tape: Tape, terms: tuple[Cells, np.ndarray], inputs: Cells, labels: Cells
) -> tuple[Cells, np.ndarray]:
    """Return terms with the same sum. `inputs` are the latent ones, among them the `labels`."""
    cells, weights = terms
    a, b = tape.operands[:2, cells]
    old = np.flatnonzero((tape.op[cells] == ops.MULTIPLY) & (a == b) & (weights < 0.0))
    if not old.size or not inputs.size:
        return terms
    one, (top, bottom) = tape.constant(1.0), tape.operands[:2, a[old]]
    divided = (tape.op[a[old]] == ops.DIVIDE) & ~tape.is_constant(bottom)
    residual, scale = np.where(divided, top, a[old]), np.where(divided, bottom, one)
    with np.errstate(all="ignore"):
        given = expanded(tape, residual, np.sqrt(-weights[old]))
    group = find_groups(tape, needed_by(tape, cells), inputs)
    latent = group >= 0
    bundle = _numbered(scale, group[cells[old]], _by_labels(tape, given, labels))
    replaced, new, source = _triangles(given, bundle, latent)
    if not replaced.any():
        return terms
    scale, in_group = scale[source], np.bincount(new.row, latent[new.cell]) > 0
    bundle = _numbered(scale, in_group * (1 + np.arange(scale.size)))
    merged, common, source = _triangles(new, bundle, latent)
    parts = (new.of(~merged), scale), (common, scale[source])
    added = np.concatenate([_squares(tape, rows, own, latent) for rows, own in parts])
    kept = np.delete(np.arange(cells.size), old[replaced])
    return np.r_[cells[kept], added], np.r_[weights[kept], np.full(added.size, -1.0)]
