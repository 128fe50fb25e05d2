"""The table of random effects, which several families report."""

import pandas as pd
import xarray as xr

from ppl_mix.constants import Z_95


def effects_table(summary: xr.Dataset, suffix: str = "") -> pd.DataFrame:
    """List each group's effects with a normal 95% interval, from their means and SDs.

    `suffix` ends the names of the variables and their dimensions, and is left out of the columns.
    """
    means = summary[f"random_effect{suffix}"]
    table = means.to_dataframe("estimate").reset_index()
    table = table.rename(columns={dim: str(dim).removesuffix(suffix) for dim in means.dims})
    table["se"] = summary[f"random_effect_sd{suffix}"].to_numpy().ravel()
    table["lower"] = table["estimate"] - Z_95 * table["se"]
    table["upper"] = table["estimate"] + Z_95 * table["se"]
    return table.dropna().reset_index(drop=True)  # a subset that was set aside has no effects
