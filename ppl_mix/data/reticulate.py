"""What it takes for data frames to pass whole between R and this package, through reticulate."""

import numpy as np
import pandas as pd

_R_MISSING = np.iinfo(np.int32).min  # R has no integer of this value, and uses it for NA


def hold_text_as_r_can_read_it() -> None:
    """Have pandas keep text in Python's strings. reticulate cannot convert Arrow's."""
    if pd.get_option("mode.string_storage") == "auto":
        pd.set_option("mode.string_storage", "python")


def with_r_missing(table: pd.DataFrame) -> pd.DataFrame:
    """Restore the NA of R's integer columns, which reticulate passes on as -2,147,483,648."""
    lost = [
        place
        for place, dtype in enumerate(table.dtypes)
        if dtype in (np.int32, np.int64) and (table.iloc[:, place] == _R_MISSING).any()
    ]
    table = table.copy() if lost else table
    for place in lost:
        column = table.iloc[:, place]
        table.isetitem(place, column.astype("Int64").mask(column == _R_MISSING))
    return table
