"""The PyMC graph of a finite mixture, with the labels summed out."""

from functools import partial
from typing import Any

import numpy as np
from pytensor.graph import Apply, Op

from ppl_mix.errors import InputError
from ppl_mix.lazy import Graph, pm, pt
from ppl_mix.mixture.spec import CANNOT_DRAW, MixtureSpec, draw_component, log_density


class _LogDensities(Op):
    """The known components' log densities [observation, component] at any observations."""

    def __init__(self, spec: MixtureSpec) -> None:
        self.densities = spec.densities

    def make_node(self, y: Any) -> Apply:
        return Apply(self, [y], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        logs = [log_density(each, k, inputs[0]) for k, each in enumerate(self.densities)]
        outputs[0][0] = np.column_stack(logs)


def _draw_known(spec: MixtureSpec, weights: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    labels = rng.choice(spec.components, size, p=weights.ravel())
    draws = [draw_component(each, rng, labels.size) for each in spec.densities]
    if any(each is None for each in draws):
        raise InputError(CANNOT_DRAW)
    return np.array(draws, float)[labels.ravel(), np.arange(labels.size)].reshape(labels.shape)


def build_mixture_graph(spec: MixtureSpec) -> Graph:
    """Build the model's graph."""
    dims, observed = ("component",), {"observed": spec.y, "dims": "observation"}
    with pm.Model(coords=dict(spec.packing.coords), model=None) as graph:
        weights = spec.priors["weights"].register(dims)
        if spec.known is not None:
            logs = _LogDensities(spec)
            pm.CustomDist(
                "y",
                weights,
                logp=lambda y, weights: pt.logsumexp(pt.log(weights) + logs(y), axis=-1),
                random=partial(_draw_known, spec),
                signature="(k)->()",
                **observed,
            )
            return graph
        ordered, start = pm.distributions.transforms.ordered, spec.quantile_start()["mu"]
        mu = spec.priors["mu"].register_within(dims, ordered, start, pt.sort)
        sigma = spec.noise.build(spec.packing.dims["sigma"]) if spec.noise else spec.sigma
        pm.NormalMixture("y", weights, mu, sigma, **observed)
    return graph
