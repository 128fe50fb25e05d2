"""The methods for a plain graph. Each takes the engine by groups wherever that applies."""

import time
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError

from ppl_mix.errors import InputError, check_count, listing
from ppl_mix.families import Methods
from ppl_mix.generic.em import CompiledGraph, GraphProblem
from ppl_mix.generic.sampler import GraphEngine
from ppl_mix.inference.maximum import Maximum, to_fit
from ppl_mix.inference.timing import timed
from ppl_mix.results.fit import Fit
from ppl_mix.steps.em import Problem, analyse
from ppl_mix.steps.engine import Engine
from ppl_mix.steps.exact import EXACT_FLOOR
from ppl_mix.steps.groups.drawn import DrawnProblem
from ppl_mix.steps.groups.grouping import MOST_SUMMED, MOST_VARIABLES, NoGroupsError, latent_names
from ppl_mix.steps.groups.posterior import Posterior
from ppl_mix.steps.groups.problem import GroupProblem
from ppl_mix.steps.groups.sampler import GroupEngine
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.points import Points
from ppl_mix.steps.summed import Summed, try_gibbs
from ppl_mix.steps.tape.cells import UnrecordableError
from ppl_mix.steps.tape.graph import RecordedGraph
from ppl_mix.steps.walk import WalkEngine, WalkTarget

_MOST_PARAMETERS = 400  # of the sampler by groups, whose mass matrix is dense


def _check_discrete(graph: pm.Model, latent: list[str]) -> None:
    discrete = [x.name for x in graph.free_RVs if "float" not in x.dtype and x.name not in latent]
    if discrete:
        raise InputError(
            f"This method cannot estimate the discrete {listing(discrete)}. Add it to latent."
        )


def _integrated(graph: pm.Model, latent: Any) -> list[str]:
    """Check the latent variables of a method that maximises the likelihood over the others."""
    names = latent_names(graph, latent)
    if len(names) == len(graph.free_RVs) or not (graph.observed_RVs or graph.potentials):
        raise InputError("A likelihood needs observations, and a free variable that is not latent.")
    _check_discrete(graph, names)
    return names


def _for_sampling(graph: pm.Model, latent: list[str] | None) -> Structure:
    structure = None
    if latent is None and graph.discrete_value_vars:
        # Effects may join many labels into a group, but only if those can be summed out in turn.
        with suppress(NoGroupsError):
            structure = Structure(graph, None, priors=True, most=MOST_SUMMED)
    structure = structure or Structure(graph, latent, priors=True)
    if not (count := structure.theta_inputs.size):
        raise NoGroupsError("all of its variables are latent, and none is a parameter")
    if count > (_MOST_PARAMETERS if structure.groups else MOST_VARIABLES):
        raise NoGroupsError(f"{count:,} of its unknowns do not fall into small independent groups")
    return structure


def _count_groups(graph: pm.Model) -> int:
    try:
        return _for_sampling(graph, None).groups
    except NoGroupsError:
        return 0


def _without_groups(graph: pm.Model) -> str:
    """Choose NUTS if the graph has a gradient, and else a walk."""
    if graph.discrete_value_vars or not graph.free_RVs:
        return "mh"
    try:
        graph.dlogp()
    except (NotImplementedError, NullTypeGradError):
        return "mh"
    return "nuts"


def default_method(graph: pm.Model, options: dict[str, Any]) -> str:
    """Choose EM if latent variables are named, and else the sampler that suits the graph."""
    if "latent" in options:
        return "mcem"
    if graph.discrete_value_vars and _count_groups(graph) > 1:
        return "gibbs"
    return "mh" if "thin" in options else _without_groups(graph)


def _maximum_likelihood(structure: Structure, starts: int | None, seed: int) -> Fit:
    problem = GroupProblem(structure, starts)
    problem.begin(np.random.default_rng(seed))
    spectrum, zeros = analyse(problem, problem.maximise(), None), np.zeros(problem.theta.size)
    found = Maximum(spectrum, EXACT_FLOOR, [problem.theta], {}, zeros[None], zeros, None, False)
    fit = to_fit(problem, "ml", found)
    del fit.datasets["iterates"]  # only EM has a path to show
    fit.info["iterations"] = problem.search.steps
    return fit


class _GraphMethods:
    """Makes the engines and problems of one graph. What its chains share is made once."""

    def __init__(self, graph: pm.Model) -> None:
        self.graph, self.points = graph, Points(graph)
        self._shared: dict[str, Any] = {}
        self._density = cache(graph.compile_logp)

    def ml(self, *, latent: Any = None, starts: int | None = None, seed: int = 0) -> Fit:
        names, starts = _integrated(self.graph, latent), check_count("starts", starts, 1)
        begun = time.perf_counter()
        refusal = "The method 'ml' does not apply to this model, because"
        try:
            structure = Structure(self.graph, names, priors=False)
        except NoGroupsError as error:
            raise InputError(f"{refusal} {error}. Use 'mcem'.") from None
        if not structure.marginal.summable:
            raise InputError(
                f"{refusal} the discrete variables of a group have up to "
                f"{structure.patterns.max():,.0f} patterns. They cannot be summed out in turn, and "
                "all together they are too many to sum. Use 'mcem'."
            )
        recording = time.perf_counter() - begun
        fit = timed(lambda: _maximum_likelihood(structure, starts, seed))
        fit.info["compile_seconds"] += recording
        return fit

    def em(self, *, latent: Any = None, starts: int | None = None) -> Problem:
        names, starts = _integrated(self.graph, latent), check_count("starts", starts, 1)
        if "em" not in self._shared:
            try:
                self._shared["em"] = Structure(self.graph, names, priors=False)
            except NoGroupsError as error:
                if (starts or 1) > 1:
                    raise InputError(
                        f"EM makes only one start on this model, because {error}. Leave starts "
                        "out, and choose the start by the variables' initval."
                    ) from None
                self._shared["em"] = CompiledGraph(self.graph, names, str(error))
        if isinstance(shared := self._shared["em"], CompiledGraph):
            return GraphProblem(shared)
        return (GroupProblem if shared.marginal.summable else DrawnProblem)(shared, starts)

    def gibbs(self, *, latent: Any = None) -> Engine:
        if "gibbs" not in self._shared:
            if latent is not None:
                _check_discrete(self.graph, latent := latent_names(self.graph, latent))
            try:
                self._shared["gibbs"] = Posterior(_for_sampling(self.graph, latent))
            except NoGroupsError as error:
                raise InputError(
                    f"The method 'gibbs' does not apply to this model, because {error}. "
                    f"Use {_without_groups(self.graph)!r}."
                ) from None
        return GroupEngine(self._shared["gibbs"])

    def _by_pymc(self) -> Engine:
        return GraphEngine(self.graph, self.points, self._density())

    def mh(self) -> Engine:
        if "mh" not in self._shared:
            try:
                self._shared["mh"] = WalkTarget(RecordedGraph(self.graph))
            except UnrecordableError:
                self._shared["mh"] = None
        return WalkEngine(self._shared["mh"]) if self._shared["mh"] else self._by_pymc()

    def _advice(self) -> str:
        if _count_groups(self.graph):
            return try_gibbs()
        return "Raise target_accept, or write the latent variables in the non-centred form."

    def nuts(self) -> Summed:
        return Summed(self.graph, self._by_pymc, advice=self._advice)


def methods(graph: pm.Model, released: set[str]) -> Methods:
    """The methods that can fit a graph."""
    if not graph.free_RVs:
        raise InputError("The model has no free variables to fit.")
    own = _GraphMethods(graph)
    found: Methods = {"gibbs": own.gibbs, "mh": own.mh, "ml": own.ml, "sem": own.em, "mcem": own.em}
    if discrete := graph.discrete_value_vars:
        return found | {
            "nuts": f"the discrete {listing(x.name for x in discrete)} must be summed out"
        }
    return found | {"nuts": own.nuts}
