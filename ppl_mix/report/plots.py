"""What a model found besides the calls: correlations, couplings, effects and components."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit

_MOST_NODES, _MOST_EDGES = 16, 30
_SIGNS: dict[str, dict[str, Any]] = {
    "Respond together": {"color": style.COLOURS[1], "linestyle": "-"},
    "Seldom both": {"color": style.COLOURS[0], "linestyle": "--"},
}


def correlations(fit: Fit | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The correlation matrix of the random effects.

    Parameters
    ----------
    fit : Fit or pandas.DataFrame
        A fit with a ``Sigma``, or a table such as those of :func:`ppl_mix.pairwise_covariance`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(fit, Fit) and "Sigma" not in fit.estimates:
        raise InputError("This fit's model has no Sigma.")
    matrix = fit.estimates["Sigma"].to_pandas() if isinstance(fit, Fit) else fit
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


def network(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The pairs of subsets whose responses clearly go together or apart.

    An edge is a coupling ``gamma`` or, if the model has none for each pair, the correlation of the
    responses. It is drawn if its 95% interval leaves out zero, and its width is its size. At most
    the 30 strongest edges are shown, among at most 16 subsets.

    Parameters
    ----------
    fit : Fit
        Of a responder model with ``level="subset"``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    pairs, spec = fit.coupling_network(), fit._trial.spec
    kind = "gamma" if spec.options.pairwise else "correlation"
    edges = pairs[pairs[f"{kind}_lower"] * pairs[f"{kind}_upper"] > 0]
    edges = edges.sort_values(kind, key=abs, ascending=False)
    linked, edges = len(edges), edges[:_MOST_EDGES]
    ranked = dict.fromkeys([*edges[["subset", "other"]].to_numpy().ravel(), *spec.coded.subsets])
    nodes = [name for name in spec.coded.subsets if name in list(ranked)[:_MOST_NODES]]
    turns = 2j * np.pi * (0.25 - (np.arange(len(nodes)) + 0.5) / len(nodes))
    places, ax = dict(zip(nodes, np.exp(turns), strict=True)), style.axes(ax)
    largest = max(edges[kind].abs().max(), 1.0)
    edges = edges[edges["subset"].isin(nodes) & edges["other"].isin(nodes)]
    for first, second, value in edges[["subset", "other", kind]].to_numpy():
        ends = np.array([places[first], places[second]])
        sign = _SIGNS["Respond together" if value > 0 else "Seldom both"]
        ax.plot(ends.real, ends.imag, linewidth=3.5 * abs(value) / largest, alpha=0.6, **sign)
    longest = max(len(style.text(name)) for name in nodes)
    for name, place in places.items():
        ax.plot(place.real, place.imag, "o", color="#333333", markersize=7)
        side, size = "right" if place.real < 0 else "left", 8.5 if longest < 16 else 6.5
        height = 1.06 * place.imag + 0.1 * place.imag**9
        ax.text(1.08 * place.real, height, style.text(name), ha=side, va="center", size=size)
    reach = 1.15 + 0.055 * longest
    ax.set(xlim=(-reach, reach), ylim=(-1.3, 1.3), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    note = f"Width: {'coupling' if kind == 'gamma' else 'correlation of responses'}"
    note = note if len(edges) else "No pair is clearly linked"
    ax.set_xlabel(note + f". The strongest {len(edges)} of {linked}" * (len(edges) < linked))
    style.legend(ax, [Line2D([], [], **sign) for sign in _SIGNS.values()], _SIGNS)
    return ax


def group_effects(fit: Fit, *, effect: Any = None, ax: Axes | None = None) -> Axes:
    """Each group's or subject's random effect with its 95% interval, in order of size.

    Parameters
    ----------
    fit : Fit
        Of a mixed or a responder model.
    effect : name, optional
        Which effect, or which subset's. By default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = fit.group_effects()
    group, kind = table.columns[:2]
    name = style.chosen(effect, table[kind].unique(), "effect")[0]
    own = table[table[kind] == name].sort_values("estimate")
    ax, places = style.axes(ax, (5.2, min(style.height_for(len(own)), 6.0))), np.arange(len(own))
    shared: dict[str, Any] = {"color": style.COLOURS[0], "rasterized": len(own) > style.CROWD}
    ax.hlines(places, own["lower"], own["upper"], linewidth=1, alpha=0.6, **shared)
    ax.plot(own["estimate"], places, "o", markersize=4 if len(own) < 60 else 1.5, **shared)
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    style.name_ticks(ax, "y", list(own[group]))
    ax.set(xlabel=f"Effect on {style.text(name)}", ylabel=str(group).capitalize())
    return ax


def density(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A finite mixture's fitted density and its components, over a histogram of the data.

    Parameters
    ----------
    fit : Fit
        Of a finite mixture.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "density" not in fit._groups:
        raise InputError("Only the fit of a FiniteMixture has a density.")
    parts, y = fit._groups["density"]["density"], fit._groups["observed_data"]["y"].to_numpy()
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
