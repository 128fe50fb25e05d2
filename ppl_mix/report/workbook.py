"""Write a report as a workbook: its words, a sheet for each table, and the unrounded data."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from ppl_mix.report.parts import Document, Table, printable, verdict

_MOST_ROWS, _LONGEST_TEXT = 1_048_575, 32_767  # of a sheet below its heading, and of a cell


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

    def _text(self, sheet: Any, row: int, column: int, text: object, look: Any = None) -> None:
        sheet.write_string(row, column, printable(text)[:_LONGEST_TEXT], look)

    def _value(self, sheet: Any, row: int, column: int, value: Any) -> None:
        if isinstance(value, bool | np.bool_):
            sheet.write_boolean(row, column, bool(value))
        elif isinstance(value, float | int | np.number) and math.isfinite(value):
            sheet.write_number(row, column, value)
        elif not pd.isna(value):
            self._text(sheet, row, column, value)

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
            for row, value in enumerate(table.iloc[:, column].tolist(), 1):
                self._value(sheet, row, column, value)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)

    def save(self, path: Path) -> None:
        self.book.close()
        path.write_bytes(self.memory.getvalue())


def write(document: Document, path: Path) -> None:
    """Write the workbook."""
    writer, tables = _Writer(), 0
    writer.say(document.title, bold=True)
    for text in [
        *(f"{name}: {text}" for name, text in document.front.items()),
        *document.prefaces,
        *(f"{x} could not be fitted: {why}" for x, why in document.failures.items()),
    ]:
        writer.say(text)
    for entry in document.entries:
        section, lead = entry["section"], (f"{entry['name']}: " if entry["name"] else "")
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
