"""Mixtures of mixed models on PyMC.

A declaration becomes a PyMC graph, a method runs on it, and a :class:`Fit` comes back.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl_mix.errors import FitWarning, InputError

if TYPE_CHECKING:
    from ppl_mix.data.counts import read_counts
    from ppl_mix.graphs.inverse_wishart import InverseWishart
    from ppl_mix.graphs.mixed import MixedModel
    from ppl_mix.graphs.mixture import FiniteMixture
    from ppl_mix.graphs.responder import ResponderModel
    from ppl_mix.graphs.simulation import simulate_trial
    from ppl_mix.inference.comparison import compare
    from ppl_mix.inference.fitting import fit
    from ppl_mix.inference.pairwise import pairwise_covariance
    from ppl_mix.results.evaluation import fdr_curve, roc
    from ppl_mix.results.fit import Fit
    from ppl_mix.steps.generic.metropolis import AdaptiveMetropolis
    from ppl_mix.steps.methods import make_step

__all__ = [
    "AdaptiveMetropolis",
    "FiniteMixture",
    "Fit",
    "FitWarning",
    "InputError",
    "InverseWishart",
    "MixedModel",
    "ResponderModel",
    "compare",
    "fdr_curve",
    "fit",
    "make_step",
    "pairwise_covariance",
    "read_counts",
    "roc",
    "simulate_trial",
]

# Imported on first use: PyMC takes seconds to load, and `ppl-mix --help` should not.
_HOMES = {
    "AdaptiveMetropolis": "steps.generic.metropolis",
    "FiniteMixture": "graphs.mixture",
    "Fit": "results.fit",
    "InverseWishart": "graphs.inverse_wishart",
    "MixedModel": "graphs.mixed",
    "ResponderModel": "graphs.responder",
    "compare": "inference.comparison",
    "fdr_curve": "results.evaluation",
    "fit": "inference.fitting",
    "make_step": "steps.methods",
    "pairwise_covariance": "inference.pairwise",
    "read_counts": "data.counts",
    "roc": "results.evaluation",
    "simulate_trial": "graphs.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppl_mix' has no attribute {name!r}")
    return getattr(import_module(f"ppl_mix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
