"""How the methods ran."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.errors import InputError
from ppl_mix.inference.comparison import Comparison
from ppl_mix.report import style
from ppl_mix.results.fit import Fit

_NAMED_PATHS = 5


def em_path(fit: Fit, *, parameters: Any = None, ax: Axes | None = None) -> Axes:
    """Each parameter's distance from its estimate, by iteration of EM.

    Parameters
    ----------
    fit : Fit
        By an EM method.
    parameters : name or list of names, optional
        Such as ``"beta"``. By default all. The five that went farthest are named.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "iterates" not in fit._groups:
        raise InputError("Only an EM fit has a path. For a sampler, see ArviZ's plot_trace.")
    iterates, paths = fit._groups["iterates"], {}
    for name in style.chosen(parameters, [x for x in fit.estimates if x in iterates], "parameter"):
        errors = fit.standard_errors[name]
        gaps = (iterates[name] - fit.estimates[name]) / errors.where(errors > 0)
        for index in np.ndindex(errors.shape):
            inside = [str(errors[dim].values[k]) for dim, k in zip(errors.dims, index, strict=True)]
            label = f"{name}[{', '.join(inside)}]" if index else name
            if label in fit._table.index:  # which has a symmetric matrix's entries once
                paths[label] = gaps.to_numpy()[:, *index]
    order = sorted(paths, key=lambda label: -np.nan_to_num(np.abs(paths[label])).max())
    ax, steps, lines = style.axes(ax), 1 + np.arange(iterates.sizes["iteration"]), []
    for label in order[_NAMED_PATHS:][:200]:
        ax.plot(steps, paths[label], color="#c8c8c8", linewidth=0.6)
    for k, label in enumerate(order[:_NAMED_PATHS]):
        lines += ax.plot(steps, paths[label], markevery=0.2, markersize=4, **style.look(k))
    if np.abs(ax.get_ylim()).max() > 10:
        ax.set_yscale("symlog", linthresh=1.0)
    ax.locator_params(axis="x", integer=True)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Iteration", ylabel="Standard errors from the estimate")
    style.legend(ax, lines, order[:_NAMED_PATHS])
    return ax


def comparison(found: Comparison, *, ax: Axes | None = None) -> Axes:
    """The effective samples that each method makes in a CPU second.

    A method that has no such rate, or that did not converge, has a remark in place of a bar.

    Parameters
    ----------
    found : Comparison
        What :func:`ppl_mix.compare` returned.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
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
