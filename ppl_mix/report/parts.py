"""The parts of a report, as plain data that a page, a Word document or a workbook lays out."""

import base64
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ppl_mix.data.labels import match_labels

_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": "ppl_mix",
}
OF_THE_MODEL = "The model and its checks"
HALF, WHOLE = 5.2, 10.6  # inches
_IMAGE_TYPES = {"svg": "svg+xml", "png": "png"}
_PICTURE_FORMAT: ContextVar[str | None] = ContextVar("picture format", default="svg")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Picture:
    """A figure as the address of an image, with its caption."""

    title: str
    caption: str
    source: str
    wide: bool


@dataclass(frozen=True)
class Table:
    """Cells of text. The first `names` columns hold words, and the others numbers."""

    title: str
    cells: pd.DataFrame
    names: int = 1
    note: str = ""
    folded: bool = False
    pictures: Sequence[Picture] = ()  # that follow it directly
    part: str = ""  # the heading under which it stands, in a report that has parts
    in_appendix: bool = False

    def widths(self) -> list[int]:
        """Return the characters that each column needs. A heading may wrap between its words."""
        lines = [
            [*str(heading).split(), *"\n".join(map(str, column.unique())).split("\n")]
            for heading, column in self.cells.items()
        ]
        return [max(map(len, each)) for each in lines]


@dataclass(frozen=True)
class Choices:
    """What the reader asked for: the arguments of ``write_report`` that shape a section."""

    fdr: float
    arm: str | None
    truth: str | None
    detailed: bool = True  # False asks for the section's words, without tables and figures
    plan: Mapping[str, Any] = field(default_factory=dict)  # a trial's other arguments of `analyse`
    exclusions: Mapping[str, Any] | None = None  # None takes the fit's own
    means: Sequence[str] = ()  # a mixed model's factors, of which the first is contrasted
    bootstrap: int = 0  # replicates of such a model
    new_rows: pd.DataFrame | None = None  # for it to predict
    weights: str | None = None  # their column of weights or trials
    by: Sequence[str] = ()  # the columns that make the groups, which those rows may have too
    samples: Sequence[pd.DataFrame] = ()  # the tables that list a trial's subjects
    lost_samples: Sequence[str] = ()  # the names of those whose files are gone
    tables: Callable[[], dict[str, pd.DataFrame]] = dict  # gives the fit's own, made only once

    def of_group(self, key: tuple) -> "Choices":
        """Keep those of the new rows that belong to one group."""
        if (rows := self.new_rows) is None:
            return self
        for name, label in zip(self.by, key, strict=True):
            if name in rows:
                rows = rows[match_labels(rows[name], [label]) == 0].drop(columns=name)
        return replace(self, new_rows=rows, by=())


@dataclass
class Section:
    """One fit's part of the report. `headline` is its row in the overview of many."""

    answer: str
    headline: dict[str, str]
    methods: str
    title: str = "Model fit"  # of the page, unless the user gives one
    front: dict[str, str] = field(default_factory=dict)  # facts for the first page, if it is signed
    preface: str = ""  # explains the page's terms, once for all fits
    summary: str = ""  # what the command prints, in place of the table of estimates
    names: dict[str, str] = field(default_factory=dict)  # of those who responded
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    data: dict[str, pd.DataFrame] = field(default_factory=dict)  # unrounded, for a workbook


@dataclass(frozen=True)
class Document:
    """A whole report. Each of the `entries` has a section, and the state of its fit."""

    title: str
    entries: list[dict[str, Any]]
    prefaces: list[str]
    by: list[str]
    failures: dict[str, str]
    methods: list[str]
    notes: Sequence[str]
    front: dict[str, str]


def parts_of(section: Section) -> tuple[dict[str, list[Table]], dict[str, list[Table]]]:
    """Sort a section's tables under their headings: those of the body, and the appendices."""
    found: tuple[dict[str, list[Table]], dict[str, list[Table]]] = {}, {}
    for table in section.tables:
        found[table.in_appendix].setdefault(table.part, []).append(table)
    letters = zip(ascii_uppercase, found[1].items(), strict=False)
    return found[0], {f"Appendix {letter}. {name}": own for letter, (name, own) in letters}


def verdict(state: str) -> str:
    """Say whether a fit can be used."""
    return {
        "good": "The fit converged, and passed its checks.",
        "care": "The fit converged, with warnings. Read them before you use the results.",
        "bad": "The fit has NOT converged. Do not rely on these results.",
    }[state]


def printable(text: object) -> str:
    """Replace the control characters, which no Office file may hold, by spaces."""
    return _UNPRINTABLE.sub(" ", str(text))


@contextmanager
def pictures_for(path: str | os.PathLike[str]) -> Iterator[None]:
    """Have `picture` draw in the format that this kind of file needs. A workbook needs none."""
    token = _PICTURE_FORMAT.set(
        {".docx": "png", ".xlsx": None}.get(Path(path).suffix.lower(), "svg")
    )
    try:
        yield
    finally:
        _PICTURE_FORMAT.reset(token)


def picture(
    title: str,
    caption: str,
    draw: Callable[..., object],
    size: tuple[float, float] = (HALF, 4.1),
) -> Picture:
    """Draw a figure, whatever the user's matplotlib settings and without a screen."""
    if (kind := _PICTURE_FORMAT.get()) is None:
        return Picture(title, caption, "", False)
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure, out = Figure(size, layout=(layout := ConstrainedLayoutEngine())), io.BytesIO()
        draw(ax=figure.add_subplot())
        # Left to savefig, the layout would cost a second drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        unstamped = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
        figure.savefig(out, format=kind, dpi=200, metadata=unstamped)
    source = f"data:image/{_IMAGE_TYPES[kind]};base64," + base64.b64encode(out.getvalue()).decode()
    return Picture(title, caption, source, size[0] > HALF)


def p_value(p: float) -> str:
    """Write a p-value with four decimals."""
    return "\u2013" if pd.isna(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with no exponent unless it is extreme."""
    if not np.isfinite(value):
        return "\u2013"
    if value and not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value) or 1))), 0)}f}"
