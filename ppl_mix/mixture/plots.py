"""Figures of a finite mixture's fit."""

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit


def density(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot a finite mixture's fitted density and its components, over a histogram of the data.

    Parameters
    ----------
    fit : Fit
        The fit of a finite mixture.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> ax = ppl_mix.plots.density(fit)
    >>> ax.figure.savefig("density.png")
    """
    if "density" not in fit.datasets:
        raise InputError("Only the fit of a FiniteMixture has a density.")
    parts, y = fit.datasets["density"]["density"], fit.datasets["observed_data"]["y"].to_numpy()
    whole = not (y % 1).any() and np.ptp(y) < 80
    bins = (
        np.arange(y.min() - 0.5, y.max() + 1).tolist()
        if whole
        else int(np.clip(np.sqrt(len(y)), 8, 60))
    )
    ax = style.axes(ax)
    ax.hist(y, bins, density=True, color="#d9d9d9", edgecolor="white", linewidth=0.4)
    lines = ax.plot(parts["y"], parts.sum("component"), color="black")
    for k, part in enumerate(parts):
        lines += ax.plot(parts["y"], part, "--", markevery=0.15, markersize=4, **style.look(k))
    style.legend(ax, lines, ["Mixture", *(f"Component {k}" for k in range(len(parts)))])
    ax.set(xlabel="y", ylabel="Density")
    return ax
