"""The table of random effects, which several families report."""

import pandas as pd
import xarray as xr

from ppl_mix.constants import Z_95


def effects_table(summary: xr.Dataset) -> pd.DataFrame:
    """List each group's effects with a normal 95% interval, from their means and SDs."""
    table = summary["random_effect"].to_dataframe("estimate").reset_index()
    table["se"] = summary["random_effect_sd"].to_numpy().ravel()
    table["lower"] = table["estimate"] - Z_95 * table["se"]
    table["upper"] = table["estimate"] + Z_95 * table["se"]
    return table.dropna().reset_index(drop=True)  # a subset that was set aside has no effects
