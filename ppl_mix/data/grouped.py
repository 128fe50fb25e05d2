"""The arrays that a mixed model is built from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

VISITS = "visit", "visit2"  # the dimensions of the residuals' covariance matrix


class Observations(NamedTuple):
    """The outcome of each row."""

    y: np.ndarray
    totals: np.ndarray  # the trials of a binomial outcome, and 1 for any other
    weights: np.ndarray


@dataclass(frozen=True)
class Block:
    """Random effects that share a grouping and a covariance matrix."""

    name: str  # of the grouping
    suffix: str  # of its variables' and dimensions' names: empty if the model has no other block
    groups: list[object]
    effects: list[str]
    correlated: bool
    group: np.ndarray  # [row]
    z: np.ndarray  # [row, effect]

    @property
    def dims(self) -> tuple[str, str]:
        """The dimensions of the effects."""
        return f"group{self.suffix}", f"effect{self.suffix}"

    @property
    def square(self) -> tuple[str, str]:
        """The dimensions of the covariance matrix."""
        return self.dims[1], f"effect2{self.suffix}"

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of groups and of effects."""
        return len(self.groups), len(self.effects)

    @property
    def free(self) -> np.ndarray:
        """Which entries of the covariance matrix may differ from zero."""
        size = len(self.effects)
        return np.ones((size, size), bool) if self.correlated else np.eye(size, dtype=bool)

    @cached_property
    def _membership(self) -> scipy.sparse.csc_array:
        rows = len(self.group)
        entries = np.ones(rows), self.group, np.arange(rows + 1)
        return scipy.sparse.csc_array(entries, (len(self.groups), rows))

    def sum_by_group(self, values: np.ndarray) -> np.ndarray:
        """Add up values [row] or [row, column] within each group."""
        return self._membership @ values

    def cross_products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a' b within each group, as [group, column of a, column of b]."""
        return np.stack([self.sum_by_group(b * column[:, None]) for column in a.T], axis=1)

    def contribution(self, effects: np.ndarray) -> np.ndarray:
        """Z u for effects [..., group, effect]."""
        return (effects[..., self.group, :] * self.z).sum(axis=-1)


@dataclass(frozen=True)
class Repeated:
    """Residuals that are correlated over a subject's visits."""

    kind: str  # of their covariance matrix: "us", "ar1", "cs" or "diag"
    visits: list[object]
    visit: np.ndarray  # [row]
    subject: np.ndarray  # [row]

    @property
    def has_matrix(self) -> bool:
        """Whether the parameter is the matrix ``Sigma``, and not ``sigma`` with ``rho``."""
        return self.kind in ("us", "diag")

    @property
    def least_rho(self) -> float:
        """The correlation at which the matrix stops being positive definite."""
        return -1.0 / (len(self.visits) - 1) if self.kind == "cs" else -1.0

    @property
    def lags(self) -> np.ndarray:
        """The power of rho that correlates each two visits."""
        lags = np.abs(np.subtract.outer(*[np.arange(len(self.visits))] * 2))
        return np.minimum(lags, 1) if self.kind == "cs" else lags

    def matrix(self, values: Any) -> np.ndarray:
        """The covariance matrix, from parameters that may have further axes in front."""
        if self.has_matrix and "Sigma" not in values:  # a large diagonal one is kept as a vector
            return np.asarray(values["variances"])[..., None] * np.eye(len(self.visits))
        if self.has_matrix:
            return np.asarray(values["Sigma"])
        sigma, rho = (np.asarray(values[name])[..., None, None] for name in ("sigma", "rho"))
        return sigma**2 * rho**self.lags


@dataclass(frozen=True)
class Grouped:
    """A mixed model's data. The block with the most groups is first, and sorts the rows."""

    terms: list[str]
    x: np.ndarray
    offset: np.ndarray
    observed: Observations
    blocks: list[Block]
    in_table_order: np.ndarray  # takes the sorted rows back to the order of the user's table
    row_labels: pd.Index  # in the table's order
    repeated: Repeated | None = None  # only in a model without blocks

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.x)

    @property
    def weighted(self) -> bool:
        """Whether any row has a weight other than 1."""
        return bool((self.observed.weights != 1.0).any())

    @property
    def starts(self) -> np.ndarray:
        """The first row of each of the first block's groups, and the number of rows."""
        return np.r_[0, np.cumsum(np.bincount(self.blocks[0].group))]

    @property
    def coords(self) -> dict[str, list]:
        """The labels of each dimension."""
        coords: dict[str, list] = {"term": self.terms}
        coords |= dict.fromkeys(VISITS, self.repeated.visits) if self.repeated else {}
        for block in self.blocks:
            coords |= dict.fromkeys(block.square, block.effects) | {block.dims[0]: block.groups}
        return coords


def sort_rows(
    terms: list[str],
    x: np.ndarray,
    offset: np.ndarray,
    observed: Observations,
    blocks: list[Block],
    row_labels: pd.Index,
    repeated: Repeated | None = None,
) -> Grouped:
    """Put the rows of a table in the order of the first block's groups, if there is a block."""
    order = np.argsort(blocks[0].group, kind="stable") if blocks else np.arange(len(x))
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    blocks = [replace(each, group=each.group[order], z=each.z[order]) for each in blocks]
    observed = Observations(*(each[order] for each in observed))
    return Grouped(terms, x[order], offset[order], observed, blocks, back, row_labels, repeated)


def whitener(matrix: np.ndarray, rotate: bool = True) -> np.ndarray:
    """An upper triangular A for which the columns of `matrix` A have a mean square of 1."""
    if not rotate:
        return np.diag(1.0 / np.sqrt((matrix**2).mean(axis=0)))
    triangle = np.linalg.qr(matrix / np.sqrt(len(matrix)), mode="r")
    return np.linalg.solve(triangle, np.diag(np.sign(np.diag(triangle))))
