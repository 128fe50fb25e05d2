"""The PyMC graph of a mixed model."""

from collections.abc import Sequence

from ppl_mix.data.grouped import Observations
from ppl_mix.distributions import separated
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.lazy import Graph, pm, pt
from ppl_mix.mixed.repeated.graph import observe_visits
from ppl_mix.mixed.spec import MixedSpec


def latent_names(spec: MixedSpec) -> tuple[str, ...]:
    """Name the variables that have values for each group."""
    return tuple(f"{u}{block.suffix}" for block in spec.data.blocks for u in ("u", "u_standard"))


def build_mixed_graph(spec: MixedSpec, forms: Sequence[str] | None = None) -> Graph:
    """Build the graph: the user's, or one for NUTS if each block's form is given.

    Effects may be "plain", "centred" on the fixed terms, or "whitened" to standard normals.
    """
    from ppl_mix.distributions.guard import guarded  # imports PyMC

    data, rows = spec.data, spec.data.in_table_order
    for_nuts = forms is not None
    with pm.Model(coords=data.coords | {"row": data.row_labels}, model=None) as graph:
        b = spec.beta.register(("term",))
        predictor, derived = spec.offset[rows] + spec.x[rows] @ b, dict[str, tuple]()
        for each, form in zip(spec.effects, forms or ["plain"] * len(data.blocks), strict=True):
            block, mean = each.block, each.absorbed_mean(b) if form == "centred" else 0.0
            apart = for_nuts and separated.applies(each.covariance)
            build = separated.build_effects if apart else CovarianceBlock.build
            u = build(each.covariance, each.name, mean, block.dims, form != "whitened") - mean
            predictor = predictor + (u[block.group[rows]] * each.z[rows]).sum(axis=1)
            derived[f"u{block.suffix}"] = u @ each.z_map.T, block.dims
        natural = spec.natural(b, [graph[each.covariance.name] for each in spec.effects])
        for each in (x for x in spec.effects if x.covariance.diagonal):
            variances = pt.diagonal(natural[f"Sigma{each.block.suffix}"])
            derived[f"variances{each.block.suffix}"] = variances, each.block.dims[1:]
        shown = {k: (natural[k], x) for k, x in spec.packing.dims.items() if x and k in natural}
        for name, (value, dims) in (shown if for_nuts else shown | derived).items():
            if name not in graph.named_vars:
                pm.Deterministic(name, value, dims=dims)
        if data.repeated:
            observe_visits(spec, predictor, for_nuts)
            return graph
        spec.outcome.observe(
            predictor if for_nuts else guarded(predictor, latent_names(spec)),
            Observations(*(each[rows] for each in data.observed)),
            spec.noise.build(()) if spec.noise else None,
        )
    return graph
