"""Who responded, and in what."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ppl_mix.assay.arms import arm_name, members_of
from ppl_mix.assay.wells import pooled_wells
from ppl_mix.errors import check_choice
from ppl_mix.report import style
from ppl_mix.responder import checks
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.result import responder_fit
from ppl_mix.results.fit import Fit

_MOST_NODES, _MOST_EDGES = 16, 30
_SIGNS: dict[str, dict[str, Any]] = {
    "Respond together": {"color": style.COLOURS[1], "linestyle": "-"},
    "Seldom both": {"color": style.COLOURS[0], "linestyle": "--"},
}


def _arms(fit: Fit, arm: str | None) -> dict[str, pd.Index]:
    return {
        arm_name(arm, level): own
        for level, own in members_of(responder_fit(fit).counts, arm).items()
    }


def proportions(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the share of cells in the control against that in the stimulated sample.

    Colour is the probability of a response. The scales are logarithmic, with a place for zero.

    Parameters
    ----------
    fit : Fit
        The fit of a responder model.
    subsets : name or list of names, optional
        By default all.
    arm : str, optional
        A subject-level column, whose values get a marker each.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.proportions(fit, arm="vaccine")
    >>> ax.figure.savefig("proportions.png")
    """
    calls = responder_fit(fit).responders().sort_values("prob", kind="stable")
    calls = calls[calls["subset"].isin(style.chosen(subsets, calls["subset"].unique(), "subset"))]
    wells = pooled_wells(responder_fit(fit).counts)
    shares = (100.0 * wells["count"] / wells["total"]).add_prefix("share")
    calls, arms = calls.join(shares, on=["subject", "subset"]).dropna(), _arms(fit, arm)
    ax, size = style.axes(ax), float(np.clip(500 / np.sqrt(len(calls) + 1), 8, 34))
    for k, members in enumerate(arms.values()):
        own = calls[calls["subject"].isin(members)]
        dots = ax.scatter(
            own["share0"],
            own["share1"],
            size,
            own["prob"],
            marker=style.look(k)["marker"],
            cmap=style.PROBABILITY,
            vmin=0,
            vmax=1,
            edgecolors="#444444",
            linewidths=0.35,
            rasterized=len(calls) > style.CROWD,
        )
    for which in "xy":
        style.percent_scale(ax, which, calls[["share0", "share1"]].to_numpy())
    ax.plot(ax.get_xlim(), ax.get_xlim(), color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="Control (% of parent cells)", ylabel="Stimulated (% of parent cells)")
    ax.figure.colorbar(dots, ax=ax, label="Probability of response", shrink=0.8)
    if arm is not None:
        hollow: dict[str, Any] = {"color": "#444444", "linestyle": "", "fillstyle": "none"}
        style.legend(ax, [Line2D([], [], **style.look(k) | hollow) for k in range(len(arms))], arms)
    return ax


def probabilities(
    fit: Fit, *, subsets: Any = None, arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a heat map of the probability of response, for each subject and subset.

    Subjects are sorted by their mean probability, and what was not measured is grey.

    Parameters
    ----------
    fit : Fit
        The fit of a responder model.
    subsets : name or list of names, optional
        By default all.
    arm : str, optional
        A subject-level column, whose values get a block each.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.probabilities(fit, arm="vaccine")
    >>> ax.figure.savefig("probabilities.png")
    """
    arms, summary = _arms(fit, arm), fit.datasets["latent_summary"]
    table = summary["prob"].where(summary["measured"]).to_pandas()
    table = table[style.chosen(subsets, table.columns, "subset")]
    blocks = [table.loc[x].mean(axis=1).sort_values(ascending=False).index for x in arms.values()]
    order = [subject for block in blocks for subject in block]
    ax = style.axes(ax, (9.0, style.height_for(table.shape[1])))
    image = ax.imshow(
        table.loc[order].T, style.PROBABILITY, vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    ax.set_facecolor("#bbbbbb")
    ax.figure.colorbar(image, ax=ax, label="Probability of response", pad=0.015, fraction=0.04)
    style.name_ticks(ax, "x", order)
    style.name_ticks(ax, "y", list(table.columns))
    ax.set_xlabel("Subject")
    if arm is not None:
        ends = np.cumsum([0, *map(len, blocks)]) - 0.5
        for end in ends[1:-1]:
            ax.axvline(end, color=style.COLOURS[1], linewidth=1.8)
        top = ax.secondary_xaxis("top")
        top.set_xticks((ends[1:] + ends[:-1]) / 2, [style.text(each) for each in arms])
        top.tick_params(length=0, labelsize=8.5, labelrotation=30 * (len(arms) > 4))
        top.spines["top"].set_visible(False)
    return ax


def scores(
    fit: Fit, *, score: str = "functionality", arm: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each subject's score, over a box of the quartiles.

    Parameters
    ----------
    fit : Fit
        The fit of a responder model.
    score : {"functionality", "polyfunctionality"}
        As in :meth:`ppl_mix.Fit.subjects`.
    arm : str, optional
        A subject-level column, whose values are set side by side.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.scores(fit, arm="vaccine")
    >>> ax.figure.savefig("scores.png")
    """
    check_choice("score", score, ["functionality", "polyfunctionality"])
    values, arms = responder_fit(fit).subjects().set_index("subject")[score], _arms(fit, arm)
    ax, rng = style.axes(ax), np.random.default_rng(0)
    for k, members in enumerate(arms.values()):
        own, line = values.loc[members], {"color": "#333333"}
        ax.boxplot(own, positions=[k], widths=0.55, showfliers=False, medianprops=line)
        ax.scatter(k + rng.uniform(-0.2, 0.2, len(own)), own, 16, alpha=0.7, **style.look(k))
    names = [style.wrapped("All subjects" if arm is None else name, len(arms)) for name in arms]
    counts = [f"{name}\n(n = {len(x)})" for name, x in zip(names, arms.values(), strict=True)]
    ax.set_xticks(range(len(arms)), counts, fontsize=8.5)
    ax.set(ylabel=f"{score.capitalize()} score", xlim=(-0.6, len(arms) - 0.4))
    ax.set_ylim(bottom=-0.03 * max(values.max(), 0.05), top=1.05 * max(values.max(), 0.05))
    return ax


def predictive_check(fit: Fit, *, subsets: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the wells' distribution, over the band that holds 95% of trials simulated from the fit.

    Parameters
    ----------
    fit : Fit
        The fit of a responder model.
    subsets : name or list of names, optional
        The subsets to pool. By default all that were fitted.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.predictive_check(fit)
    >>> ax.figure.savefig("predictive_check.png")
    """
    draws = JointDraws.of(responder_fit(fit))
    coded, replicated = draws.spec.coded, checks.replicated_counts(draws, 0)
    wanted = [coded.subsets.index(x) for x in style.chosen(subsets, coded.subsets, "subset")]
    counts = np.vstack([coded.count, replicated])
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


def network(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the pairs of subsets whose responses clearly go together or apart.

    An edge is a coupling ``gamma`` or, if the model has none for each pair, the correlation of the
    responses. It is drawn if its 95% interval leaves out zero, and its width is its size. At most
    the 30 strongest edges are shown, among at most 16 subsets.

    Parameters
    ----------
    fit : Fit
        The fit of a responder model with ``level="subset"``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.ResponderModel(counts), seed=1)
    >>> ax = ppl_mix.plots.network(fit)
    >>> ax.figure.savefig("network.png")
    """
    pairs, spec = responder_fit(fit).coupling_network(), JointDraws.of(responder_fit(fit)).spec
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
    ax.set_xlabel(
        note + (f". The strongest {len(edges)} of {linked}" if len(edges) < linked else "")
    )
    style.legend(ax, [Line2D([], [], **sign) for sign in _SIGNS.values()], _SIGNS)
    return ax
