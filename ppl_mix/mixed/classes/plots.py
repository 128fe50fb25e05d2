"""The figures of latent classes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ppl_mix.data.labels import as_numbers, label_text, match_labels
from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.choice import ClassChoice
from ppl_mix.mixed.classes.result import LatentClassFit
from ppl_mix.mixed.classes.spec import ClassSpec
from ppl_mix.mixed.classes.stored import spec_of
from ppl_mix.mixed.scales import response_scale
from ppl_mix.report import style
from ppl_mix.results.fit import Fit

_POINTS, _MOST_UNITS = 40, 400


def usual_axis(spec: ClassSpec) -> str | None:
    """Choose the first column whose coefficients differ by class, or else the first of all."""
    coding = spec.classes.coding
    design, by_class = coding.designs[0], spec.classes.own.any(axis=0)
    terms = [x for k, x in enumerate(design.column_terms) if k not in coding.aliased]
    terms = [x for x, own in zip(terms, by_class, strict=True) if own] + terms
    return next(
        (name for x in terms for k in x for name in design.terms.variables[k].columns), None
    )


def _members(ax: Axes, spec: ClassSpec, x: np.ndarray, likeliest: np.ndarray) -> None:
    """Draw the rows of some units, joined within each unit, in the colour of its class."""
    order, observed = spec.data.in_table_order, spec.data.observed
    with np.errstate(all="ignore"):
        y = (observed.y / observed.totals)[order]
    if spec.outcome.normal and (back := response_scale(spec.classes.coding).mean):
        y = back(y)
    rows = pd.DataFrame({"x": x, "y": y, "unit": spec.units.unit[order]}).sort_values("x")
    rows = rows[rows["unit"] % -(-len(likeliest) // _MOST_UNITS) == 0]
    for k, own in rows.groupby(likeliest[rows["unit"]]):
        look = style.look(k)
        ax.scatter(own["x"], own["y"], 7, alpha=0.3, linewidths=0, **look)
        lines = [each[["x", "y"]].to_numpy() for _, each in own.groupby("unit") if len(each) > 1]
        ax.add_collection(LineCollection(lines, colors=look["color"], alpha=0.18, linewidths=0.7))


def classes(fit: Fit, along: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each latent class's course, with its 95% band, over the data of its members.

    Parameters
    ----------
    fit : LatentClassFit
        The fit of a mixed model with classes.
    along : str, optional
        The column on the horizontal axis, by default the first whose coefficients differ by class.
        The others are averaged as in marginal means.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        Up to 400 units are drawn, each in the colour of its likeliest class.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
    >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
    >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
    >>> fit = ppl_mix.fit(model, "ml", seed=1)
    >>> ppl_mix.plots.classes(fit).get_xlabel()
    'time'
    """
    if not isinstance(fit, LatentClassFit):
        raise InputError("This figure is for the fit of a MixedModel with classes.")
    spec = spec_of(fit)
    if (along := along or usual_axis(spec)) is None:
        raise InputError("The model has no covariate along which to draw the classes.")
    along = style.chosen(along, spec.classes.coding.formula.fixed.columns, "fixed column")[0]
    column, given = spec.classes.coding.columns[along], fit.tables["rows"][along]
    if column.mean is None:
        x, places = match_labels(given, column.values), np.arange(len(column.values), dtype=float)
        table = fit.marginal_means(along)
    else:
        x = as_numbers(given).to_numpy()
        places = np.linspace(x.min(), x.max(), _POINTS)
        table = fit.marginal_means(along, at={along: places})
    shares, ax, lines = fit.memberships(), style.axes(ax), []
    _members(ax, spec, x, shares.to_numpy().argmax(axis=1))
    for k, own in table.groupby("class"):
        look = style.look(k)
        ax.fill_between(places, own["lower"], own["upper"], color=look["color"], alpha=0.25, lw=0)
        lines += ax.plot(
            places, own["estimate"], lw=2.2, markevery=max(len(places) // 4, 1), **look
        )
    if column.mean is None:
        ax.set_xticks(places, [style.wrapped(label_text(x), len(places)) for x in column.values])
    style.legend(ax, lines, [f"Class {k} ({share:.0%})" for k, share in shares.mean().items()])
    outcome = spec.classes.coding.formula.outcome[0]
    name = outcome.columns[0] if response_scale(spec.classes.coding).mean else outcome.text
    ax.set(
        xlabel=style.text(along),
        ylabel=style.text(name + (", as a share" if spec.outcome.has_trials else "")),
    )
    return ax


def class_criteria(choice: ClassChoice, *, ax: Axes | None = None) -> Axes:
    """Plot the BIC and the ICL against the number of classes. Lower is better.

    Parameters
    ----------
    choice : ClassChoice
        What :func:`ppl_mix.choose_classes` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
    >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
    >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
    >>> choice = ppl_mix.choose_classes(model, up_to=2, seed=1)
    >>> ppl_mix.plots.class_criteria(choice).get_xlabel()
    'Classes'
    """
    if not isinstance(choice, ClassChoice):
        raise InputError("This figure is for what choose_classes returns.")
    table, ax = choice.table, style.axes(ax)
    sound = [each.converged for each in choice.fits.values()]
    lines = [
        ax.plot(table["classes"], table[name].where(sound), **style.look(k))[0]
        for k, name in enumerate(["bic", "icl"])
    ]
    style.legend(ax, lines, ["BIC", "ICL"])
    ax.set(xticks=table["classes"], xlabel="Classes", ylabel="Criterion (lower is better)")
    return ax
