"""Counts of spots, from ELISpot or FluoroSpot: their unit, and those that are only lower bounds."""

import re

import numpy as np
import pandas as pd

from ppl_mix.data.cells import to_numbers
from ppl_mix.data.counts import zero_or_one
from ppl_mix.errors import InputError, counted

PER_WELL, PER_MILLION = "spots per well", "spots per million cells"
NOMINAL_CELLS = 100_000  # the total of a well whose cells are not given
# By what a share of the cells is multiplied to give each unit.
SCALES = {PER_WELL: float(NOMINAL_CELLS), PER_MILLION: 1e6}
_ALWAYS_COUNTED = 200  # spots in a well
_TOO_MANY = re.compile(r"(?i)(tntc|tmtc|too (numerous|many)( to count)?|confluent|saturated)\*?")
_AT_LEAST = re.compile(r"(?:>=?|\u2265)\s*(.+)|(.+?)\s*\+")


def is_a_bound(cells: pd.Series) -> pd.Series:
    """Mark the cells such as "TNTC" and ">500"."""
    distinct = cells.astype(str).unique()
    bounds = [x for x in distinct if _TOO_MANY.fullmatch(x) or _AT_LEAST.fullmatch(x)]
    return cells.isin(bounds)


def with_bounds(
    column: pd.Series, decimal: str, upper_limit: int | None, notes: list[str]
) -> tuple[pd.Series, pd.Series]:
    """Write each lower bound as its number, and mark it. A count at the reader's limit is one too.

    A well that was too dense to count has at least the limit. Without one it has at least the
    table's largest count, and at least as many as any reader can count.
    """
    worded, text = is_a_bound(column), column.astype(str)
    found = text[worded].map(_AT_LEAST.fullmatch).dropna()
    stated = pd.Series([each[1] or each[2] for each in found], found.index, object)
    text = text.mask(text.index.isin(stated.index), stated)
    dense, numbers = worded & ~text.index.isin(stated.index), to_numbers(text, decimal)
    least = np.maximum(numbers.max(), _ALWAYS_COUNTED) if upper_limit is None else upper_limit
    if dense.any() and not np.isfinite(least):
        raise InputError(
            f"No well in {column.name!r} was counted. Give --upper-limit (or upper_limit=)."
        )
    censored = worded | (numbers >= (np.inf if upper_limit is None else upper_limit))
    if dense.any():
        text = text.mask(dense, f"{least:.0f}")
        why = "That is the upper limit."
        if upper_limit is None:
            why = "To give the reader's own limit, use --upper-limit (or upper_limit=)."
        notes.append(f"A well that was too dense to count has at least {least:.0f} spots. {why}")
    if censored.any():
        notes.append(f"The count is only a lower bound in {counted(int(censored.sum()), 'well')}.")
    if upper_limit is not None:
        text = text.mask(censored & ~worded, str(upper_limit))
    return text, censored


def censored_rows(counts: pd.DataFrame) -> np.ndarray:
    """Mark the counts of a tidy table that are only lower bounds."""
    if "censored" not in counts or unit_of(counts)[0] not in SCALES:
        return np.zeros(len(counts), bool)
    return (zero_or_one(counts["censored"]) == 1).to_numpy()


def unit_of(counts: pd.DataFrame) -> tuple[str, float]:
    """Return the unit of a table's net responses, and what turns a share of the cells into it."""
    units = set(counts["unit"].dropna().unique()) & SCALES.keys() if "unit" in counts else set()
    if len(units) > 1:
        raise InputError(
            "The table mixes spots with and without a number of cells. Fit them apart."
        )
    return next(((unit, SCALES[unit]) for unit in units), ("%", 100.0))
