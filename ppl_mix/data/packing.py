"""Store a model's parameters in one vector, and turn such vectors back into labelled arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

# Draws of a larger diagonal Sigma are kept as the vector ``variances``.
_LARGEST_DIAGONAL = 32


@dataclass
class Packing:
    """The position of each entry of each variable in a vector.

    A symmetric matrix is stored once, as its lower triangle, and entries that are always zero are
    left out.
    """

    coords: dict[str, list[Any]]
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    places: dict[str, np.ndarray] = field(default_factory=dict)  # -1 for a structural zero
    labels: list[str] = field(default_factory=list)
    _entries: dict[str, np.ndarray] = field(default_factory=dict)

    def add(
        self, name: str, dims: tuple[str, ...], free: np.ndarray | None = None, present: Any = True
    ) -> None:
        """Append a variable.

        `free` marks the nonzero entries of a symmetric matrix, and `present` those of any array.
        """
        shape = tuple(len(self.coords[dim]) for dim in dims)
        entries = np.broadcast_to(present if free is None else np.tril(free).astype(bool), shape)
        places = np.full(shape, -1)
        places[entries] = len(self.labels) + np.arange(entries.sum())
        for index in np.argwhere(entries):
            inside = ", ".join(str(self.coords[d][k]) for d, k in zip(dims, index, strict=True))
            self.labels.append(f"{name}[{inside}]" if dims else name)
        self.dims[name], self._entries[name] = dims, entries
        self.places[name] = places if free is None else np.maximum(places, places.mT)

    def span(self, name: str) -> np.ndarray:
        """Return the positions of one variable's entries in the vector."""
        return self.places[name][self._entries[name]]

    def flatten(self, values: Mapping[str, Any]) -> np.ndarray:
        """Pack named arrays into the vector. Axes in front, such as chain and draw, are kept."""
        parts = [np.asarray(values[name])[..., entries] for name, entries in self._entries.items()]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def unflatten(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Unpack a vector into named arrays."""
        return {name: _take(vector, places) for name, places in self.places.items()}

    def dataset(self, vector: np.ndarray, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Unpack vectors into a labelled dataset. `leading` names the axes in front."""
        variables = {}
        for name, places in self.places.items():
            dims = self.dims[name]
            if (
                leading
                and (places < 0).any()
                and len(places) > _LARGEST_DIAGONAL
                and name.startswith("Sigma")
                and places.ndim == 2
            ):
                name, places, dims = (
                    name.replace("Sigma", "variances", 1),
                    np.diag(places),
                    dims[:1],
                )
            variables[name] = ((*leading, *dims), _take(vector, places))
        return labelled(variables, self.coords)


def _take(vector: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.where(places < 0, 0.0, vector[..., places])


def labelled(variables: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    """Make a dataset from ``name: (dims, values)``. A dimension without labels is numbered."""
    sizes: dict[str, int] = {}
    for dims, values in variables.values():
        sizes |= dict(zip([dims] if isinstance(dims, str) else dims, np.shape(values), strict=True))
    labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in sizes.items()}
    return xr.Dataset(variables, labels)
