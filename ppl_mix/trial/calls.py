"""From a trial's probabilities of response to calls, by subset or by any response in a group."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule, evidence_among
from ppl_mix.assay.wells import row_numbers
from ppl_mix.errors import InputError, listing
from ppl_mix.trial_table.coding import ITEM, CodedTrial

if TYPE_CHECKING:
    import xarray as xr

_ROLES = {
    "sample": ["subject", "visit"],
    "antigen": ["antigen"],
    "parent": ["parent"],
    "feature": ["subset"],
}
_PROBABILITIES = {
    (): "prob_any",
    ("antigen",): "prob_antigen",
    ("parent",): "prob_parent",
    ("antigen", "parent"): "prob_block",
}


def lookup(values: "xr.DataArray", items: pd.DataFrame, absent: float = 0.0) -> np.ndarray:
    """Read a fit's array at the rows of `items`. What was set aside lies past its end."""
    index = np.array([items["sample" if dim == "specimen" else dim] for dim in values.dims])
    inside = np.less(index.T, values.shape).all(axis=1)
    return np.where(inside, values.to_numpy()[tuple(index * inside)], absent)


def with_labels(coded: CodedTrial, items: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Lead some columns with what the user's table calls each row's sample, antigen and so on."""
    parts = [
        coded.labels(x, _ROLES[x]).iloc[items[x]].reset_index(drop=True) for x in ITEM if x in items
    ]
    return pd.concat([*parts, items[list(columns)].reset_index(drop=True)], axis=1)


def exclusion_columns(coded: CodedTrial) -> list[str]:
    """Name the column that the calls show only under rules of exclusion."""
    return ["excluded"] if "excluded" in coded.rows else []


def _level(coded: CodedTrial, by: str | Sequence[str]) -> tuple[str, ...]:
    """Check the names to group by. A sample's own, and the subset, are allowed and implied."""
    own = {name: role for role, name in coded.columns.items()}
    names = [own.get(name, name) for name in ([by] if isinstance(by, str) else by)]
    allowed = [role for roles in _ROLES.values() for role in roles]
    if unknown := [x for x in names if x not in allowed]:
        raise InputError(f"Calls can be made by 'antigen' and 'parent', not by {listing(unknown)}.")
    if "subset" in names and (coded.columns.keys() & {"antigen", "parent"}) - set(names):
        raise InputError("Calls by 'subset' are always by antigen and parent too. Leave out `by`.")
    return tuple(x for x in ITEM[1:] if x in names or "subset" in names)


def _is_open(items: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Mark the rows of the groups in which some fitted row is not declared."""
    return (items["fitted"] & ~items["declared"]).groupby([items[x] for x in keys]).transform("any")


def _grouped(items: pd.DataFrame, keys: list[str], least: float) -> pd.DataFrame:
    """Judge each group by its undeclared rows, or by all of them if all are declared.

    It is above its control if the likeliest of those rows is, or any that is likelier than not.
    """
    groups, is_open = [items[name] for name in keys], _is_open(items, keys)
    counted = items["fitted"] & ~(items["declared"] & is_open)
    likeliest = (items["prob"] * counted).groupby(groups).transform("max")
    leading = counted & (items["prob"] >= np.minimum(likeliest, least))
    flags = {
        "declared": items["declared"] & ~is_open,
        "fitted": counted,
        "tested": counted & items["tested"],
        "above": leading & items["above"],
        "excluded": items["excluded"],
    }
    return pd.DataFrame(flags).groupby(groups).any().reset_index()


def _over_batches(coded: CodedTrial, items: pd.DataFrame, level: tuple[str, ...]) -> pd.DataFrame:
    """Join the batches of each sample, which are independent, under the number of the first."""
    items = items.assign(sample=coded.leading[coded.whole[items["sample"]]], none=1 - items["prob"])
    keys, flags = ["sample", *level], ["declared", "fitted", "tested", "above", "excluded"]
    counted = items[~(items["declared"] & _is_open(items, keys))]
    joined = counted.groupby(keys).agg(dict.fromkeys(flags, "any") | {"none": "prod"})
    return joined.assign(prob=1.0 - joined.pop("none")).reset_index()


def _subset_probabilities(coded: CodedTrial, summary: "xr.Dataset") -> np.ndarray:
    items = coded.comparisons
    prob = lookup(summary["prob"], items) * items["fitted"].to_numpy()
    if coded.unions:
        own = (items["union"] & (items["total"] > 0)).to_numpy()
        unions = items[own].assign(union=items["feature"] - coded.fitted_features)
        prob[own] = lookup(summary["prob_union"], unions)
    return prob


def shown(summary: "xr.Dataset", rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows of earlier samples, which a fit from ``apply_to`` holds for its thresholds."""
    return rows[lookup(summary["shown"], rows) > 0] if "shown" in summary else rows


def call(coded: CodedTrial, summary: "xr.Dataset", fdr: float, by: Any = None) -> pd.DataFrame:
    """Make the calls, in a table whose rows are still identified by numbers.

    Only rows above their own control can be called, and the q-values are computed among those that
    were fitted as undeclared. A known negative, a union and a sample that came after the fit are
    judged by the threshold that those rows set.
    """
    rule = Rule.saved_in(summary.attrs)
    level = tuple(ITEM[1:]) if by is None else _level(coded, by)
    items = coded.comparisons.assign(prob=_subset_probabilities(coded, summary))
    if "feature" not in level:
        items = _grouped(items, ["sample", *level], rule.least_probability)
        items["prob"] = lookup(summary[_PROBABILITIES[level]], items) * items["fitted"]
        if coded.batch and "antigen" not in level:
            items = _over_batches(coded, items, level)
    prob, above = items["prob"].clip(0.0, 1.0).to_numpy(), items["above"].to_numpy()
    own = ~items["declared"].to_numpy()
    if "later" in summary:
        own &= lookup(summary["later"], items) == 0
    # A known negative was judged at the trial's average rate, like a visit without rows.
    visit = np.where(items["declared"], 0, 1 + coded.visit[items["sample"]])
    teaching = own & items["tested"].to_numpy()
    evidence = evidence_among(prob, row_numbers(items, level), visit, teaching)
    called = rule.call(fdr, prob, evidence, above, own & items["fitted"].to_numpy())
    items = items.assign(prob=prob, evidence=evidence, **called, known_negative=items["declared"])
    items["excluded"] &= ~items["tested"]  # a group is excluded only if nothing of it is left
    return shown(summary, items).reset_index(drop=True)
