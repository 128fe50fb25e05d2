"""Describe a table as a fit would understand it, without fitting anything."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import lacking_arms, members_of
from ppl_mix.assay.table_checks import table_warnings
from ppl_mix.data.counts import check_replicates
from ppl_mix.data.formulas.design import Terms
from ppl_mix.data.formulas.mixed import MixedFormula
from ppl_mix.data.labels import as_factor, is_quantity
from ppl_mix.data.markers import markers
from ppl_mix.errors import counted, listing
from ppl_mix.jobs.count_models import is_whole_trial, trial_roles
from ppl_mix.trial_table import checks, quality
from ppl_mix.trial_table.coding import POSITIVE, CodedTrial
from ppl_mix.trial_table.exclusions import checked_rules
from ppl_mix.trial_table.numbering import code_trial

_MOST_WELLS = 10


@dataclass
class Overview:
    """Sentences on what a table holds, a table of its subjects, and what is odd in it."""

    facts: list[str] = field(default_factory=list)
    subjects: pd.DataFrame | None = None
    oddities: list[str] = field(default_factory=list)


def _subsets(coded: CodedTrial) -> list[str]:
    rows, found = coded.rows, []
    features, parents = coded.labels("feature", ["subset"]), coded.names("parent", ["parent"], "")
    for parent, own in rows.groupby("parent"):
        names = list(features["subset"].iloc[np.sort(own["feature"].unique())])
        named = markers(names)
        kinds = f"of the markers {listing(named[0], 12)}" if named else f"({listing(names, 4)})"
        place = f"The parent {parents[parent]!r}" if parents[parent] else "The parent"
        found.append(
            f"{place} has {counted(len(names), 'subset')} {kinds}, and a median of "
            f"{own['total'].median():,.0f} cells in a well."
        )
    return found


def _subjects(coded: CodedTrial) -> pd.DataFrame:
    """Count the subjects who have a well of each stimulation at each visit."""
    first = coded.rows.groupby("well")[["sample", "antigen"]].first()
    wells = quality.well_labels(coded).assign(place=coded.visit[first["sample"]])
    wells = wells.assign(
        kind=first["antigen"].clip(upper=0).map({-1: 0, 0: 1, POSITIVE: 2}).to_numpy()
    )
    wells = wells.reindex(
        columns=["subject", "visit", "antigen", "place", "kind"], fill_value="all"
    )
    wells = wells.astype({"visit": str, "antigen": str})
    table = wells.groupby(["visit", "antigen"])["subject"].nunique().unstack(fill_value=0)
    rows, columns = (
        wells.sort_values(by, kind="stable")[x].unique()
        for by, x in [("place", "visit"), ("kind", "antigen")]
    )
    table = table.loc[rows, columns]
    return table.rename_axis(index=None, columns="visit" if "visit" in coded.columns else None)


def _wells(coded: CodedTrial) -> list[str]:
    flagged = quality.by_well(coded, quality.doubts(coded, quality.Limits()))
    names = flagged.drop(columns="reason").astype(str).to_numpy()
    found = [
        f"The well {', '.join(name)} is flagged ({why})."
        for name, why in zip(names, flagged["reason"], strict=True)
    ]
    more = (
        [f"{len(found) - _MOST_WELLS} more wells are flagged."] if len(found) > _MOST_WELLS else []
    )
    return found[:_MOST_WELLS] + more


def _trial(coded: CodedTrial) -> Overview:
    parts = ", ".join(f"{role} = {name!r}" for role, name in coded.columns.items())
    if coded.batch:
        parts += f", batch = {listing(coded.batch)}"
    facts = [f"A fit would model the whole trial{', with ' if parts else ''}{parts}."]
    if positive := coded.positive_controls:
        facts.append(
            f"The positive control is {listing(positive)}, which is used only for quality."
        )
    if wells := coded.rows.drop(coded.included.index)["well"].nunique():
        facts.append(f"The exclusions take out all or part of {counted(wells, 'well')}.")
    declared = len(np.unique(coded.whole[coded.declared.any(axis=(0, 1))]))
    facts.append(
        f"Of {counted(len(coded.leading), 'sample')}, {declared} are declared to be known "
        "negatives."
        if declared
        else "No sample is declared to be a known negative (--known-negative)."
    )
    shifted = coded.declared.any(axis=2)[:, coded.parent]
    odd = [*checks.table_warnings(coded), *checks.unexplained_rises(coded, shifted)]
    return Overview([*facts, *checks.union_facts(coded)], oddities=odd)


def _one_antigen(table: pd.DataFrame, declared: Mapping[str, Any]) -> Overview:
    used = [x for key in ("baseline", "response") for x in Terms(declared.get(key, "1")).columns]
    check_replicates(table, used, declared.get("replicates", False))
    return Overview(["A fit would model one antigen."], oddities=table_warnings(table, used))


def describe_counts(table: pd.DataFrame, declared: Mapping[str, Any]) -> Overview:
    """Describe a tidy table of counts. What a fit would refuse is refused here too."""
    if is_whole_trial(table, declared):
        negatives, positive = declared.get("known_negative"), declared.get("positive_control")
        rules = checked_rules(declared.get("exclusions"))
        coded, aside = code_trial(table, negatives, positive, trial_roles(declared), None, rules)
        found = _trial(coded)
    else:
        found = _one_antigen(table, declared)
        coded, aside = code_trial(table.iloc[:, :5], None, False, None)
        aside = aside if declared.get("screen", True) else {}
    found.facts += _subsets(coded)
    if (arm := declared.get("arm")) is not None:
        arms = members_of(table, arm)
        found.oddities += lacking_arms(table, arm)
        sizes = [f"{level} ({counted(len(own), 'subject')})" for level, own in arms.items()]
        found.facts.append(f"The arms in {arm!r} are {', '.join(sizes)}.")
    for why, names in pd.Series(list(aside), list(aside.values()), object).groupby(level=0):
        found.oddities.append(f"A fit would set aside {listing(names, 3)}, because {why}.")
    found.subjects, found.oddities = (
        _subjects(coded),
        [*found.oddities, *_wells(coded)],
    )
    return found


def describe_columns(table: pd.DataFrame, formula: str) -> Overview:
    """Describe the columns that a mixed model's formula uses."""
    parsed, found = MixedFormula(formula).with_dot(table), Overview()
    groups = [name for each in parsed.grouping for name in each.columns]
    for name in dict.fromkeys([*(x for each in parsed.expressions for x in each.columns), *groups]):
        column = table[name]
        if is_quantity(column) and name not in groups:
            found.facts.append(f"{name!r} is a quantity, from {column.min()} to {column.max()}.")
        else:
            levels = as_factor(column).categories
            found.facts.append(
                f"{name!r} has {counted(len(levels), 'level')}: {listing(levels, 5)}."
            )
        if missing := column.isna().sum():
            found.oddities.append(
                f"{name!r} is missing in {counted(missing, 'row')}, which a fit leaves out."
            )
    return found
