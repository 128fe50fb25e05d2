"""Figures that suit the fits of several families: correlations, random effects and EM's path."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit

_NAMED_PATHS = 5


def _matrix(fit: Fit, factor: str | None) -> pd.DataFrame:
    blocks = fit.info.get("coding", {}).get("blocks", [])
    names = {
        x["name"]: f"Sigma{x['suffix']}" for x in sorted(blocks, key=lambda x: -x["correlated"])
    }
    name = names[style.chosen(factor, list(names), "factor")[0]] if names else "Sigma"
    if name not in fit.estimates:
        raise InputError("This fit's model has no Sigma.")
    return fit.estimates[name].to_pandas()


def correlations(
    fit: Fit | pd.DataFrame, *, ax: Axes | None = None, factor: str | None = None
) -> Axes:
    """Plot the correlation matrix of the random effects.

    Parameters
    ----------
    fit : Fit or pandas.DataFrame
        A fit with a ``Sigma``, or a table such as those of :func:`ppl_mix.pairwise_covariance`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    factor : str, optional
        Which grouping of a mixed model that has several. By default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.correlations(fit)
    >>> ax.figure.savefig("correlations.png")
    """
    matrix = _matrix(fit, factor) if isinstance(fit, Fit) else fit
    sd = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, ax = matrix.to_numpy() / np.outer(sd, sd), style.axes(ax)
    image = ax.imshow(values, style.DIVERGING, vmin=-1, vmax=1, interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    for which in "xy":
        style.name_ticks(ax, which, list(matrix.index))
    size = 7 if len(values) > 5 else 10
    for (row, column), value in np.ndenumerate(values if len(values) <= 9 else []):
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", size=size, color=colour)
    ax.spines[:].set_visible(False)
    return ax


def group_effects(
    fit: Fit, *, effect: Any = None, ax: Axes | None = None, factor: str | None = None
) -> Axes:
    """Plot each group's or subject's random effect with its 95% interval, in order of size.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed or a responder model.
    effect : name, optional
        Which effect, or which subset's. By default the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    factor : str, optional
        Which grouping of a mixed model that has several. By default the first.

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
    >>> ax = ppl_mix.plots.group_effects(fit)
    >>> ax.figure.savefig("group_effects.png")
    """
    if not hasattr(fit, "group_effects"):
        raise InputError("This fit's model has no random effects.")
    table = fit.group_effects()
    if "factor" in table:
        factor = style.chosen(factor, table["factor"].unique(), "factor")[0]
        table = table[table["factor"] == factor].drop(columns="factor")
    group, kind = table.columns[:2]
    name = style.chosen(effect, table[kind].unique(), "effect")[0]
    own = table[table[kind] == name].sort_values("estimate")
    ax, places = style.axes(ax, (5.2, min(style.height_for(len(own)), 6.0))), np.arange(len(own))
    shared: dict[str, Any] = {"color": style.COLOURS[0], "rasterized": len(own) > style.CROWD}
    ax.hlines(places, own["lower"], own["upper"], linewidth=1, alpha=0.6, **shared)
    ax.plot(own["estimate"], places, "o", markersize=4 if len(own) < 60 else 1.5, **shared)
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    style.name_ticks(ax, "y", list(own[group]))
    ax.set(
        xlabel=f"Effect on {style.text(name)}",
        ylabel=style.text(factor) if factor else str(group).capitalize(),
    )
    return ax


def em_path(fit: Fit, *, parameters: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each parameter's distance from its estimate, by iteration of EM.

    Parameters
    ----------
    fit : Fit
        By an EM method.
    parameters : name or list of names, optional
        Such as ``"beta"``. By default all. The five that went farthest are named.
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
    >>> ax = ppl_mix.plots.em_path(fit)
    >>> ax.figure.savefig("em_path.png")
    """
    if "iterates" not in fit.datasets:
        raise InputError("Only an EM fit has a path. For a sampler, see ArviZ's plot_trace.")
    iterates, paths = fit.datasets["iterates"], {}
    for name in style.chosen(parameters, [x for x in fit.estimates if x in iterates], "parameter"):
        errors = fit.standard_errors[name]
        gaps = (iterates[name] - fit.estimates[name]) / errors.where(errors > 0)
        for index in np.ndindex(errors.shape):
            inside = [str(errors[dim].values[k]) for dim, k in zip(errors.dims, index, strict=True)]
            label = f"{name}[{', '.join(inside)}]" if index else name
            if label in fit.tables["summary"].index:  # which has a symmetric matrix's entries once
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
