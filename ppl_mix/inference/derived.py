"""The values of the ``pm.Deterministic`` variables that the user put in a graph."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.packing import labelled
from ppl_mix.inference.model import graph_of, has_graph
from ppl_mix.inference.sampling import summarise
from ppl_mix.lazy import Graph, graph_replace, traversal
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws
from ppl_mix.steps.points import compile_function, uncompiled
from ppl_mix.steps.variables import packing_of

_FEW_DRAWS = 500  # which take less time than compiling would


def _added(model: Any) -> list[Any]:
    own = getattr(model, "own_variables", ())
    found = graph_of(model).deterministics if has_graph(model) else []
    return [each for each in found if each.name not in own]


def _sources(graph: Graph, variable: Any, known: Any = ()) -> list[Any]:
    """Find the nearest variables that a deterministic is computed from: known ones, or free."""
    ends = [x for name, x in graph.named_vars.items() if name in known or x in graph.free_RVs]
    reached = set(traversal.ancestors(variable.owner.inputs, blockers=[*ends, *graph.observed_RVs]))
    return [each for each in ends if each in reached]


def _is_latent(model: Any, variable: Any) -> bool:
    names = getattr(model, "latent_names", ())
    return any(each.name in names for each in _sources(graph_of(model), variable))


def needs_latent(model: Any) -> bool:
    """Tell whether a deterministic needs every draw of the per-subject variables."""
    return any(_is_latent(model, each) for each in _added(model))


def _evaluate(graph: Graph, variable: Any, values: xr.Dataset) -> np.ndarray | None:
    """Compute a deterministic for each chain and draw, unless `values` lack what it needs."""
    sources = _sources(graph, variable, values.data_vars)
    if any(each.name not in values or values[each.name].ndim != each.ndim + 2 for each in sources):
        return None
    inputs = [each.type() for each in sources]
    swaps = dict(zip(sources, inputs, strict=True))
    swaps |= {each: graph.rvs_to_values[each] for each in graph.observed_RVs}
    shape = values.sizes["chain"], values.sizes["draw"]
    with uncompiled() if np.prod(shape) <= _FEW_DRAWS else nullcontext():
        function = compile_function(inputs, graph_replace(variable, swaps, strict=False))
    arrays = [np.asarray(values[each.name], each.dtype, order="C") for each in sources]
    found = np.array(
        [np.array(function(*(x[*at, ...] for x in arrays))) for at in np.ndindex(shape)]
    )
    return found.reshape(shape + found.shape[1:])


def add_deterministics(fit: Fit, model: Any) -> None:
    """Add the user's deterministic variables to a fit, or say why one cannot be computed."""
    for variable in _added(model):
        graph, name, datasets = graph_of(model), variable.name, fit.datasets
        if "posterior" in datasets:
            places = {"posterior": datasets["posterior"]}
        else:
            places = {"estimates": datasets["estimates"].expand_dims(chain=[0], draw=[0])}
        if "latent" in datasets:
            places["latent"] = parameter_draws(datasets, latent=True)
        found = ((group, _evaluate(graph, variable, values)) for group, values in places.items())
        group, draws = next((each for each in found if each[1] is not None), (None, None))
        if group is None or draws is None:
            fit.warnings.append(
                f"The fit leaves out {name!r}, which depends on a variable that this method does "
                "not estimate. Use a sampler."
            )
            continue
        packing = packing_of(graph, {name: draws[0, 0]}, [name])
        if group != "estimates":
            own = labelled({name: (("chain", "draw", *packing.dims[name]), draws)}, packing.coords)
            datasets[group] = datasets[group].assign(own.data_vars)
        if group == "estimates":
            table = pd.DataFrame({"estimate": draws.ravel(), "se": np.nan}, packing.labels)
        elif group == "posterior" and graph is not model and not _is_latent(model, variable):
            table = summarise(packing.flatten({name: draws.astype(float)}), packing)
        else:
            continue
        for group, column in [("estimates", "estimate"), ("standard_errors", "se")]:
            own = packing.dataset(table[column].to_numpy())
            datasets[group] = datasets[group].assign(own.data_vars)
        # A graph of the user's own often has a deterministic for every observation.
        if graph is not model:
            fit.tables["summary"] = pd.concat([fit.tables["summary"], table]).rename_axis(
                "parameter"
            )
