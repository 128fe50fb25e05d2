"""Find the table in a file as people save it: under titles, among blank rows, above footers."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ppl_mix.data import formats, r_files, typed, workbooks
from ppl_mix.data.cells import decimal_mark, fold, infer_type, is_missing, to_numbers, where
from ppl_mix.data.formats import Rows, filled
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.data.roles import file_name_columns
from ppl_mix.errors import InputError, check_choice, listing

_NUMBER = re.compile(r"\s*[+-]?\d[\d.,]*\s*")
_FOOTERS = {"mean", "sd", "stdev", "stddev", "median", "cv"}
_TOTALS = {"total", "totals", "sum", "grandtotal"}
# As FACSDiva names the tubes from which the compensation is worked out.
_COMPENSATION = r"(?i)compensation[ _]controls?[ _].*|.*stained[ _]control[^/]*\.fcs"
_CHUNK = 300  # rows: more would live long enough to set off the full garbage collection


@dataclass
class Sheet:
    """A table, its rows named by line, with what was understood on the way to it."""

    table: pd.DataFrame
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # those notes that deserve a warning
    files: pd.Series | None = None  # each row's file, if there are several
    lacking: dict[str, list[str]] = field(default_factory=dict)  # the columns that a file lacks
    joined: list[str] = field(default_factory=list)  # the columns from tables of samples
    blanks: list = field(default_factory=list)  # the rows of wells without a count
    texts: set[str] = field(default_factory=set)  # the columns that a typed file holds as text
    title: str | None = None  # of the workbook's sheet that it is
    _warned: int = 0

    def doubt(self, note: str) -> None:
        """Add a note on something that the user should look into."""
        self.notes.append(note)
        self.doubts.append(note)

    def warn_of_doubts(self) -> None:
        """Raise those notes as warnings, unless that has been done."""
        new, self._warned = self.doubts[self._warned :], len(self.doubts)
        for note in new:
            warnings.warn(note, UserWarning, stacklevel=3)

    def column(self, name: str) -> pd.Series:
        """Return a column in the rows of those files that have it."""
        without = [file for file, columns in self.lacking.items() if name in columns]
        return (
            self.table[name] if self.files is None else self.table[name][~self.files.isin(without)]
        )

    def with_mark(self, decimal: str) -> pd.DataFrame:
        """Return the table with its numbers written for another decimal mark."""
        if decimal == self.decimal:
            return self.table
        swapped = {}
        for name, column in self.table.select_dtypes(
            exclude=["category", "bool", "boolean"]
        ).items():
            if (
                to_numbers(column.str.rstrip("% "), self.decimal).notna() | is_missing(column)
            ).all():
                swapped[name] = column.str.translate(str.maketrans(".,", ",."))
        return self.table.assign(**swapped)


@contextmanager
def in_sheet(title: str | None) -> Iterator[None]:
    """Have a refusal name the sheet of a workbook that it is about."""
    try:
        yield
    except InputError as error:
        if title is None:
            raise
        raise InputError(f"In the sheet {title!r}: {error}") from None


def _header_place(rows: list[list[str]]) -> int:
    """The first row that is about as wide as the table, unless a fuller one of names follows."""
    width = formats.usual_width(rows)
    wide = [k for k, row in enumerate(rows) if 2 * filled(row) > width] or [0]
    for place, following in pairwise(wide):
        below = rows[following]
        if filled(below) <= filled(rows[place]) or any(map(_NUMBER.fullmatch, below)):
            return place
    return wide[-1]


def _frame(rows: Rows, path: Path) -> pd.DataFrame:
    """The rows under the header as columns of text, gathered a chunk at a time to spare memory."""
    rows = ((line, row) for line, row in rows if "".join(row).strip())
    if not (first := list(islice(rows, 200))):
        raise InputError(f"{path} is empty.")
    place = _header_place([row for _, row in first])
    header, body = first[place][1], first[place + 1 :]
    # R's write.table has no name for its column of row numbers.
    if body and all(row[0].isdigit() and filled(row[len(header) :]) == 1 for _, row in body):
        header = ["", *header] if body[0][1][0] == "1" else header
    width, chunks, lines = len(header), [], []
    formats.check_size(path, columns=width)
    rows = ((line, row) for line, row in chain(body, rows) if row != header)
    while chunk := list(islice(rows, _CHUNK)):
        for line, row in (each for each in chunk if len(each[1]) != width):
            if filled(row[width:]):
                raise InputError(
                    f"Line {line} of {path} has {len(row)} cells, but the header has {width}."
                )
            row[:] = row[:width] + [""] * (width - len(row))
        numbers, cells = zip(*chunk, strict=True)
        lines.append(np.array(numbers))
        chunks.append([pa.array(each, pa.large_string()) for each in zip(*cells, strict=True)])
        formats.check_size(path, rows=_CHUNK * (len(lines) - 1) + len(chunk), columns=width)
    if not chunks:
        raise InputError(f"{path} is empty: it has a header, but no rows.")
    columns = (pd.Series(pa.concat_arrays(each), dtype=str) for each in zip(*chunks, strict=True))
    table = pd.DataFrame(dict(enumerate(each.str.strip() for each in columns)))
    return table.set_axis(header, axis=1).set_axis(pd.Index(np.concatenate(lines), name="line"))


def _footer(table: pd.DataFrame) -> list[str]:
    """The names of the last rows if they are summaries, as FlowJo's Mean and SD are."""
    names: list[str] = []
    for row in table.iloc[:0:-1][: len(_FOOTERS)].to_numpy(object):
        place = next((k for k, cell in enumerate(row) if str(cell)), 0)
        # A subject called SD has other rows, and no Mean beside it.
        if fold(row[place]) not in _FOOTERS or (table.iloc[:, place] == row[place]).sum() > 1:
            break
        names.insert(0, row[place])
    return names if "mean" in map(fold, names) else []


def _is_total(table: pd.DataFrame) -> bool:
    """Tell whether the last row is a spreadsheet's total, whose name no other row has."""
    row = list(map(str, table.iloc[-1]))
    place = next((k for k, cell in enumerate(row) if cell), 0)
    alone = (table.iloc[:, place].astype(str) == row[place]).sum() == 1
    return fold(row[place]).rstrip(":") in _TOTALS and bool(alone)


def _is_units(table: pd.DataFrame) -> bool:
    """Tell whether the first row has words above every column of numbers, and is like no other."""
    row, worded = pd.Series(list(map(str, table.iloc[0]))), False
    if row.str.fullmatch(_NUMBER.pattern).any():
        return False
    for place, (cell, missing) in enumerate(zip(row, is_missing(row), strict=True)):
        below = table.iloc[1:, place].astype(str)
        given = below[:100][~is_missing(below[:100])]
        if len(given) and (to_numbers(given).notna() | to_numbers(given, ",").notna()).all():
            worded |= not missing and to_numbers(row.iloc[[place]]).isna().all()
        elif not missing and (below == cell).any():
            return False
    return bool(worded)


def _pass_over_extra_rows(sheet: Sheet) -> None:
    """Take out a row of units, a closing total and compensation controls, with a note of each."""
    kind = "Line" if sheet.table.index.name == "line" else "Row"
    for test, place, what in [(_is_total, -1, "is a total"), (_is_units, 0, "gives units")]:
        if len(sheet.table) > 2 and test(sheet.table):
            label = sheet.table.index[place]
            sheet.doubt(f"{kind} {label} {what}, and is left out.")
            sheet.table = sheet.table.drop(index=label)
    for name in file_name_columns(sheet.table)[:1]:
        tubes = sheet.table[name].astype(str).str.replace(r"^\d+:\s*", "", regex=True)
        if (found := tubes.str.fullmatch(_COMPENSATION)).any() and not found.all():
            sheet.doubt(f"The compensation controls are left out: {where(sheet.table, found)}.")
            sheet.table = sheet.table[~found]


def _named_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop unnamed columns that are empty or number the rows, and name the other ones."""
    kept, names = [], []
    for place, name in enumerate(map(str.strip, table.columns)):
        if name in ("", "Unnamed: 0", "...1", "#"):
            cells = table.iloc[:, place].astype(str)
            if (cells == "").all() or (cells.str.isdigit().all() and cells.is_unique):
                continue
        kept.append(place)
        names.append(name or f"column_{place + 1}")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"More than one column is called {listing(repeated)}.")
    return table.iloc[:, kept].set_axis(names, axis=1)


def _has_points(table: pd.DataFrame) -> bool:
    return any(column.str.fullmatch(r"-?\d*\.\d+(e.*)?%?").any() for _, column in table.items())


def _are_alike(tables: list[pd.DataFrame]) -> bool:
    """Tell whether some sheets are parts of one table: alike but for the names of their gates."""
    labels = [{fold(x) for x in table if not re.search(r"[+/|]", x)} for table in tables]
    return all(each == labels[0] for each in labels)


def read_sheets(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
) -> dict[str, Sheet]:
    """Read a file's table as text, or a workbook's tables by their sheets' names.

    What kind of file it is shows in its first bytes.
    """
    check_choice("decimal", decimal, [".", ",", None])
    raw = formats.read_bytes(path := Path(path))
    names = None if sheet is None else [sheet] if isinstance(sheet, str) else list(sheet)
    if raw.startswith(workbooks.WORKBOOK):
        return _workbook_sheets(raw, path, names, decimal)
    if r_files.R_FILE.match(raw):
        return {
            x: _typed_sheet(r_files.r_table(raw, path, x or None, encoding), path, decimal)
            for x in names or [""]
        }
    if names:
        raise InputError(f"{path} is not a workbook, so it has no sheet {names[0]!r}.")
    if raw.startswith(typed.PARQUET):
        return {"": _typed_sheet(typed.parquet_table(raw, path), path, decimal)}
    if raw.startswith(typed.SAS_FILE):
        return {"": _typed_sheet(typed.sas_table(raw, path, encoding), path, decimal)}
    rows, delimiter = formats.text_rows(raw, path, encoding)
    return {"": _finished(_frame(rows, path), path, decimal, delimiter)}


def _workbook_sheets(
    raw: bytes, path: Path, names: list[str] | None, decimal: str | None
) -> dict[str, Sheet]:
    tables, sheets = {}, {}
    for title, rows in workbooks.workbook_rows(raw, path, names).items():
        with in_sheet(title):
            tables[title] = _frame(iter(rows), path)
    if names is None and not _are_alike(list(tables.values())):
        raise InputError(
            f"{path} has different tables in the sheets {listing(tables)}. Choose one with "
            "--sheet NAME (or sheet=), or repeat that for each part of one table."
        )
    for title, table in tables.items():
        with in_sheet(title):
            # True numbers are written here with a point, but a sheet's numbers may all be text.
            sheets[title] = _finished(table, path, decimal, None if _has_points(table) else ",")
        sheets[title].title = title
    return sheets


def _typed_sheet(frame: pd.DataFrame, path: Path, decimal: str | None) -> Sheet:
    formats.check_size(path, rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise InputError(f"{path} is empty: it has no rows.")
    table = typed.as_text(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
    found = _finished(table, path, decimal, None)
    found.texts = typed.text_columns(frame)
    return found


def _finished(table: pd.DataFrame, path: Path, decimal: str | None, delimiter: str | None) -> Sheet:
    """Take off what is not data. With a `delimiter`, the decimal mark may be a comma."""
    footer = _footer(table)
    table = _named_columns(table.iloc[: len(table) - len(footer)])
    if table.empty:
        raise InputError(f"{path} is empty: it has no rows.")
    found = Sheet(table, decimal or ".")
    if delimiter and not decimal:
        found.decimal = decimal_mark(table, "," if delimiter == ";" else ".")
        if found.decimal == ",":
            found.notes.append("A comma is the decimal mark (--decimal).")
    if footer:
        found.notes.append(f"The last rows, {listing(footer)}, are summaries and are left out.")
    _pass_over_extra_rows(found)
    return found


def frame_sheet(frame: pd.DataFrame, decimal: str | None = None) -> Sheet:
    """Take a table that is already in memory as if it came from a file."""
    if frame.empty:
        raise InputError("The table is empty: it has no rows.")
    if (repeated := frame.columns.astype(str).duplicated()).any():
        raise InputError(f"More than one column is called {listing(frame.columns[repeated])}.")
    numeric = any(dtype.kind == "f" for dtype in frame.dtypes)
    found = Sheet(typed.as_text(with_r_missing(frame)), "." if numeric else decimal or ".")
    _pass_over_extra_rows(found)
    return found


def with_types(table: pd.DataFrame, decimal: str, labels: Collection[str]) -> pd.DataFrame:
    """A table of text with its columns of numbers as numbers. `labels` name groups."""
    named = set(map(fold, labels))
    typed = {name: infer_type(table[name], decimal, label=fold(name) in named) for name in table}
    return pd.DataFrame(typed, table.index)
