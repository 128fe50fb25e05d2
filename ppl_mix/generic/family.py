"""What the core needs to know about plain PyMC graphs: their methods, result and report."""

from functools import cache, partial
from typing import Any

import pymc as pm
from pytensor.gradient import NullTypeGradError

from ppl_mix.errors import InputError, listing
from ppl_mix.families import Family, Methods
from ppl_mix.generic.em import CompiledGraph, GraphProblem
from ppl_mix.generic.result import GraphFit, finish
from ppl_mix.generic.sampler import GraphEngine
from ppl_mix.report.estimates import estimates_section
from ppl_mix.steps.em import Problem
from ppl_mix.steps.engine import Engine
from ppl_mix.steps.points import Points
from ppl_mix.steps.summed import Summed


def _methods(graph: pm.Model, released: set[str]) -> Methods:
    compiled: dict[str, CompiledGraph] = {}

    def problem(*, latent: Any = None) -> Problem:
        if not compiled:
            compiled["graph"] = CompiledGraph(graph, latent)
        return GraphProblem(compiled["graph"])

    if not graph.free_RVs:
        raise InputError("The model has no free variables to fit.")
    points, density = Points(graph), cache(lambda: graph.compile_logp())

    def engine() -> Engine:
        return GraphEngine(graph, points, density())

    methods: Methods = {"mh": engine, "mcem": problem, "nuts": lambda: Summed(graph, engine)}
    if discrete := graph.discrete_value_vars:
        methods["nuts"] = (
            f"the discrete {listing(each.name for each in discrete)} must be summed out"
        )
    return methods


def _default_method(graph: pm.Model, options: dict[str, Any]) -> str:
    """Choose EM if latent variables are named, NUTS if there are gradients, and else a walk."""
    if "latent" in options:
        return "mcem"
    if graph.discrete_value_vars or not graph.free_RVs or "thin" in options:
        return "mh"
    try:
        graph.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return "mh"
    return "nuts"


FAMILY = Family(
    _methods,
    GraphFit,
    partial(estimates_section, kind="A PyMC model"),
    finish,
    default_method=_default_method,
)
