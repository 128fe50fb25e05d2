"""Figures of a mixed model's fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.data.labels import label_text, listed
from ppl_mix.errors import InputError
from ppl_mix.mixed.result import MixedFit
from ppl_mix.report import style
from ppl_mix.results.fit import Fit


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot a mixed model's Pearson residuals against its fitted values, with their running mean.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
    >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
    >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
    >>> ax = ppl_mix.plots.residuals(fit)
    >>> ax.figure.savefig("residuals.png")
    """
    if "fitted" not in fit.datasets:
        raise InputError("Only the fit of a MixedModel has residuals.")
    rows, ax = fit.datasets["fitted"].to_pandas().dropna().sort_values("fitted"), style.axes(ax)
    size, crowded = float(np.clip(250 / np.sqrt(len(rows)), 1, 18)), len(rows) > style.CROWD
    ax.scatter(rows["fitted"], rows["residual"], size, alpha=0.6, linewidths=0, rasterized=crowded)
    ax.collections[-1].set_color(style.COLOURS[0])
    bins = int(np.clip(len(rows) // 20, 2, 20))
    means = rows.groupby(np.arange(len(rows)) * bins // len(rows)).mean()
    ax.plot(means["fitted"], means["residual"], color=style.COLOURS[1])
    ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="Fitted value", ylabel="Pearson residual")
    return ax


def marginal_means(
    fit: Fit,
    factors: str | Sequence[str],
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    ax: Axes | None = None,
) -> Axes:
    """Plot a mixed model's marginal means with their 95% intervals.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed model.
    factors : str or list of str
        The last one runs along the axis, and each combination of the others has a line.
    at, scale : optional
        As in :meth:`MixedFit.marginal_means`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
    >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
    >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "reml")
    >>> ax = ppl_mix.plots.marginal_means(fit, "x")
    >>> ax.figure.savefig("means.png")
    """
    if not isinstance(fit, MixedFit):
        raise InputError("Only the fit of a MixedModel has marginal means.")
    table, (*others, along) = fit.marginal_means(factors, at=at, scale=scale), listed(factors)
    levels, ax = list(map(label_text, table[along].unique())), style.axes(ax)
    lines = [own for _, own in table.groupby(others, sort=False)] if others else [table]
    marks, names = [], []
    for k, own in enumerate(lines):
        look, dodge = style.look(k), 0.4 * (k - (len(lines) - 1) / 2) / len(lines)
        places = np.array([levels.index(label_text(x)) for x in own[along]]) + dodge
        ax.vlines(places, own["lower"], own["upper"], look["color"], linewidth=1.2)
        marks += ax.plot(places, own["estimate"], linewidth=bool(others), markersize=5.5, **look)
        names.append(", ".join(map(label_text, own[others].astype(object).iloc[0])))
    if others:
        style.legend(ax, marks, names)
    ax.set_xticks(range(len(levels)), [style.wrapped(x, len(levels)) for x in levels])
    ax.set(xlim=(-0.5, len(levels) - 0.5), xlabel=style.text(along))
    ax.set_ylabel("Marginal mean" + (" on the scale of the link" if scale == "link" else ""))
    return ax
