"""The figures of a study, by the names that users call them."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ppl_mix.assay import plots as of_a_fit
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError
from ppl_mix.report import style
from ppl_mix.results.fit import Fit
from ppl_mix.study import figures
from ppl_mix.study.analysis import analysis_of_fit
from ppl_mix.study.design import named
from ppl_mix.study.plan import Plan
from ppl_mix.study.result import Analysis, Study
from ppl_mix.trial.result import TrialFit

_WIDE = 9.0, 4.2


def _analysis(source: Any, arm: str | None = None, fdr: float = FDR) -> Analysis:
    if isinstance(source, TrialFit):
        return analysis_of_fit(source, Plan(arm=arm, fdr=fdr), None)
    if not isinstance(source, Study):
        raise InputError("This figure needs a Study from analyse, or the fit of a TrialModel.")
    if arm is not None or fdr != FDR:
        raise InputError("A Study has its own arm and fdr. Give them to analyse, and not here.")
    return source._analysis  # noqa: SLF001


def _chosen(rows: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    for name, given in wanted.items():
        if given is not None:
            labels = list(rows[name].cat.categories) if name in rows else []
            chosen = named(given, labels, name)
            rows = rows[rows[name].isin(chosen)]
    if rows.empty:
        raise InputError("No sample was analysed for this choice.")
    return rows


def response_rates(
    fit: Fit | Study,
    *,
    subsets: Any = None,
    arm: str | None = None,
    ax: Axes | None = None,
    antigen: Any = None,
    parent: Any = None,
    visit: Any = None,
) -> Axes:
    """Plot the share of subjects who respond, with its 95% interval.

    Parameters
    ----------
    fit : Study or Fit
        A study shows its endpoints, a responder model's fit its subsets, and a whole trial's fit a
        response in any subset.
    subsets : name or list of names, optional
        The subsets, or a study's endpoints. By default all.
    arm : str, optional
        For a fit, a subject-level column whose values are set side by side.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    antigen, parent, visit : name or list of names, optional
        For a study, those to draw. By default all.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher")
    >>> ax = ppl_mix.plots.response_rates(study, subsets="IFNg", parent="CD4")
    >>> ax.figure.savefig("response_rates.png")
    """
    places = {"antigen": antigen, "parent": parent, "visit": visit}
    if isinstance(fit, Study):
        rows = _chosen((study := _analysis(fit, arm)).rows, endpoint=subsets, **places)
        return figures.draw_rates(study, rows, ax=style.axes(ax, _WIDE))
    if any(each is not None for each in places.values()):
        raise InputError("antigen, parent and visit are for a Study, which analyse makes of a fit.")
    return of_a_fit.response_rates(fit, subsets=subsets, arm=arm, ax=ax)


def magnitudes(
    fit: Fit | Study,
    *,
    antigen: Any = None,
    parent: Any = None,
    endpoint: Any = None,
    visit: Any = None,
    arm: str | None = None,
    fdr: float = FDR,
    ax: Axes | None = None,
) -> Axes:
    """Draw each sample's net response on a log scale, filled if it is a responder.

    Each arm has a box from its lower to its upper quartile, and its responders as n / N above.

    Parameters
    ----------
    fit : Study or TrialFit
        What a study leaves open is drawn side by side. For a first look at a fit, whatever is left
        out is chosen to show the most response.
    antigen, parent, endpoint, visit : name or list of names, optional
        What to draw. The endpoints of a fit are its subsets.
    arm : str, optional
        For a fit, a subject-level column by which to colour the samples.
    fdr : float
        For a fit, the false discovery rate of the calls.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        A net response below 0.001% is drawn there.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher")
    >>> ppl_mix.plots.magnitudes(study, antigen="Env", parent="CD4", endpoint="IL2").get_xlabel()
    'Env, CD4, IL2'
    """
    study = _analysis(fit, arm, fdr)
    rows = _chosen(study.rows, antigen=antigen, parent=parent, endpoint=endpoint, visit=visit)
    if isinstance(fit, Study):
        return figures.draw_magnitudes(study, rows, ax=style.axes(ax, _WIDE))
    lines = rows.groupby([x for x in ("antigen", "parent", "endpoint") if x in rows], observed=True)
    line = lines.ngroup()
    rows = rows[line == rows["prob"].groupby(line).sum().idxmax()]
    ax = figures.draw_magnitudes(study, rows, ax=style.axes(ax))
    ax.set_title(ax.get_xlabel(), loc="right", fontsize=9)
    ax.set_xlabel("")
    return ax


def trajectories(
    study: Study | TrialFit,
    *,
    antigen: Any = None,
    parent: Any = None,
    endpoint: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a line through each subject's net responses at the visits, on a log scale.

    Parameters
    ----------
    study : Study or TrialFit
        With two or more visits.
    antigen, parent, endpoint : name or list of names, optional
        What to draw. By default all, side by side.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        A responder's point is filled.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher")
    >>> ax = ppl_mix.plots.trajectories(study, parent="CD4", endpoint="IL2")
    >>> ax.figure.savefig("trajectories.png")
    """
    if len((analysis := _analysis(study)).design.levels("visit")) < 2:
        raise InputError("A subject's line needs two visits or more.")
    rows = _chosen(analysis.rows, antigen=antigen, parent=parent, endpoint=endpoint)
    return figures.draw_trajectories(analysis, rows, ax=style.axes(ax, _WIDE))


def heat_map(
    study: Study | TrialFit,
    *,
    antigen: Any = None,
    parent: Any = None,
    visit: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each sample's response in every boolean subset, above a grid of the subsets' markers.

    The subsets are ordered by their degree, which is the number of markers that they express.

    Parameters
    ----------
    study : Study or TrialFit
        Under the model the colour is the probability of a response, and otherwise it is the call.
    antigen, parent : name, optional
        Which one to draw. Each is needed if the study has several.
    visit : name or list of names, optional
        By default all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> counts = counts.replace({"IFNg": "IFNg+IL2-", "IL2": "IFNg+IL2+"})
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher")
    >>> ppl_mix.plots.heat_map(study, antigen="Env", parent="CD4", visit="day28").get_xlabel()
    'day28, Env, CD4'
    """
    analysis = _analysis(study)
    analysis = analysis.by_subset
    rows = _chosen(analysis.rows, antigen=antigen, parent=parent, visit=visit)
    for name in ("antigen", "parent"):
        if name in rows and rows[name].nunique() > 1:
            raise InputError(f"A heat map shows one {name}. Choose it with {name}=.")
    return figures.draw_heat_map(analysis, rows, ax=style.axes(ax, (6.5, 5.5)))
