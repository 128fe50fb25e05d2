"""ArviZ's diagnostics of the chains."""

import warnings
from importlib import import_module

import numpy as np
import xarray as xr

from ppl_mix.results.arviz_adapter import OLD_ARVIZ

# From version 1 on they have a package of their own, which loads no plotting library.
_arviz = import_module("arviz" if OLD_ARVIZ else "arviz_stats")


def diagnose(draws: np.ndarray, *names: str) -> dict[str, np.ndarray]:
    """Compute diagnostics of draws [chain, draw, parameter], by their names in a summary."""
    functions = {
        "mcse": lambda data: _arviz.mcse(data, method="mean"),
        "ess_bulk": lambda data: _arviz.ess(data, method="bulk"),
        "ess_tail": lambda data: _arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "r_hat": lambda data: _arviz.rhat(_halves(data) if len(draws) == 1 else data),
    }
    if draws.shape[1] < (8 if len(draws) == 1 else 4):
        return {name: np.full(draws.shape[2], np.nan) for name in names}
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return {name: functions[name](data)["x"].to_numpy() for name in names}


def _halves(data: xr.Dataset) -> xr.Dataset:
    """A single chain as two, since ArviZ has no R-hat for one."""
    half = data.sizes["draw"] // 2
    return xr.concat([data.isel(draw=slice(k * half, (k + 1) * half)) for k in (0, 1)], "chain")
