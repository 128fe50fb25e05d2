"""What all figures share: colours, markers, labels and scales."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from ppl_mix.errors import InputError, suggestion

# The palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "^", "s", "D", "v", "P", "X", "*")
GREY, PROBABILITY, DIVERGING = "#777777", "YlGnBu", "RdBu_r"
CROWD = 2000  # marks, past which a vector file holds them as one picture
_LONGEST = 44


def look(k: int) -> dict[str, Any]:
    """The colour and marker of the k-th series."""
    return {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)]}


def text(label: object, longest: int = _LONGEST) -> str:
    """A user's name as plain text: never mathematics, and cut in the middle if it is long."""
    name = re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", str(label))
    if len(name) > longest:
        name = f"{name[: longest // 2]}\u2026{name[1 - longest // 2 :]}"
    return name.replace("$", r"\$")


def wrapped(label: object, among: int) -> str:
    """A name in lines short enough for so many to stand side by side."""
    return textwrap.fill(text(label), max(52 // among, 8), break_long_words=False)


def axes(ax: Axes | None, size: tuple[float, float] = (5.2, 4.2)) -> Axes:
    """The axes to draw on."""
    if ax is None:
        import matplotlib.pyplot as plt  # choosing a backend is slow, and the report needs none

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height_for(rows: int, each: float = 0.2) -> float:
    """The inches that a figure needs for so many labelled rows."""
    return float(np.clip(1.5 + each * rows, 2.6, 14.0))


def name_ticks(ax: Axes, which: str, labels: Sequence[object]) -> None:
    """Label the places 0, 1, ... of an axis: every one, or as many as have room."""
    extent = ax.get_window_extent()
    points = 0.8 * (extent.width if which == "x" else extent.height) * 72 / ax.figure.dpi
    size = float(np.clip(points / len(labels) / 1.15, 6.0, 9.0))
    step = max(int(np.ceil(len(labels) * 1.1 * size / points)), 1)
    shown = [text(each) for each in labels[::step]]
    if points / len(labels) > 1.9 * size:  # room for two lines
        shown = [textwrap.fill(x, max(16, len(x) * 3 // 5), break_long_words=False) for x in shown]
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(range(0, len(labels), step), shown, fontsize=size, rotation=90 * (which == "x"))


def legend(ax: Axes, handles: list[Any], labels: Iterable[object]) -> None:
    """A legend above the axes, where it hides no data."""
    names = [text(each) for each in labels]
    columns = int(np.clip(60 // (6 + max(map(len, names))), 1, 4))
    options = {"frameon": False, "fontsize": 8.5, "borderaxespad": 0.2, "handletextpad": 0.4}
    ax.legend(handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **options)


def percent_scale(ax: Axes, which: str, values: np.ndarray) -> None:
    """A log scale that has a place for zero."""
    positive = values[values > 0]
    least = 10.0 ** np.floor(np.log10(positive.min())) if positive.size else 0.001
    limits = -0.35 * least, 1.6 * positive.max(initial=least)
    (ax.set_xscale if which == "x" else ax.set_yscale)("symlog", linthresh=least, linscale=0.7)
    ax.set(**{f"{which}lim": limits})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_formatter(FuncFormatter(lambda x, _: np.format_float_positional(x, 9, trim="-")))
    axis.set_minor_locator(NullLocator())


def chosen(wanted: Any, available: Iterable[Any], kind: str) -> list[Any]:
    """The names asked for, which may be one or None for all."""
    available = list(available)
    names = available if wanted is None else list(wanted) if np.ndim(wanted) else [wanted]
    for name in names:
        if name not in available:
            raise InputError(f"The fit has no {kind} {name!r}. {suggestion(name, available)}")
    return names
