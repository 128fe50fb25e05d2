"""The tables of a graph's latent variables."""

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.results.fit import Fit
from ppl_mix.results.wald import wald_intervals


def _averages(fit: Fit) -> tuple[list[str], xr.Dataset]:
    """Name the latent variables, and give their averages. One large group has only draws."""
    if "latent_summary" in fit.datasets:
        return fit.info["latent"], fit.datasets["latent_summary"]
    if "latent" not in fit.datasets:
        raise InputError("This fit has no latent variables. Fit by 'ml', by 'mcem' or by 'gibbs'.")
    draws, found = fit.datasets["latent"].astype(float), xr.Dataset()
    for name, x in draws.items():
        if fit.datasets["latent"][name].dtype.kind == "f":
            found[f"{name}_mean"], found[f"{name}_square"] = x, x**2
        else:
            values = xr.IndexVariable(f"{name}_value", np.unique(x).astype(int))
            found[f"{name}_probability"] = x == xr.DataArray(values, [values])
    return [str(name) for name in draws], found.mean(["chain", "draw"])


def _elements(values: xr.DataArray, dims: tuple) -> pd.Index:
    labels = [values.get_index(dim) for dim in dims] or [pd.RangeIndex(1)]
    return pd.MultiIndex.from_product(labels) if len(labels) > 1 else labels[0]


def effects_table(fit: Fit) -> pd.DataFrame:
    """List the elements of the continuous latent variables."""
    (names, averages), tables = _averages(fit), []
    for name in (name for name in names if f"{name}_mean" in averages):
        mean, square = (averages[f"{name}_{kind}"] for kind in ("mean", "square"))
        elements, estimate = _elements(mean, mean.dims), mean.to_numpy().ravel()
        errors = np.sqrt(np.maximum(square.to_numpy().ravel() - estimate**2, 0.0))
        kind = np.full(estimate.size, str(fit.info.get("transforms", {}).get(name)))
        ends = wald_intervals(
            estimate, errors, kind == "log", np.isin(kind, ["logodds", "simplex"])
        )
        effect = (
            [f"{name}[{', '.join(map(str, x[1:]))}]" for x in elements] if mean.ndim > 1 else name
        )
        columns = {"group": elements.get_level_values(0), "effect": effect, "estimate": estimate}
        tables.append(pd.DataFrame(columns | {"se": errors, "lower": ends[0], "upper": ends[1]}))
    if not tables:
        raise InputError("This fit has no continuous latent variable. See fit.memberships().")
    return pd.concat(tables, ignore_index=True)


def memberships_table(fit: Fit, name: str | None) -> pd.DataFrame:
    """List the probabilities of the discrete latent variables, or of one of them."""
    (names, averages), tables = _averages(fit), {}
    for each in (each for each in names if f"{each}_probability" in averages):
        chances = averages[f"{each}_probability"]
        values, rows = chances[chances.dims[-1]].to_numpy(), _elements(chances, chances.dims[:-1])
        tables[each] = pd.DataFrame(
            chances.to_numpy().reshape(-1, values.size), rows, values, copy=True
        )
    if not tables:
        raise InputError(f"None of {listing(names)} is discrete. See fit.group_effects().")
    if name is not None and name not in tables:
        raise InputError(f"{name!r} is not a discrete latent variable. {suggestion(name, tables)}")
    if name is not None or len(tables) == 1:
        return tables[name or next(iter(tables))]
    flat = {each: table.set_axis(table.index.to_flat_index()) for each, table in tables.items()}
    return pd.concat(flat, names=["variable", "element"]).fillna(0.0).sort_index(axis=1)
