"""The PyMC graph of a mixed model."""

import pymc as pm
import pytensor.tensor as pt

from ppl_mix.distributions.guard import guarded
from ppl_mix.mixed.spec import MixedSpec

LATENT = ("u", "u_standard")  # the variables that have values for each group


def build_mixed_graph(spec: MixedSpec, form: str) -> pm.Model:
    """Build the graph, with the effects "plain", "centred" on the fixed terms, or "whitened"."""
    data, rows, dims = spec.data, spec.data.in_table_order, ("group", "effect")
    with pm.Model(coords=spec.coords | {"row": data.row_labels}, model=None) as graph:
        b = spec.beta.register(("term",))
        mean = spec.absorbed_mean(b) if form == "centred" else 0.0
        u = spec.covariance.build(spec.u_name, mean, dims, form != "whitened") - mean
        natural = spec.natural(b, graph[spec.covariance.name])
        derived = {name: (natural[name], spec.packing.dims[name]) for name in ("beta", "Sigma")}
        if form == "plain":
            derived["u"] = u @ spec.z_map.T, dims
            if spec.covariance.diagonal:
                derived["variances"] = pt.diagonal(natural["Sigma"]), ("effect",)
        for name, (value, own_dims) in derived.items():
            if name not in graph.named_vars:
                pm.Deterministic(name, value, dims=own_dims)
        effects = (u[data.group[rows]] * spec.z[rows]).sum(axis=1)
        predictor = spec.offset[rows] + spec.x[rows] @ b + effects
        predictor = guarded(predictor, LATENT) if form == "plain" else predictor
        observed = {"observed": data.y[rows], "dims": "row"}
        if data.totals is not None:
            pm.Binomial("y", n=data.totals[rows], logit_p=predictor, **observed)
        elif spec.noise:
            pm.Normal("y", predictor, spec.noise.build(()), **observed)
    return graph
