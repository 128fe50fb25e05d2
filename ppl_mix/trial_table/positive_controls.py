"""How strongly each sample's cells answered the positive control."""

import numpy as np
import pandas as pd

from ppl_mix.trial_table.coding import CONTROL, POSITIVE, CodedTrial

CLEAR = 4.0  # standard errors, by which a positive control must stand above the negative one


def positive_nets(coded: CodedTrial, rows: pd.DataFrame, clear: float = CLEAR) -> pd.DataFrame:
    """Return each positive well's summed ``net``, the ``usual`` sum, and whether it is ``flat``."""
    controls = rows[rows["antigen"] == CONTROL]
    rows = rows[(rows["antigen"] == POSITIVE) & (rows["total"] > 0)]
    # A union counts its parts' cells again.
    beyond = rows["feature"] - coded.fitted_features
    rows = rows[~beyond.between(0, len(coded.unions) - 1)]
    pooled = controls.groupby(["sample", "feature"])[["count", "total"]].sum()
    rows = rows.join((pooled["count"] / pooled["total"]).rename("rate"), on=["sample", "feature"])
    rate = rows["rate"].fillna(rows.groupby("feature")["rate"].transform("median")).fillna(0.0)
    rows["name"] = coded.table[coded.columns["antigen"]].astype(str).to_numpy()[rows["row"]]
    rows["net"] = rows["count"] / rows["total"] - rate
    rows["variance"] = (rows["count"] / rows["total"] + rate) / rows["total"]
    rows["usual"] = rows.groupby(["name", "feature"])["net"].transform("median")
    # A well that is too dense to count has responded, whatever its lower bound.
    rows["net"] = rows["net"].mask(rows.get("censored", False) & (rows["count"] > 0), np.inf)
    # The subset of cells that are negative for every marker falls as the others rise.
    rising = rows[rate < 0.5] if (rate < 0.5).any() else rows
    wells = rising.groupby(["well", "sample"])[["net", "variance", "usual"]].sum().reset_index()
    return wells.assign(flat=wells["net"] <= clear * np.sqrt(wells["variance"]))
