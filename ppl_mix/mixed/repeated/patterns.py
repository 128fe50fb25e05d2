"""Sum up the subjects who have the same visits, so that the cost is in patterns.

All that the likelihood needs is, for each pattern and each two of its visits, the cross-products of
the columns of X and y. Most columns belong to one visit, so those are sparse.
"""

import numpy as np
import scipy.sparse

from ppl_mix.data.grouped import Grouped, Repeated, whitener
from ppl_mix.errors import InputError


def find_patterns(repeated: Repeated) -> tuple[np.ndarray, np.ndarray]:
    """Mark the visits of each pattern, and number each subject's pattern."""
    seen = np.zeros((repeated.subject.max() + 1, len(repeated.visits)), bool)
    seen[repeated.subject, repeated.visit] = True
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
    return patterns, pattern.ravel()


class Patterns:
    """The rows as columns [X, y], with ``beta = origin + x_map s`` and y the residual at s = 0."""

    def __init__(self, data: Grouped) -> None:
        assert data.repeated
        repeated, root = data.repeated, np.sqrt(data.observed.weights)
        x, y = data.x * root[:, None], (data.observed.y - data.offset) * root
        # Rotating only the full columns keeps the others' zeros.
        full, self.x_map = np.count_nonzero(x, axis=0) > 0.5 * len(x), whitener(x, False)
        if full.any():
            self.x_map[np.ix_(full, full)] = whitener(x[:, full])
        x = x @ self.x_map
        self.origin = self.x_map @ (fitted := np.linalg.lstsq(x, y)[0])
        residuals = y - x @ fitted
        self.columns = scipy.sparse.coo_array(np.column_stack([x, residuals]))
        self.seen, self.pattern = find_patterns(repeated)
        self.sizes = np.bincount(self.pattern)
        self.pairs = self.seen[:, :, None] & self.seen[:, None]
        self.products = self._products(repeated)
        grid = np.zeros((len(self.pattern), len(repeated.visits)))
        grid[repeated.subject, repeated.visit] = residuals
        self.scatter = grid.T @ grid
        self.spreads = np.sqrt(np.diag(self.scatter) / (self.sizes @ self.seen))
        for k in np.flatnonzero(self.spreads <= 1e-9 * self.spreads.max()):
            if repeated.has_matrix:
                raise InputError(
                    f"The fixed terms fit the visit {str(repeated.visits[k])!r} exactly, so it has "
                    "no variance. Leave it out, as one does the baseline of a change from baseline."
                )

    def _products(self, repeated: Repeated) -> scipy.sparse.coo_array:
        """Return the cross-products, as [pattern, visit, visit] by [column, column]."""
        visits, width = self.seen.shape[1], self.columns.shape[1]
        row, column = self.columns.row, self.columns.col
        subject = repeated.subject[row]
        place = (self.pattern[subject] * visits + repeated.visit[row]) * width + column
        shape = len(self.pattern), self.seen.size * width
        by_subject = scipy.sparse.csr_array((self.columns.data, (subject, place)), shape)
        square = (by_subject.T @ by_subject).tocoo()
        (a, j), (b, k) = (np.divmod(x.astype(np.int64), width) for x in (square.row, square.col))
        places = a * visits + b % visits, j * width + k
        return scipy.sparse.coo_array((square.data, places), (self.pairs.size, width**2))

    def inverses(self, matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """Invert each pattern's part of a matrix. Also sum the subjects' log determinants."""
        padded = np.where(self.pairs, matrix, np.eye(len(matrix)))
        logs = np.log(np.linalg.cholesky(padded).diagonal(0, 1, 2)).sum(axis=1)
        return np.linalg.inv(padded) * self.pairs, 2.0 * float(self.sizes @ logs)
