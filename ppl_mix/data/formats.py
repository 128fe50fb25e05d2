"""A file's bytes, and the rows of delimited text, within stated limits."""

import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from ppl_mix.errors import InputError

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 500_000_000, 5_000_000, 20_000, 100_000_000
MOST_COUNTS = 20_000_000  # in one fit
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_SAMPLE = 5_000_000  # bytes
_DELIMITERS = ",\t;|"
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]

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


def check_wide(rows: int, columns: int) -> None:
    """Refuse a table whose columns of counts hold too many, before each is given a row."""
    if rows * columns > MOST_COUNTS:
        raise InputError(
            f"The table has {rows:,} rows of {columns:,} counts, and one fit takes up to "
            f"{MOST_COUNTS:,} counts. Split it, for example by parent or by antigen."
        )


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


def _reading(raw: bytes) -> tuple[str | None, str | None]:
    """Return the text and its encoding, which is the first that gives lines of text."""
    # The library's own ranking goes by language, and often takes a table in UTF-8 for cp1252.
    found = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=np.inf, preemptive_behaviour=False)
    readings = [(str(each), each.encoding) for each in found if "\0" not in str(each)]
    readings.sort(key=lambda each: (not re.search("[\r\n]", each[0]), _ENCODINGS.index(each[1])))
    return readings[0] if readings else (None, None)


def is_unicode(raw: bytes) -> bool:
    """Tell whether text is in one of Unicode's encodings."""
    return _reading(raw)[1] not in ("cp1252", None)


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, in the encoding that is given or else in a usual one."""
    try:
        text, used = (raw.decode(encoding), None) if encoding else _reading(raw)
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}.") from None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(
            f"{path} is not a text file in {encoding or 'a usual encoding'}. Save it as CSV, or "
            "give its encoding (--encoding, or encoding=)."
        )
    if used == "cp1252":
        message = (
            f"{path} is not UTF-8, and was read as Western European text. If its names look "
            "wrong, give the encoding (--encoding, or encoding=)."
        )
        warnings.warn(message, UnicodeWarning, stacklevel=2)
    return text.removeprefix("\ufeff").rstrip("\x1a")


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
