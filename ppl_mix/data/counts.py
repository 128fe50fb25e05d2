"""The tidy table of cell counts: reading it and checking it."""

import os
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ppl_mix.data.tables import infer_type, is_missing, read_text_table, to_numbers, where
from ppl_mix.errors import InputError, listing, suggestion

COLUMNS = ("subject", "subset", "stimulated", "count", "total")
_CONDITIONS = {
    **dict.fromkeys(["0", "false", "f", "no", "n", "control", "unstimulated", "unstim"], 0),
    **dict.fromkeys(["1", "true", "t", "yes", "y", "stimulated", "stim"], 1),
}
_LARGEST_COUNT = 10**12


def read_counts(path: str | os.PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Read a tidy table of cell counts from a CSV file.

    Parameters
    ----------
    path : str or path
        A file with one row a sample and subset, and the columns ``subject``, ``subset``,
        ``stimulated`` (0 or 1), ``count`` and ``total``, in any letter case.
    encoding : str, optional
        By default UTF-8 or UTF-16, or else Windows-1252 with a warning.

    Returns
    -------
    pandas.DataFrame
        Those five columns, then the file's others. Subjects and subsets stay as written.

    Raises
    ------
    InputError
        If the file cannot be read, a column is missing or a value is impossible. The message
        names the line.
    """
    table = read_text_table(path, encoding)
    decimal = table.attrs["decimal"]
    known = {name: name.lower() for name in table if name.lower() in COLUMNS}
    table = table.rename(columns={old: new for old, new in known.items() if new not in table})
    counts = check_counts(table, decimal)
    for name in counts.columns[len(COLUMNS) :]:
        counts[name] = infer_type(counts[name], decimal)
    counts.attrs = {}
    return counts.reset_index(drop=True)


def require_columns(table: pd.DataFrame, names: Collection[str]) -> None:
    """Refuse a table that lacks one of `names`, and suggest the nearest that it has."""
    for name in names:
        if name not in table.columns:
            others = [column for column in table.columns if column not in names]
            hint = suggestion(name, others)
            if not hint.startswith("Did"):
                hint = f"Its columns are {listing(table.columns, 20)}."
            raise InputError(f"The table has no column {name!r}. {hint}")


def _refuse(column: pd.Series, faulty: pd.Series, problem: str) -> None:
    if faulty.any():
        value = column[np.asarray(faulty)].iloc[0]
        message = f"Column {column.name!r}, {where(column, faulty)}: {problem}."
        raise InputError(message.replace("{value}", repr(str(value))))


def _cell_counts(column: pd.Series, decimal: str) -> pd.Series:
    _refuse(column, is_missing(column), "the value is missing")
    numbers = to_numbers(column, decimal)
    _refuse(column, ~np.isfinite(numbers), "{value} is not a number")
    _refuse(column, numbers < 0, "{value} is negative")
    _refuse(
        column, numbers % 1 != 0, "{value} is not a whole number. Give cell counts, not percentages"
    )
    _refuse(column, numbers > _LARGEST_COUNT, "{value} is too large to be a count of cells")
    return numbers.astype(np.int64)


def _conditions(column: pd.Series, decimal: str) -> pd.Series:
    _refuse(column, is_missing(column), "the value is missing")
    words = column.astype(str).str.strip().str.lower().map(_CONDITIONS)
    coded = words.fillna(to_numbers(column, decimal))
    _refuse(column, ~coded.isin([0, 1]), "{value} is neither 0 (control) nor 1 (stimulated)")
    return coded.astype(np.int64)


def check_counts(table: pd.DataFrame, decimal: str = ".") -> pd.DataFrame:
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
        labels = counts[name]
        _refuse(
            labels, labels.isna() | (labels.astype(str).str.strip() == ""), "the name is missing"
        )
    counts["stimulated"] = _conditions(counts["stimulated"], decimal)
    for name in ("count", "total"):
        counts[name] = _cell_counts(counts[name], decimal)
    _refuse(counts["count"], counts["count"] > counts["total"], "{value} is above its total")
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
    # Name the fewest columns that do it: the others only follow from these.
    telling: list[str] = []
    while unused:
        groups = {n: len(repeated.drop_duplicates([*keys, *telling, n])) for n in unused}
        best = max(unused, key=groups.__getitem__)
        if groups[best] == len(repeated.drop_duplicates([*keys, *telling])):
            break
        telling.append(best)
    if telling:
        flag = ",".join(map(str, telling))
        raise InputError(
            f"Rows for the same subject, subset and condition differ in {listing(telling)}, which "
            f"the model does not use. Fit each group apart (--by {flag}, or filter the table), or "
            f"declare them replicate wells (--replicates {flag}, or replicates={telling})."
        )
