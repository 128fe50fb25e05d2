"""A graph's variables as flat vectors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.lazy import Graph, graph_replace, pt

# The names of PyMC's transforms that take a log, or log odds.
PROPORTIONS = ("logodds", "simplex")
LOGARITHMIC = ("log", "interval", *PROPORTIONS)


class Block:
    """Some of a graph's value variables, side by side in one vector."""

    def __init__(self, variables: Sequence[Any], point: dict[str, np.ndarray]) -> None:
        self.variables = list(variables)
        self.shapes = {each.name: point[each.name].shape for each in variables}
        self.ends = np.cumsum([0] + [point[each.name].size for each in variables])
        self.tensor = pt.dvector()

    def pack(self, point: dict[str, np.ndarray]) -> np.ndarray:
        """The vector at a point."""
        return np.concatenate([np.zeros(0), *(np.ravel(point[name]) for name in self.shapes)])

    def unpack(self, vector: Any) -> dict[str, Any]:
        """The variables in an array or a tensor."""
        return {
            each.name: vector[start:end].reshape(self.shapes[each.name]).astype(each.dtype)
            for each, start, end in zip(self.variables, self.ends, self.ends[1:], strict=False)
        }


def on_vectors(outputs: list[Any], *blocks: Block, vectors: Sequence[Any] = ()) -> list[Any]:
    """Rewrite outputs as functions of the blocks' vectors, or of `vectors` if given."""
    swaps: dict[Any, Any] = {}
    for block, vector in zip(blocks, vectors or [each.tensor for each in blocks], strict=True):
        parts = block.unpack(vector)
        swaps |= {v: v.type.filter_variable(parts[v.name]) for v in block.variables}
    return list(graph_replace(outputs, swaps, strict=False))


def dimensions(graph: Graph, values: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Return each variable's dimensions and their labels, inventing any that the graph lacks."""
    dims, coords = {}, {}
    for name, value in values.items():
        given = graph.named_vars_to_dims.get(name) or [None] * np.ndim(value)
        dims[name] = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(given))
        for dim, size in zip(dims[name], np.shape(value), strict=True):
            coords[dim] = list(graph.coords.get(dim) or range(size))
    return dims, coords


def packing_of(graph: Graph, values: dict[str, np.ndarray], names: Sequence[str]) -> Packing:
    """Make the packing of the named variables, with labels for the dimensions of all `values`."""
    dims, coords = dimensions(graph, values)
    packing = Packing(coords)
    for name in names:
        packing.add(name, dims[name])
    return packing


def mark_supports(problem: Any, graph: Graph) -> None:
    """Tell an EM problem which of the variables that it reports are positive, or proportions."""
    for name, places in problem.packing.places.items():
        kind = getattr(graph.rvs_to_transforms[graph[name]], "name", None)
        problem.positive[places], problem.proportion[places] = kind == "log", kind in PROPORTIONS
