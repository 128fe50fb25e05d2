"""The PyMC graphs of a trial model: with its indicators and classes, and with them summed out.

Both are graphs of stage two. What stage one has estimated stands in them as constants.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import betaln

from ppl_mix.lazy import Graph, pm, pt
from ppl_mix.trial import equations
from ppl_mix.trial.noise.held import well_law
from ppl_mix.trial.parameters import PARAMETERS
from ppl_mix.trial.spec import TrialSpec

ITEM, BLOCK = ("specimen", "antigen", "feature"), ("specimen", "antigen", "parent")
_LATENT = {
    "u": ("specimen", "feature"),
    "factors": ("specimen", "factor"),
    "w": ("well",),
    "h": ("specimen", "shifted_block"),
    "z_block": BLOCK,
    "strength_class": BLOCK,
    "z_subset": ITEM,
    "size_class": ITEM,
}
LATENT = tuple(_LATENT)


def latent_dims(spec: TrialSpec) -> dict[str, tuple[str, ...]]:
    """Name the free variables that belong to single samples or wells, with their dimensions."""
    has = spec.priors.__contains__
    present = {
        "factors": has("loadings"),
        "h": has("shift"),
        "strength_class": has("eta"),
        "z_subset": has("eta"),
    }
    return {name: dims for name, dims in _LATENT.items() if present.get(name, True)}


def _parameters(spec: TrialSpec) -> dict[str, Any]:
    """Add the parameters of stage two. A pool comes before the parameter whose mean it adds to."""
    known: dict[str, Any] = {}
    for name in sorted(spec.sampled, key=lambda name: not PARAMETERS[name].pooled_in):
        prior, dims = spec.priors[name], PARAMETERS[name].dims
        pools = [
            spec.structure.by_item(known[pool], PARAMETERS[pool].dims)
            for pool in known
            if PARAMETERS[pool].pooled_in == name
        ]
        if pools:
            mean = sum(pools, prior.full("mu"))
            known[name] = pm.Normal(name, mean, prior.full("sigma"), dims=dims)
        else:
            known[name] = prior.register(dims)
    return known


def _continuous(spec: TrialSpec, centred: bool) -> dict[str, Any]:
    """Add the samples' continuous unknowns."""
    held, dims, known = spec.held, latent_dims(spec), {}
    mean = held.beta
    if "factors" in dims:
        mean = mean + pm.Normal("factors", dims=dims["factors"]) @ held.loadings
    if centred:
        known["u"] = pm.Normal("u", mean, held.psi, dims=dims["u"])
    else:
        u = mean + held.psi * pm.Normal("u_whitened", dims=dims["u"])
        known["u"] = pm.Deterministic("u", u, dims=dims["u"])
    known["w"] = well_law(held).register("w", "well")
    if "h" in dims:
        known["h"] = pm.Normal("h", dims=dims["h"])
    return known


def _coords(spec: TrialSpec) -> dict[str, Any]:
    return {dim: labels for dim, labels in spec.structure.coords.items() if labels}


def build_graph(spec: TrialSpec) -> Graph:
    """Build the model's graph. Its observations are the fitted rows, with each control once."""
    from ppl_mix.distributions.guard import guarded  # imports PyMC

    structure, held, dims = spec.structure, spec.held, latent_dims(spec)
    rows, guess = structure.coded.fitted, spec.backgrounds[0]
    with pm.Model(coords=_coords(spec) | {"row": rows["row"]}, model=None) as graph:
        for name, own in spec.held_dims.items():
            pm.Deterministic(name, pt.constant(spec.noise.values[name], dtype=float), dims=own)
        known = _parameters(spec) | _continuous(spec, True)
        by_block = equations.block_chances(pt, structure, held, known)
        by_subset, by_size = equations.class_chances(pt, structure, held, known)
        known["z_block"] = pm.Bernoulli("z_block", by_block, dims=BLOCK)
        if "z_subset" in dims:
            strength = pm.Categorical("strength_class", held.strength_chances[1:], dims=BLOCK)
            pm.Deterministic("g", pt.constant(held.strengths[1:])[strength], dims=BLOCK)
            known["strength_class"] = strength
            by_subset = equations.under_strength(structure, by_subset, known)
            known["z_subset"] = pm.Bernoulli("z_subset", by_subset, dims=ITEM)
        by_size = equations.under_strength(structure, by_size, known)
        known["size_class"] = pm.Categorical("size_class", by_size, dims=ITEM)
        pm.Deterministic("size", equations.log_sizes(pt, held, known, guess), dims=ITEM)
        pm.Deterministic("z", equations.responses(structure, known), dims=ITEM)
        mean, shape = equations.count_law(pt, structure, held, known, guess)
        count = rows["count"].to_numpy()
        if (censored := structure.coded.censored[rows.index].to_numpy()).any():
            law = pm.NegativeBinomial.dist(guarded(mean, LATENT), shape)
            bound = np.where(censored, count, 2**31 - 1)
            pm.Censored("count", law, None, bound, observed=count, dims="row")
        else:
            pm.NegativeBinomial("count", guarded(mean, LATENT), shape, observed=count, dims="row")
    return graph


def build_summed_graph(spec: TrialSpec, centred: bool) -> Graph:
    """Build the graph for NUTS, with the indicators and the classes summed out."""
    structure, held, coded = spec.structure, spec.held, spec.structure.coded
    counts, totals = (coded.in_slots(coded.fitted[x]).T[..., None] for x in ("count", "total"))
    antigen, controls = coded.slot_antigens, coded.slots[-2]
    shape, censored = held.shape[antigen], coded.in_slots(coded.censored[coded.fitted.index]).T
    ways = -betaln(counts + 1.0, shape) - np.log(counts + shape)
    ways += counts * np.log(np.maximum(totals, 1e-9) / shape)

    def log_likelihood(rate: Any, at: Any) -> Any:
        count, total, own = counts[at], totals[at], shape[None][at]
        exact = ways[at] + count * pt.log(rate) - (count + own) * pt.log1p(total * rate / own)
        if not len((bounded := np.nonzero(censored[at[:2]]))[0]):
            return exact
        mean, own = (total * rate)[bounded], own[0][bounded[1:]]
        tail = pt.betainc(count[bounded], own, mean / (mean + own))
        return exact[bounded].set(pt.log(pt.maximum(tail, 1e-300)))

    with pm.Model(coords=_coords(spec), model=None) as graph:
        known = _parameters(spec) | _continuous(spec, centred)
        rate = equations.graph_null_rates(pt, structure, held, known)[..., None]
        growth = equations.log_growth(known, spec.backgrounds[0], held)[..., None]
        is_response = held.strength_chances > 0
        added = (held.least[:, None] + pt.exp(held.log_sizes + growth)) * is_response
        stimulated = rate[:, :controls] + added[:, antigen[:controls]]
        wells = log_likelihood(stimulated, np.s_[:, :controls])
        by_size = pt.stack([wells[:, a:b].sum(axis=1) for a, b in pairwise(coded.slots[:-1])], 1)
        peak = by_size.max(axis=-1, keepdims=True)
        scaled = pt.exp(by_size - peak)
        by_subset, sizes = equations.class_chances(pt, structure, held, known)
        responding = (scaled[..., None, 1:] * sizes).sum(axis=-1)
        by_strength = peak + pt.log((1.0 - by_subset) * scaled[..., :1] + by_subset * responding)
        ends = list(pairwise(structure.first_features))
        quiet = pt.stack([by_size[:, :, a:b, 0].sum(axis=2) for a, b in ends], axis=2)
        blocks = pt.stack([by_strength[:, :, a:b].sum(axis=2) for a, b in ends], axis=2)
        blocks = pt.logsumexp(blocks + np.log(held.strength_chances[1:]), axis=-1)
        chance = pt.maximum(equations.block_chances(pt, structure, held, known), 1e-300)
        blocks = pt.logaddexp(pt.log1p(-chance) + quiet, pt.log(chance) + blocks)
        unstimulated = log_likelihood(rate[:, controls:], np.s_[:, controls:, :, :1])
        pm.Potential("count", blocks.sum() + unstimulated.sum())
    return graph
