"""The figure of a comparison of methods."""

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.inference.comparison import Comparison
from ppl_mix.report import style


def comparison(found: Comparison, *, ax: Axes | None = None) -> Axes:
    """Plot the effective samples that each method makes in a CPU second.

    A method that has no such rate, or that did not converge, has a remark in place of a bar.

    Parameters
    ----------
    found : Comparison
        What :func:`ppl_mix.compare` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> found = ppl_mix.compare(model, ["gibbs", "em"], seed=1)
    >>> ax = ppl_mix.plots.comparison(found)
    >>> ax.figure.savefig("comparison.png")
    """
    table = found.table
    rates, ax = (
        table["ess_bulk_per_second"].where(table["converged"]),
        style.axes(ax, (5.6, style.height_for(len(table), 0.4))),
    )
    least, most = (rates.min(), rates.max()) if rates.notna().any() else (5.0, 10.0)
    ax.set(xscale="log", xlim=(least / 5, most * 8), ylim=(len(table) - 0.5, -0.5))
    for k, (method, row) in enumerate(table.iterrows()):
        remark = f"maximum likelihood in {row['cpu_seconds']:.2g} s"
        if not row["converged"]:
            remark = "did not converge" if method in found.fits else "no fit"
        elif np.isfinite(rates[method]):
            ax.barh(k, rates[method], 0.6, color=style.COLOURS[0])
            remark = f"{rates[method]:,.0f}"
        ax.text(1.1 * np.nan_to_num(rates[method], nan=least / 5), k, remark, va="center", size=9)
    style.name_ticks(ax, "y", list(table.index))
    ax.set_xlabel("Smallest bulk effective sample size per CPU second")
    return ax
