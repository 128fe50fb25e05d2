"""Which methods apply to which model, and the step that runs each."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep

from ppl_mix.distributions.ising import ENUMERATION_LIMIT
from ppl_mix.errors import InputError, check_choice, listing, suggestion
from ppl_mix.generic.em import CompiledGraph, GraphProblem
from ppl_mix.generic.sampler import GraphEngine
from ppl_mix.mixed import sampler as mixed
from ppl_mix.mixed.em.gaussian import GaussianProblem
from ppl_mix.mixed.em.logistic import LogisticProblem
from ppl_mix.mixed.model import MixedModel
from ppl_mix.mixture.em import MixtureProblem
from ppl_mix.mixture.sampler import MixtureEngine
from ppl_mix.mixture.spec import FiniteMixture
from ppl_mix.responder import nuts as summed
from ppl_mix.responder import sampler as responder
from ppl_mix.responder.em.problem import ResponderProblem
from ppl_mix.responder.model import ResponderModel
from ppl_mix.steps.em import EMEngine, Problem
from ppl_mix.steps.engine import Engine, entangled
from ppl_mix.steps.kernel_step import KernelStep
from ppl_mix.steps.metropolis import AdaptiveMetropolis
from ppl_mix.steps.points import Points

EM_METHODS = ("em", "sem", "mcem")

# A method is a function of its own options that makes an engine or an EM problem, or else the
# reason why it does not apply.
Methods = dict[str, Callable[..., Any] | str]


def _released(model: Any, declared: Iterable[str]) -> set[str]:
    # A graph that was never asked for has had nothing added to it.
    return entangled(model.graph, declared) if "graph" in vars(model) else set()


def _responder_methods(model: ResponderModel) -> tuple[Methods, set[str]]:
    spec, options = model._spec, model._spec.options
    released = _released(model, responder.declared_names(spec))
    methods: Methods = {
        "gibbs": lambda: responder.ResponderEngine(spec, released),
        "mh": lambda: responder.ResponderEngine(spec, released, classical=True),
        "sem": partial(ResponderProblem, spec, "sem"),
        "mcem": partial(ResponderProblem, spec, "mcem"),
        "nuts": partial(summed.summed_responder, spec),
    }
    coupled = options.coupling != "none" or options.zero_inflated
    if coupled and len(spec.coded.subsets) > ENUMERATION_LIMIT:
        methods["nuts"] = f"each subject has 2^{len(spec.coded.subsets)} states of z to sum out"
    if not options.by_subject or options.additive:
        methods["sem"] = "it needs level='subject' and effect='logit'"
    if not spec.normalised:
        methods["gibbs"] = methods["mh"] = (
            f"free couplings among more than {ENUMERATION_LIMIT} subsets have no normaliser within "
            "reach, as coupling='shared' has"
        )
    return methods, released


def _mixed_methods(model: MixedModel) -> tuple[Methods, set[str]]:
    spec = model._spec
    released = _released(model, mixed.declared_names(spec))
    if spec.noise:
        return {
            "gibbs": partial(mixed.GibbsEngine, spec, released),
            "mh": partial(mixed.MarginalEngine, spec, released),
            "em": partial(GaussianProblem, spec),
            "nuts": partial(summed.summed_mixed, spec),
        }, released
    return {
        "gibbs": partial(mixed.LogisticEngine, spec, released),
        "mcem": partial(LogisticProblem, spec),
        "nuts": partial(summed.summed_mixed, spec),
        "em": "a binomial model has no exact E-step",
    }, released


def _mixture_methods(model: FiniteMixture) -> tuple[Methods, set[str]]:
    spec = model._spec
    released = _released(model, [*spec.graph_values(spec.quantile_start()), "y"])
    return {
        "gibbs": lambda: MixtureEngine(spec, released, imputations=1),
        "da": partial(MixtureEngine, spec, released),
        "em": partial(MixtureProblem, spec, True),
        "mcem": partial(MixtureProblem, spec, False),
        "nuts": lambda: summed.summed_mixture(spec, model.graph),
    }, released


def _graph_methods(graph: pm.Model) -> tuple[Methods, set[str]]:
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

    methods: Methods = {"mh": engine, "mcem": problem, "nuts": lambda: summed.Summed(graph, engine)}
    if discrete := graph.discrete_value_vars:
        methods["nuts"] = (
            f"the discrete {listing(each.name for each in discrete)} must be summed out"
        )
    return methods, set()


_TABLES: dict[type, Callable[[Any], tuple[Methods, set[str]]]] = {
    ResponderModel: _responder_methods,
    MixedModel: _mixed_methods,
    FiniteMixture: _mixture_methods,
    pm.Model: _graph_methods,
}


def graph_of(model: Any) -> pm.Model:
    """A declaration's graph, or a graph itself."""
    return model if isinstance(model, pm.Model) else model.graph


def _methods(model: Any) -> Methods:
    table = next((each for kind, each in _TABLES.items() if isinstance(model, kind)), None)
    if table is None:
        kinds = ", ".join(kind.__name__ for kind in _TABLES)
        raise InputError(
            f"Cannot fit a {type(model).__name__}. A model is one of: {kinds} (PyMC's)."
        )
    methods, released = table(model)
    for name in methods.keys() & {*EM_METHODS, "nuts"} if released else ():
        methods[name] = "it cannot take account of what was added to the graph"
    return methods


def step_options(model: Any, method: str) -> list[str]:
    """The names of a method's own options, if it applies."""
    chosen = _methods(model).get(method)
    return list(inspect.signature(chosen).parameters) if callable(chosen) else []


def choose(
    model: Any, method: str, options: dict[str, Any], taken: Iterable[str] = ()
) -> Callable[[], Any]:
    """What makes a method's engines or its EM problem. `taken` are the caller's own options."""
    methods = _methods(model)
    chosen = methods.get(method) if isinstance(method, str) else None
    if not callable(chosen):
        usable = listing(name for name, each in methods.items() if callable(each))
        reason = f": {chosen}" if chosen else ""
        raise InputError(
            f"The method {method!r} does not apply to this model{reason}. Use {usable}."
        )
    valid = inspect.signature(chosen).parameters
    for name, value in options.items():
        if name not in valid:
            hint = suggestion(name, [*valid, *taken])
            raise InputError(f"Here {method!r} has no option {name!r}. {hint}")
        if isinstance(valid[name].default, bool) or (name == "centred" and value is not None):
            check_choice(name, value, [True, False])
    return partial(chosen, **options)


def _em_engine(new_problem: Callable[[], Problem]) -> Engine:
    return EMEngine(new_problem())


def make_step(model: Any, method: str = "gibbs", **options: Any) -> BlockedStep:
    """A PyMC step method for a model.

    Parameters
    ----------
    model : ResponderModel, MixedModel, FiniteMixture or pymc.Model
        The declaration, or a graph of your own.
    method : str
        As in :func:`fit`. The "draws" of an EM method are its iterates, each from up to 200 draws
        of the latent variables.
    **options
        The method's own options.

    Returns
    -------
    pymc.step_methods.compound.BlockedStep
        For ``pm.sample(model=model.graph, step=...)``. It claims the variables whose priors it has
        an update for, and PyMC assigns its own steps to the rest.
    """
    if method == "nuts":
        raise InputError("NUTS runs on a graph of its own, so it has no step here. Use fit.")
    factory = choose(model, method, options)
    if isinstance(model, pm.Model) and method == "mh":
        return AdaptiveMetropolis(model=model)
    step = KernelStep.on(
        graph_of(model), partial(_em_engine, factory) if method in EM_METHODS else factory
    )
    step.compile()
    return step
