"""The one place that knows how ArviZ 0.x and 1.x differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

_HAS_INFERENCE_DATA = az.__version__.startswith("0.")


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed ArviZ takes: an ``InferenceData`` or a ``DataTree``."""
    if not _HAS_INFERENCE_DATA:
        return xr.DataTree.from_dict(dict(groups))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return az.InferenceData(**groups)


def diagnose(draws: np.ndarray, *names: str) -> dict[str, np.ndarray]:
    """ArviZ's diagnostics of draws [chain, draw, parameter], by their names in a summary."""
    functions = {
        "mcse": lambda data: az.mcse(data, method="mean"),
        "ess_bulk": lambda data: az.ess(data, method="bulk"),
        "ess_tail": lambda data: az.ess(data, method="tail", prob=(0.05, 0.95)),
        "r_hat": lambda data: az.rhat(_halves(data) if len(draws) == 1 else data),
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
