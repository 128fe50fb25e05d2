"""A mixed model's part of the report, and the tables that the command writes for it."""

from functools import partial

import numpy as np
import pandas as pd

from ppl_mix.mixed.plots import residuals
from ppl_mix.report import plots
from ppl_mix.report.parts import Choices, Section, number, picture
from ppl_mix.results.fit import Fit

_MOST_EFFECTS = 4


def mixed_section(fit: Fit, choices: Choices) -> Section:
    """The section of a mixed model."""
    coding, sigma, terms = fit.info["coding"], fit.estimates["Sigma"], fit.estimates["term"].values
    fixed = fit.summary()[: len(terms)].set_axis(terms)
    clear = fixed[fixed["lower"] * fixed["upper"] > 0].drop("(Intercept)", errors="ignore")
    effects, spreads = sigma["effect"].values, np.sqrt(np.diag(sigma))
    sizes = fit.datasets["fitted"].sizes["row"], fit.datasets["latent_summary"].sizes["group"]
    stated = [
        f"{name} {number(x.estimate)} ({number(x.lower)} to {number(x.upper)})"
        for name, x in clear.iterrows()
    ]
    answer = f"{sizes[0]} rows in {sizes[1]} groups. "
    if stated:
        scale = ", in log odds" * coding["binomial"]
        answer += f"Terms whose 95% interval leaves out zero{scale}: {'; '.join(stated[:6])}"
        answer += f"; and {len(stated) - 6} more. " if len(stated) > 6 else ". "
    between = "; ".join(f"{x} {number(sd)}" for x, sd in zip(effects, spreads, strict=True))
    answer += f"Standard deviation between groups: {between}."
    if "sigma" in fit.estimates:
        answer += f" Within groups: {number(fit.estimates['sigma'].item())}."
    methods = (
        f"A {'logistic' if coding['binomial'] else 'linear'} mixed model, {coding['formula']}, was "
        "fitted, with normal random effects. Intervals are 95%."
    )
    headline = {str(name): number(x) for name, x in fixed["estimate"][:5].items()}
    section = Section(answer, headline, methods)
    if choices.detailed:
        for name in effects[:_MOST_EFFECTS]:
            caption = "Each group's departure from the fixed effect, with its 95% interval."
            draw = partial(plots.group_effects, fit, effect=name)
            section.pictures.append(picture(f"Group effects: {name}", caption, draw))
        caption = "Their running mean (line) should stay near zero."
        section.pictures.append(picture("Residuals", caption, partial(residuals, fit)))
        if np.count_nonzero(sigma) > len(sigma):
            caption = "How a group's effects go together."
            section.pictures.append(
                picture("Correlation of effects", caption, partial(plots.correlations, fit))
            )
    return section


def mixed_tables(fit: Fit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Return the tables that the command writes, by the names of their files."""
    return {"groups": fit.group_effects()}
