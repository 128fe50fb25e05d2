"""A mixed model in the form that suits NUTS."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_mix.distributions import separated
from ppl_mix.distributions.covariance import CovarianceBlock, whitened
from ppl_mix.mixed.graph import build_mixed_graph
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.steps.engine import Engine, Values
from ppl_mix.steps.summed import INFORMED, Summed


def _forms(spec: MixedSpec, new_engine: Callable[[], Any], centred: bool | None) -> list[str]:
    """Choose each block's form. The fixed terms can be the centre of only one block."""
    chosen = [bool(centred)] * len(spec.effects)
    if centred is None and chosen:
        engine = new_engine()
        engine.begin(np.random.default_rng(0))
        engine.run(1, 100, True)
        ratios = [(engine.run(1, 5, False), engine.informed())[1] for _ in range(40)]
        # A centred effect makes a funnel wherever in the posterior its variance is small.
        chosen = (np.quantile(ratios, 0.1, axis=0) > INFORMED).tolist()
    # That is the one with the fewest groups, whose mean is the most uncertain.
    last = max((t for t, each in enumerate(chosen) if each), default=None)
    return ["centred" if t == last else "plain" if x else "whitened" for t, x in enumerate(chosen)]


def summed_mixed(
    spec: MixedSpec, new_engine: Callable[[], Engine], *, centred: bool | None = None
) -> Summed:
    """A mixed model, with its effects centred on the fixed terms, or made of standard normals."""
    forms = _forms(spec, new_engine, centred)

    def shifted(values: Values, sign: float) -> Values:
        b = values[spec.beta.name]
        return values | {
            each.name: values[each.name] + sign * each.absorbed_mean(b)
            for each, form in zip(spec.effects, forms, strict=True)
            if form == "centred"
        }

    def enter(values: Values) -> Values:
        found = shifted(values, 1.0)
        for each in spec.effects:
            matrix = each.covariance.matrix(values)
            found |= whitened(each.name, values[each.name], matrix)
            if separated.applies(each.covariance):
                found |= separated.separated_values(each.covariance, matrix)
        if isinstance(block := spec.residuals, CovarianceBlock) and separated.applies(block):
            found |= separated.separated_values(block, block.matrix(values))
        return found

    return Summed(
        build_mixed_graph(spec, forms),
        new_engine,
        enter,
        lambda x: shifted(x, -1.0),
        retries=(0.95, 0.99),
    )
