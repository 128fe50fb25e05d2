"""Apply an analysis plan to a trial's counts, or to its fit."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ppl_mix.constants import FDR
from ppl_mix.data.spots import PER_MILLION, PER_WELL
from ppl_mix.errors import FitWarning, InputError
from ppl_mix.results.fit import Fit
from ppl_mix.study.plan import Plan
from ppl_mix.study.result import Analysis, Study
from ppl_mix.study.unblinding import with_samples
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import coding_of
from ppl_mix.trial_table.coding import CodedTrial
from ppl_mix.trial_table.exclusions import Rules, checked_rules, excluding, findings
from ppl_mix.trial_table.negatives import declared_rows
from ppl_mix.trial_table.numbering import code_trial

_LEAST_NETS = {"%": 0.02, PER_WELL: 10.0, PER_MILLION: 50.0}  # of the fold rule, in each unit


def _with_rules(plan: Plan, coded: CodedTrial, has_fit: bool) -> Plan:
    """Choose the rule, the one beside it and the least net, where the plan leaves them open."""
    least_net = _LEAST_NETS[coded.unit] if plan.least_net is None else plan.least_net
    if coded.unit == "%" and least_net > 100.0:
        raise InputError(f"least_net is a percentage here, and cannot be {least_net:g}.")
    rule = plan.rule or ("model" if has_fit else "fisher")
    beside = plan.beside or ("fisher" if rule != "fisher" else "model" if has_fit else "fold")
    if "model" in (rule, beside) and not has_fit:
        raise InputError(
            "The rule 'model' needs the fit of a TrialModel. From counts alone, use 'fisher' or "
            "'fold'."
        )
    if rule == beside:
        raise InputError(f"beside must be another rule than {rule!r}, which makes the calls.")
    return replace(plan, rule=rule, beside=beside, least_net=least_net)


def _same_exclusions(fit: TrialFit, given: Mapping[str, Any] | None) -> Rules:
    """Refuse rules that would take out other wells than the fit's did. Flags may differ."""
    own = fit.info["declaration"]["exclusions"]
    rules = own if given is None else checked_rules(given)
    if excluding(rules) != excluding(own):
        raise InputError(
            f"The plan excludes wells by {excluding(rules) or 'no rule'}, but the fit was made "
            "with "
            f"{excluding(own) or 'no rule'}. Exclusions act before the fit, so use the fit's own, "
            "or fit again under this plan."
        )
    return rules


def same_negatives(fit: TrialFit, rule: Any) -> None:
    """Refuse a plan that declares other known negatives than the fit was made with."""
    if rule is None:
        return
    coded = coding_of(fit)
    rows = coded.rows[coded.rows["antigen"] >= 0]
    table = coded.table.iloc[rows["row"]]
    if (declared_rows(table, rows, rule, coded.columns) != rows["declared"]).any():
        raise InputError(
            "The plan declares other known negatives than the fit was made with. They enter the "
            "fit, so use its own, or fit again under this plan."
        )


def analysis_of_fit(fit: TrialFit, plan: Plan, exclusions: Mapping[str, Any] | None) -> Analysis:
    """Apply a plan to a fit."""
    plan = _with_rules(plan, coded := coding_of(fit), True)
    if plan.least_probability is None:
        least = fit.datasets["latent_summary"].attrs["least_probability"]
        plan = replace(plan, least_probability=float(least))
    return Analysis(coded, fit, plan, _same_exclusions(fit, exclusions))


def analysis_of_counts(
    counts: pd.DataFrame, plan: Plan, exclusions: Any, positive_control: Any, columns: Any
) -> Analysis:
    """Apply a plan to a table, of which no fit has been made."""
    rules = checked_rules(exclusions)
    coded, _ = code_trial(counts, None, positive_control, columns, None, rules)
    return Analysis(coded, None, _with_rules(plan, coded, False), rules)


def analyse(
    source: Fit | pd.DataFrame,
    *,
    arm: str | None = None,
    reference: Any = None,
    arms: Sequence[Any] | None = None,
    baseline_visit: Any = None,
    visits: Sequence[Any] | None = None,
    strata: str | Sequence[str] | None = None,
    endpoints: Mapping[str, str] | Sequence[str] | str | None = None,
    antigens: Mapping[str, Any] | None = None,
    rule: str | None = None,
    beside: str | None = None,
    fdr: float = FDR,
    least_probability: float | None = None,
    fisher_level: float = 1e-5,
    fold: float = 3.0,
    least_net: float | None = None,
    boost_fold: float = 2.0,
    rate_test: str = "barnard",
    title: str | None = None,
    protocol: str | None = None,
    primary: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
    correlates: Mapping[str, Any] | None = None,
    exclusions: Mapping[str, Any] | None = None,
    samples: Any = None,
    positive_control: str | Sequence[str] | bool | None = None,
    columns: Mapping[str, str] | None = None,
) -> Study:
    """Make the tables of a study report, from a trial's fit or from its counts alone.

    Parameters
    ----------
    source : TrialFit or pandas.DataFrame
        The fit of a :class:`TrialModel`. For a classical rule, a table as :func:`read_counts`
        gives it is enough.
    arm : str, optional
        The column that holds each subject's arm.
    reference : optional
        The arm from which differences are taken. By default it is one whose name suggests a
        placebo, or else the first. The study's ``notes`` then say which was taken.
    arms, visits : list, optional
        Their order. By default it is that of a factor's levels, or else of the numbers or dates
        in the labels. Where those do not settle it, the visits keep the order of the table.
    baseline_visit : optional
        The visit against which each subject's later responses are judged for a boost.
    strata : str or list of str, optional
        Subject-level columns within whose values all tables are made.
    endpoints : dict or list, optional
        Each endpoint's name and definition. That is a subset's name, an expression in markers such
        as ``"IFNg | IL2"`` or ``"IFNg & IL2 & ~TNFa"``, ``"any"`` for a response in any subset, or
        one of the scores ``"functionality"`` and ``"polyfunctionality"``. By default each subset
        is an endpoint.
    antigens : dict, optional
        Groups of antigens. ``{"any Env": ["Env1", "Env2"]}`` stands for a response to some
        member, and its net is their sum. The model calls it by its own probability and q-value.
        ``{"both": {"breadth": ["Env1", "Env2"], "at_least": 2}}`` responds if so many members do,
        and its magnitude is the number that are called.
    rule : {"model", "fisher", "fold"}, optional
        What makes a responder. It is the model for a fit, and Fisher's rule for counts.
    beside : {"model", "fisher", "fold"}, optional
        The rule with which ``agreement`` compares it.
    fdr : float
        The false discovery rate of the model's calls, within each endpoint, and of ``boosted``.
    least_probability : float, optional
        The probability that those calls must have too. By default it is the fit's own, a half.
    fisher_level : float
        The largest p-value that Fisher's rule calls, after Holm's adjustment over the antigens.
    fold, least_net : float
        The fold rule calls a response that is at least `fold` times its control, with a net of at
        least `least_net`. By default that is 0.02 percent of the parent cells, 10 spots per well
        or 50 spots per million cells.
    boost_fold : float
        A boost is a true net response of more than so many times that at baseline.
    rate_test : {"barnard", "fisher"}
        The two-sided exact test of two arms' rates.
    title, protocol : str, optional
        For the first page of the report.
    primary : list of dict, optional
        The primary endpoints, with which the report opens. Each names its ``visit``, and may name
        an ``endpoint``, an ``antigen``, a ``parent``, a stratum, a ``measure`` and a ``family``,
        within which the p-values get Holm's adjustment.
    correlates : dict, optional
        The arguments of :meth:`Study.correlates`, whose table and curves the report then has.
    exclusions : dict, optional
        Any of the rules ``few_cells`` (``below`` a number of parent cells), ``high_background``
        (``above`` a percentage, in any subset or in one ``subset``), ``failed_positive_control``
        (optionally ``below`` a net percentage) and ``column`` (the ``name`` of a column of true and
        false, or with the values to ``keep``). Each needs an ``action``, "flag" or "exclude". A
        fit brings its own rules, and only those that flag may differ from them.
    samples : str, path or pandas.DataFrame, optional
        A table of subjects to join first, such as the arms after unblinding. Those who have no
        counts are among the ``expected`` of ``accounting``.
    positive_control, columns : optional
        As in :class:`TrialModel`, for a table of counts.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        If the plan names something that the trial lacks, or excludes other wells than the fit did.

    Warns
    -----
    FitWarning
        If the fit has not converged, or was saved in a format that lacks what the plan needs.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> study = ppl_mix.analyse(counts, arm="arm", rule="fisher", endpoints=["IFNg | IL2"])
    >>> study.rates.query("visit == 'day28'").iloc[:2, :6]
       visit antigen parent    endpoint      arm  subjects
    8  day28     Env    CD4  IFNg | IL2  placebo         5
    9  day28     Env    CD4  IFNg | IL2  vaccine        15
    """
    given = locals()
    plan = Plan(**{name: given[name] for name in Plan.__dataclass_fields__})
    if not isinstance(source, TrialFit | pd.DataFrame):
        raise InputError(
            "analyse needs the fit of a TrialModel or a table of counts, not "
            f"{type(source).__name__}. A TrialModel also takes a table with a single antigen."
        )
    source = with_samples(source, samples)
    if isinstance(source, pd.DataFrame):
        analysis = analysis_of_counts(source, plan, exclusions, positive_control, columns)
    elif positive_control is not None or columns is not None:
        raise InputError("A fit has its own positive_control and columns. Leave them out here.")
    else:
        analysis = analysis_of_fit(source, plan, exclusions)
        if not source.converged:
            warnings.warn(
                "The fit has not converged, so do not rely on these tables.", FitWarning, 2
            )
    analysis = replace(analysis, samples=samples)
    findings(analysis.coded, analysis.exclusions)  # so that a wrong rule is refused now
    analysis.check()
    for doubt in analysis.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return Study(analysis)
