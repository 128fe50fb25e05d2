"""Account for every subject and well: how many were expected, how many analysed, and why not."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import MISSING
from ppl_mix.data.cells import fold
from ppl_mix.data.labels import match_labels
from ppl_mix.data.sources import absent_subjects
from ppl_mix.study.design import Design
from ppl_mix.trial_table.coding import ITEM, CodedTrial
from ppl_mix.trial_table.exclusions import Rules, findings
from ppl_mix.trial_table.quality import well_labels

_ENTRIES = {"exclude": "excluded", "flag": "flagged", "leave": "not analysed"}
_NUMBERS = ["expected", "received", "analysed"]


def absent_from(coded: CodedTrial, design: Design, arm: str | None, samples: Any) -> pd.DataFrame:
    """List the subjects who have no counts. Their arms and strata may have further levels."""
    listed = absent_subjects(coded.table["subject"], samples)
    columns, found = {fold(name): name for name in listed}, listed[["subject"]].copy()
    for name, own in (({"arm": arm} if arm else {}) | {x: x for x in design.strata}).items():
        labels = listed.reindex(columns=[columns.get(fold(own), "")]).iloc[:, 0].astype(object)
        labels, levels = labels.where(labels.notna(), MISSING), design.levels(name)
        levels += list(labels[match_labels(labels, levels) < 0].unique())
        found[name] = pd.Categorical.from_codes(match_labels(labels, levels), levels)
    return found


def _subjects(
    design: Design, shown: np.ndarray, analysed: np.ndarray, absent: pd.DataFrame
) -> pd.DataFrame:
    """Expect every subject of an arm at every visit, even one who is `absent` from the counts."""
    samples = design.samples.assign(every=0, received=True, analysed=analysed)[shown]
    groups = ["every", *design.strata, *(["arm"] if "arm" in samples else [])]
    for name in groups[1:]:
        samples[name] = samples[name].cat.set_categories(absent[name].cat.categories)
    absent = absent.assign(every=0)
    subjects = pd.concat([samples[list(absent)], absent]) if len(absent) else samples
    table = (
        subjects.groupby(groups, observed=True)["subject"].nunique().reset_index(name="expected")
    )
    if "visit" in samples:
        table = table.merge(samples[["visit"]].drop_duplicates().sort_values("visit"), how="cross")
        groups.append("visit")
    found = samples.groupby(groups, observed=True)[_NUMBERS[1:]].sum().reset_index()
    table = table.merge(found, how="left").fillna(dict.fromkeys(_NUMBERS, 0))
    return table.assign(entry="subjects").drop(columns="every")


def _without_a_control(coded: CodedTrial) -> pd.DataFrame:
    """Find the stimulated rows that have cells, but no control that they can be compared with."""
    lacking = coded.comparisons.query("control_total == 0")[ITEM]
    rows = coded.rows.query("total > 0").reset_index().merge(lacking)
    return pd.DataFrame({"reason": "no usable control", "action": "leave"}, rows["index"])


def _wells(coded: CodedTrial, design: Design, rules: Rules, shown: np.ndarray) -> pd.DataFrame:
    found = pd.concat([findings(coded, rules), _without_a_control(coded)])
    found = found.join(coded.rows[["sample", "well", "parent", "feature"]])
    found["sample"] = coded.whole[found["sample"]]
    found = found[shown[found["sample"]]]
    places, sizes = ["sample", "well", "parent"], coded.rows.groupby(["well", "parent"]).size()
    subsets, lines = np.array(coded.names("feature", ["subset"])), []
    for (sample, well, parent, action, reason), own in found.groupby([*places, "action", "reason"])[
        "feature"
    ]:
        only = f" (in {', '.join(subsets[own])})" if len(own) < sizes[well, parent] else ""
        lines.append((sample, well, parent, _ENTRIES[action], reason + only))
    table = pd.DataFrame(lines, columns=[*places, "entry", "reason"]).astype(
        dict.fromkeys(places, int)
    )
    table = table.groupby(["entry", *places])["reason"].agg("; ".join).reset_index()
    labels = [
        design.samples.iloc[table["sample"]],
        well_labels(coded).drop(columns=["subject", "visit"], errors="ignore").iloc[table["well"]],
        coded.labels("parent", ["parent"]).iloc[table["parent"]],
        table[["entry", "reason"]],
    ]
    return pd.concat([each.reset_index(drop=True).astype(object) for each in labels], axis=1)


def account(
    coded: CodedTrial,
    design: Design,
    rules: Rules,
    calls: pd.DataFrame,
    shown: np.ndarray,
    absent: pd.DataFrame,
) -> pd.DataFrame:
    """Return the numbers of subjects, and below them the wells that a rule has found."""
    subjects = _subjects(design, shown, np.isin(range(len(shown)), calls["sample"]), absent)
    wells = _wells(coded, design, rules, shown)
    table = subjects.reindex(columns=dict.fromkeys([*subjects, *wells])).astype(object)
    table = pd.concat([table, wells], ignore_index=True) if len(wells) else table
    first = [x for x in ("entry", *design.strata, "visit", "arm") if x in table]
    last = [x for x in wells if x not in first]
    return table[[*first, *_NUMBERS, *last]].astype(dict.fromkeys(_NUMBERS, "Int64"))
