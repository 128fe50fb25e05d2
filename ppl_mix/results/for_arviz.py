"""Gather all that ArviZ's tools need of a fit. A family supplies the likelihood and the priors."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ppl_mix.errors import FitWarning, InputError, suggestion
from ppl_mix.lazy import Graph, pm, traversal
from ppl_mix.results.arviz_adapter import to_idata
from ppl_mix.steps.named_dims import log_density

Groups = dict[str, xr.Dataset]
PRIOR_DRAWS = 500


def groups_of(data: Any) -> Groups:
    """The inverse of `to_idata`."""
    return {name: xr.Dataset(dict(own.data_vars)) for name, own in data.items()}


def by_draw(name: str, values: Any, draws: xr.Dataset, **labels: Any) -> xr.Dataset:
    """Label values, whose draws may be in one axis, with the chains and draws of `draws`."""
    coords = {dim: draws[dim].to_numpy() for dim in ("chain", "draw")} | labels
    shape = [len(each) for each in coords.values()]
    return xr.Dataset({name: (list(coords), np.reshape(values, shape))}, coords)


def check_by(by: Any, names: list[str]) -> None:
    """Refuse a grouping that the model does not have."""
    if by is not None and by not in names:
        hint = suggestion(by, names) if names else "Leave out by, to go row by row."
        raise InputError(f"This model cannot give the likelihood by {by!r}. {hint}")


def draw_priors(graph: Graph, names: list[str], rng: np.random.Generator, rows: int) -> dict:
    """Draw some of a graph's variables from the prior, as [1, draw, ...]."""
    count = int(np.clip(10**7 // max(rows, 1), 20, PRIOR_DRAWS))
    with np.errstate(all="ignore"):
        drawn = pm.draw([graph[x] for x in names], count, random_seed=rng, mode="FAST_COMPILE")
    drawn = [drawn] if len(names) == 1 else drawn
    return {name: np.asarray(x)[None] for name, x in zip(names, drawn, strict=True)}


def labelled_like(values: Mapping[str, np.ndarray], like: xr.Dataset) -> xr.Dataset:
    """Give draws [chain, draw, ...] the dimensions that the same variables have in `like`."""
    found = xr.Dataset({name: (like[name].dims, x) for name, x in values.items() if name in like})
    coords = {dim: like[dim] for dim in found.dims if dim in like.coords}
    return found.assign_coords(coords | {x: range(found.sizes[x]) for x in ("chain", "draw")})


def root_log_priors(graph: Graph, draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the log priors of those variables in `draws` whose priors have no random parent."""
    found = {}
    for variable in (x for x in graph.free_RVs if x.name in draws):
        if not set(traversal.ancestors(variable.owner.inputs)) & set(graph.free_RVs):
            values = draws[variable.name].to_numpy()
            logs = log_density(variable, values).eval(mode="FAST_COMPILE")
            found[variable.name] = logs.reshape(*values.shape[:2], -1).sum(axis=-1)
    return found


def graph_priors(graph: Graph, groups: Groups, rng: np.random.Generator) -> Groups:
    """Draw the parameters and the observations of a graph from its prior."""
    shown = [str(x) for x in groups["posterior"] if x in graph.named_vars]
    outcomes = [x.name for x in graph.observed_RVs]
    rows = sum(x.size for x in groups["observed_data"].values())
    drawn = draw_priors(graph, shown + outcomes, rng, rows)
    return {
        "prior": labelled_like(drawn, groups["posterior"]),
        "prior_predictive": labelled_like(drawn, groups["posterior_predictive"]),
    }


def log_prior_group(logs: Mapping[str, np.ndarray], draws: xr.Dataset) -> Groups:
    """Label the parameters' log priors."""
    return {"log_prior": xr.merge([by_draw(name, x, draws) for name, x in logs.items()])}


def gather(fit: Any, family: Any, by: Any, model: Any, rng: np.random.Generator) -> Any:
    """Return the fit as ArviZ data, with every group that it can give."""
    if "posterior" not in fit.datasets:
        raise InputError(
            "ArviZ's tools need a sampler's draws, so fit by 'gibbs'. Compare fits by maximum "
            "likelihood by their aic or bic, and check them with diagnose()."
        )
    groups = family.pointwise(fit, by, rng)
    draws = groups["posterior"]
    if model is None:
        message = "A saved fit does not hold its priors. To add them, give the model as model=."
        warnings.warn(message, FitWarning, stacklevel=3)
    else:
        groups |= family.priors(model, groups, rng)
    shown = {label.partition("[")[0] for label in fit.tables["summary"].index}
    shown |= {name.replace("Sigma", "variances", 1) for name in shown if name not in draws}
    groups["posterior"] = draws[
        [x for x in draws if x in shown and np.ptp(draws[x].values, (0, 1)).any()]
    ]
    if "sample_stats" in fit.datasets:
        groups["sample_stats"] = fit.datasets["sample_stats"].sel(draw=draws["draw"])
    return to_idata(groups)
