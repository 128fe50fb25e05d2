"""The checks of a tidy table of cell counts."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ppl_mix.data.cells import fold, is_missing, no_column, refuse, to_numbers
from ppl_mix.errors import InputError, listing

COLUMNS = ("subject", "subset", "stimulated", "count", "total")
YES_NO = {"false": 0, "f": 0, "no": 0, "n": 0, "true": 1, "t": 1, "yes": 1, "y": 1}
_CONDITIONS = YES_NO | {"control": 0, "unstimulated": 0, "unstim": 0, "stimulated": 1, "stim": 1}
_LARGEST_COUNT = 10**12


def require_columns(table: pd.DataFrame, names: Collection[str]) -> None:
    """Refuse a table that lacks one of `names`, and suggest the nearest that it has."""
    for name in names:
        if name not in table.columns:
            raise no_column(table.columns, name, names)


def check_names(column: pd.Series) -> pd.Series:
    """A column of subjects or subsets, none of which is missing."""
    refuse(column, column.isna() | (column.astype(str).str.strip() == ""), "the name is missing")
    return column


def cell_counts(column: pd.Series, decimal: str = ".") -> pd.Series:
    """A column of counts as whole numbers."""
    numbers = to_numbers(column, decimal)
    if not np.isfinite(numbers).all():
        refuse(column, is_missing(column), "the value is missing")
        percent = column.astype(str).str.endswith("%")
        refuse(column, percent, "{value} is a share. Give cell counts, not percentages")
        refuse(column, ~np.isfinite(numbers), "{value} is not a number")
    refuse(column, numbers < 0, "{value} is negative")
    refuse(
        column, numbers % 1 != 0, "{value} is not a whole number. Give cell counts, not percentages"
    )
    refuse(column, numbers > _LARGEST_COUNT, "{value} is too large to be a count of cells")
    return numbers.astype(np.int64)


def zero_or_one(column: pd.Series, words: dict[str, int] = YES_NO, decimal: str = ".") -> pd.Series:
    """A column as numbers, with `words` for 0 and 1. Anything else becomes NaN."""
    known = {x: words.get(fold(x), np.nan) for x in column.dropna().unique()}
    coded = to_numbers(column, decimal).fillna(column.astype(object).map(known).astype(float))
    return coded.where(coded.isin([0, 1]))


def conditions(column: pd.Series, decimal: str = ".") -> pd.Series:
    """A column that tells stimulated wells from controls, as 1 and 0."""
    refuse(column, is_missing(column), "the value is missing")
    coded = zero_or_one(column, _CONDITIONS, decimal)
    refuse(column, coded.isna(), "{value} is neither 0 (control) nor 1 (stimulated)")
    return coded.astype(np.int64)


def check_counts(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a tidy table, with the five known columns first."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"The counts must be a DataFrame, not {type(table).__name__}. See read_counts."
        )
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise InputError(f"More than one column is called {listing(repeated)}.")
    require_columns(table, COLUMNS)
    if table.empty:
        raise InputError("The table is empty: it has no rows.")
    counts = table[[*COLUMNS, *(name for name in table if name not in COLUMNS)]].copy()
    for name in ("subject", "subset"):
        check_names(counts[name])
    counts["stimulated"] = conditions(counts["stimulated"])
    for name in ("count", "total"):
        counts[name] = cell_counts(counts[name])
    refuse(counts["count"], counts["count"] > counts["total"], "{value} is above its total")
    for condition, name in enumerate(["control", "stimulated"]):
        if not ((counts["stimulated"] == condition) & (counts["total"] > 0)).any():
            raise InputError(
                f"The table has no {name} sample: no row with cells has {condition} in "
                "column 'stimulated'."
            )
    return counts


def check_replicates(
    counts: pd.DataFrame, used: Collection[str], replicates: bool | str | Sequence[str]
) -> None:
    """Refuse to pool rows as replicate wells where an unused column tells them apart."""
    if replicates is True:
        return
    declared = [replicates] if isinstance(replicates, str) else list(replicates or [])
    require_columns(counts, declared)
    keys = list(dict.fromkeys([*COLUMNS[:3], *used]))
    repeated = counts[counts.duplicated(keys, keep=False)]
    keys += [name for name in declared if name not in keys]
    unused = [name for name in counts if name not in {*COLUMNS, *keys}]

    def parts(names: list[str]) -> int:
        return len(repeated.drop_duplicates([*keys, *names]))

    # Name the fewest and coarsest columns that do it: the others only follow from these.
    telling, most = sorted(unused, key=lambda name: repeated[name].nunique()), parts(unused)
    for name in telling[::-1]:
        if parts(rest := [other for other in telling if other != name]) == most:
            telling = rest
    telling = [name for name in unused if name in telling]
    if telling:
        flag = ",".join(map(str, telling))
        raise InputError(
            f"Rows for the same subject, subset and condition differ in {listing(telling)}, which "
            f"the model does not use. Fit each group apart (--by {flag}, or filter the table), or "
            f"declare them replicate wells (--replicates {flag}, or replicates={telling})."
        )
