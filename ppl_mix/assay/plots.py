"""Figures that all models of cell counts share: calls against known labels, and response rates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppl_mix.assay import evaluation
from ppl_mix.assay.arms import arm_name
from ppl_mix.assay.calls import ANY_SUBSET
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit


def _diagonal(ax: Axes, end: float) -> None:
    ax.plot([0, end], [0, end], color=style.GREY, linewidth=0.8, linestyle=":", zorder=0)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1.0, 0))


def _next_line(ax: Axes) -> dict[str, Any]:
    """The colour and dashes of a curve that is added to those already there."""
    k = sum(line.get_gid() == "curve" for line in ax.lines)
    return {"color": style.look(k)["color"], "linestyle": ["-", "--", "-."][k % 3], "gid": "curve"}


def roc(prob: Any, truth: Any, *, label: str = "", ax: Axes | None = None) -> Axes:
    """Plot the ROC curve, with its area in the legend.

    To add another curve, call the function again with the same axes.

    Parameters
    ----------
    prob, truth : array_like
        As in :func:`ppl_mix.roc`.
    label : str
        The curve's name.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> ax = ppl_mix.plots.roc([0.9, 0.8, 0.3, 0.1], [1, 0, 1, 0])
    >>> ax.figure.savefig("roc.png")
    """
    (curve, auc), ax = evaluation.roc(prob, truth), style.axes(ax)
    name = f"AUC {auc:.3f}" + (f", {style.text(label)}" if label else "")
    ax.plot(curve["false_positive_rate"], curve["true_positive_rate"], label=name, **_next_line(ax))
    _diagonal(ax, 1.0)
    ax.set(xlabel="False positive rate", ylabel="True positive rate")
    ax.legend(loc="lower right", frameon=False, fontsize=8.5)
    return ax


def fdr(prob: Any, truth: Any, *, label: str = "", ax: Axes | None = None) -> Axes:
    """Plot the realised against the nominal false discovery rate.

    To add another curve, call the function again with the same axes.

    Parameters
    ----------
    prob, truth : pandas.DataFrame or array_like
        As in :func:`ppl_mix.fdr_curve`.
    label : str
        The curve's name.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> ax = ppl_mix.plots.fdr([0.99, 0.95, 0.7, 0.1], [1, 1, 0, 0])
    >>> ax.figure.savefig("fdr.png")
    """
    curve, ax = evaluation.fdr_curve(prob, truth), style.axes(ax)
    ax.plot(curve["nominal"], curve["realised"], label=style.text(label), **_next_line(ax))
    _diagonal(ax, curve["nominal"].max())
    ax.set(xlabel="Nominal false discovery rate", ylabel="Realised false discovery rate")
    if label:
        ax.legend(loc="upper left", frameon=False, fontsize=8.5)
    return ax


def response_rates(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a fit's response rates: by subset, or for a whole trial by antigen, parent and visit."""
    if not hasattr(fit, "response_rates"):
        raise InputError("This fit's model has no responders.")
    rates = fit.response_rates(arm)
    if "subset" in rates:
        fitted = [name for name in rates["subset"].unique() if name != ANY_SUBSET]
        names = [*style.chosen(subsets, fitted, "subset"), ANY_SUBSET]
    elif subsets is not None:
        raise InputError("A whole trial's rates count a response in any subset. Leave out subsets.")
    else:
        places = rates.filter(["antigen", "parent", "visit"]).astype(str).to_numpy()
        rates["subset"] = [", ".join(row) or ANY_SUBSET for row in places]
        names = list(rates["subset"].unique())
    parts = dict(list(rates.groupby("arm", sort=False))) if arm is not None else {None: rates}
    ax, marks = style.axes(ax, (5.6, style.height_for(len(names), 0.1 + 0.1 * len(parts)))), []
    for k, part in enumerate(parts.values()):
        own = part.set_index("subset").reindex(names)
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
