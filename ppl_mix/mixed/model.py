"""The declaration of a linear or binomial mixed model, and its graph."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm

from ppl_mix.data.grouped import make_grouped
from ppl_mix.errors import check_choice
from ppl_mix.mixed.spec import MixedSpec, declare_mixed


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


class MixedModel:
    """A mixed model with one grouping factor, written as in lme4.

    Parameters
    ----------
    formula : str
        Such as ``"Reaction ~ Days + (Days | Subject)"``. ``(x || g)`` gives independent effects.
    data : pandas.DataFrame
        Rows with a missing value in a column that the formula uses are dropped, with a warning.
    family : {"gaussian", "binomial"}
        A binomial outcome is ``cbind(successes, failures)``, 0 or 1, or has two levels, of which
        the second is the success.
    priors : dict, optional
        Unnamed PyMC distributions for ``beta``, ``Sigma``, and ``sigma`` or its ``precision``. The
        defaults follow the scale of the data.

    Raises
    ------
    InputError
        If the formula, the data or a prior cannot be used.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        family: str = "gaussian",
        *,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("family", family, ["gaussian", "binomial"])
        self._spec = declare_mixed(make_grouped(formula, data, family), priors)

    @cached_property
    def graph(self) -> pm.Model:
        """The model as a PyMC graph."""
        return build_mixed_graph(self._spec, "plain")

    def __repr__(self) -> str:
        spec, data = self._spec, self._spec.data
        predictor = "X beta + Z u[group]" + " + offset" * bool(data.offset.any())
        law = f"Normal({predictor}, sigma^2)" if spec.noise else f"Binomial(n, expit({predictor}))"
        lines = [
            f"MixedModel: {data.coding.formula.text}",
            f"  {len(data.y)} rows in {len(data.groups)} groups",
            "Equations",
            f"  y ~ {law}",
            "  u[group] ~ Normal(0, Sigma)" + ", Sigma diagonal" * (not data.correlated),
            f"  X: {', '.join(spec.coords['term'])};  Z: {', '.join(spec.coords['effect'])}",
            "Priors",
            f"  {spec.beta.name} ~ {spec.beta}",
            f"  {spec.covariance.name} ~ {spec.covariance}",
            *([f"  {spec.noise}"] if spec.noise else []),
        ]
        if "standard" in spec.beta.name + spec.covariance.name:
            lines.append(f"  standard: for orthogonal columns of root mean square {spec.scale:.3g}")
        return "\n".join(lines)
