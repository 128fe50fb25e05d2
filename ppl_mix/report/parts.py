"""The parts of a report, as plain data that the page's template lays out."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": "ppl_mix",
}
HALF, WHOLE = 5.2, 10.6  # inches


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


@dataclass(frozen=True)
class Choices:
    """What the reader asked for: the arguments of ``write_report`` that shape a section."""

    fdr: float
    arm: str | None
    truth: str | None
    detailed: bool = True  # False asks for the section's words, without tables and figures


@dataclass
class Section:
    """One fit's part of the report. `headline` is its row in the overview of many."""

    answer: str
    headline: dict[str, str]
    methods: str
    title: str = "Model fit"  # of the page, unless the user gives one
    preface: str = ""  # explains the page's terms, once for all fits
    summary: str = ""  # what the command prints, in place of the table of estimates
    names: dict[str, str] = field(default_factory=dict)  # of those who responded
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def picture(
    title: str,
    caption: str,
    draw: Callable[..., object],
    size: tuple[float, float] = (HALF, 4.1),
) -> Picture:
    """Draw a figure, whatever the user's matplotlib settings and without a screen."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure, out = Figure(size, layout=(layout := ConstrainedLayoutEngine())), io.BytesIO()
        draw(ax=figure.add_subplot())
        # Left to savefig, the layout would cost a second drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(out, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
    return Picture(title, caption, source, size[0] > HALF)


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with no exponent unless it is extreme."""
    if not np.isfinite(value):
        return "\u2013"
    if value and not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value) or 1))), 0)}f}"
