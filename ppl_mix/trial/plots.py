"""The figure of a trial's magnitudes over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ppl_mix.assay.arms import arm_name
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit
from ppl_mix.trial import calls, rates
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import structure_of


def leading_subsets(items: pd.DataFrame) -> pd.DataFrame:
    """Keep, for each antigen and parent, the subset with the most response."""
    items = items[items["tested"]]
    total = items.groupby(["antigen", "parent", "feature"])["prob"].sum()
    best = total.groupby(["antigen", "parent"]).idxmax()
    return items[pd.MultiIndex.from_frame(items[total.index.names]).isin(best)]


def draw_magnitudes(items: pd.DataFrame, visits: list, arms: list, *, ax: Axes) -> Axes:
    """Draw the column ``observed`` of rows that have their ``visit`` and ``arm`` as numbers."""
    ax, handles, labels = style.axes(ax), [], []
    net, width = items["observed"].clip(lower=0.0), 0.7 / len(arms)
    jitter = np.random.default_rng(0).uniform(-0.35, 0.35, len(items))
    place = items["visit"] + width * (items["arm"] - (len(arms) - 1) / 2)
    for k, own in items.groupby("arm").groups.items():
        look, called = style.look(k), items.loc[own, "responder"]
        x = (place + width * jitter)[own]
        for chosen, face in ((called, look["color"]), (~called, "none")):
            ax.plot(
                x[chosen], net[own][chosen], ls="", ms=3.5, mew=0.7, mfc=face, alpha=0.6, **look
            )
        middle = net[own].groupby(place[own]).median()
        handles += ax.plot(middle.index, middle, lw=1.8, ms=7, mec="white", zorder=3, **look)
        labels.append(arms[k])
    style.percent_scale(ax, "y", net[net > net.max() / 100].to_numpy())
    ax.set(xlim=(-0.6, len(visits) - 0.4), ylabel="Stimulated less control, % of parent cells")
    ax.set_xticks(range(len(visits)), [style.wrapped(x, len(visits)) for x in visits])
    if len(arms) > 1:
        style.legend(ax, handles, labels)
    return ax


def magnitude_rows(fit: TrialFit, arm: str | None, fdr: float) -> tuple[pd.DataFrame, list, list]:
    """Return the calls with their net responses, and the names of the visits and of the arms."""
    coded, summary = structure_of(fit).coded, fit.datasets["latent_summary"]
    items = calls.call(coded, summary, fdr).assign(
        observed=rates.net_responses(coded, summary)["observed"]
    )
    items, arms = rates.with_arm(coded, items, arm)
    names = np.array(coded.names("sample", ["visit"], ""), object)
    visits = list(names[np.unique(coded.visit, return_index=True)[1]])
    items = items.assign(visit=coded.visit[items["sample"]])
    return items, visits, [arm_name(arm, x) if arm else "All" for x in arms]


def magnitudes(
    fit: Fit,
    *,
    antigen: Any = None,
    parent: Any = None,
    subset: Any = None,
    arm: str | None = None,
    fdr: float = FDR,
    ax: Axes | None = None,
) -> Axes:
    """Draw one subset's net responses at each visit, with a line through each arm's medians.

    Parameters
    ----------
    fit : TrialFit
        The fit of a whole trial.
    antigen, parent, subset : str, optional
        What to draw. Whichever are left out are chosen to show the most response.
    arm : str, optional
        A subject-level column by which to colour the samples.
    fdr : float
        The false discovery rate of the calls, which get filled markers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        A net response below zero is drawn at zero.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
    >>> fit = ppl_mix.fit(model, seed=1)
    >>> ppl_mix.plots.magnitudes(fit, antigen="Env", parent="CD4", subset="IL2").get_title("right")
    'Env, CD4, IL2'
    """
    if not isinstance(fit, TrialFit):
        raise InputError("This figure needs the fit of a TrialModel.")
    items, visits, arms = magnitude_rows(fit, arm, fdr)
    labels = fit.responders(fdr).filter(["antigen", "parent", "subset"])
    for name, wanted in {"antigen": antigen, "parent": parent, "subset": subset}.items():
        if wanted is not None:
            style.chosen(wanted, labels[name].unique() if name in labels else [], name)
            items = items[labels.loc[items.index, name] == wanted]
    if not items["tested"].any():
        raise InputError("No fitted subset matches. It may have been set aside: see fit.set_aside.")
    groups = items[items["tested"]].groupby(["antigen", "feature"])
    items = groups.get_group(groups["prob"].sum().idxmax())
    ax = draw_magnitudes(items, visits, arms, ax=style.axes(ax))
    ax.set_title(", ".join(map(style.text, labels.loc[items.index[0]])), loc="right", fontsize=9)
    return ax
