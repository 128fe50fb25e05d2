"""The PyMC graph of a finite mixture."""

import pymc as pm
import pytensor.tensor as pt

from ppl_mix.mixture.spec import MixtureSpec


def build_mixture_graph(spec: MixtureSpec) -> pm.Model:
    """The model as a PyMC graph, with the labels summed out."""
    dims = ("component",)
    start = spec.graph_values(spec.quantile_start())
    with pm.Model(coords={"component": range(spec.components)}, model=None) as graph:
        weights = spec.priors["weights"].register(dims, start["weights"])
        if spec.known is not None:
            pm.Potential("y", pt.logsumexp(pt.log(weights) + spec.known.T, axis=1))
            return graph
        ordered = pm.distributions.transforms.ordered
        mu = spec.priors["mu"].register(dims, start["mu"], transform=ordered)
        sigma = spec.noise.build(spec.packing.dims["sigma"], start) if spec.noise else spec.sigma
        pm.NormalMixture("y", weights, mu, sigma, observed=spec.y)
    return graph
