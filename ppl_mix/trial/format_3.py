"""Use a trial's fit that was saved in format 3.

Its model had an indicator for the whole sample, with the rate ``pi`` of its visit. Given that, a
block responded at the rate ``rho`` of its antigen and parent, which a trial of one block lacked.
"""

import xarray as xr

MODEL_VERSION = 2
_BLOCK = "antigen", "parent"


def with_rates_by_block(posterior: xr.Dataset) -> xr.Dataset:
    """Give the draws today's ``pi``, which is the product of the two rates."""
    rates = posterior["pi"] * posterior.get("rho", xr.DataArray([[1.0]], dims=_BLOCK))
    return posterior.assign(pi=rates.transpose(..., "visit", *_BLOCK))
