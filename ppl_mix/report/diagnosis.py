"""The figure of a diagnosis, and its part of a report."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.report.parts import WHOLE, Table, number, p_value, picture
from ppl_mix.results.checking.diagnosis import Diagnosis
from ppl_mix.results.checking.ranks import QUANTILES
from ppl_mix.results.fit import Fit

_TITLE, _MOST_CHECKS, _BINS, _REACH = "Checks of the fit", 10, 8, 8.0
_CAPTION = (
    "Left, the quantile residuals against the uniform law, with the band of the replicates. "
    "Middle, their quartiles should be level. Right, the checks that are furthest out."
)


def _against_uniform(ax: Axes, checked: Any) -> None:
    ax.fill_between(QUANTILES, *checked.band, color="#D5D5D5", lw=0)
    ax.plot(QUANTILES, np.quantile(checked.residuals, QUANTILES), color=style.COLOURS[0])
    ax.set(xlabel="Uniform quantile", ylabel="Quantile residual", xlim=(0, 1), ylim=(0, 1))


def _along(ax: Axes, checked: Any, table: pd.DataFrame) -> None:
    """Draw the residuals along the first predictor that failed, or else along the fitted value."""
    failed = [x for x in table["where"][table["flagged"]] if x in checked.predictors]
    name, x = "Row", np.arange(len(checked.residuals))
    if failed:
        name, x = style.text(failed[0]), checked.predictors[failed[0]]
    elif np.ptp(checked.expected):
        name, x = "Rank of the fitted value", pd.Series(checked.expected).rank(pct=True)
    rows = pd.DataFrame({"x": np.asarray(x, float), "residual": checked.residuals.to_numpy()})
    some = rows[:: 1 + len(rows) // (style.CROWD // 2)]
    ax.scatter(some["x"], some["residual"], 5, style.GREY, alpha=0.4, linewidths=0)
    count = int(np.clip(len(rows) // 20, 1, _BINS))
    bins = rows.groupby(np.ceil(rows["x"].rank(pct=True) * count))
    for share in (0.25, 0.5, 0.75):
        ax.axhline(share, color="black", lw=0.6, ls=":")
        ax.plot(bins["x"].mean(), bins["residual"].quantile(share), color=style.COLOURS[0])
    ax.set(xlabel=name, ylabel="Quantile residual", ylim=(-0.02, 1.02))


def _checks(ax: Axes, table: pd.DataFrame) -> None:
    half = ((table["upper"] - table["lower"]) / 2.0).clip(lower=1e-12)
    distances = 2.0 * (table["observed"] - table["upper"] + half) / half
    # One class more has no replicates, and is judged by the BIC.
    table = table.assign(distance=distances.fillna(_REACH * table["flagged"]).clip(-_REACH, _REACH))
    shown = table.sort_values(["flagged", "distance"], ascending=False)[:_MOST_CHECKS]
    colours = np.where(shown["flagged"], style.COLOURS[1], style.COLOURS[0])
    ax.axvspan(-2.0, 2.0, color="#D5D5D5", lw=0)
    ax.scatter(shown["distance"], range(len(shown)), c=colours, zorder=3)
    names = [style.text(f"{x.check}: {x.where}".removesuffix(": "), 30) for x in shown.itertuples()]
    ax.set_yticks(range(len(shown)), names, fontsize=8)
    ax.set(xlabel="SDs from the replicates", xlim=(-_REACH - 0.5, _REACH + 0.5))
    ax.set_ylim(max(len(shown), 1) - 0.5, -0.5)


def diagnosis(found: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Plot a fit's quantile residuals and its checks, in three panels.

    Parameters
    ----------
    found : Diagnosis
        What :meth:`Fit.diagnose` returned.
    ax : matplotlib.axes.Axes, optional
        The axes whose place the panels take. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. A check that failed is orange in the third, which ends at 8 SDs.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> found = ppl_mix.fit(model, "em", seed=1).diagnose(seed=1)
    >>> len(ppl_mix.plots.diagnosis(found).figure.axes)
    3
    """
    if not isinstance(found, Diagnosis):
        raise InputError("This figure is for what fit.diagnose() returns.")
    first: Any = style.axes(ax, (WHOLE, 3.3))
    if first.get_subplotspec() is None:
        raise InputError("This figure needs axes that are part of a grid, as from plt.subplots.")
    grid, checked = first.get_subplotspec().subgridspec(1, 3), found._checked  # noqa: SLF001
    first.set_subplotspec(grid[0])
    _against_uniform(first, checked)
    _along(style.axes(first.figure.add_subplot(grid[1])), checked, found.table)
    _checks(style.axes(first.figure.add_subplot(grid[2])), found.table)
    return first


def diagnosis_table(fit: Fit) -> tuple[Table, list[str]]:
    """Make the report's table and figure. Also return the sentences on any misfit."""
    try:
        found = fit._diagnosis  # noqa: SLF001
    except InputError as error:
        return Table(_TITLE, pd.DataFrame(), note=f"The fit could not be checked. {error}"), []
    rows = found.table[found.table["flagged"] | ~found.table.duplicated("check")]
    cells = {
        "Check": rows["check"],
        "Where": rows["where"],
        "Observed": rows["observed"].map(number),
    }
    cells["95% of replicates"] = rows["lower"].map(number) + " to " + rows["upper"].map(number)
    cells["Adjusted p"] = rows["p_value"].map(p_value)
    cells["Result"] = rows["flagged"].map({True: "failed", False: "passed"})
    note = (
        f"{found._verdict()} The table has those that failed, and one of each other kind. A check "  # noqa: SLF001
        "fails if its adjusted p-value is under 0.05 and the misfit is large enough to matter."
    )
    figure = picture(
        "The data against their replicates", _CAPTION, partial(diagnosis, found), (WHOLE, 3.3)
    )
    return Table(_TITLE, pd.DataFrame(cells), 2, note, pictures=[figure]), found._sentences()  # noqa: SLF001
