"""The wells that a reader of the results should look at."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.trial_table.coding import CONTROL, CodedTrial
from ppl_mix.trial_table.positive_controls import CLEAR, positive_nets
from ppl_mix.trial_table.wild_controls import FOLD


class Limits(NamedTuple):
    """Where a well starts to be doubtful."""

    few_cells: float = 0.2  # of the median number in the parent
    weak: float = 0.1  # of the median net response to the positive control
    clear: float = CLEAR


def _few_cells(coded: CodedTrial, limits: Limits) -> pd.DataFrame:
    cells = coded.included.groupby(["well", "parent"])["total"].max().reset_index()
    cells["usual"] = cells.groupby("parent")["total"].transform("median")
    cells = cells[(cells["total"] < limits.few_cells * cells["usual"]) | (cells["total"] == 0)]
    parents = coded.names("parent", ["parent"], "parent")
    reasons = [
        f"few cells: {x.total:.0f} {parents[x.parent]} cells, where the median is {x.usual:.0f}"
        for x in cells.itertuples()
    ]
    return cells.assign(reason=reasons)


def _failed_positive_controls(coded: CodedTrial, limits: Limits) -> pd.DataFrame:
    if not coded.positive_controls:
        return pd.DataFrame(columns=["well", "reason"])
    wells = positive_nets(coded, coded.rows, limits.clear)
    wells = wells[wells["flat"] | (wells["net"] < limits.weak * wells["usual"])]
    reasons = [
        f"positive control {'failed' if x.flat else 'weak'}: its net responses add up to "
        f"{coded.amount(x.net)}{' of the cells' if coded.scale == 100 else ''}, where "
        f"{coded.amount(x.usual)} is usual"
        for x in wells.itertuples()
    ]
    return wells.assign(reason=reasons)


def _dense_controls(coded: CodedTrial) -> pd.DataFrame:
    wells = coded.rows[coded.censored & (coded.rows["antigen"] == CONTROL)].drop_duplicates("well")
    return wells.assign(reason="control too dense to count, so nothing is called beside it")


def _wild_controls(coded: CodedTrial) -> pd.DataFrame:
    rows, names = coded.rows[coded.rows.get("wild", coded.rows["row"] < 0)], coded.feature_names
    reasons = [
        f"wild control: {names[x.feature]} has {x.count:,} cells, over {FOLD:g} times its share in "
        "most of the sample's other wells, so the model leaves that count out"
        for x in rows.itertuples()
    ]
    return rows.assign(reason=reasons)


def doubts(coded: CodedTrial, limits: Limits) -> list[pd.DataFrame]:
    """Return tables of what the counts alone show, with a ``well`` and a ``reason`` in each row."""
    failed = _failed_positive_controls(coded, limits)
    return [failed, _few_cells(coded, limits), _dense_controls(coded), _wild_controls(coded)]


def well_labels(coded: CodedTrial) -> pd.DataFrame:
    """Name every well as the table does. A control that is listed under an antigen is "control"."""
    labels = coded.labels("well", ["subject", "visit", "antigen", "well"])
    control = (coded.rows.groupby("well")["antigen"].first() == CONTROL).to_numpy()
    if "antigen" not in labels:
        labels.insert(1 + ("visit" in labels), "antigen", "stimulated")
    names = labels["antigen"].astype(object)
    borrowed = control & (names.isin(names[~control]) | names.isna())
    if "well" in labels and ((labels["well"] == names) | control).all():
        # This column only repeats the names of the stimulations, as read_counts makes it.
        return labels.assign(antigen=labels["well"]).drop(columns="well")
    return labels.assign(antigen=names.mask(borrowed, "control"))


def by_well(coded: CodedTrial, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join such tables into one, which names each well once with all of its reasons."""
    columns = ["well", "reason"]
    flags = pd.DataFrame(np.vstack([x[columns].to_numpy(object) for x in tables]), columns=columns)
    reasons = flags.groupby("well", sort=False)["reason"].agg("; ".join)
    labels = well_labels(coded).iloc[reasons.index.to_numpy(np.int64)]
    return labels.assign(reason=reasons.to_numpy()).reset_index(drop=True)
