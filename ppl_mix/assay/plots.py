"""Figures that hold probabilities of response against known labels."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppl_mix.assay import evaluation
from ppl_mix.report import style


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
    name = f"AUC {auc:.3f}" + f", {style.text(label)}" * bool(label)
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
    prob, truth : array_like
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
