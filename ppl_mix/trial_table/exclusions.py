"""The rules by which a study declares wells unfit, and the wells that they find.

A rule looks only at the counts as they were given, so the order of the rules does not matter. An
excluded count stays in the table, and enters the fit as a well without cells.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import find_column, is_missing
from ppl_mix.data.counts import true_rows
from ppl_mix.data.labels import match_labels
from ppl_mix.errors import InputError, check_choice, check_known, listing, suggestion
from ppl_mix.trial_table.coding import POSITIVE, CodedTrial
from ppl_mix.trial_table.positive_controls import positive_nets

Rules = dict[str, dict[str, Any]]
# For each rule, the settings that it must have, and those that it may have.
_SETTINGS = {
    "few_cells": (["below"], []),
    "high_background": (["above"], ["subset"]),
    "failed_positive_control": ([], ["below"]),
    "column": (["name"], ["keep"]),
}
_CROWDED = 0.5  # of the cells, which only the subset that is negative for every marker holds


def _check_limit(rule: str, setting: str, limit: Any) -> None:
    by_parent = isinstance(limit, Mapping) and rule != "failed_positive_control"
    for each in limit.values() if by_parent else [limit]:
        if isinstance(each, bool) or not isinstance(each, numbers.Real) or not float(each) >= 0:
            raise InputError(
                f"In the exclusion {rule!r}, {setting} must be a number of at least 0, not "
                f"{each!r}."
            )


def checked_rules(given: Mapping[str, Any] | None) -> Rules:
    """Check the rules' names and settings, and return them as plain data."""
    example = "{'few_cells': {'below': 5000, 'action': 'exclude'}}"
    if not isinstance(given, Mapping | None):
        raise InputError(f"exclusions must be a dict of rules, such as {example}.")
    for rule, settings in (given or {}).items():
        if rule not in _SETTINGS:
            raise InputError(f"There is no exclusion {rule!r}. {suggestion(rule, _SETTINGS)}")
        if not isinstance(settings, Mapping):
            raise InputError(f"The exclusion {rule!r} needs its settings, as in {example}.")
        needed, optional = [*_SETTINGS[rule][0], "action"], _SETTINGS[rule][1]
        check_known(settings, [*needed, *optional], f"The exclusion {rule!r} has no setting")
        if lacking := [name for name in needed if name not in settings]:
            raise InputError(
                f"The exclusion {rule!r} needs {listing(lacking)}."
                + (" The action is 'flag' or 'exclude'." if "action" in lacking else "")
            )
        check_choice(f"The action of {rule!r}", settings["action"], ["flag", "exclude"])
        for name in settings.keys() & {"below", "above"}:
            _check_limit(rule, name, settings[name])
    return {rule: dict(settings) for rule, settings in (given or {}).items()}


def excluding(rules: Rules) -> Rules:
    """Return those rules that take wells out, which are the ones that a fit depends on."""
    return {rule: own for rule, own in rules.items() if own["action"] == "exclude"}


def _limits(coded: CodedTrial, rows: pd.DataFrame, limit: Any) -> Any:
    """Give each row its parent's limit. A parent that is not named has none."""
    if not isinstance(limit, Mapping):
        return limit
    parents = coded.names("parent", ["parent"])
    check_known(limit, set(parents), "An exclusion names the parent")
    return np.array([limit.get(name, np.nan) for name in parents], float)[rows["parent"]]


def _few_cells(coded: CodedTrial, rows: pd.DataFrame, settings: dict[str, Any]) -> pd.Series:
    cells = rows.groupby(["well", "parent"])["total"].transform("max")
    few = cells[cells < _limits(coded, rows, settings["below"])]
    return few.map("few cells: {:,}".format)


def _high_background(coded: CodedTrial, rows: pd.DataFrame, settings: dict[str, Any]) -> pd.Series:
    """Judge a sample's pooled controls, which stand for all of its wells in that parent."""
    pooled = rows[rows["control"]].groupby(["sample", "parent", "feature"], as_index=False)
    pooled = pooled[["count", "total"]].sum().query("total > 0")
    subsets = np.array(coded.names("feature", ["subset"]), object)
    pooled = pooled.assign(share=pooled["count"] / pooled["total"], name=subsets[pooled["feature"]])
    if "subset" in settings:
        if (name := str(settings["subset"])) not in subsets:
            raise InputError(f"An exclusion names the subset {name!r}. {suggestion(name, subsets)}")
        pooled = pooled[pooled["name"] == name]
    else:
        pooled = pooled[pooled["share"] < _CROWDED]
    most = _limits(coded, pooled, settings["above"]) * pooled["total"]
    high = pooled[coded.scale * pooled["count"] > most]
    high = high.sort_values("share").drop_duplicates(["sample", "parent"], keep="last")
    reasons = [f"high background: {coded.amount(x.share)} in {x.name}" for x in high.itertuples()]
    found = high.assign(reason=reasons).set_index(["sample", "parent"])["reason"]
    return rows.join(found, on=["sample", "parent"])["reason"].dropna()


def _failed_positive_control(
    coded: CodedTrial, rows: pd.DataFrame, settings: dict[str, Any]
) -> pd.Series:
    """Judge a sample by its best positive control, which stands for all of its wells."""
    if not coded.positive_controls:
        raise InputError(
            "The exclusion 'failed_positive_control' needs a positive control, and the table has "
            "none with a usual name. Name it with --positive-control (or positive_control=)."
        )
    wells = positive_nets(coded, rows)
    wells["failed"] = (
        coded.scale * wells["net"] < settings["below"] if "below" in settings else wells["flat"]
    )
    wells["whole"], best = coded.whole[wells["sample"]], {"failed": "all", "net": "max"}
    own, whole = (wells.groupby(name).agg(best) for name in ("sample", "whole"))
    # A batch without a positive control goes by those of the sample's other batches.
    samples = own.combine_first(whole.reindex(coded.whole).reset_index(drop=True)).dropna()
    nets = samples["net"][samples["failed"].astype(bool)].map(coded.amount).astype(object)
    reasons = "positive control failed: its net responses add up to " + nets
    return rows["sample"].map(reasons).dropna()


def _without_positive_control(coded: CodedTrial, rows: pd.DataFrame) -> pd.DataFrame:
    """Flag the samples that the rule on positive controls cannot judge."""
    whole = coded.whole[rows["sample"]]
    judged = whole[(rows["antigen"] == POSITIVE) & (rows["total"] > 0)]
    unjudged = rows.index[~np.isin(whole, judged)]
    return pd.DataFrame({"reason": "no positive control", "action": "flag"}, unjudged, dtype=object)


def marked_rows(table: pd.DataFrame, settings: dict[str, Any]) -> np.ndarray:
    """Mark the rows of the table that the user's own column marks."""
    column = table[find_column(table.columns, settings["name"])]
    if "keep" not in settings:
        return true_rows(column, "List the values to keep in the exclusion's setting 'keep'")
    kept = list(np.atleast_1d(np.array(settings["keep"], object)))
    return (match_labels(column, kept) < 0) & ~is_missing(column).to_numpy()


def _column(coded: CodedTrial, rows: pd.DataFrame, settings: dict[str, Any]) -> pd.Series:
    # A rule that only flags may be new to a fit, and then goes by each control's first listing.
    is_known = settings["action"] == "exclude" and "marked" in rows
    found = rows[rows["marked"] if is_known else marked_rows(coded.table, settings)[rows["row"]]]
    column = coded.table[find_column(coded.table.columns, settings["name"])]
    reasons = [f"{column.name}: {x}" for x in column.iloc[found["row"]]]
    return pd.Series(reasons, found.index, object)


_FINDERS = {
    "few_cells": _few_cells,
    "high_background": _high_background,
    "failed_positive_control": _failed_positive_control,
    "column": _column,
}


def findings(coded: CodedTrial, rules: Rules) -> pd.DataFrame:
    """Return the ``action`` and the ``reason`` of each finding, by its row's place in ``rows``."""
    given = coded.table[["count", "total", "stimulated"]].iloc[coded.rows["row"]].to_numpy()
    rows = coded.rows.assign(count=given[:, 0], total=given[:, 1], control=given[:, 2] == 0)
    parts = []
    for rule, own in rules.items():
        reasons = _FINDERS[rule](coded, rows, own).astype(object)
        parts.append(reasons.to_frame("reason").assign(action=own["action"]))
    if "failed_positive_control" in rules:
        parts.append(_without_positive_control(coded, rows))
    return pd.concat(parts) if parts else pd.DataFrame({"reason": [], "action": []}, dtype=object)
