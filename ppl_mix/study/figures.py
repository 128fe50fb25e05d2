"""Draw a study's figures from some of its rows of calls, whose labels are factors."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ppl_mix.assay.arms import arm_name
from ppl_mix.assay.intervals import wilson
from ppl_mix.data.labels import label_text
from ppl_mix.data.markers import markers
from ppl_mix.data.visits import times_of
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.study.result import Analysis
from ppl_mix.study.summaries import keys_of

# A log scale shows any smaller net response at this many percent, or at one spot.
_LEAST_PERCENT = 0.001
_MOST_GAPS, _LETTER = 24, 0.075  # along an axis of time; inches
CAPTIONS = {
    "Response rates": "The lines are Wilson's 95% intervals.",
    "Magnitudes": "A point is a sample, filled if it responds. A box has the quartiles and the "
    "median, and above it are the responders as n/N.",
    "Subjects over time": "A line is a subject, and a filled point a response.",
    "Boolean subsets": "A row is a sample, and a column the subset of the dark markers below it.",
}


def _words(study: Analysis, labels: pd.Series) -> list[str]:
    """Write labels. Those of a stratum, and bare numbers, would not say what they are."""
    named = [*study.design.strata, *(k for k, x in labels.items() if label_text(x).isdigit())]
    return [f"{k} = {label_text(x)}" if k in named else label_text(x) for k, x in labels.items()]


def shared_labels(study: Analysis, rows: pd.DataFrame) -> str:
    """Name what all the rows have in common."""
    keys = [x for x in keys_of(rows, study.design, "arm") if rows[x].nunique() == 1]
    return ", ".join(_words(study, rows[keys].astype(object).iloc[0]))


def _arms(study: Analysis, rows: pd.DataFrame) -> np.ndarray:
    return rows["arm"].cat.codes.to_numpy() if "arm" in rows else np.zeros(len(rows), int)


def _in_time(visits: list[Any]) -> np.ndarray:
    """Place visits by their times, if those are known, with the nearest two at a distance of 1."""
    if (times := times_of(visits)) is None or (gaps := np.diff(times)).min() <= 0:
        return np.arange(float(len(visits)))
    # Day 1 beside day 0 would otherwise have no room in a year's trial.
    gaps = np.maximum(gaps, gaps.sum() / _MOST_GAPS)
    return np.r_[0.0, np.cumsum(gaps)] / gaps.min()


def is_uneven(study: Analysis) -> bool:
    """Tell whether some visits are so close in time that they need a wide figure."""
    return len(visits := study.design.levels("visit")) > 1 and _in_time(visits)[-1] > 10


def _label(ax: Axes, places: np.ndarray, names: list[str]) -> None:
    """Write level labels, on two lines if one has no room. Only a crowd of them stands upright."""
    inches = 0.82 * ax.get_window_extent().width / ax.figure.dpi / (places[-1] + 1.1)
    room = inches / _LETTER
    longest = max(len(word) for name in names for word in ["", *name.split()])
    if longest > 2.0 * room and len(names) > 10:
        style.name_ticks(ax, "x", names)
        return
    texts = [textwrap.fill(style.text(x), max(int(room), 1), break_long_words=False) for x in names]
    lines = max(text.count("\n") for text in texts) + 1 if longest + 1 > room else 0
    ax.set_xticks(places, ["\n" * (lines * (k % 2)) + text for k, text in enumerate(texts)])


def _frame(study: Analysis, rows: pd.DataFrame, ax: Axes) -> tuple[np.ndarray, float]:
    """Label the axis with all but the arm. Return each row's place, and an arm's width."""
    keys = [x for x in keys_of(rows, study.design, "arm", "visit") if rows[x].nunique() > 1]
    keys += ["visit"] if "visit" in rows and rows["visit"].nunique() > 1 else []
    group = (
        rows.groupby(keys, observed=True).ngroup().to_numpy() if keys else np.zeros(len(rows), int)
    )
    first = rows[keys].astype(object).iloc[np.unique(group, return_index=True)[1]]
    names = [", ".join(_words(study, labels)) for _, labels in first.iterrows()]
    names = list(map(label_text, first["visit"])) if keys == ["visit"] else names
    places = _in_time(list(first["visit"])) if keys == ["visit"] else np.arange(float(len(names)))
    ax.set_xlim(-0.55, places[-1] + 0.55)
    _label(ax, places, names)
    lead = "Visit. " if keys == ["visit"] and all(map(str.isdigit, names)) else ""
    ax.set_xlabel(style.text(lead + shared_labels(study, rows), 90))
    arms, arm = study.design.levels("arm"), _arms(study, rows)
    if len(arms) > 1:
        marks = [Line2D([], [], linestyle="", **style.look(k)) for k in range(len(arms))]
        style.legend(ax, marks, [arm_name(study.plan.arm, x) for x in arms])
    width = 0.85 / max(len(arms), 1)
    return places[group] + width * (arm - (max(len(arms), 1) - 1) / 2), width


def _value_axis(study: Analysis, rows: pd.DataFrame, ax: Axes, headroom: float) -> np.ndarray:
    """Put net responses on a log scale, and return the heights at which the rows are drawn."""
    lines = rows.reindex(columns=["antigen", "endpoint"]).drop_duplicates().to_numpy()
    if len(units := {study.plan.unit(x, y, study.coded.unit) for x, y in lines}) > 1:
        raise InputError(
            "Net responses, scores and breadths cannot share an axis. Choose among them."
        )
    net, unit = rows["net"].to_numpy(), units.pop()
    ax.set_ylabel(unit)
    if not unit.startswith("Net"):
        top = max(net.max(), 1e-9)
        ax.set_ylim(-0.05 * top, (1.05 + headroom) * top)
        ax.yaxis.set_major_locator(MaxNLocator(integer=unit != "Score"))
        return net
    least = _LEAST_PERCENT if study.coded.unit == "%" else 1.0
    decades = max(np.log10(max(net.max(), least) / least), 1.0)
    ax.set(yscale="log", ylim=(0.7 * least, least * 10 ** ((1.05 + headroom) * decades)))
    ticks = least * 10.0 ** np.arange(int((1.05 + headroom) * decades) + 1)
    ax.set_yticks(ticks, [f"\u2264{ticks[0]:g}", *(f"{x:g}" for x in ticks[1:])])
    ax.set_yticks([], minor=True)
    return np.maximum(net, least)


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, arm: np.ndarray, called: np.ndarray) -> None:
    """Draw each sample in its arm's look, filled if it is a responder."""
    for k in np.unique(arm):
        look = style.look(k)
        for own, face in ((called, look["color"]), (~called, "white")):
            chosen = own & (arm == k)
            ax.plot(x[chosen], y[chosen], ls="", ms=3.8, mew=0.7, mfc=face, alpha=0.8, **look)


def _with_nets(rows: pd.DataFrame) -> pd.DataFrame:
    if (measured := rows.dropna(subset="net")).empty:
        raise InputError("These endpoints have no magnitude, because their subsets share cells.")
    return measured


def draw_rates(study: Analysis, rows: pd.DataFrame, *, ax: Axes) -> Axes:
    """Draw each arm's response rate with Wilson's interval."""
    place, _ = _frame(study, rows, style.axes(ax))
    for k, own in rows["responder"].groupby(arm := _arms(study, rows)):
        tally, look = own.groupby(place[arm == k]).agg(["sum", "size", "mean"]), style.look(k)
        ax.vlines(tally.index, *wilson(tally["sum"], tally["size"]), look["color"], linewidth=1.2)
        ax.plot(tally.index, tally["mean"], linestyle="", markersize=5.5, **look)
    ax.set(ylim=(-0.03, 1.03), ylabel="Subjects who respond")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.grid(axis="y", color="#e6e6e6")
    ax.set_axisbelow(True)
    return ax


def draw_magnitudes(study: Analysis, rows: pd.DataFrame, *, ax: Axes) -> Axes:
    """Draw each sample's net response, with a box for each arm and its n / N above."""
    keys = keys_of(rows, study.design)
    # The tallies are those of the rates, which also count the samples that have no magnitude.
    calls = rows.groupby(keys, observed=True)["responder"]
    rows = _with_nets(rows.assign(called=calls.transform("sum"), among=calls.transform("size")))
    place, width = _frame(study, rows, style.axes(ax))
    (places, first), called = np.unique(place, return_index=True), rows["responder"].to_numpy()
    # Where the tallies have no room side by side, each arm's have a line of their own.
    crowded = np.ptp(ax.get_xlim()) / width > 1.9 * ax.figure.get_figwidth()  # type: ignore[union-attr]
    line = _arms(study, rows)[first] * crowded
    height = _value_axis(study, rows, ax, 0.1 + 0.07 * line.max())
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
    _points(ax, place + width * jitter, height, _arms(study, rows), called)
    lower, middle, upper = np.transpose(
        [np.quantile(height[place == x], [0.25, 0.5, 0.75]) for x in places]
    )
    left, right = places - 0.42 * width, places + 0.42 * width
    look: dict[str, Any] = {"color": "#333333", "zorder": 3}
    ax.hlines(np.r_[lower, upper], np.tile(left, 2), np.tile(right, 2), linewidth=0.7, **look)
    ax.vlines(np.r_[left, right], np.tile(lower, 2), np.tile(upper, 2), linewidth=0.7, **look)
    ax.hlines(middle, left, right, linewidth=1.8, **look)
    above: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "ha": "center",
        "va": "top",
        "in_layout": False,
    }
    centres = places - width * (line - (len(study.design.levels("arm") or [0]) - 1) / 2) * crowded
    tallies = rows[["called", "among"]].to_numpy()[first]
    for x, k, (n, among) in zip(centres, line, tallies, strict=True):
        colour = style.look(k)["color"] if crowded else "black"
        ax.text(x, 0.995 - 0.05 * k, f"{n}/{among}", fontsize=7.5, color=colour, **above)
    return ax


def draw_trajectories(study: Analysis, rows: pd.DataFrame, *, ax: Axes) -> Axes:
    """Draw a line through each subject's net responses at the visits."""
    rows = _with_nets(rows)
    place, _ = _frame(study, rows, style.axes(ax))
    height, arm = _value_axis(study, rows, ax, 0.0), _arms(study, rows)
    keys = ["order", *keys_of(rows, study.design, "visit")]
    line = rows.groupby(keys, observed=True).ngroup().to_numpy()
    for k in np.unique(arm):
        order = np.flatnonzero(arm == k)[np.argsort(line[arm == k], kind="stable")]
        # One curve with gaps is far quicker to draw than one for each subject.
        gaps = np.flatnonzero(np.diff(line[order])) + 1
        x, y = (np.insert(each[order].astype(float), gaps, np.nan) for each in (place, height))
        ax.plot(x, y, color=style.look(k)["color"], linewidth=0.6, alpha=0.45)
    _points(ax, place, height, arm, rows["responder"].to_numpy())
    return ax


def boolean_signs(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Return [subset, marker] for the boolean subsets among the rows, in the order of degree."""
    names = list(rows["endpoint"].unique())
    if len(names) < 2 or (read := markers(names)) is None:
        return None
    signs = pd.DataFrame(read, pd.Index(names, object))
    order = sorted(range(len(names)), key=lambda k: (signs.iloc[k].sum(), *~signs.iloc[k]))
    return signs.iloc[order].loc[lambda x: x.any(axis=1)]


def draw_heat_map(study: Analysis, rows: pd.DataFrame, *, ax: Axes) -> Axes:
    """Draw the samples by their boolean subsets, above a grid of the subsets' markers."""
    if (signs := boolean_signs(rows)) is None:
        raise InputError("A heat map needs boolean subsets, with names such as 'IFNg+IL2-'.")
    by_model, bands = (
        study.plan.rule == "model",
        [x for x in (*study.design.strata, "arm", "visit") if x in rows],
    )
    shown = rows.assign(value=rows["prob" if by_model else "responder"].astype(float))
    shown = shown.assign(band=shown.groupby(bands, observed=True).ngroup() if bands else 0)
    cells = shown.astype({"endpoint": object}).pivot(
        index=["band", "sample"], columns="endpoint", values="value"
    )
    cells = cells[signs.index]
    cells = cells.iloc[np.lexsort((-cells.sum(axis=1), cells.index.get_level_values("band")))]
    image = ax.imshow(
        cells, style.PROBABILITY, vmin=0.0, vmax=1.0, aspect="auto", interpolation="none"
    )
    # The grid of markers is drawn below the samples, in the same axes.
    step = max(len(cells) / 16.0, 1.0)
    heights = len(cells) - 0.5 + step * (0.7 + np.arange(signs.shape[1]))
    size = float(np.clip(260.0 / len(signs), 1.0, 7.0))
    for sign, colour in ((False, "#d9d9d9"), (True, "#1c1c1c")):
        subset, marker = np.nonzero(signs.to_numpy() == sign)
        ax.plot(subset, heights[marker], linestyle="", marker="s", markersize=size, color=colour)
    sizes = cells.groupby("band").size().to_numpy()
    ends, varying = np.cumsum(sizes) - 0.5, [x for x in bands if rows[x].nunique() > 1]
    ax.hlines(ends, -0.5, len(signs) - 0.5, "#1c1c1c", linewidth=0.7)
    first = shown.drop_duplicates("band").sort_values("band")[varying].astype(object)
    if "arm" in first:
        first["arm"] = [arm_name(study.plan.arm, x) for x in first["arm"]]
    names: list[Any] = [", ".join(_words(study, labels)) for _, labels in first.iterrows()]
    labels = [*(style.wrapped(x, 3) for x in names), *map(style.text, signs)]
    ax.set_yticks([*(ends - sizes / 2), *heights], labels, fontsize=8)
    ax.set(xticks=[], xlim=(-0.5, len(signs) - 0.5), ylim=(heights[-1] + 0.6 * step, -0.5))
    ax.set_xlabel(style.text(shared_labels(study, rows), 90))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(
        image, ax=ax, shrink=0.6, label="Probability of a response" if by_model else "Called"
    )
    return ax
