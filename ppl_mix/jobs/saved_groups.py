"""The folder in which a run by group keeps its fits, so that it can be started again."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.constants import VERSION
from ppl_mix.errors import InputError
from ppl_mix.inference.model import Model, graph_of, has_graph
from ppl_mix.lazy import Graph, traversal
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


def _table_bytes(table: pd.DataFrame) -> bytes:
    return pd.util.hash_pandas_object(table.astype(str), index=False).to_numpy().tobytes()


def _plain_bytes(value: Any) -> Iterator[bytes | None]:
    """Spell out plain data, with None for any part of it that is something else."""
    if is_dataclass(value):
        yield from _plain_bytes([getattr(value, each.name) for each in fields(value)])
    elif isinstance(value, dict | list | tuple):
        for each in value.items() if isinstance(value, dict) else value:
            yield from _plain_bytes(each)
    elif isinstance(value, pd.DataFrame):
        yield _table_bytes(value)
    elif isinstance(value, np.ndarray):
        yield from _plain_bytes(value.tolist()) if value.dtype == object else [value.tobytes()]
    else:
        yield repr(value).encode() if value is None or np.isscalar(value) else None


def _graph_bytes(graph: Graph) -> Iterator[bytes]:
    yield graph.str_repr().encode()
    observed = [graph.rvs_to_values[variable] for variable in graph.observed_RVs]
    for node in traversal.ancestors([*graph.basic_RVs, *graph.potentials, *observed]):
        value = node.get_value() if hasattr(node, "get_value") else getattr(node, "data", None)
        if isinstance(value, np.ndarray):
            yield value.tobytes()


def fingerprint(rows: pd.DataFrame, model: Any, method: str | None, options: dict[str, Any]) -> str:
    """A digest of all that a fit depends on."""
    ours, plain = isinstance(model, Model), {name: str(x) for name, x in options.items()}
    text = VERSION, method, sorted(plain.items()), list(rows), str(model) if ours else ""
    # The text rounds the priors' constants, and leaves out the data. A graph is slow to build.
    parts = [None] if has_graph(model) else list(_plain_bytes(model.spec))
    known = _graph_bytes(graph_of(model)) if None in parts else filter(None, parts)
    return hashlib.sha256(b"\0".join([repr(text).encode(), _table_bytes(rows), *known])).hexdigest()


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
