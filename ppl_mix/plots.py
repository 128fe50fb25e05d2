"""Figures of a fit, in matplotlib.

Each function draws on ``ax``, or on a new figure if that is None, and returns the axes. Colours are
safe for the colour-blind, and marker shapes repeat what they say. Trace, rank and forest plots come
from ArviZ, on ``fit.idata``.
"""

from ppl_mix.assay.plots import fdr, roc
from ppl_mix.inference.plots import comparison
from ppl_mix.mixed.classes.plots import class_criteria, classes
from ppl_mix.mixed.plots import marginal_means, residuals
from ppl_mix.mixture.plots import density
from ppl_mix.report.diagnosis import diagnosis
from ppl_mix.report.plots import correlations, em_path, group_effects
from ppl_mix.responder.plots import (
    network,
    predictive_check,
    probabilities,
    proportions,
    scores,
)
from ppl_mix.study.later_plots import power, risk_curve
from ppl_mix.study.plots import heat_map, magnitudes, response_rates, trajectories
from ppl_mix.trial.plots import sample

__all__ = [
    "class_criteria",
    "classes",
    "comparison",
    "correlations",
    "density",
    "diagnosis",
    "em_path",
    "fdr",
    "group_effects",
    "heat_map",
    "magnitudes",
    "marginal_means",
    "network",
    "power",
    "predictive_check",
    "probabilities",
    "proportions",
    "residuals",
    "response_rates",
    "risk_curve",
    "roc",
    "sample",
    "scores",
    "trajectories",
]
