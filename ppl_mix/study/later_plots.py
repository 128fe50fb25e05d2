"""The figures of what follows the calls: a curve of risk, and the power of planned trials."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppl_mix.data.labels import label_text
from ppl_mix.errors import InputError, counted
from ppl_mix.report import style
from ppl_mix.study.design import named
from ppl_mix.study.markers import PLACES


def draw_risk(table: pd.DataFrame, row: Any, *, ax: Axes | None) -> Axes:
    """Draw the curve of one row of a table of correlates."""
    if not (curve := table.attrs["curves"].get(row)):
        raise InputError("That marker has no estimate, and so no curve. The table's notes say why.")
    ax, colour = style.axes(ax), style.COLOURS[0]
    name = ", ".join(map(label_text, table.filter(PLACES).loc[row].dropna()))
    if table.loc[row, "marker"] == "response":
        ax.vlines([0, 1], curve["lower"], curve["upper"], colour)
        ax.plot([0, 1], curve["risk"], "o", color=colour)
        ax.set_xticks([0, 1], ["No response", "Response"])
        ax.set(xlim=(-0.6, 1.6), xlabel=style.text(name, 70))
    else:
        ax.fill_between(
            curve["marker"], curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0
        )
        ax.plot(curve["marker"], curve["risk"], color=colour)
        rug = np.full(len(curve["cases"]), 0.02)
        ax.plot(curve["cases"], rug, "|", color="black", transform=ax.get_xaxis_transform())
        ax.set_xlabel("\n".join(style.text(x, 70) for x in dict.fromkeys([name, curve["scale"]])))
    until = "" if curve["until"] is None else f" by {table.attrs['time']} {curve['until']:g}"
    ax.set(ylim=(0, None), ylabel=style.text(f"Risk: {table.attrs['outcome']}{until}"))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    return ax


def risk_curve(
    correlates: pd.DataFrame,
    endpoint: Any = None,
    *,
    antigen: Any = None,
    parent: Any = None,
    marker: str = "magnitude",
    ax: Axes | None = None,
) -> Axes:
    """Plot the risk against a marker, averaged over the covariates, with its 95% band.

    Parameters
    ----------
    correlates : pandas.DataFrame
        What :meth:`Study.correlates` returned, or some of its rows.
    endpoint, antigen, parent : optional
        These choose the row, as far as that is needed.
    marker : {"magnitude", "response"}
        Which of the endpoint's two markers to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The marks along the bottom are the cases. After Cox regression, the risk is that by the
        time of the last event.

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(60, subsets=1, vaccinees=1.0, seed=1)
    >>> outcomes = pd.DataFrame({"subject": counts["subject"].unique(), "ill": [0, 0, 1] * 20})
    >>> table = ppl_mix.analyse(counts).correlates(outcomes, outcome="ill", visit="day28")
    >>> ppl_mix.plots.risk_curve(table, antigen="Env", parent="CD4").get_ylabel()
    'Risk: ill'
    """
    if "curves" not in getattr(correlates, "attrs", ()):
        raise InputError("This figure is for the table that study.correlates returns.")
    rows = correlates
    for name, given in {"endpoint": endpoint, "antigen": antigen, "parent": parent}.items():
        if given is not None:
            labels = list(rows[name].dropna().unique()) if name in rows else []
            rows = rows[rows[name].isin(named(given, labels, name))]
    rows = rows[rows["marker"] == marker] if len(rows) > 1 else rows
    if len(rows) != 1:
        raise InputError(
            f"That leaves {counted(len(rows), 'row')}. Choose one by endpoint, antigen and parent."
        )
    return draw_risk(correlates, rows.index[0], ax=ax)


def power(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the power against the subjects, with a line for each number of cells and wells.

    Parameters
    ----------
    table : pandas.DataFrame
        What :func:`ppl_mix.power` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The upright lines are the 95% intervals.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.TrialModel(counts, known_negative={"visit": "day0"}), seed=1)
    >>> place = {"visit": "day28", "antigen": "Env", "parent": "CD4"}
    >>> ppl_mix.plots.power(ppl_mix.power(fit, [20, 40], (0.3, 0.6), **place)).get_ylabel()
    'Power'
    """
    if not isinstance(table, pd.DataFrame) or "false_positive_rate" not in table:
        raise InputError("This figure is for the table that ppl_mix.power returns.")
    ax, designs, lines = style.axes(ax), table.groupby(["cells", "replicates"]), []
    gap = 0.012 * max(np.ptp(table["subjects"].to_numpy()), 1)
    for k, (_, own) in enumerate(designs):
        x, look = own["subjects"] + gap * (k - (len(designs) - 1) / 2), style.look(k)
        ax.vlines(x, own["lower"], own["upper"], look["color"], lw=1)
        lines += ax.plot(x, own["power"], ms=4, **look)
    ax.axhline(0.8, color=style.GREY, ls=":", lw=0.8)
    ax.set(xticks=table["subjects"].unique(), xlabel="Subjects in each arm")
    ax.set(ylim=(0, 1.02), ylabel="Power")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    style.legend(ax, lines, [f"{counted(n, 'well')} of {x:,} cells" for x, n in designs.groups])
    return ax
