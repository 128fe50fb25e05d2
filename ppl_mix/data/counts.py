"""The checks of a tidy table of cell counts."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import fold, is_missing, no_column, refuse, to_numbers
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.data.roles import names_a_batch, names_a_group, names_a_replicate
from ppl_mix.errors import InputError, listing

COLUMNS = ("subject", "subset", "stimulated", "count", "total")
YES_NO = {"false": 0, "f": 0, "no": 0, "n": 0, "true": 1, "t": 1, "yes": 1, "y": 1}
_CONDITIONS = YES_NO | {"control": 0, "unstimulated": 0, "unstim": 0, "stimulated": 1, "stim": 1}
_MATCHED = 0.9  # of the stimulated wells
_LARGEST_COUNT = 10**12
_SHARES = (
    "Give cell counts, not percentages. Only the subset's own count can be recovered from a "
    "percentage: name its column with --percent COL, or in read_counts with "
    "columns={'percent': ...}"
)


def require_columns(table: pd.DataFrame, names: Collection[str]) -> None:
    """Refuse a table that lacks one of `names`, and suggest the nearest that it has."""
    for name in names:
        if name not in table.columns:
            raise no_column(table.columns, name, names)


def check_names(column: pd.Series) -> pd.Series:
    """A column of subjects or subsets, none of which is missing."""
    refuse(
        column,
        column.isna() | (column.astype(str).str.strip() == ""),
        "the name is missing. If the row is a note, delete it",
    )
    return column


def cell_counts(column: pd.Series, decimal: str = ".") -> pd.Series:
    """A column of counts as whole numbers."""
    numbers = to_numbers(column, decimal).to_numpy()
    if not np.isfinite(numbers).all():
        remedy = "If the well failed, leave the cell blank"
        refuse(column, is_missing(column), f"the value is missing. {remedy}")
        percent = column.astype(str).str.endswith("%")
        refuse(column, percent, f"{{value}} is a percentage. {_SHARES}")
        refuse(column, ~np.isfinite(numbers), f"{{value}} is not a number. {remedy}")
    refuse(column, numbers < 0, "{value} is negative")
    refuse(column, numbers % 1 != 0, f"{{value}} is not a whole number. {_SHARES}")
    refuse(column, numbers > _LARGEST_COUNT, "{value} is too large to be a count of cells")
    return pd.Series(numbers.astype(np.int64), column.index, name=column.name)


def zero_or_one(column: pd.Series, words: dict[str, int] = YES_NO, decimal: str = ".") -> pd.Series:
    """A column as numbers, with `words` for 0 and 1. Anything else becomes NaN."""
    known = {x: words.get(fold(x), np.nan) for x in column.dropna().unique()}
    coded = to_numbers(column, decimal).fillna(column.astype(object).map(known).astype(float))
    return coded.where(coded.isin([0, 1]))


def true_rows(column: pd.Series, advice: str) -> np.ndarray:
    """Mark where a column of true and false is true. An empty cell is false."""
    flags = zero_or_one(column)
    odd = flags.isna() & ~is_missing(column)
    refuse(column, odd, f"{{value}} is neither true nor false. {advice}")
    return (flags == 1).to_numpy()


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
    try:
        require_columns(table, COLUMNS)
    except InputError as error:
        raise InputError(f"{error} read_counts(table) reads other layouts and names.") from None
    if table.empty:
        raise InputError("The table is empty: it has no rows.")
    counts = with_r_missing(table)[
        [*COLUMNS, *(name for name in table if name not in COLUMNS)]
    ].copy()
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


def telling_columns(counts: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """Name the columns that tell apart rows which agree in all of `keys`."""
    keys = list(dict.fromkeys(keys))
    repeated = counts[counts.duplicated(keys, keep=False)]
    unused = [name for name in counts if name not in {*COLUMNS, *keys}]

    def parts(names: list[str]) -> int:
        return len(repeated.drop_duplicates([*keys, *names]))

    # Name the fewest and coarsest columns that do it: the others only follow from these.
    telling, most = sorted(unused, key=lambda name: repeated[name].nunique()), parts(unused)
    for name in telling[::-1]:
        if parts(rest := [other for other in telling if other != name]) == most:
            telling = rest
    return [name for name in unused if name in telling]


def hidden_columns(counts: pd.DataFrame, places: Sequence[Any], antigen: Any = None) -> list[Any]:
    """Name the columns that split one of `places` into parts that look like samples of their own.

    Such parts have the same antigen, and each has a control of its own. Wells that are numbered by
    their positions tell them apart too, and would pass them off as replicates.
    """
    places, stimulated = list(dict.fromkeys([*places, "subset"])), counts["stimulated"] == 1
    tested = [*places, *([] if antigen is None else [antigen])]
    repeated = counts[stimulated][lambda x: x.duplicated(tested, keep=False)]
    found = []
    for name in counts.columns.difference([*COLUMNS, *tested], sort=False) if len(repeated) else ():
        values = counts[name]
        if names_a_replicate(name) or (values.dtype.kind == "f" and (values % 1 > 0).any()):
            continue
        controls = counts[~stimulated].drop_duplicates([*places, name])
        # A well's own measurement, such as its intensity, equals a control's only by chance.
        matched = counts.loc[stimulated, [*places, name]].merge(controls[[*places, name]])
        if len(matched) < _MATCHED * stimulated.sum() and not names_a_batch(name):
            continue
        controls = controls.drop_duplicates([*places, "count", "total"])[[*places, name]]
        parts = repeated[[*tested, name]].drop_duplicates().merge(controls)
        if parts.duplicated(tested).any():
            found.append(name)
    return found


def check_replicates(
    counts: pd.DataFrame, used: Collection[str], replicates: bool | str | Sequence[str]
) -> None:
    """Refuse to pool rows as replicate wells where an unused column tells them apart."""
    if replicates is True:
        return
    declared = [replicates] if isinstance(replicates, str) else list(replicates or [])
    require_columns(counts, declared)
    # read_counts itself adds the column `well`, for controls that have several names.
    own = ["censored"] + (["well"] if "well" not in used else [])
    unused = counts.drop(columns=own, errors="ignore")
    telling = telling_columns(unused, [*COLUMNS[:3], *used, *(x for x in declared if x != "well")])
    if declared and not telling:
        between = [x for x in used if x not in COLUMNS]
        others = unused.drop(columns=[x for x in declared if x not in used], errors="ignore")
        telling = hidden_columns(others, ["subject", *between])
    if telling:
        raise InputError(
            f"Rows for the same subject, subset and condition differ in {listing(telling)}, which "
            f"the model does not use. {_remedy(telling)}"
        )


def _remedy(telling: list[str]) -> str:
    """What to do about columns that tell rows apart. Antigens are never offered as replicates."""
    groups = [name for name in telling if not names_a_replicate(name)]
    wells = [name for name in telling if name not in groups]
    doubtful = [name for name in groups if not names_a_group(name)]
    steps = (
        [f"fit each group apart (--by {','.join(map(str, groups))}, or fit_by)"] if groups else []
    )
    if wells:
        steps.append(f"declare replicate wells (--replicates {','.join(wells)}, or replicates=)")
    if any(map(names_a_group, groups)):
        steps[0] = f"use TrialModel (give no flag of the one-antigen model), or {steps[0]}"
    other = f" If {listing(doubtful)} only tells replicate wells apart, give it to --replicates."
    return f"You can {' and '.join(steps)}." + (other if doubtful else "")
