"""Mixtures of mixed models on PyMC.

A model becomes a PyMC graph, a method runs on it, and a :class:`Fit` comes back.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppl_mix.constants import VERSION as __version__
from ppl_mix.errors import FitWarning, InputError

if TYPE_CHECKING:
    from ppl_mix import plots
    from ppl_mix.assay.evaluation import fdr_curve, roc
    from ppl_mix.data.layouts import read_counts
    from ppl_mix.distributions.inverse_wishart import InverseWishart
    from ppl_mix.generic.result import GraphFit
    from ppl_mix.inference.anova import anova
    from ppl_mix.inference.comparison import Comparison, compare
    from ppl_mix.inference.fitting import fit
    from ppl_mix.inference.methods import make_step
    from ppl_mix.jobs.declaration import Declaration
    from ppl_mix.jobs.fit_by import fit_by
    from ppl_mix.jobs.pairwise import pairwise_covariance
    from ppl_mix.jobs.reports import write_report
    from ppl_mix.mixed.classes.choice import ClassChoice, choose_classes
    from ppl_mix.mixed.classes.result import LatentClassFit
    from ppl_mix.mixed.model import MixedModel
    from ppl_mix.mixed.result import MixedFit
    from ppl_mix.mixture.model import FiniteMixture
    from ppl_mix.mixture.result import MixtureFit
    from ppl_mix.responder.model import ResponderModel
    from ppl_mix.responder.result import ResponderFit
    from ppl_mix.responder.simulation import simulate_trial
    from ppl_mix.results.checking.diagnosis import Diagnosis
    from ppl_mix.results.fit import Fit, load
    from ppl_mix.results.group_fits import GroupFits
    from ppl_mix.steps.metropolis import AdaptiveMetropolis
    from ppl_mix.study.analysis import analyse
    from ppl_mix.study.power import power
    from ppl_mix.study.result import Study
    from ppl_mix.trial.explanation import Explanation
    from ppl_mix.trial.model import TrialModel
    from ppl_mix.trial.result import TrialFit
    from ppl_mix.trial.simulation import simulate_whole_trial

__all__ = [
    "AdaptiveMetropolis",
    "ClassChoice",
    "Comparison",
    "Declaration",
    "Diagnosis",
    "Explanation",
    "FiniteMixture",
    "Fit",
    "FitWarning",
    "GraphFit",
    "GroupFits",
    "InputError",
    "InverseWishart",
    "LatentClassFit",
    "MixedFit",
    "MixedModel",
    "MixtureFit",
    "ResponderFit",
    "ResponderModel",
    "Study",
    "TrialFit",
    "TrialModel",
    "__version__",
    "analyse",
    "anova",
    "choose_classes",
    "compare",
    "fdr_curve",
    "fit",
    "fit_by",
    "load",
    "make_step",
    "pairwise_covariance",
    "plots",
    "power",
    "read_counts",
    "roc",
    "simulate_trial",
    "simulate_whole_trial",
    "write_report",
]

# Imported on first use: PyMC takes seconds to load, and `ppl-mix --help` should not.
_HOMES = {
    "AdaptiveMetropolis": "steps.metropolis",
    "ClassChoice": "mixed.classes.choice",
    "choose_classes": "mixed.classes.choice",
    "LatentClassFit": "mixed.classes.result",
    "Comparison": "inference.comparison",
    "Declaration": "jobs.declaration",
    "power": "study.power",
    "Diagnosis": "results.checking.diagnosis",
    "Explanation": "trial.explanation",
    "FiniteMixture": "mixture.model",
    "Fit": "results.fit",
    "TrialFit": "trial.result",
    "TrialModel": "trial.model",
    "simulate_whole_trial": "trial.simulation",
    "GraphFit": "generic.result",
    "MixedFit": "mixed.result",
    "MixtureFit": "mixture.result",
    "ResponderFit": "responder.result",
    "GroupFits": "results.group_fits",
    "InverseWishart": "distributions.inverse_wishart",
    "MixedModel": "mixed.model",
    "ResponderModel": "responder.model",
    "anova": "inference.anova",
    "compare": "inference.comparison",
    "fdr_curve": "assay.evaluation",
    "fit": "inference.fitting",
    "fit_by": "jobs.fit_by",
    "load": "results.fit",
    "make_step": "inference.methods",
    "pairwise_covariance": "jobs.pairwise",
    "read_counts": "data.layouts",
    "roc": "assay.evaluation",
    "simulate_trial": "responder.simulation",
    "write_report": "jobs.reports",
    "analyse": "study.analysis",
    "Study": "study.result",
}

if "rpytools" in sys.modules:  # R has started this Python
    import_module("ppl_mix.data.reticulate").hold_text_as_r_can_read_it()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("ppl_mix.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'ppl_mix' has no attribute {name!r}")
    return getattr(import_module(f"ppl_mix.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
