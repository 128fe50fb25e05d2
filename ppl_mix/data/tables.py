"""Read delimited text as people save it, and write tables that spreadsheets open safely."""

import codecs
import csv
import io
import os
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError, listing

_MISSING = ["", "na", "n/a", "nan", "null", "none", "#n/a", "."]
_DELIMITERS = ",\t;|"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{marks} '\u00a0\u202f\u2019]\d{{3}})+(?:[{point}]\d+)?"
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    known = encoding or next((name for mark, name in marks.items() if raw.startswith(mark)), None)
    if not known and b"\0" in raw[:2]:
        known = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for attempt in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(attempt)
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise InputError(f"There is no text encoding {attempt!r}.") from None
        if "\0" in text:
            break
        if not known and attempt != "utf-8":
            message = (
                f"{path} is not UTF-8, and was read as Western European text. If its names look "
                "wrong, give the encoding (--encoding, or encoding=)."
            )
            warnings.warn(message, UnicodeWarning, stacklevel=4)
        return text.removeprefix("\ufeff").rstrip("\x1a")
    raise InputError(f"{path} is not a text file in {known or 'a usual encoding'}. Save it as CSV.")


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _usual_width(text: str, delimiter: str) -> int:
    """How many cells most of the first rows fill, when cut at `delimiter`."""
    rows = zip(range(200), _reader(text[:100_000], delimiter), strict=False)
    widths = Counter(_filled(row) for _, row in rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def read_text_table(path: str | os.PathLike[str], encoding: str | None = None) -> pd.DataFrame:
    """Read a delimited file as text, with each row's line number as its index.

    Titles above the header and blank rows are passed over. ``attrs["decimal"]`` holds the decimal
    mark that the delimiter implies.
    """
    path = Path(path)
    try:
        text = _decode(path.read_bytes(), path, encoding)
        delimiter = max(_DELIMITERS, key=lambda each: _usual_width(text, each))
        reader = _reader(text, delimiter)
        numbered = ((reader.line_num, row) for row in reader)
        rows = {line: row for line, row in numbered if "".join(row).strip()}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise InputError(f"Cannot read {path} as a table: {error}. Is a quote left open?") from None
    if not rows:
        raise InputError(f"{path} is empty.")
    width = _usual_width(text, delimiter)
    first = next((line for line, row in rows.items() if 2 * _filled(row) > width), min(rows))
    header = [name.strip() for name in rows[first]]
    body = {line: row for line, row in rows.items() if line > first and row != rows[first]}
    for line, row in body.items():
        if _filled(row[len(header) :]):
            raise InputError(
                f"Line {line} of {path} has {len(row)} cells, but the header has {len(header)}."
            )
        row[:] = row[: len(header)] + [""] * (len(header) - len(row))
    table = pd.DataFrame(list(body.values()), pd.Index(body, name="line"), header, dtype=str)
    table = _named_columns(table).apply(lambda column: column.str.strip())
    table.attrs["decimal"] = "," if delimiter == ";" else "."
    return table


def _named_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop unnamed columns that are empty or number the rows, and name the other ones."""
    kept, names = [], []
    for place, name in enumerate(table.columns):
        if not name:
            cells = table.iloc[:, place].str.strip()
            if (cells == "").all() or (
                place == 0 and cells.str.isdigit().all() and cells.is_unique
            ):
                continue
        kept.append(place)
        names.append(name or f"column_{place + 1}")
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        raise InputError(f"More than one column is called {listing(repeated)}.")
    return table.iloc[:, kept].set_axis(names, axis=1)


def where(table: pd.DataFrame | pd.Series, faulty: np.ndarray | pd.Series) -> str:
    """Name the first faulty row, and count the others."""
    places = np.flatnonzero(faulty)
    kind = "line" if table.index.name == "line" else "row"
    others = f" (and {len(places) - 1} more)" if len(places) > 1 else ""
    return f"{kind} {table.index[places[0]]}{others}"


def is_missing(column: pd.Series) -> pd.Series:
    """Where a column that should hold numbers holds nothing."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna()
    return column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING)


def to_numbers(column: pd.Series, decimal: str = ".") -> pd.Series:
    """Parse numbers, thousands separators included. What is not a number becomes NaN."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = column.astype(str).str.strip().str.replace("\u2212", "-")
    grouped = text.str.fullmatch(
        _GROUPED.format(marks="." if decimal == "," else ",", point=decimal)
    )
    text = text.mask(grouped, text[grouped].str.replace(rf"[^\d{decimal}-]", "", regex=True))
    return pd.to_numeric(text.str.replace(decimal, "."), errors="coerce").astype(float)


def infer_type(column: pd.Series, decimal: str = ".") -> pd.Series:
    """Numbers if the whole column is numbers, else the text as written. ``007`` is text."""
    missing, numbers = is_missing(column), to_numbers(column, decimal)
    if missing.all() or numbers[~missing].isna().any() or column.str.match(r"0\d").any():
        return column.mask(column == "")
    whole = not missing.any() and (numbers % 1 == 0).all()
    if whole and numbers.abs().max() > 2**53:
        return column
    return numbers.astype(np.int64) if whole else numbers


def read_table(path: str | os.PathLike[str], *, encoding: str | None = None) -> pd.DataFrame:
    """Read any table, with its columns of numbers as numbers and its rows named by line."""
    table = read_text_table(path, encoding)
    if table.empty:
        raise InputError("The table is empty: it has no rows.")
    return table.apply(infer_type, decimal=table.attrs["decimal"])


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if formula and not _PLAIN_NUMBER.fullmatch(str(cell)) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    safe.rename(columns=_as_text).to_csv(path, index=False)
