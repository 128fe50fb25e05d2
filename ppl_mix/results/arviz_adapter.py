"""Put groups of draws in the container that the installed ArviZ takes."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

from ppl_mix.lazy import module

OLD_ARVIZ = version("arviz").startswith("0.")


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x, and a ``DataTree`` for later ones."""
    if not OLD_ARVIZ:
        return xr.DataTree.from_dict(dict(groups))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return module("arviz").InferenceData(**groups)
