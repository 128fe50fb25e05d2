"""The PyMC graphs of a trial model: with its indicators, and with them summed out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_mix.lazy import Graph, function, pm, pt
from ppl_mix.trial.kernels.chain import ABERRANT_CENTRE, ABERRANT_SCALE
from ppl_mix.trial.spec import DIMS, LEAK, TrialSpec

guarded = function("ppl_mix.distributions.guard.guarded")
_ITEM, _BLOCK = ("specimen", "antigen", "feature"), ("specimen", "antigen", "parent")
_ROW = ("sample", "antigen", "feature")  # the columns that place a row among the items
LATENT = ("u", "factors", "w", "g", "h", "size", "z_sample", "z_block", "z_subset")


def latent_dims(spec: TrialSpec) -> dict[str, tuple[str, ...]]:
    """Name the free variables that belong to single samples or wells, with their dimensions."""
    has = spec.priors.__contains__
    every = {
        "u": (True, ("specimen", "feature")),
        "factors": (has("loadings"), ("specimen", "factor")),
        "w": (True, ("well",)),
        "g": (has("kappa"), _BLOCK),
        "h": (has("shift"), ("specimen", "shifted_block")),
        "size": (True, _ITEM),
        "z_sample": (True, ("specimen",)),
        "z_block": (has("rho") or spec.structure.coded.declared.any(), _BLOCK),
        "z_subset": (has("eta"), _ITEM),
    }
    return {name: dims for name, (present, dims) in every.items() if present}


def derived(known: Mapping[str, Any]) -> dict[str, Any]:
    """Compute each feature's three standard deviations, from arrays of draws or from tensors."""
    variance = known["psi"] ** 2 + (
        (known["loadings"] ** 2).sum(axis=-2) if "loadings" in known else 0.0
    )
    sigma = (
        known["sigma"]
        if "sigma" in known
        else known["sigma_scale"][..., None] * known["sigma_ratio"]
    )
    return {
        "background_sd": variance**0.5,
        "sigma": sigma,
        "well_sd": known["well_scale"][..., None] * known.get("well_ratio", 1.0),
    }


def _parameters(spec: TrialSpec) -> dict[str, Any]:
    known = {prior.name: prior.register(DIMS[name]) for name, prior in spec.priors.items()}
    for name, value in derived(known).items():
        known[name] = (
            known[name] if name in known else pm.Deterministic(name, value, dims="feature")
        )
    return known


def _normal(name: str, mean: Any, sd: Any, dims: tuple[str, ...], centred: bool) -> Any:
    if centred:
        return pm.Normal(name, mean, sd, dims=dims)
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_whitened", dims=dims), dims=dims)


def _continuous(
    spec: TrialSpec, known: dict[str, Any], centred: bool, centred_sizes: bool
) -> tuple[Any, Any, Any]:
    """Add the continuous latent variables. Return the rows' rates, log sizes and fields."""
    structure, rows, dims = spec.structure, spec.structure.coded.fitted, latent_dims(spec)
    sample, antigen, feature, parent = (rows[x].to_numpy() for x in (*_ROW, "parent"))
    mean = known["beta"]
    if "factors" in dims:
        mean = mean + pm.Normal("factors", dims=dims["factors"]) @ known["loadings"]
    u = _normal("u", mean, known["psi"], dims["u"], centred)
    laws = [
        pm.Normal.dist(0.0, known["well_scale"]),
        pm.Logistic.dist(ABERRANT_CENTRE, ABERRANT_SCALE),
    ]
    w = pm.Mixture("w", [1.0 - known["aberrant"], known["aberrant"]], laws, dims="well")
    well = (np.cumsum(structure.wells).reshape(structure.wells.shape) - 1)[rows["slot"], sample]
    rate = pt.exp(
        u[sample, feature]
        + w[well] * (known["well_ratio"][feature] if "well_ratio" in known else 1.0)
    )
    if "h" in dims:
        own = np.flatnonzero((antigen >= 0) & structure.shifted[antigen, feature])

        def number(mask: np.ndarray, *index: np.ndarray) -> np.ndarray:
            return (np.cumsum(mask).reshape(mask.shape) - 1)[tuple(x[own] for x in index)]

        h, pair = pm.Normal("h", dims=dims["h"]), number(structure.shifted, antigen, feature)
        strength = h[sample[own], number(structure.shifted_blocks, antigen, parent)]
        strength *= known["shift_spread"][number(structure.shifted.any(axis=1), antigen)]
        added, relative = (
            known["shift_added"][pair],
            rate[own] * np.exp(-structure.centre[feature[own]]),
        )
        rate = rate[own].inc(
            pt.exp(known["shift"][pair] + strength) * (added + (1.0 - added) * relative)
        )
    mean = known["tau"] + known["background_slope"][:, None] * (u - structure.centre)[:, None]
    fields = None
    if "g" in dims:
        g = pm.Normal("g", dims=_BLOCK)[..., structure.coded.parent]
        mean, fields = (
            mean + known["strength_slope"][:, None] * g,
            known["eta"] + known["kappa"][:, None] * g,
        )
    return rate, _normal("size", mean, known["spread"], _ITEM, centred_sizes), fields


def _chances(spec: TrialSpec, known: dict[str, Any]) -> tuple[Any, Any]:
    """Return the prior probabilities of the samples' and of the blocks' indicators."""
    declared, visit = np.moveaxis(spec.structure.coded.declared, -1, 0), spec.structure.visits[1]
    by_sample = pt.where(visit.any(axis=0), known["pi"][visit.argmax(axis=0)], 1.0)
    return by_sample, pt.where(declared, LEAK, known.get("rho", np.float64(1.0)))


def build_graph(spec: TrialSpec) -> Graph:
    """Build the model's graph. Its observations are the fitted rows, with each control once."""
    rows, dims = spec.structure.coded.fitted, latent_dims(spec)
    sample, antigen, feature = (rows[name].to_numpy() for name in _ROW)
    coords = {dim: labels for dim, labels in spec.structure.coords.items() if labels}
    with pm.Model(coords=coords | {"row": rows["row"]}, model=None) as graph:
        known = _parameters(spec)
        rate, size, fields = _continuous(spec, known, True, True)
        by_sample, by_block = _chances(spec, known)
        z = pm.Bernoulli("z_sample", by_sample, dims="specimen")[:, None, None]
        if "z_block" in dims:
            z = z * pm.Bernoulli("z_block", by_block, dims=_BLOCK)[..., spec.structure.coded.parent]
        if "z_subset" in dims:
            z = z * pm.Bernoulli("z_subset", logit_p=fields, dims=_ITEM)
        z = pm.Deterministic("z", z * pt.ones_like(size, "int64"), dims=_ITEM)
        added = (z * (spec.structure.least + pt.exp(size)))[sample, antigen, feature]
        # A well without cells has a count of zero, which a mean of exactly zero would rule out.
        mean = guarded(
            np.maximum(rows["total"].to_numpy(), 1e-9) * (rate + (antigen >= 0) * added), LATENT
        )
        shape = known["sigma"][feature] ** -2.0
        pm.NegativeBinomial(
            "count", mu=mean, alpha=shape, observed=rows["count"].to_numpy(), dims="row"
        )
    return graph


def build_summed_graph(spec: TrialSpec, centred: bool, centred_sizes: bool) -> Graph:
    """Build the graph for NUTS, with the three levels of indicators summed out."""
    structure, rows = spec.structure, spec.structure.coded.fitted
    sample, antigen, feature, count, total = (rows[x].to_numpy() for x in (*_ROW, "count", "total"))
    coords = {dim: labels for dim, labels in structure.coords.items() if labels}
    with pm.Model(coords=coords, model=None) as graph:
        known = _parameters(spec)
        rate, size, fields = _continuous(spec, known, centred, centred_sizes)
        shape, own = known["sigma"] ** -2.0, np.flatnonzero(antigen >= 0)

        def wells(rate: Any, at: Any) -> Any:
            r = shape[feature[at]]
            return count[at] * pt.log(rate) - (count[at] + r) * pt.log1p(total[at] * rate / r)

        null = wells(rate, slice(None))
        noise = (
            pt.gammaln(count + shape[feature])
            - pt.gammaln(shape)[feature]
            - count * pt.log(shape)[feature]
        )
        item = np.ravel_multi_index(
            (sample[own], antigen[own], feature[own]), structure.measured.T.shape
        )
        change = wells(rate[own] + (structure.least + pt.exp(size)).ravel()[item], own) - null[own]
        gain = (
            pt.zeros(structure.measured.size)[item].inc(change).reshape(structure.measured.T.shape)
        )
        if fields is not None:
            gain = pt.softplus(fields + gain) - pt.softplus(fields)
        gain = gain @ np.eye(len(coords["parent"]))[structure.coded.parent]

        def mixed(chance: Any, gain: Any) -> Any:
            return pt.logaddexp(pt.log(pt.maximum(1.0 - chance, 1e-300)), pt.log(chance) + gain)

        by_sample, by_block = _chances(spec, known)
        pm.Potential(
            "count",
            (null + noise).sum() + mixed(by_sample, mixed(by_block, gain).sum(axis=(1, 2))).sum(),
        )
    return graph
