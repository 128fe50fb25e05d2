"""Who responded, and in what."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ppl_mix.errors import check_choice
from ppl_mix.report import style
from ppl_mix.responder.rates import ANY_SUBSET, arm_name, members_of
from ppl_mix.responder.responses import pooled_wells
from ppl_mix.results.fit import Fit


def _arms(fit: Fit, arm: str | None) -> dict[str, pd.Index]:
    fit._responses()
    return {arm_name(arm, level): own for level, own in members_of(fit._counts, arm).items()}


def proportions(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """The share of cells in the control against that in the stimulated sample.

    Colour is the probability of a response. The scales are logarithmic, with a place for zero.

    Parameters
    ----------
    fit : Fit
        Of a responder model.
    subsets : name or list of names, optional
        By default all.
    arm : str, optional
        A subject-level column, whose values get a marker each.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    calls = fit.responders().sort_values("prob", kind="stable")
    calls = calls[calls["subset"].isin(style.chosen(subsets, calls["subset"].unique(), "subset"))]
    wells = pooled_wells(fit._counts)
    shares = (100.0 * wells["count"] / wells["total"]).add_prefix("share")
    calls, arms = calls.join(shares, on=["subject", "subset"]).dropna(), _arms(fit, arm)
    ax, size = style.axes(ax), float(np.clip(500 / np.sqrt(len(calls) + 1), 8, 34))
    for k, members in enumerate(arms.values()):
        own = calls[calls["subject"].isin(members)]
        dots = ax.scatter(
            own["share0"],
            own["share1"],
            size,
            own["prob"],
            marker=style.look(k)["marker"],
            cmap=style.PROBABILITY,
            vmin=0,
            vmax=1,
            edgecolors="#444444",
            linewidths=0.35,
            rasterized=len(calls) > style.CROWD,
        )
    for which in "xy":
        style.percent_scale(ax, which, calls[["share0", "share1"]].to_numpy())
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="Control (% of parent cells)", ylabel="Stimulated (% of parent cells)")
    ax.figure.colorbar(dots, ax=ax, label="Probability of response", shrink=0.8)
    if arm is not None:
        hollow: dict[str, Any] = {"color": "#444444", "linestyle": "", "fillstyle": "none"}
        style.legend(ax, [Line2D([], [], **style.look(k) | hollow) for k in range(len(arms))], arms)
    return ax


def probabilities(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """A heat map of the probability of response, for each subject and subset.

    Subjects are sorted by their mean probability, and what was not measured is grey.

    Parameters
    ----------
    fit : Fit
        Of a responder model.
    subsets : name or list of names, optional
        By default all.
    arm : str, optional
        A subject-level column, whose values get a block each.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    summary, arms = fit._responses(), _arms(fit, arm)
    table = summary["prob"].where(summary["measured"]).to_pandas()
    table = table[style.chosen(subsets, table.columns, "subset")]
    blocks = [table.loc[x].mean(axis=1).sort_values(ascending=False).index for x in arms.values()]
    order = [subject for block in blocks for subject in block]
    ax = style.axes(ax, (9.0, style.height_for(table.shape[1])))
    image = ax.imshow(
        table.loc[order].T, style.PROBABILITY, vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    ax.set_facecolor("#bbbbbb")
    ax.figure.colorbar(image, ax=ax, label="Probability of response", pad=0.015, fraction=0.04)
    style.name_ticks(ax, "x", order)
    style.name_ticks(ax, "y", list(table.columns))
    ax.set_xlabel("Subject")
    if arm is not None:
        ends = np.cumsum([0, *map(len, blocks)]) - 0.5
        for end in ends[1:-1]:
            ax.axvline(end, color=style.COLOURS[1], linewidth=1.8)
        top = ax.secondary_xaxis("top")
        top.set_xticks((ends[1:] + ends[:-1]) / 2, [style.text(each) for each in arms])
        top.tick_params(length=0, labelsize=8.5, labelrotation=30 * (len(arms) > 4))
        top.spines["top"].set_visible(False)
    return ax


def response_rates(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """The share of subjects who respond in each subset, with its 95% interval.

    Parameters
    ----------
    fit : Fit
        Of a responder model.
    subsets : name or list of names, optional
        By default all that were fitted.
    arm : str, optional
        A subject-level column, whose values are set side by side.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    rates = fit.response_rates(arm)
    fitted = [name for name in rates["subset"].unique() if name != ANY_SUBSET]
    names = [*style.chosen(subsets, fitted, "subset"), ANY_SUBSET]
    parts = dict(list(rates.groupby("arm", sort=False))) if arm is not None else {None: rates}
    ax, marks = style.axes(ax, (5.6, style.height_for(len(names), 0.1 + 0.1 * len(parts)))), []
    for k, part in enumerate(parts.values()):
        own = part.set_index("subset").loc[names]
        places = np.arange(len(names)) + 0.7 * (k - (len(parts) - 1) / 2) / len(parts)
        ax.hlines(places, own["lower"], own["upper"], style.look(k)["color"], linewidth=1.1)
        size = 5 if len(names) < 40 else 2
        marks += ax.plot(own["estimate"], places, linestyle="", markersize=size, **style.look(k))
    ax.set(xlim=(-0.03, 1.03), ylim=(len(names) - 0.5, -0.5), xlabel="Subjects who respond")
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    ax.grid(axis="x", color="#e6e6e6")
    ax.set_axisbelow(True)
    style.name_ticks(ax, "y", names)
    if arm is not None:
        style.legend(ax, marks, [arm_name(arm, level) for level in parts])
    return ax


def scores(
    fit: Fit, *, score: str = "functionality", arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each subject's score, over a box of the quartiles.

    Parameters
    ----------
    fit : Fit
        Of a responder model.
    score : {"functionality", "polyfunctionality"}
        As in :meth:`ppl_mix.Fit.subjects`.
    arm : str, optional
        A subject-level column, whose values are set side by side.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("score", score, ["functionality", "polyfunctionality"])
    values, arms = fit.subjects().set_index("subject")[score], _arms(fit, arm)
    ax, rng = style.axes(ax), np.random.default_rng(0)
    for k, members in enumerate(arms.values()):
        own, line = values.loc[members], {"color": "#333333"}
        ax.boxplot(own, positions=[k], widths=0.55, showfliers=False, medianprops=line)
        ax.scatter(k + rng.uniform(-0.2, 0.2, len(own)), own, 16, alpha=0.7, **style.look(k))
    names = [style.wrapped("All subjects" if arm is None else name, len(arms)) for name in arms]
    counts = [f"{name}\n(n = {len(x)})" for name, x in zip(names, arms.values(), strict=True)]
    ax.set_xticks(range(len(arms)), counts, fontsize=8.5)
    ax.set(ylabel=f"{score.capitalize()} score", xlim=(-0.6, len(arms) - 0.4))
    ax.set_ylim(bottom=-0.03 * max(values.max(), 0.05), top=1.05 * max(values.max(), 0.05))
    return ax
