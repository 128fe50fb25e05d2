"""Write a report as a workbook: its words, a sheet for each table, and the unrounded data."""

import io
import math
import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.utility import xl_range

from ppl_mix.report.parts import Document, Table, printable, verdict

_MOST_ROWS, _LONGEST_TEXT = 1_048_575, 32_767  # of a sheet below its heading, and of a cell


def _cell(value: object) -> str:
    """Write a cell's XML."""
    if isinstance(value, bool | np.bool_):
        return f'<c t="b"><v>{int(value)}</v></c>'
    if isinstance(value, float | int | np.number) and math.isfinite(value):
        return f"<c><v>{value:.16G}</v></c>"
    # Excel would read _x0041_ as the code of a character.
    text = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", escape(printable(value)[:_LONGEST_TEXT]))
    return f'<c t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'


def _cells(column: pd.Series) -> np.ndarray:
    """Write a column's cells, each distinct value only once."""
    if column.dtype == object:  # in which True and 1 are not distinct
        return np.where(column.isna(), "<c/>", np.array([*map(_cell, column)], object))
    codes, values = pd.factorize(column)
    return np.array([*map(_cell, values.tolist()), "<c/>"], object)[codes]


def _with_rows(sheet: str, table: pd.DataFrame) -> str:
    """Add a table's rows below a sheet's heading, which takes XlsxWriter eight times as long."""
    lines = zip(*(_cells(column) for _, column in table.items()), strict=True)
    rows = "".join(f'<row r="{k}">{"".join(cells)}</row>' for k, cells in enumerate(lines, 2))
    extent = xl_range(0, 0, len(table), table.shape[1] - 1)
    sheet = re.sub('<dimension ref=".*?"', f'<dimension ref="{extent}"', sheet, count=1)
    return sheet.replace("</sheetData>", f"{rows}</sheetData>")


class _Writer:
    """A workbook in which text is always text, and never a formula or a link."""

    def __init__(self) -> None:
        self.memory = io.BytesIO()
        self.book = xlsxwriter.Workbook(self.memory, {"in_memory": True})
        self.bold = self.book.add_format({"bold": True})
        self.heading = self.book.add_format({"bold": True, "bottom": 1, "text_wrap": True})
        self.wrapped = self.book.add_format({"text_wrap": True, "valign": "top"})
        self.first, self.lines = self.book.add_worksheet("Report"), 0
        self.first.set_column(0, 0, 130)
        self.long_sheets: dict[str, pd.DataFrame] = {}  # whose rows are added when it is saved

    def _text(self, sheet: Any, row: int, column: int, text: object, look: Any = None) -> None:
        sheet.write_string(row, column, printable(text)[:_LONGEST_TEXT], look)

    def say(self, text: object, bold: bool = False) -> None:
        self._text(self.first, self.lines, 0, text, self.bold if bold else self.wrapped)
        self.lines += 1

    def table(self, name: str, lead: str, table: Table) -> None:
        sheet, caption = self.book.add_worksheet(name), f"{name}. {lead}{table.title}"
        self.say(caption)
        for column, width in enumerate(table.widths()):
            sheet.set_column(column, column, min(width, 70) + 3)
        self._text(sheet, 0, 0, caption, self.bold)
        for row, cells in enumerate([list(table.cells), *table.cells.to_numpy()], 2):
            for column, cell in enumerate(cells):
                self._text(sheet, row, column, cell, self.wrapped if row > 2 else self.heading)
        self._text(sheet, len(table.cells) + 4, 0, table.note)
        sheet.freeze_panes(3, 0)

    def data(self, name: str, table: pd.DataFrame) -> None:
        if len(table) > _MOST_ROWS:
            self.say(
                f"The table {name} is left out, because it has more rows than a sheet can hold."
            )
            return
        sheet = self.book.add_worksheet(name)
        sheet.set_column(0, table.shape[1], 14)
        for column, heading in enumerate(table):
            self._text(sheet, 0, column, heading, self.heading)
        self.long_sheets[f"xl/worksheets/sheet{sheet.index + 1}.xml"] = table
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)

    def save(self, path: Path) -> None:
        self.book.close()
        with ZipFile(self.memory) as parts, ZipFile(path, "w") as file:
            for part in parts.infolist():
                content = parts.read(part)
                if part.filename in self.long_sheets:
                    content = _with_rows(content.decode(), self.long_sheets[part.filename]).encode()
                file.writestr(part, content, ZIP_DEFLATED, 3)


def write(document: Document, path: Path) -> None:
    """Write the workbook."""
    writer, tables = _Writer(), 0
    writer.say(document.title, bold=True)
    for text in [
        *document.prefaces,
        *(f"{x} could not be fitted: {why}" for x, why in document.failures.items()),
    ]:
        writer.say(text)
    for entry in document.entries:
        section, lead = entry["section"], f"{entry['name']}: " * bool(entry["name"])
        writer.say(lead + section.answer)
        if entry["state"]:
            writer.say(verdict(entry["state"]), bold=True)
        for text in [*entry["warnings"], *section.remarks]:
            writer.say(text)
        for table in section.tables:
            tables += 1
            writer.table(f"Table {tables}", lead, table)
    for number, entry in enumerate(document.entries, 1):
        for name, data in entry["section"].data.items():
            writer.data(f"{name} {number}" if document.by else name, data)
    writer.say("Methods", bold=True)
    for text in [*document.methods, *document.notes]:
        writer.say(text)
    writer.save(path)
