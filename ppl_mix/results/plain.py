"""Labels, tables and notes as plain JSON data and back, with their types, and without pickle."""

import datetime
import decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# Each kind of label that JSON lacks: its type, how it is written, and how it is read.
_KINDS: dict[str, tuple[Any, Any, Any]] = {
    "missing": (type(pd.NA), str, lambda _: pd.NA),
    "no_time": (type(pd.NaT), str, lambda _: pd.NaT),
    "time": (datetime.datetime, lambda x: x.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda x: pd.Timedelta(x).isoformat(), pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "tuple": (tuple, list, tuple),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
    "dict": (dict, lambda x: [list(pair) for pair in x.items()], dict),
}


def to_plain(value: Any) -> Any:
    """What JSON can hold. An object of an unknown kind becomes its text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | np.ndarray | pd.Index):
        return [to_plain(each) for each in value]
    for name, (kind, write, _) in _KINDS.items():
        if isinstance(value, kind):
            return {name: to_plain(write(value))}
    return str(value)


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    if isinstance(value, list):
        return [from_plain(each) for each in value]
    if isinstance(value, dict):
        [(name, content)] = value.items()
        return _KINDS[name][2](from_plain(content))
    return value


def is_numbers(dtype: Any) -> bool:
    """Whether netCDF holds values of this type as they are."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def pack_table(table: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    """A table as arrays of numbers, with the names and labels that go with them."""
    arrays, columns = {}, []
    for k, column in enumerate(
        [table.index.to_flat_index().to_series(), *(c for _, c in table.items())]
    ):
        values, about = column.to_numpy(), {"name": column.name, "dtype": str(column.dtype)}
        if isinstance(column.dtype, pd.CategoricalDtype):
            values, about["labels"] = column.cat.codes.to_numpy(), column.cat.categories
            about["ordered"] = column.cat.ordered
        elif not is_numbers(column.dtype):
            hashable = (
                column.map(lambda x: x if x.__hash__ else str(x))
                if column.dtype == object
                else column
            )
            values, about["labels"] = pd.factorize(hashable)
        arrays[f"column_{k}"] = "row", values
        columns.append(about)
    return xr.Dataset(arrays), {"columns": columns}


def unpack_table(arrays: xr.Dataset, about: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `pack_table`."""
    columns = []
    for k, each in enumerate(about["columns"]):
        column = pd.Series(arrays[f"column_{k}"].to_numpy(), name=each["name"])
        if "labels" in each:
            labels = pd.Index(each["labels"], tupleize_cols=False)
            coded = pd.Categorical.from_codes(column, labels, each.get("ordered", False))
            column = pd.Series(coded, name=each["name"])
            if each["dtype"] != "category":
                # pandas 2 has no type "str", and would write a missing label as "nan".
                column = column.astype(object).astype(each["dtype"]).where(column.notna())
        columns.append(column)
    return pd.concat(columns[1:], axis=1).set_axis(pd.Index(columns[0]))
