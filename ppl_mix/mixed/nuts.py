"""A mixed model in the form that suits NUTS."""

from functools import partial

import numpy as np

from ppl_mix.distributions.covariance import whitened
from ppl_mix.mixed.graph import build_mixed_graph
from ppl_mix.mixed.sampler import GibbsEngine, LogisticEngine
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.engine import Values
from ppl_mix.steps.summed import INFORMED, Summed


def summed_mixed(spec: MixedSpec, *, centred: bool | None = None) -> Summed:
    """A mixed model, with its effects centred on the fixed terms, or made of standard normals."""
    new_engine = partial(GibbsEngine if spec.noise else LogisticEngine, spec, set())
    if centred is None:
        engine = new_engine()
        engine.load(engine.start(np.random.default_rng(0)))
        engine.run(1, 100, True)
        chain = engine.chain
        ratios = np.einsum("aag,aa->ag", chain.products.zz, chain.covariance.matrix)
        centred = bool(np.median(ratios) * chain.precision[0] > INFORMED)

    def enter(values: Values) -> Values:
        shifted = {
            spec.u_name: values[spec.u_name] + centred * spec.absorbed_mean(values[spec.beta.name])
        }
        return (
            values
            | shifted
            | whitened(spec.u_name, values[spec.u_name], spec.covariance.matrix(values))
        )

    def leave(values: Values) -> Values:
        return values | {
            spec.u_name: values[spec.u_name] - centred * spec.absorbed_mean(values[spec.beta.name])
        }

    graph = build_mixed_graph(spec, "centred" if centred else "whitened")
    return Summed(graph, new_engine, enter, leave)
