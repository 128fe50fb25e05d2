"""A fit against the truth, and against its own data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppl_mix.assay import evaluation
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.responder import checks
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
    """The ROC curve, with its area in the legend. Call it again to add a curve.

    Parameters
    ----------
    prob, truth : array_like
        As in :func:`ppl_mix.roc`.
    label : str
        The curve's name.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    (curve, auc), ax = evaluation.roc(prob, truth), style.axes(ax)
    name = f"AUC {auc:.3f}" + f", {style.text(label)}" * bool(label)
    ax.plot(curve["false_positive_rate"], curve["true_positive_rate"], label=name, **_next_line(ax))
    _diagonal(ax, 1.0)
    ax.set(xlabel="False positive rate", ylabel="True positive rate")
    ax.legend(loc="lower right", frameon=False, fontsize=8.5)
    return ax


def fdr(prob: Any, truth: Any, *, label: str = "", ax: Axes | None = None) -> Axes:
    """The nominal against the realised false discovery rate. Call it again to add a curve.

    Parameters
    ----------
    prob, truth : array_like
        As in :func:`ppl_mix.fdr_curve`.
    label : str
        The curve's name.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    curve, ax = evaluation.fdr_curve(prob, truth), style.axes(ax)
    ax.plot(curve["nominal"], curve["realised"], label=style.text(label), **_next_line(ax))
    _diagonal(ax, curve["nominal"].max())
    ax.set(xlabel="Nominal false discovery rate", ylabel="Realised false discovery rate")
    if label:
        ax.legend(loc="upper left", frameon=False, fontsize=8.5)
    return ax


def predictive_check(fit: Fit, *, subsets: Any = None, ax: Axes | None = None) -> Axes:
    """The wells' distribution, over the band that holds 95% of trials simulated from the fit.

    Parameters
    ----------
    fit : Fit
        Of a responder model.
    subsets : name or list of names, optional
        The subsets to pool. By default all that were fitted.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = fit._trial
    coded, replicated = draws.spec.coded, checks.replicates(draws, 0)["posterior_predictive"]
    wanted = [coded.subsets.index(x) for x in style.chosen(subsets, coded.subsets, "subset")]
    counts = np.vstack([coded.count, replicated["count"].to_numpy().reshape(-1, coded.count.size)])
    kept = np.isin(coded.subset, wanted) & (coded.total > 0)
    shares, ax, handles = 100.0 * counts[:, kept] / coded.total[kept], style.axes(ax), []
    style.percent_scale(ax, "x", shares[0])
    grid = np.r_[0.0, np.geomspace(-ax.get_xlim()[0], ax.get_xlim()[1], 120)]
    for k in (0, 1):
        own = np.sort(shares[:, coded.stimulated[kept] == k], axis=1)
        below = np.array([np.searchsorted(each, grid, "right") for each in own])
        below, colour = below / max(own.shape[1], 1), style.COLOURS[k]
        band = np.quantile(below[1:], [0.025, 0.975], axis=0)
        ax.fill_between(grid, *band, color=colour, alpha=0.25, linewidth=0)
        handles += ax.plot(grid, below[0], color=colour, linestyle=["--", "-"][k])
    ax.set(xlabel="% of parent cells", ylabel="Wells at or below it", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    style.legend(ax, handles, ["Control", "Stimulated"])
    return ax


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A mixed model's Pearson residuals against its fitted values, with their running mean.

    Parameters
    ----------
    fit : Fit
        Of a mixed model.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "fitted" not in fit._groups:
        raise InputError("Only the fit of a MixedModel has residuals.")
    rows, ax = fit._groups["fitted"].to_pandas().dropna().sort_values("fitted"), style.axes(ax)
    size, crowded = float(np.clip(250 / np.sqrt(len(rows)), 1, 18)), len(rows) > style.CROWD
    ax.scatter(rows["fitted"], rows["residual"], size, alpha=0.6, linewidths=0, rasterized=crowded)
    ax.collections[-1].set_color(style.COLOURS[0])
    bins = int(np.clip(len(rows) // 20, 2, 20))
    means = rows.groupby(np.arange(len(rows)) * bins // len(rows)).mean()
    ax.plot(means["fitted"], means["residual"], color=style.COLOURS[1])
    ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="Fitted value", ylabel="Pearson residual")
    return ax
