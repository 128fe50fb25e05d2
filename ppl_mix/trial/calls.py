"""From a trial's probabilities of response to calls, by subset or by any response in a group."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_mix.assay.calls import q_values
from ppl_mix.assay.markers import score_weights
from ppl_mix.constants import FDR
from ppl_mix.errors import InputError, check_fdr, listing
from ppl_mix.trial.coding import CONTROL, CodedTrial

if TYPE_CHECKING:
    import xarray as xr

LEAST_PROBABILITY = 0.5
_ITEM = ["sample", "antigen", "parent", "feature"]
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


def comparisons(coded: CodedTrial) -> pd.DataFrame:
    """Pool each sample's replicate wells, and put each stimulated count beside its control's.

    There is a row for each sample, antigen and feature. A row is ``tested`` if its feature was
    fitted and has both stimulated and control cells, and ``above`` if it is also above its own
    control.
    """
    rows, cells = coded.rows, {"count": "sum", "total": "sum"}
    items = rows[rows["antigen"] >= 0].groupby(_ITEM).agg(cells | {"declared": "any"}).reset_index()
    controls = rows[rows["antigen"] == CONTROL].groupby(["sample", "feature"]).agg(cells)
    items = items.join(
        controls.add_prefix("control_").astype(float), on=["sample", "feature"]
    ).fillna(0.0)
    fitted = (items["feature"] < coded.fitted_features) & (items["total"] > 0)
    tested = fitted & (items["control_total"] > 0)
    above = items["count"] * items["control_total"] > items["control_count"] * items["total"]
    return items.assign(fitted=fitted, tested=tested, above=tested & above)


def lookup(values: "xr.DataArray", items: pd.DataFrame, absent: float = 0.0) -> np.ndarray:
    """Read a fit's array at the rows of `items`. What was set aside lies past its end."""
    index = np.array([items["sample" if dim == "specimen" else dim] for dim in values.dims])
    inside = np.less(index.T, values.shape).all(axis=1)
    return np.where(inside, values.to_numpy()[tuple(index * inside)], absent)


def with_labels(coded: CodedTrial, items: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Lead some columns with what the user's table calls each row's sample, antigen and so on."""
    parts = [
        coded.labels(x, _ROLES[x]).iloc[items[x]].reset_index(drop=True)
        for x in _ITEM
        if x in items
    ]
    return pd.concat([*parts, items[list(columns)].reset_index(drop=True)], axis=1)


def _level(coded: CodedTrial, by: str | Sequence[str]) -> tuple[str, ...]:
    """Check the names to group by. A sample's own, and the subset, are allowed and implied."""
    own = {name: role for role, name in coded.columns.items()}
    names = [own.get(name, name) for name in ([by] if isinstance(by, str) else by)]
    if unknown := [
        x for x in names if x not in ("subject", "visit", "antigen", "parent", "subset")
    ]:
        raise InputError(f"Calls can be made by 'antigen' and 'parent', not by {listing(unknown)}.")
    if "subset" in names and (coded.columns.keys() & {"antigen", "parent"}) - set(names):
        raise InputError("Calls by 'subset' are always by antigen and parent too. Leave out `by`.")
    return (
        tuple(_ITEM[1:])
        if "subset" in names
        else tuple(x for x in ("antigen", "parent") if x in names)
    )


def _grouped(items: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Judge each group by its undeclared rows, or by all of them if all are declared.

    It is above its control if the likeliest of those rows is, or any that is likelier than not.
    """
    groups = [items[name] for name in keys]
    is_open = (items["fitted"] & ~items["declared"]).groupby(groups).transform("any")
    counted = items["fitted"] & ~(items["declared"] & is_open)
    likeliest = (items["prob"] * counted).groupby(groups).transform("max")
    leading = counted & (items["prob"] >= np.minimum(likeliest, LEAST_PROBABILITY))
    flags = {
        "declared": items["declared"] & ~is_open,
        "fitted": counted,
        "tested": counted & items["tested"],
        "above": leading & items["above"],
    }
    return pd.DataFrame(flags).groupby(groups).any().reset_index()


def call(coded: CodedTrial, summary: "xr.Dataset", fdr: float, by: Any = None) -> pd.DataFrame:
    """Make the calls, in a table whose rows are still identified by numbers.

    Only rows above their own control can be called, and the q-values are computed among those that
    are undeclared. A known negative is judged by the threshold that those rows set.
    """
    check_fdr(fdr)
    items, level = comparisons(coded), tuple(_ITEM[1:]) if by is None else _level(coded, by)
    items["prob"] = lookup(summary["prob"], items)
    if "feature" not in level:
        items = _grouped(items, ["sample", *level])
        items["prob"] = lookup(summary[_PROBABILITIES[level]], items)
    prob = (items["prob"].clip(0.0, 1.0) * items["fitted"]).to_numpy()
    declared, above = items["declared"].to_numpy(), items["above"].to_numpy()
    q, pool = np.ones(len(items)), above & ~declared
    q[pool] = q_values(prob[pool])
    # A known negative gets the q-value that it would have as one more row among the others.
    ranked, own = np.sort(prob[pool])[::-1], prob[above & declared]
    better = np.searchsorted(-ranked, -own, side="right")
    q[above & declared] = (np.r_[0.0, np.cumsum(1.0 - ranked)][better] + 1.0 - own) / (better + 1.0)
    responder = above & (q <= fdr) & (prob >= LEAST_PROBABILITY)
    return items.assign(prob=prob, q_value=q, responder=responder, known_negative=declared)


def scores(coded: CodedTrial, summary: "xr.Dataset") -> pd.DataFrame:
    """Return each block's probability of any response, with its two scores of breadth."""
    items, blocks = call(coded, summary, FDR), call(coded, summary, FDR, _ITEM[1:3])
    subsets, parts = coded.labels("feature", ["subset"])["subset"].to_numpy(), []
    for _, own in items.groupby("parent"):
        own = own.assign(prob=own["prob"].where(own["total"] > 0))
        prob = own.pivot(index=_ITEM[:3], columns="feature", values="prob")
        weights = score_weights(list(subsets[prob.columns]), prob.notna().to_numpy())
        parts.append(
            pd.DataFrame({name: (prob * x).sum(axis=1, min_count=1) for name, x in weights.items()})
        )
    found = pd.concat(parts)
    return with_labels(coded, blocks.join(found, on=_ITEM[:3]), ["prob", *found, "known_negative"])
