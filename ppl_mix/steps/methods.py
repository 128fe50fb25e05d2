"""Which methods apply to which model, and the step that runs each."""

from functools import partial
from typing import Any

from pymc.step_methods.compound import BlockedStep

from ppl_mix.errors import InputError, listing
from ppl_mix.graphs.ising import ENUMERATION_LIMIT
from ppl_mix.graphs.responder import ResponderModel
from ppl_mix.steps.engine import entangled
from ppl_mix.steps.kernel_step import KernelStep
from ppl_mix.steps.responder import ResponderEngine, declared_names


def build_step(model: Any, method: str, **options: Any) -> KernelStep:
    """The step of a method, with nothing compiled yet."""
    if not isinstance(model, ResponderModel):
        raise InputError(f"Cannot fit a {type(model).__name__}. Declare a ResponderModel.")
    if method != "gibbs":
        raise InputError(f"There is no method {method!r}. Choose from 'gibbs'.")
    if options:
        raise InputError(f"The method {method!r} has no option {listing(options)}.")
    spec = model._spec
    if not spec.normalised:
        raise InputError(
            f"A sampler cannot fit coupling={spec.options.coupling!r} to more than "
            f"{ENUMERATION_LIMIT} subsets. Use coupling='shared', or the method 'mcem'."
        )
    released = entangled(model.graph, declared_names(spec))
    return KernelStep.on(model.graph, partial(ResponderEngine, spec, released))


def make_step(model: Any, method: str = "gibbs", **options: Any) -> BlockedStep:
    """A PyMC step method for a declared model.

    Parameters
    ----------
    model : ResponderModel
        The declaration.
    method : str
        As in :func:`fit`.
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
