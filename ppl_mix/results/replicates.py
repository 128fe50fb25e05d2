"""What the families' posterior predictive draws have in common."""

from typing import Any

import numpy as np
import xarray as xr

from ppl_mix.data.packing import labelled
from ppl_mix.results.arviz_adapter import to_idata

_MOST_VALUES = 10**7


def parameter_draws(datasets: dict[str, xr.Dataset], latent: bool) -> xr.Dataset:
    """Return draws of the parameters, with the `latent` variables at the draws that have them.

    For a fit by maximum likelihood, every draw has the estimates as its parameters.
    """
    kept = datasets.get("latent") if latent else None
    if "posterior" not in datasets:
        draws = np.arange(400) if kept is None else kept["draw"]
        found = datasets["estimates"].expand_dims(chain=[0], draw=draws)
    else:
        found = (
            datasets["posterior"] if kept is None else datasets["posterior"].sel(draw=kept["draw"])
        )
    return found if kept is None else found.assign(kept.data_vars)


def thinned(draws: xr.Dataset, rows: int) -> xr.Dataset:
    """Keep as many draws as leave the replicates of so many rows small enough to hold."""
    values = draws.sizes["chain"] * draws.sizes["draw"] * rows
    return draws.isel(draw=slice(None, None, -(-values // _MOST_VALUES)))


def predictive_data(draws: xr.Dataset, replicates: np.ndarray, observed: xr.DataArray) -> Any:
    """Put replicates [chain, draw, row] beside their parameters and the observations, for ArviZ."""
    coords = {
        str(name): x.to_numpy() for name, x in [("draw", draws["draw"]), *observed.coords.items()]
    }
    predicted = labelled(
        {str(observed.name): (("chain", "draw", *observed.dims), replicates)}, coords
    )
    groups = {"posterior_predictive": predicted, "observed_data": observed.to_dataset()}
    return to_idata({"posterior": draws, **groups})
