"""The wells that a reader should look at, with those that only a fit can find."""

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.trial import calls
from ppl_mix.trial_table.coding import CodedTrial
from ppl_mix.trial_table.quality import Limits, by_well, doubts

LIMITS = Limits()


def _aberrant(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    wells = coded.fitted.query("total > 0").drop_duplicates("well")
    at = wells["slot"].to_numpy(), wells["sample"].to_numpy()
    wells = wells.assign(effect=summary["well_effect"].to_numpy()[at])
    wells = wells[summary["prob_aberrant"].to_numpy()[at] > 0.5]
    reasons = [
        f"aberrant well: its backgrounds are about {np.exp(x):.2g} times those that the sample's "
        "other wells suggest"
        for x in wells["effect"]
    ]
    return wells.assign(reason=reasons)


def _responding_negatives(coded: CodedTrial, summary: xr.Dataset) -> pd.DataFrame:
    rows = coded.fitted[coded.fitted["declared"]].drop_duplicates(["well", "parent"])
    prob = summary["prob_as_declared"].to_numpy()[rows["antigen"], rows["parent"], rows["sample"]]
    rows, parents = rows[prob > 0.5], coded.names("parent", ["parent"], "parent")
    reasons = [f"known negative, but its {parents[k]} cells respond" for k in rows["parent"]]
    return rows.assign(reason=reasons)


def flagged_wells(
    coded: CodedTrial, summary: xr.Dataset, limits: Limits, *more: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each well that has a reason to be looked at, here or in `more` tables."""
    found = [_aberrant(coded, summary), _responding_negatives(coded, summary)]
    tables = [*doubts(coded, limits), *found, *more]
    shown = calls.shown(summary, coded.rows)["well"]
    return by_well(coded, [x[x["well"].isin(shown)] for x in tables])
