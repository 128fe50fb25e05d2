"""The PyMC graph of a mixed model."""

import pymc as pm

from ppl_mix.mixed.spec import MixedSpec


def build_mixed_graph(spec: MixedSpec, form: str) -> pm.Model:
    """The graph, with u "plain", "centred" on the fixed terms, or from "standard" normals."""
    data, start = spec.data, spec.starting_values()
    with pm.Model(coords=spec.coords, model=None) as graph:
        b = spec.beta.register(("term",), start[spec.beta.name])
        mean = spec.absorbed_mean(b) if form == "centred" else 0.0
        u = spec.covariance.build("u", mean, ("group", "effect"), start, form != "standard") - mean
        natural = spec.natural(b, graph[spec.covariance.name])
        for name in ("beta", "Sigma"):
            if name not in graph.named_vars:
                pm.Deterministic(name, natural[name], dims=spec.packing.dims[name])
        predictor = spec.offset + spec.x @ b + (u[data.group] * spec.z).sum(axis=1)
        if spec.noise:
            pm.Normal("y", predictor, spec.noise.build((), start), observed=data.y)
        else:
            pm.Binomial("y", n=data.totals, logit_p=predictor, observed=data.y)
    return graph
