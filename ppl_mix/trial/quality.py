"""The wells that a reader of the results should look at. None of them is left out of the fit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.trial import calls
from ppl_mix.trial.coding import CONTROL, CodedTrial
from ppl_mix.trial.positive_controls import CLEAR, positive_nets

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = ["well", "reason"]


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
    return cells.assign(reason=reasons)[_COLUMNS]


def _failed_positive_controls(coded: CodedTrial, limits: Limits) -> pd.DataFrame:
    if not coded.positive_controls:
        return pd.DataFrame(columns=_COLUMNS)
    wells = positive_nets(coded, coded.rows, limits.clear)
    wells = wells[wells["flat"] | (wells["net"] < limits.weak * wells["usual"])]
    reasons = [
        f"positive control {'failed' if x.flat else 'weak'}: its net responses add up to "
        f"{coded.amount(x.net)}{' of the cells' * (coded.scale == 100)}, where "
        f"{coded.amount(x.usual)} is usual"
        for x in wells.itertuples()
    ]
    return wells.assign(reason=reasons)[_COLUMNS]


def _aberrant(coded: CodedTrial, summary: "xr.Dataset") -> pd.DataFrame:
    wells = coded.fitted.query("total > 0").drop_duplicates("well")
    at = wells["slot"].to_numpy(), wells["sample"].to_numpy()
    wells = wells.assign(effect=summary["well_effect"].to_numpy()[at])
    wells = wells[summary["prob_aberrant"].to_numpy()[at] > 0.5]
    reasons = [
        f"aberrant well: its backgrounds are about {np.exp(x):.2g} times those that the sample's "
        "other wells suggest"
        for x in wells["effect"]
    ]
    return wells.assign(reason=reasons)[_COLUMNS]


def _responding_negatives(coded: CodedTrial, summary: "xr.Dataset") -> pd.DataFrame:
    rows = coded.fitted[coded.fitted["declared"]].drop_duplicates(["well", "parent"])
    prob = summary["prob_as_declared"].to_numpy()[rows["antigen"], rows["parent"], rows["sample"]]
    rows, parents = rows[prob > 0.5], coded.names("parent", ["parent"], "parent")
    reasons = [f"known negative, but its {parents[k]} cells respond" for k in rows["parent"]]
    return rows.assign(reason=reasons)[_COLUMNS]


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


def flagged_wells(
    coded: CodedTrial,
    summary: "xr.Dataset | None",
    limits: Limits = Limits(),  # noqa: B008
    uncalled: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return a row for each well that has a reason to be looked at. Some reasons need a fit.

    `uncalled` has further blocks to list, each with its ``reason``.
    """
    parts = [_failed_positive_controls(coded, limits), _few_cells(coded, limits)]
    bounded = coded.rows[coded.censored & (coded.rows["antigen"] == CONTROL)].drop_duplicates(
        "well"
    )
    parts.append(
        bounded.assign(reason="control too dense to count, so nothing is called beside it")[
            _COLUMNS
        ]
    )
    if summary is not None:
        parts += [_aberrant(coded, summary), _responding_negatives(coded, summary)]
    if uncalled is not None:
        wells = coded.fitted.drop_duplicates(["well", "parent"])
        parts.append(wells.merge(uncalled, on=["sample", "antigen", "parent"])[_COLUMNS])
    flags = pd.DataFrame([row for part in parts for row in part.to_numpy()], columns=_COLUMNS)
    if summary is not None:
        flags = flags[flags["well"].isin(calls.shown(summary, coded.rows)["well"])]
    reasons = flags.groupby("well", sort=False)["reason"].agg("; ".join)
    labels = well_labels(coded).iloc[reasons.index.to_numpy(np.int64)]
    return labels.assign(reason=reasons.to_numpy()).reset_index(drop=True)
