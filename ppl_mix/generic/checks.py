"""What a plain PyMC graph supplies to the checks of its fit, and to ArviZ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.generic import by_group
from ppl_mix.generic.result import GraphFit, complete_draws, graph_in, replicated
from ppl_mix.lazy import Graph, pm
from ppl_mix.results import for_arviz
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.results.checking.findings import Checked
from ppl_mix.results.checking.ranks import draws_for
from ppl_mix.results.checking.regression import Simulation, Within, check_rows
from ppl_mix.results.for_arviz import Groups
from ppl_mix.results.replicates import thinned

_COPIES = 12  # replicates at each draw, from which its means and SDs are estimated
_FEWEST_OFFSETS = 5
_ROWS_FOR_THINNING = 10_000  # which leaves 1,000 draws, each with an integral for every group


def _simulated(
    rng: np.random.Generator, graph: Graph, draws: xr.Dataset, count: int, copies: int
) -> dict[str, np.ndarray]:
    """Replicate the observed variables at some of the draws, as [draw, copy, element]."""
    chosen = {x: rng.integers(draws.sizes[x], size=count).repeat(copies) for x in ("chain", "draw")}
    draws = draws.isel({x: xr.DataArray(at, dims="chosen") for x, at in chosen.items()})
    draws = draws.drop_vars(["chain", "draw"]).rename(chosen="draw").expand_dims(chain=[0])
    draws = draws.assign_coords(draw=range(count * copies))
    new = replicated(graph, draws, int(rng.integers(2**31))).posterior_predictive
    return {x.name: new[x.name].to_numpy().reshape(count, copies, -1) for x in graph.observed_RVs}


def _predictors(graph: Graph, y: np.ndarray) -> dict[str, np.ndarray]:
    """Take the graph's ``pm.Data`` that have a real number for each observation."""
    values = {each.name: each.eval(mode="FAST_COMPILE") for each in graph.data_vars}
    usable = {k: x for k, x in values.items() if x.dtype.kind == "f" and x.shape == y.shape}
    return {name: x.ravel() for name, x in usable.items() if np.ptp(x) and (x != y).any()}


def _of_one(
    rng: np.random.Generator, graph: Graph, name: str, new: Any, copies: Any, parameters: int
) -> Checked:
    y = graph.rvs_to_values[graph[name]].eval(mode="FAST_COMPILE")
    fresh, given, floor = iter(new[:, 0]), iter(copies), 0.04 * new[:, 0].var(axis=0)

    def within(count: int) -> Within:
        own = np.array([next(given) for _ in range(count)], float)
        return own[:, 1:].mean(axis=1), np.sqrt(own[:, 1:].var(axis=1) + floor), own[:, 0]

    is_count = graph[name].dtype.startswith(("int", "uint")) and y.min() >= 0
    simulation = Simulation(
        pd.Series(y.ravel()),
        lambda count: np.array([next(fresh) for _ in range(count)]),
        within,
        numbers=_predictors(graph, y),
        is_count=is_count,
        is_binary=is_count and max(y.max(), new.max()) <= 1,
        parameters=parameters,
    )
    # The mean of the replicates is a fair fitted value only if it is not mostly their noise.
    fitted, error = new[:, 0].mean(axis=0), new[:, 0].var(axis=0).mean() / len(new)
    is_fair = fitted.var() > 20.0 * error and 10 * parameters < y.size
    return check_rows(rng, simulation, fitted if is_fair else None)


def check(fit: GraphFit, rng: np.random.Generator) -> Checked:
    """Check each observed variable. The residuals' replicates draw the latent variables anew."""
    if not (graph := graph_in(fit)).observed_RVs:
        raise InputError("The graph has no observed variable, so it has no data to replicate.")
    draws = complete_draws(fit)[[x.name for x in graph.free_RVs]]
    population = draws.drop_vars(fit.info.get("latent", []), errors="ignore")
    sizes = [graph.rvs_to_values[x].eval(mode="FAST_COMPILE").size for x in graph.observed_RVs]
    count = draws_for(min(sizes))
    try:
        new = _simulated(rng, graph, population.assign_coords(draws[["chain", "draw"]]), count, 1)
        copies = _simulated(rng, graph, draws, min(count, 300), 1 + _COPIES)
    except NotImplementedError as error:
        raise InputError(f"The graph's data cannot be simulated. {error}") from None
    parameters = sum(int(np.prod(x.shape[2:])) for x in population.values())
    parts = {x: _of_one(rng, graph, x, new[x], copies[x], parameters) for x in new}
    if len(parts) == 1:
        return next(iter(parts.values()))
    findings = [
        replace(
            each,
            where=f"{name}: {each.where}".removesuffix(": "),
            words=each.words._replace(fault=f"{each.words.fault}, in {name!r}"),
        )
        for name, part in parts.items()
        for each in part.findings
    ]
    residuals = pd.concat({name: part.residuals for name, part in parts.items()})
    band = np.average([part.band for part in parts.values()], axis=0, weights=sizes)
    return Checked(residuals, band, np.concatenate([x.expected for x in parts.values()]), findings)


def _by_group(fit: GraphFit, by: str, seed: int) -> Groups:
    """Return the draws, with replicates from new groups and each group's log-likelihood."""
    graph = graph_in(fit)
    name, latent = by_group.variables_of(graph, by)
    rows = sum(graph.rvs_to_values[x].eval(mode="FAST_COMPILE").size for x in graph.observed_RVs)
    draws = thinned(fit.datasets["posterior"], max(rows, _ROWS_FOR_THINNING))
    values, labels = by_group.log_likelihood(graph, draws, name, latent)
    parameters = draws[[x.name for x in graph.free_RVs if x.name not in latent]]
    outcome = graph.observed_RVs[0].name if graph.observed_RVs else "y"
    return for_arviz.groups_of(replicated(graph, parameters, seed)) | {
        "posterior": draws,
        "log_likelihood": for_arviz.by_draw(outcome, values, draws, group=labels),
    }


def pointwise(fit: GraphFit, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates, and each observation's or group's log-likelihood."""
    seed = int(rng.integers(2**31))
    if by is not None:
        return _by_group(fit, by, seed)
    groups = for_arviz.groups_of(fit.posterior_predictive(seed=seed))
    data = to_idata({"posterior": groups["posterior"]})
    # PyMC refuses a graph that has initvals, although they do not matter here.
    graph = graph_in(fit)
    initvals = dict(graph.rvs_to_initial_values)
    try:
        graph.rvs_to_initial_values.update(dict.fromkeys(initvals))
        logs = pm.compute_log_likelihood(
            data, model=graph, extend_inferencedata=False, progressbar=False
        )
    finally:
        graph.rvs_to_initial_values.update(initvals)
    return groups | {"log_likelihood": xr.Dataset(dict(logs.data_vars))}


def priors(graph: Graph, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    draws = groups["posterior"]
    logs = for_arviz.root_log_priors(graph, draws)
    for name in list(logs):
        values = draws[name].to_numpy().reshape(*logs[name].shape, -1)
        standard = -0.5 * (values**2 + np.log(2.0 * np.pi)).sum(axis=-1)
        # Such an array holds the offsets of a non-centred model, and is no prior to be doubted.
        if values.shape[-1] >= _FEWEST_OFFSETS and np.allclose(logs[name], standard):
            del logs[name]
    return for_arviz.graph_priors(graph, groups, rng) | for_arviz.log_prior_group(logs, draws)
