"""Look up a method in a model's family, check its options, and make it a PyMC step."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ppl_mix.errors import InputError, check_choice, listing, suggestion
from ppl_mix.families import Methods
from ppl_mix.inference.model import family_of, graph_of, released_variables
from ppl_mix.lazy import pm
from ppl_mix.steps.em import EMEngine, Problem
from ppl_mix.steps.engine import Engine

EM_METHODS = ("em", "sem", "mcem")
DIRECT_METHODS = ("ml", "reml")  # whose function returns the fit itself


def _methods(model: Any) -> Methods:
    family, released = family_of(model), released_variables(model)
    methods = family.methods(model, released)
    for name in methods.keys() & {*EM_METHODS, *DIRECT_METHODS, "nuts"} if released else ():
        methods[name] = "it cannot take account of what was added to the graph"
    return methods


def resolve(model: Any, method: str | None, options: dict[str, Any]) -> str:
    """Return the method that was named, or else the one that the model's family prefers."""
    if method is None:
        return family_of(model).default_method(model, options)
    return method


def step_options(model: Any, method: str) -> list[str]:
    """The names of a method's own options, if it applies."""
    chosen = _methods(model).get(method)
    return list(inspect.signature(chosen).parameters) if callable(chosen) else []


def choose(
    model: Any, method: str, options: dict[str, Any], taken: Iterable[str] = ()
) -> Callable[..., Any]:
    """Return a function without arguments that makes the method's engine or EM problem.

    `taken` names the options that the caller handles itself, which an error message may suggest.
    """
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


def make_step(model: Any, method: str | None = None, **options: Any) -> Any:
    """Make a PyMC step method that runs one of this package's methods on a model.

    Parameters
    ----------
    model : TrialModel, ResponderModel, MixedModel, FiniteMixture or pymc.Model
        One of this package's models, or a graph of your own.
    method : str, optional
        As in :func:`fit`. The "draws" of an EM method are its iterates, each from up to 200 draws
        of the latent variables.
    **options
        The method's own options.

    Returns
    -------
    pymc.step_methods.compound.BlockedStep
        For ``pm.sample(model=model.graph, step=...)``. It claims the variables whose priors it has
        an update for, and PyMC assigns its own steps to the rest.

    Examples
    --------
    >>> import pymc as pm
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> step = ppl_mix.make_step(model)
    >>> idata = pm.sample(model=model.graph, step=step, chains=2, cores=1, progressbar=False)
    >>> idata.posterior["mu"].shape
    (2, 1000, 2)
    """
    from ppl_mix.steps.kernel_step import KernelStep
    from ppl_mix.steps.metropolis import AdaptiveMetropolis

    if method is None:
        chosen = resolve(model, None, options)
        method = "mh" if chosen == "nuts" else chosen
    if method == "nuts":
        raise InputError("NUTS runs on a graph of its own, so it has no step here. Use fit.")
    factory = choose(model, method, options)
    if method in DIRECT_METHODS:
        raise InputError(f"{method!r} makes no draws, so it has no step. Use fit.")
    if isinstance(model, pm.Model) and method == "mh":
        return AdaptiveMetropolis(model=model)
    step = KernelStep.on(
        graph_of(model), partial(_em_engine, factory) if method in EM_METHODS else factory
    )
    step.compile()
    return step
