"""Find the rows that the user has declared to be known negatives."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import find_column, to_numbers, where
from ppl_mix.data.counts import true_rows
from ppl_mix.errors import InputError, suggestion


def rule_values(values: Any) -> list[Any]:
    """Return the values that a rule allows in one column. None is a value like any other."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _equals(column: pd.Series, value: Any) -> pd.Series:
    """Compare across types, since a flag or a file may give the visit 0 as "0" or as 0.0."""
    found = column.astype(str).str.casefold() == str(value).casefold()
    found |= to_numbers(column) == to_numbers(pd.Series([value])).iloc[0]
    if not found.any() and re.match(r"\d{4}-\d\d-\d\d", str(value)):
        dates = (
            pd.to_datetime(x, errors="coerce", format="ISO8601", utc=True)
            for x in (column.astype(str), str(value))
        )
        found = pd.Series(next(dates) == next(dates))
    if not found.any():
        hint = suggestion(value, column.dropna().unique())
        if "," in str(value):
            hint = "For several values, repeat --known-negative, or give a list."
        raise InputError(f"known_negative: no row has {str(value)!r} in {column.name!r}. {hint}")
    return found


def _matching(
    table: pd.DataFrame, rule: Mapping[str, Any] | str, columns: dict[str, Any]
) -> np.ndarray:
    if isinstance(rule, str):
        advice = "To declare rows by their values, write {column: value}, or COL=VALUE as a flag"
        try:
            column = table[find_column(table.columns, rule)]
        except InputError as error:
            raise InputError(f"known_negative: {error} {advice}.") from None
        return true_rows(column, advice)
    if not isinstance(rule, Mapping) or not rule:
        raise InputError(
            "known_negative must be a dict such as {'visit': 'day0'}, or the name of a column of "
            "true and false."
        )
    found = np.ones(len(table), bool)
    for name, values in rule.items():
        is_role = name in columns and name not in table
        column = table[columns[name] if is_role else find_column(table.columns, name)]
        matches = np.zeros(len(table), bool)
        for value in rule_values(values):
            matches |= _equals(column, value).to_numpy(bool)
        found &= matches
    return found


def declared_rows(
    table: pd.DataFrame,
    rows: pd.DataFrame,
    rule: Mapping[str, Any] | str | None,
    columns: dict[str, Any],
) -> np.ndarray:
    """Mark the stimulated rows that `rule` declares. `rows` numbers the table's rows."""
    if rule is None:
        return np.zeros(len(table), bool)
    stimulated = (rows["antigen"] >= 0).to_numpy()
    declared = _matching(table, rule, columns) & stimulated
    if not declared.any():
        raise InputError("known_negative matches no stimulated well. All its conditions must hold.")
    block = pd.Series(declared).groupby([rows[name] for name in ("sample", "antigen", "parent")])
    if (partial := block.transform("any") & ~declared).any():
        raise InputError(
            f"known_negative leaves out {where(table, partial)}, but matches other rows of the "
            "same sample, antigen and parent. It must hold for all of their subsets and wells, or "
            "none."
        )
    return declared
