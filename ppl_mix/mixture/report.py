"""A finite mixture's part of the report."""

from functools import partial

from ppl_mix.mixture.plots import density
from ppl_mix.report.estimates import estimates_section
from ppl_mix.report.parts import Choices, Section, picture
from ppl_mix.results.fit import Fit


def mixture_section(fit: Fit, choices: Choices) -> Section:
    """Make the section: the estimates, and the fitted density over the data."""
    section = estimates_section(fit, choices, "A finite mixture")
    if choices.detailed:
        caption = "The mixture and its components, over the data."
        section.pictures.append(picture("Fitted density", caption, partial(density, fit)))
    return section
