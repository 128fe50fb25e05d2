"""Pair each well with the controls of its own batch, such as its plate or its vehicle.

The model gives each batch of a sample a background of its own, by taking it for a sample. An
antigen that was run in several batches is compared with the controls of all of those.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.wells import row_numbers
from ppl_mix.data.cells import find_column
from ppl_mix.data.counts import COLUMNS
from ppl_mix.data.labels import listed
from ppl_mix.data.roles import names_a_batch
from ppl_mix.trial_table.coding import CodedTrial, columns_for

_KEPT = 0.9


def batch_columns(table: pd.DataFrame, given: Mapping[str, Any] | None) -> tuple[list[Any], Any]:
    """Return the columns that are declared as the batch, and the other declared columns."""
    if not isinstance(given, Mapping):
        return [], given
    found = [find_column(table.columns, name) for name in listed(given.get("batch"))]
    return list(dict.fromkeys(found)), {k: x for k, x in given.items() if k != "batch"}


def split_samples(rows: pd.DataFrame, batch: np.ndarray) -> pd.DataFrame:
    """Number the parts of the samples as ``sample``, and the samples themselves as ``whole``.

    A control is repeated in every part that has its batch.
    """
    rows = rows.rename(columns={"sample": "whole"}).assign(batch=batch)
    tested, others = rows[rows["antigen"] >= 0], rows[rows["antigen"] < 0]
    used = tested[["whole", "antigen", "batch"]].drop_duplicates().sort_values("batch")
    parts = used.groupby(["whole", "antigen"])["batch"].agg(tuple).rename("part")
    members = used.join(parts, on=parts.index.names)[["whole", "batch", "part"]].drop_duplicates()
    others = others.merge(members, how="left")
    others["part"] = [
        x if isinstance(x, tuple) else (k,)
        for x, k in zip(others["part"], others["batch"], strict=True)
    ]
    rows = pd.concat([tested.join(parts, on=parts.index.names), others])
    rows = rows.sort_values("row", kind="stable", ignore_index=True)
    rows["part"] = pd.factorize(rows["part"])[0]
    rows["sample"] = rows.groupby(["whole", "part"]).ngroup()
    return rows.drop(columns=["batch", "part"])


def separating_columns(coded: CodedTrial) -> list[Any]:
    """Name the columns by which some sample's antigens seem to have controls of their own."""
    table, rows, used = coded.table, coded.rows, [*COLUMNS, "censored", *coded.columns.values()]
    wells, found = rows[rows["antigen"] >= -1].drop_duplicates("well"), {}
    several = wells[wells["antigen"] < 0].duplicated("sample", keep=False)
    wells = wells[wells["sample"].isin(wells.loc[several.index[several], "sample"])]
    for name in table.columns.difference(used, sort=False) if len(wells) else ():
        if table[name].dtype.kind == "f" and (table[name] % 1 > 0).any():
            continue
        value = pd.factorize(table[name].iloc[wells["row"]])[0]
        own = wells[["sample", "antigen"]].assign(value=value).drop_duplicates().query("value >= 0")
        tested = own[own["antigen"] >= 0].drop_duplicates(["sample", "antigen"], keep=False)
        paired = tested.merge(own.loc[own["antigen"] < 0, ["sample", "value"]])
        if (paired.groupby("sample")["value"].nunique() > 1).any():
            found[name] = table[name].nunique()
    return sorted(found, key=found.__getitem__)


def evident_batch(coded: CodedTrial) -> list[Any]:
    """Choose the columns that pair the antigens with controls of their own, if some do.

    Of several, those with the name of a batch are taken, or else the one with the fewest values.
    """
    names = separating_columns(coded)
    named = [name for name in names if names_a_batch(name)]
    tried = [named, *([name] for name in [*named, *names])]
    return next((own for own in tried if own and _keeps_the_controls(coded, own)), [])


def _keeps_the_controls(coded: CodedTrial, batch: list[Any]) -> bool:
    """Tell whether nearly every stimulated row that has a control has one in its own batch."""
    table, sample = coded.table, ["subject", *columns_for(coded.columns, "visit")]
    control = (table["stimulated"] == 0).to_numpy()
    samples, batches = (row_numbers(table, names) for names in (sample, [*sample, *batch]))
    before, after = (np.isin(x[~control], x[control]).sum() for x in (samples, batches))
    return bool(after >= _KEPT * before and table[batch].notna().all(axis=None))
