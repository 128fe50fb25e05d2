"""Order the cells that depend on the parameters alone, which make the shared stage."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ppl_mix.steps.kernels.programs import PRODUCT, Products
from ppl_mix.steps.tape.cells import Cells, Tape
from ppl_mix.steps.tape.dependence import needed_by
from ppl_mix.steps.tape.linear import ENTRY_COST, Product, find_products
from ppl_mix.steps.tape.shapes import distinct_rows, slope_bits

_Runs = tuple[Cells, np.ndarray]


def _first_alike(matrix: np.ndarray) -> np.ndarray:
    """For each row, the first that equals it."""
    numbers = distinct_rows(matrix)
    return np.unique(numbers, return_index=True)[1][numbers]


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays])


def _schedule(tape: Tape, cells: np.ndarray, sloped: np.ndarray) -> _Runs:
    """Order the marked cells in long runs, by joining those of one depth that are alike.

    Returns the cells, with each run's operation, the bits of its slopes, and its length.
    """
    depth, runs = np.zeros(tape.size, np.int32), defaultdict(list)
    for op, first, end in tape.runs:
        if (own := first + np.flatnonzero(cells[first:end])).size:
            operands = tape.operands[:, own]
            depth[own] = deepest = depth[operands].max() + 1
            runs[deepest, op, *sloped[operands].any(axis=1)].append(own)
    keys = sorted(runs)
    ordered, table = [_joined(runs[x]) for x in keys], np.array(keys, int).reshape(-1, 5).T
    bits, lengths = slope_bits(tape, table[1], table[2:]), [each.size for each in ordered]
    return _joined(ordered), np.array([table[1], bits, lengths], int)


def _around_products(
    tape: Tape, products: list[Product], outputs: Cells, sloped: np.ndarray
) -> tuple[np.ndarray, list[_Runs]]:
    """Mark the cells that are still needed, and schedule the columns, the products and the rest."""
    rows, columns = _joined([x.rows for x in products]), _joined([x.columns for x in products])
    early, late = needed_by(tape, columns), needed_by(tape, outputs, given=rows)
    needed = early | late
    late[rows] = late[early] = False
    table = np.array([[PRODUCT, k, x.rows.size] for k, x in enumerate(products)]).T
    return needed, [_schedule(tape, early, sloped), (rows, table), _schedule(tape, late, sloped)]


class SharedStage:
    """Its `cells` are the parameters, then the constants, then the runs.

    They are those of the `shared` ones that it takes to compute the `outputs`.
    """

    def __init__(
        self, tape: Tape, shared: np.ndarray, parameters: Cells, outputs: Cells, sloped: np.ndarray
    ) -> None:
        self._products = products = find_products(tape, shared, outputs)
        if products:
            given, parts = _around_products(tape, products, outputs, sloped)
        else:
            given, parts = shared.copy(), [_schedule(tape, shared, sloped)]
        computed, (op, bits, lengths) = map(np.hstack, zip(*parts, strict=True))
        given[parameters] = given[computed] = False
        self.cells = np.r_[parameters, np.flatnonzero(given), computed]
        self.place = np.zeros(tape.size, np.uint32)  # of each cell among those
        self.place[self.cells] = np.arange(self.cells.size)
        self._constant = tape.is_constant(self.cells)
        self.values = np.where(self._constant, tape.low[self.cells], 0.0)
        ends = self.cells.size - computed.size + np.cumsum(lengths)
        self.runs = np.column_stack([op, ends - lengths, ends, bits])
        self.operands = np.ascontiguousarray(self.place[tape.operands[:, self.cells]])
        entries = ENTRY_COST * sum(x.factors.size for x in products)
        self.steps, self.cost = (~self._constant).sum() + entries, self.cells.size + entries

    @property
    def products(self) -> Products:
        """The matrices, as the kernels take them."""
        heights = _joined([np.full(x.columns.size, x.rows.size) for x in self._products])
        return Products(
            first=np.cumsum([0, *(x.columns.size for x in self._products)]),
            cells=self.place[_joined([x.columns for x in self._products])].astype(np.int64),
            starts=np.cumsum(heights) - heights,
            factors=_joined([x.factors.ravel() for x in self._products]).astype(float),
        )

    @cached_property
    def originals(self) -> np.ndarray:
        """For each place, the first whose cell is computed in the same way."""
        constants, places = np.flatnonzero(self._constant), np.arange(self.cells.size)
        places[constants] = constants[_first_alike(self.values[constants, None])]
        for op, first, end, number in self.runs:
            if op == PRODUCT:
                sources = self._products[number].factors
            else:
                sources = places[self.operands[:, first:end]]
            places[first:end] = first + _first_alike(sources.T)
        return places
