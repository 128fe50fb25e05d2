"""The rows of a file as text, whatever it was saved as, within stated limits."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ppl_mix.errors import InputError, listing, suggestion

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 500_000_000, 5_000_000, 20_000, 100_000_000
WORKBOOK, PARQUET = b"PK\3\4", b"PAR1"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_SAMPLE = 5_000_000  # bytes
_DELIMITERS = ",\t;|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Rows = Iterator[tuple[int, list[str]]]  # each with its line number


def check_size(path: Path, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table past one of the limits."""
    for found, limit, unit in [
        (size / 1e6, MOST_BYTES // 10**6, "MB, unpacked"),
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ]:
        if found > limit:
            raise InputError(f"{path} is too large: the limit is {limit:,} {unit}. Split it.")


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if gzip, bzip2 or xz compressed it."""
    try:
        check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            packers = [each for mark, each in _PACKED.items() if re.match(mark, file.peek(8))]
            source = packers[0].open(file) if packers else file
            parts, size = [], 0
            while part := source.read(2**24):
                parts.append(part)
                check_size(path, size := size + len(part))
    except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is a damaged {packers[0].__name__} file: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    raw = b"".join(parts)
    if raw.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path} is an old or locked Excel workbook. Save it as xlsx or CSV.")
    return raw


def is_unicode(raw: bytes) -> bool:
    """Tell whether text is marked as Unicode, or is valid UTF-8."""
    return raw.startswith(tuple(_MARKS)) or raw.decode(errors="ignore").encode() == raw


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """The text of a file, in the encoding that is given, marked or usual."""
    known = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not known and b"\0" in raw[:2]:
        known = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for attempt in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(attempt)
        except UnicodeError:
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
            warnings.warn(message, UnicodeWarning, stacklevel=2)
        return text.removeprefix("\ufeff").rstrip("\x1a")
    raise InputError(f"{path} is not a text file in {known or 'a usual encoding'}. Save it as CSV.")


def filled(row: list[str]) -> int:
    """How many of a row's cells hold something."""
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: list[list[str]]) -> int:
    """How many cells most of the rows fill."""
    widths = Counter(filter(None, map(filled, rows)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _reader(content: bytes, delimiter: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(content: bytes) -> str:
    def score(delimiter: str) -> tuple[bool, int]:
        try:
            rows = list(islice(_reader(content, delimiter), 200))
        except csv.Error:
            return False, 0
        # Commas in numbers can outnumber tabs or semicolons, which are seldom there by chance.
        width = usual_width(rows)
        return delimiter in "\t;" and width > 2, width

    return max(_DELIMITERS, key=score)


def text_rows(raw: bytes, path: Path, encoding: str | None) -> tuple[Rows, str]:
    """The rows of delimited text, and the delimiter."""
    content = decode(raw, path, encoding).encode(errors="replace")
    delimiter, end = _delimiter(content[:_SAMPLE]), b"\n" if b"\n" in content else b"\r"
    lines = content.count(end)
    check_size(path, rows=lines - 1, columns=content.count(delimiter.encode()) // (lines + 1))
    # One endless line would be cut into cells before they could be counted.
    for start in range(0, len(content) - _SAMPLE, _SAMPLE):
        if content.find(end, start, start + _SAMPLE) < 0:
            raise InputError(f"{path} is too large: the limit is {_SAMPLE // 10**6} MB for a line.")

    def rows() -> Rows:
        reader, line = _reader(content, delimiter), 0
        try:
            for row in reader:
                if reader.line_num > line + 1 and any(
                    "\n" in cell and cell.count(delimiter) >= max(len(row) - 1, 2) for cell in row
                ):
                    raise csv.Error("a cell runs over several rows")
                yield line + 1, row
                line = reader.line_num
        except csv.Error as error:
            message = f"Cannot read line {line + 1} of {path}: {error}. Is a quote left open?"
            raise InputError(message) from None

    return rows(), delimiter


def _cell_text(cell: Any) -> str:
    """What a workbook's cell shows, as far as that changes its meaning."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # A percent sign in quotes or after a backslash is only a label, and scales nothing.
        if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", cell.number_format).split(";")[0]:
            return f"{100 * value:.15g}%"
        width = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
        return f"{int(value):0{width}}" if value % 1 == 0 else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def _sheet_rows(sheet: Any, path: Path) -> Rows:
    sheet.reset_dimensions()  # some programs write wrong ones
    for line, cells in enumerate(sheet.iter_rows(), 1):
        check_size(path, rows=line, columns=len(cells))
        yield line, [_cell_text(cell) for cell in cells]


def _chosen_sheets(book: Any, path: Path, names: list[str] | None) -> list[Any]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for name in [x for x in names or [] if x not in sheets]:
        raise InputError(f"{path} has no sheet {name!r}. {suggestion(name, sheets)}")
    tables = names or [
        title
        for title, sheet in sheets.items()
        if sum(filled(row) > 2 for _, row in islice(_sheet_rows(sheet, path), 100)) > 1
    ]
    return [sheets[title] for title in tables] or book.worksheets[:1]


def workbook_rows(raw: bytes, path: Path, names: list[str] | None) -> dict[str, list]:
    """The rows of the named xlsx sheets, or of all that hold a table.

    A formula gives the value that was saved with it.
    """
    import openpyxl  # slow to import, and seldom needed

    try:
        check_size(path, sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
            )
        return {x.title: list(_sheet_rows(x, path)) for x in _chosen_sheets(book, path, names)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' errors through, of any kind
        raise InputError(f"{path} is not an xlsx workbook, or is damaged: {error}") from None


def _unpacked_size(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return int(column.nbytes)
    lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(pc.sum(each, min_count=0).as_py() for each in lengths)


def parquet_table(raw: bytes, path: Path) -> pd.DataFrame:
    """A Parquet file's columns as text, except that factors stay factors."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        about, schema = file.metadata, file.schema_arrow
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_size(path, size, about.num_rows, about.num_columns)
        if nested := [each.name for each in schema if pa.types.is_nested(each.type)]:
            raise InputError(f"In {path}, the cells of {listing(nested)} hold lists or records.")
        # Text stays packed until its size is known: one long name can fill every row.
        table = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=schema.names).read()
        check_size(path, sum(map(_unpacked_size, table.columns)))
        columns = [
            column.to_pandas().cat.rename_categories(str)
            if pa.types.is_dictionary(field.type) and column.null_count == 0
            else pd.Series(column.cast(pa.large_string()).fill_null(""), dtype=str)
            for field, column in zip(schema, table.columns, strict=True)
        ]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is not a Parquet file, or is damaged: {error}") from None
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names]
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
