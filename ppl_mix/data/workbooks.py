"""The rows of an Excel workbook's sheets, as text that says what each cell shows."""

import datetime
import io
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from ppl_mix.data.formats import Rows, check_size, filled
from ppl_mix.errors import InputError, check_known
from ppl_mix.lazy import module

openpyxl = module("openpyxl")

WORKBOOK = b"PK\3\4"
# Read row by row, openpyxl gives no merged ranges, and either the formulas or their values.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_FORMULA = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>]*)><(?:\w+:)?f[\s>/]')
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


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
    check_known(names or [], sheets, f"{path} has no sheet")
    tables = names or [
        title
        for title, sheet in sheets.items()
        if sum(filled(row) > 2 for _, row in islice(_sheet_rows(sheet, path), 100)) > 1
    ]
    return [sheets[title] for title in tables] or book.worksheets[:1]


def _column(letters: bytes) -> int:
    return int(openpyxl.utils.column_index_from_string(letters.decode())) - 1


def _fill_merged(rows: list[list[str]], xml: bytes) -> None:
    """Repeat a merged cell in each of its rows. A title that spans columns stays one cell."""
    for letters, first, last in _MERGED.findall(xml):
        column, merged = _column(letters), rows[int(first) - 1 : int(last)]
        if merged and column < len(merged[0]):
            for row in filter(filled, merged[1:]):
                row += [""] * (column + 1 - len(row))
                row[column] = merged[0][column]


def _uncalculated(rows: list[list[str]], xml: bytes, by_a_program: bool) -> list[str]:
    """Name the cells whose formulas have no value. Some programs write a 0 for each of those."""
    values = {
        (letters + line).decode(): rows[int(line) - 1][_column(letters)]
        for letters, line, attributes in _FORMULA.findall(xml)
        if b't="str"' not in attributes  # which may well be empty
    }
    if by_a_program and not "".join(values.values()).strip("0%"):
        return list(values)
    return [name for name, value in values.items() if not value]


def _checked_rows(sheet: Any, archive: zipfile.ZipFile, path: Path) -> list[tuple[int, list[str]]]:
    rows = [row for _, row in _sheet_rows(sheet, path)]
    xml = archive.read(sheet._worksheet_path)  # noqa: SLF001
    book = b"".join(archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml"))
    if cells := _uncalculated(rows, xml, bool(_TO_BE_CALCULATED.search(book))):
        raise InputError(
            f"In the sheet {sheet.title!r} of {path}, the formula in {cells[0]} has never been "
            "calculated. Open the workbook in Excel, and save it again."
        )
    _fill_merged(rows, xml)
    return list(enumerate(rows, 1))


def workbook_rows(raw: bytes, path: Path, names: list[str] | None) -> dict[str, list]:
    """Return the rows of the named sheets, or of all that hold a table.

    A formula gives the value that was saved with it.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        check_size(path, sum(x.file_size for x in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
            )
        return {x.title: _checked_rows(x, archive, path) for x in _chosen_sheets(book, path, names)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' errors through, of any kind
        raise InputError(f"{path} is not an xlsx workbook, or is damaged: {error}") from None
