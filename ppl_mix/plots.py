"""Figures of a fit, in matplotlib.

Each function draws on ``ax``, or on a new figure if that is None, and returns the axes. Colours are
safe for the colour-blind, and marker shapes repeat what they say. Trace, rank and forest plots come
from ArviZ, on ``fit.idata``.
"""

from ppl_mix.assay.plots import fdr, predictive_check, residuals, roc
from ppl_mix.inference.plots import comparison, em_path
from ppl_mix.report.plots import correlations, density, group_effects, network
from ppl_mix.responder.plots import probabilities, proportions, response_rates, scores

__all__ = [
    "comparison",
    "correlations",
    "density",
    "em_path",
    "fdr",
    "group_effects",
    "network",
    "predictive_check",
    "probabilities",
    "proportions",
    "residuals",
    "response_rates",
    "roc",
    "scores",
]
