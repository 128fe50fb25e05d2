"""Mixtures of mixed models on PyMC.

A declaration becomes a PyMC graph, a method runs on it, and a :class:`Fit` comes back.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl_mix.errors import FitWarning, InputError

if TYPE_CHECKING:
    from ppl_mix.data.counts import read_counts
    from ppl_mix.graphs.inverse_wishart import InverseWishart
    from ppl_mix.graphs.responder import ResponderModel
    from ppl_mix.graphs.simulation import simulate_trial
    from ppl_mix.inference.fitting import fit
    from ppl_mix.results.fit import Fit
    from ppl_mix.steps.methods import make_step

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "InverseWishart",
    "ResponderModel",
    "fit",
    "make_step",
    "read_counts",
    "simulate_trial",
]

# Imported on first use: PyMC takes seconds to load, and `ppl-mix --help` should not.
_HOMES = {
    "Fit": "results.fit",
    "InverseWishart": "graphs.inverse_wishart",
    "ResponderModel": "graphs.responder",
    "fit": "inference.fitting",
    "make_step": "steps.methods",
    "read_counts": "data.counts",
    "simulate_trial": "graphs.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppl_mix' has no attribute {name!r}")
    return getattr(import_module(f"ppl_mix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
