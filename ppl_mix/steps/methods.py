"""Which methods apply to which model, and the step that runs each."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from pymc.step_methods.compound import BlockedStep

from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.graphs.ising import ENUMERATION_LIMIT
from ppl_mix.graphs.responder import ResponderModel
from ppl_mix.steps.em import EMEngine
from ppl_mix.steps.engine import Engine, entangled
from ppl_mix.steps.kernel_step import KernelStep
from ppl_mix.steps.responder import ResponderEngine, declared_names
from ppl_mix.steps.responder_em.problem import ResponderProblem

# A method is a function from its own options to an engine, or the reason why it does not apply.
Methods = dict[str, Callable[..., Engine] | str]


def _em(problem: Callable[..., Any], *arguments: Any) -> Callable[..., Engine]:
    """An EM method, which takes the options of its problem."""
    bound = partial(problem, *arguments)

    def engine(**options: Any) -> Engine:
        return EMEngine(bound(**options))

    engine.__signature__ = inspect.signature(bound)  # type: ignore[attr-defined]
    return engine


def _responder_methods(model: ResponderModel) -> Methods:
    spec, options = model._spec, model._spec.options
    released = entangled(model.graph, declared_names(spec))
    methods: Methods = {
        "gibbs": lambda: ResponderEngine(spec, released),
        "mh": lambda: ResponderEngine(spec, released, classical=True),
        "sem": _em(ResponderProblem, spec, "sem"),
        "mcem": _em(ResponderProblem, spec, "mcem"),
    }
    if not options.by_subject or options.additive:
        methods["sem"] = "it needs level='subject' and effect='logit'"
    if not spec.normalised:
        methods["gibbs"] = methods["mh"] = (
            f"free couplings among more than {ENUMERATION_LIMIT} subsets have no normaliser within "
            "reach, as coupling='shared' has"
        )
    if released:
        methods["sem"] = methods["mcem"] = "it cannot take account of what was added to the graph"
    return methods


def build_step(
    model: Any, method: str, taken: tuple[str, ...] = (), /, **options: Any
) -> KernelStep:
    """The step of a method, with nothing compiled yet. `taken` are the caller's options."""
    if not isinstance(model, ResponderModel):
        raise InputError(f"Cannot fit a {type(model).__name__}. Declare a ResponderModel.")
    methods = _responder_methods(model)
    chosen = methods.get(method) if isinstance(method, str) else None
    if not callable(chosen):
        usable = listing(name for name, each in methods.items() if callable(each))
        reason = f": {chosen}" if chosen else ""
        raise InputError(
            f"The method {method!r} does not apply to this model{reason}. Use {usable}."
        )
    valid = list(inspect.signature(chosen).parameters)
    for name in options.keys() - valid:
        hint = suggestion(name, [*valid, *taken])
        raise InputError(f"Here {method!r} has no option {name!r}. {hint}")
    return KernelStep.on(model.graph, partial(chosen, **options))


def make_step(model: Any, method: str = "gibbs", **options: Any) -> BlockedStep:
    """A PyMC step method for a declared model.

    Parameters
    ----------
    model : ResponderModel
        The declaration.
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
    step = build_step(model, method, **options)
    step.compile()
    return step
