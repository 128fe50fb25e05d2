"""Interpret the text of cells and of column names: numbers, missing values and spellings."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError, listing, suggestion

_MISSING = ["", "na", "n/a", "nan", "null", "none", "#n/a", "."]
_MOST_LABELS = 50  # in a column that is not one of measurements
_SPACES = " '\u00a0\u202f\u2009\u2019"
_WIDE_DIGITS = {0xFF0E: ".", **{0xFF10 + k: str(k) for k in range(10)}}
# That of "Day -7" and "D-7", unlike the hyphen of "IL-2".
_MINUS = re.compile(r"(^|[\s_(]|^(?:d|day|w|wk|week|m|month))[-\u2013](?=\d)")
OTHER_MARK = {".": ",", ",": "."}


def fold(name: object) -> str:
    """Reduce a name to lower case without spaces or punctuation, for comparison with others."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def label_key(label: object) -> str:
    """Do the same for a label, in which a sign or a mark between digits counts."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().strip()
    text = _MINUS.sub(lambda sign: f"{sign[1]}\u2212", text)
    return re.sub(r"[\s_]+|(?<!\d)[.-](?!$)|[.-](?!\d|$)|\.$", "", text)


def where(table: pd.DataFrame | pd.Series, faulty: np.ndarray | pd.Series) -> str:
    """Name the first faulty row, and count the others."""
    places = np.flatnonzero(faulty)
    kind = "line" if table.index.name == "line" else "row"
    others = f" (and {len(places) - 1} more)" if len(places) > 1 else ""
    return f"{kind} {table.index[places[0]]}{others}"


def refuse(column: pd.Series, faulty: np.ndarray | pd.Series, problem: str) -> None:
    """Raise for the first faulty cell, whose text replaces ``{value}`` in `problem`."""
    if faulty.any():
        problem = problem.replace("{value}", repr(str(column[np.asarray(faulty)].iloc[0])[:80]))
        raise InputError(f"Column {column.name!r}, {where(column, faulty)}: {problem}.")


def no_column(columns: Iterable[Any], name: Any, taken: Collection[Any] = ()) -> InputError:
    """The error for a missing column, which offers the nearest that is not `taken`."""
    hint = suggestion(name, [each for each in columns if each not in taken])
    hint = hint if hint.startswith("Did") else f"Its columns are {listing(columns, 20)}."
    return InputError(f"The table has no column {name!r}. {hint}")


def find_column(columns: Iterable[Any], name: Any) -> Any:
    """The column called `name`, or else the only one that differs from it just in spelling."""
    columns = list(columns)
    alike = [name] if name in columns else [each for each in columns if fold(each) == fold(name)]
    if len(alike) != 1:
        raise no_column(columns, name)
    return alike[0]


def respell(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The table with these columns spelled as they are asked for."""
    return table.rename(columns={find_column(table.columns, name): name for name in names})


def is_missing(column: pd.Series) -> pd.Series:
    """Where a column that should hold numbers holds nothing."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna()
    return column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING)


def is_blank(column: pd.Series) -> pd.Series:
    """Do the same quickly, for a long column with few different values."""
    distinct = pd.Series(column.unique())
    return column.isin(distinct[is_missing(distinct)])


def grouped_by(text: pd.Series, mark: str) -> pd.Series:
    """Where the text is a number whose thousands are set off by `mark` or by spaces."""
    point = OTHER_MARK[mark]
    return text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}{_SPACES}]\d{{3}})+(?:[{point}]\d+)?")


def plain_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """Rewrite numbers with a decimal point and without thousands separators, digit for digit."""
    text = text.str.translate(_WIDE_DIGITS).str.strip().str.replace("\u2212", "-")
    grouped = grouped_by(text, OTHER_MARK[decimal])
    text = text.mask(grouped, text[grouped].str.replace(rf"[^\d{decimal}-]", "", regex=True))
    return text.str.replace(decimal, ".")


def to_numbers(column: pd.Series, decimal: str = ".") -> pd.Series:
    """Parse numbers, thousands separators included. What is not a number becomes NaN."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    codes, distinct = pd.factorize(column.astype(str), use_na_sentinel=False)
    if all(isinstance(x, str) and x.isascii() and x.isdigit() for x in distinct.tolist()):
        # The usual case, and an export has hundreds of such columns.
        return pd.Series(np.array(distinct.tolist(), float)[codes], column.index, name=column.name)
    text = plain_numbers(pd.Series(distinct), decimal)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    return pd.Series(numbers[codes], column.index, name=column.name)


def decimal_mark(table: pd.DataFrame, usual: str) -> str:
    """The mark that the table's numbers show to be the decimal one, or else the `usual`."""
    cells = pd.Series(table.iloc[: 1 + 100_000 // table.shape[1]].to_numpy().ravel(), dtype=str)
    # Only three digits after a mark could be thousands, and not even those after a zero.
    shown = [
        mark
        for mark in ".,"
        if (
            cells.str.fullmatch(rf"[+-]?[\d{OTHER_MARK[mark]}]*\d[{mark}]\d+(?:[eE][+-]?\d+)? ?%?")
            & ~grouped_by(cells, mark)
        ).any()
    ]
    return shown[0] if len(shown) == 1 else usual


def would_lose_labels(text: pd.Series, numbers: pd.Series) -> bool:
    """Tell whether two labels would become one number, as 1.1 and 1.10 do, or "None" none."""
    # The first rows are enough to show that a long column holds measurements.
    if numbers.dtype.kind != "f" or text.iloc[: 10 * _MOST_LABELS].nunique() > _MOST_LABELS:
        return False
    if (pairs := numbers.groupby(text, observed=True).first()).size > _MOST_LABELS:
        return False
    fractions = pairs[pairs % 1 > 0]
    return bool(fractions.duplicated().any() or "none" in set(map(fold, pairs.index)))


def warn_of_stray_text(column: pd.Series, decimal: str) -> None:
    """Say if a few cells keep a column of numbers from being read as one."""
    if pd.api.types.is_string_dtype(column):
        stray = to_numbers(column, decimal).isna() & ~is_missing(column)
        if 0 < stray.mean() < 0.5:
            warnings.warn(
                f"Column {column.name!r}, {where(column, stray)}: {column[stray].iloc[0]!r} is "
                "not a number, so the whole column is taken as text.",
                stacklevel=2,
            )


def infer_type(column: pd.Series, decimal: str = ".", *, label: bool = False) -> pd.Series:
    """Numbers if the whole column is numbers, else the text as written. ``007`` is text.

    A `label` is a number only if that is written the same way, so that 1.10 stays apart from 1.1.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return column
    text, missing = column.mask(column == ""), is_missing(column)
    if missing.all() or to_numbers(column[~missing].iloc[:100], decimal).isna().any():
        return text
    numbers = to_numbers(column, decimal)
    if numbers[~missing].isna().any() or column.str.match(r"0\d").any():
        return text
    whole = not missing.any() and (numbers % 1 == 0).all()
    if whole and numbers.abs().max() > 2**53:
        return text
    numbers = numbers.astype(np.int64) if whole else numbers
    return text if label and (numbers.astype(str) != column)[~missing].any() else numbers
