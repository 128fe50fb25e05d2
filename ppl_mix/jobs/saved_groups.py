"""The folder in which a run by group keeps its fits, so that it can be started again."""

import hashlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from ppl_mix.constants import VERSION
from ppl_mix.errors import InputError
from ppl_mix.inference.model import graph_of
from ppl_mix.results.fit import Fit, load


def fit_path(folder: Path, key: tuple) -> Path:
    """A group's file. Its name is safe anywhere, and its own even where letter case is ignored."""
    if not key:
        return folder / "fit.nc"
    words = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(map(str, key)))[:60].strip("-")
    digest = hashlib.sha256("\0".join(map(str, key)).encode()).hexdigest()[:12]
    return folder / f"fit_{words}_{digest}.nc"


def saved_paths(folder: Path) -> list[Path]:
    """The files in a folder that `fit_path` could have named."""
    pattern = re.compile(r"fit(_[A-Za-z0-9-]*_[0-9a-f]{12})?\.nc")
    return sorted(path for path in folder.glob("fit*.nc") if pattern.fullmatch(path.name))


def fingerprint(rows: pd.DataFrame, model: Any, method: str, options: dict[str, Any]) -> str:
    """A digest of all that a fit depends on."""
    graph, plain = graph_of(model), {name: str(x) for name, x in options.items()}
    text = VERSION, method, sorted(plain.items()), list(rows), graph.str_repr()
    digest = hashlib.sha256(repr((*text, "" if model is graph else str(model))).encode())
    digest.update(pd.util.hash_pandas_object(rows.astype(str), index=False).to_numpy().tobytes())
    # The text rounds the priors' constants, and leaves out the data.
    observed = [graph.rvs_to_values[variable] for variable in graph.observed_RVs]
    for node in ancestors([*graph.basic_RVs, *graph.potentials, *observed]):
        value = node.data if isinstance(node, Constant) else getattr(node, "get_value", list)()
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
    return digest.hexdigest()


def finished(path: Path, wanted: str, overwrite: bool) -> Fit | None:
    """The fit that an earlier run saved here, if it is the one wanted and is complete."""
    try:
        found = load(path)
    except InputError:
        return None  # absent or damaged: there is nothing to lose
    if found.info.get("fingerprint") == wanted:
        return None if found.interrupted else found
    if not overwrite:
        raise InputError(
            f"{path} holds a fit of other data, options or release. Choose another folder, or add "
            "--overwrite (or overwrite=True)."
        )
    return None


def earlier_seed(folder: Path) -> int | None:
    """The seed of the run that last used the folder."""
    for path in saved_paths(folder):
        try:
            return int(load(path).info["run_seed"])
        except (InputError, KeyError):
            continue
    return None
