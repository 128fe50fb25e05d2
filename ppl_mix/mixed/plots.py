"""Figures of a mixed model's fit."""

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.errors import InputError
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
