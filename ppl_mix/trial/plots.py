"""The figure of one sample of a trial."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ppl_mix.constants import FDR
from ppl_mix.data.labels import label_text
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit
from ppl_mix.trial.explanation import subset_names
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import coding_of


def sample(
    fit: Fit,
    subject: Any,
    *,
    visit: Any = None,
    antigen: Any = None,
    fdr: float = FDR,
    ax: Axes | None = None,
) -> Axes:
    """Plot one sample's wells beside the range that is expected without a response.

    Parameters
    ----------
    fit : TrialFit
        The fit of a whole trial.
    subject, visit, antigen, fdr
        As in :meth:`TrialFit.explain`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        A line is a subset, with its probability of a response at the right. Replicate wells are
        pooled.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
    >>> fit = ppl_mix.fit(model, seed=1)
    >>> ppl_mix.plots.sample(fit, "s01", visit="day28", antigen="Env").get_xlabel()
    's01, day28, Env: % of parent cells'
    """
    if not isinstance(fit, TrialFit):
        raise InputError("This figure is for the fit of a TrialModel.")
    table, coded = fit.explain(subject, visit=visit, antigen=antigen, fdr=fdr).table, coding_of(fit)
    places = table.filter(["subject", "visit", "antigen"]).astype(object).map(label_text)
    varies, lines = places.nunique() > 1, np.arange(len(table))
    leads = places.loc[:, varies].to_numpy()
    names = [" ".join([*x, name]) for x, name in zip(leads, subset_names(table), strict=True)]
    ax = style.axes(ax, (6.4, style.height_for(len(table), 0.3)))
    shares = table[["count", "lower", "upper"]].div(table["total"], axis=0) * coded.scale
    control, called = (
        coded.scale * table["control_count"] / table["control_total"],
        table["responder"],
    )
    handles = [
        ax.hlines(lines, shares["lower"], shares["upper"], "#C8C8C8", lw=7),
        ax.scatter(control, lines, 70, "black", marker="|", zorder=3),
        ax.scatter(
            shares["count"][~called], lines[~called], fc="white", ec=style.COLOURS[0], zorder=4
        ),
        ax.scatter(shares["count"][called], lines[called], color=style.COLOURS[1], zorder=4),
    ]
    style.percent_scale(ax, "x", np.nan_to_num(np.r_[shares.to_numpy().ravel(), control]))
    style.name_ticks(ax, "y", names)
    unit = "% of parent cells" if coded.unit == "%" else coded.unit
    shared = ", ".join(places.loc[:, ~varies].iloc[0])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=style.text(f"{shared}: {unit}", 80))
    right = ax.secondary_yaxis("right")
    right.set_yticks(ax.get_yticks(), [f"{x:.2f}" for x in table["prob"][ax.get_yticks()]], size=8)
    right.set_ylabel("Probability of a response")
    style.legend(ax, handles, ["No response", "Control", "Not called", "Called"])
    return ax
