"""The file of a saved fit: netCDF groups, JSON attributes and a checksum.

Each of a fit's datasets is a group, as ArviZ expects. The root's attributes hold the format's
version and, as JSON, all that is not an array. A SHA-256 digest of the whole follows the netCDF
content, where other readers pass over it.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.writing import replacing
from ppl_mix.errors import InputError
from ppl_mix.results.plain import from_plain, is_numbers, pack_table, to_plain, unpack_table

FORMAT_VERSION = 4
# Format 1 does not name the fit's family, but each family of that time had a group of its own.
_FORMAT_1_FAMILIES = {"counts": "responder", "fitted": "mixed", "density": "mixture"}
_VERSION, _CONTENT = "ppl_mix_format_version", "ppl_mix_content"
_HDF5, _SEAL, _DIGEST_LENGTH = b"\x89HDF", b"\nppl_mix sha256 ", 64
_LEAST_COMPRESSED = 2000  # entries: a smaller array would grow


def _storable(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """The dataset with names and labels that netCDF takes, and what they were."""
    labels = {}
    for name, values in dataset.coords.items():
        if not is_numbers(values.dtype):
            labels[name] = values.to_numpy(), str(values.to_numpy().dtype)
            text = [str(each).replace("\0", " ") for each in values.to_numpy()]
            dataset = dataset.assign_coords({name: (values.dims, np.array(text, object))})
    names = {
        x: str(x).replace("/", "\u2215")
        for x in [*dataset.variables, *dataset.dims]
        if "/" in str(x)
    }
    return dataset.rename(names), {"labels": labels, "names": names}


def _restored(dataset: xr.Dataset, about: dict[str, Any]) -> xr.Dataset:
    dataset = dataset.drop_encoding().rename({new: old for old, new in about["names"].items()})
    for name, (labels, dtype) in about["labels"].items():
        values = np.fromiter(labels, object, len(labels)).astype(dtype)
        dataset = dataset.assign_coords({name: (dataset[name].dims, values)})
    return dataset


def _compression(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Whole numbers shrink well, and so does an array that only repeats itself."""
    return {
        name: {"zlib": True, "complevel": 1}
        for name, values in dataset.data_vars.items()
        if values.size > _LEAST_COMPRESSED
        and (values.dtype.kind in "biu" or 0 in values.to_numpy().strides)
    }


def write(
    path: str | os.PathLike[str],
    fields: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    tables: Mapping[str, pd.DataFrame],
    overwrite: bool,
) -> None:
    """Write the file, whole or not at all."""
    content: dict[str, Any] = {"fields": dict(fields), "groups": {}, "tables": {}}
    datasets = {}
    for name, dataset in groups.items():
        datasets[name], content["groups"][name] = _storable(dataset)
    for name, table in tables.items():
        datasets[name], content["tables"][name] = pack_table(table)
    root = xr.Dataset(attrs={_VERSION: FORMAT_VERSION, _CONTENT: json.dumps(to_plain(content))})
    # HDF5 crashes if a write fails, as on a full disk, so it only ever writes to memory.
    with h5netcdf.File(memory := io.BytesIO(), "w") as whole:
        root.dump_to_store(xr.backends.H5NetCDFStore(whole))
        for name, dataset in datasets.items():
            store = xr.backends.H5NetCDFStore(whole.create_group(name))
            dataset.dump_to_store(store, encoding=_compression(dataset))
    with replacing(path, overwrite) as partial, partial.open("wb") as file:
        file.write(body := memory.getvalue())
        file.write(_SEAL + hashlib.sha256(body).hexdigest().encode())


def _version(raw: bytes) -> int | None:
    """The format's version, 0 if there is none, and None if the file does not open."""
    try:
        with h5py.File(io.BytesIO(raw)) as file:
            return int(np.squeeze(file.attrs.get(_VERSION, 0)))
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError):
        return None


def _checked_version(raw: bytes, path: Path) -> int:
    version = _version(raw) if raw.startswith(_HDF5) else 0
    body, seal, digest = raw.rpartition(_SEAL)
    sealed = bool(seal) and len(digest) == _DIGEST_LENGTH
    if version == 0 and not sealed:
        raise InputError(f"{path} is not a fit that ppl_mix saved, or is damaged.")
    if version and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ppl_mix reads up to {FORMAT_VERSION}. "
            "A newer release saved it: upgrade ppl_mix."
        )
    if hashlib.sha256(body).hexdigest().encode() != digest:
        raise InputError(f"{path} is damaged, or was changed after it was saved. Fit again.")
    return version or 0


def read(
    path: str | os.PathLike[str],
) -> tuple[int, dict[str, Any], dict[str, xr.Dataset], dict[str, pd.DataFrame]]:
    """Return the format's version, and the fields, groups and tables that `write` was given."""
    try:
        raw = (path := Path(path)).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    version = _checked_version(raw, path)
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf", **options) as tree:
        content = from_plain(json.loads(tree.attrs[_CONTENT]))
        stored = {name: node.to_dataset().load() for name, node in tree.children.items()}
    groups = {name: _restored(stored[name], about) for name, about in content["groups"].items()}
    tables = {name: unpack_table(stored[name], about) for name, about in content["tables"].items()}
    if version == 1:
        marked = (name for group, name in _FORMAT_1_FAMILIES.items() if group in stored)
        content["fields"]["family"] = next(marked, "generic")
    return version, content["fields"], groups, tables
