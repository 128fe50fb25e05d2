"""The sections of mixed models, mixtures and other graphs, and what all fits have in common."""

from functools import partial

import numpy as np
import pandas as pd

from ppl_mix import plots
from ppl_mix.report.parts import Picture, Section, Table, number, picture
from ppl_mix.results.fit import Fit

_MOST_ROWS, _MOST_EFFECTS = 200, 4
_METHODS = {
    "gibbs": "The posterior was sampled by Metropolis-within-Gibbs",
    "mh": "The posterior was sampled by adaptive Metropolis",
    "da": "The posterior was sampled by data augmentation",
    "nuts": "The posterior was sampled by the No-U-Turn sampler",
    "em": "The likelihood was maximised by EM",
    "sem": "The likelihood was maximised by stochastic EM",
    "mcem": "The likelihood was maximised by Monte Carlo EM",
}


def method_sentence(fit: Fit) -> str:
    """How the model was fitted."""
    method = _METHODS[fit.method]
    if fit.info.get("posterior_mode"):
        method = method.replace("likelihood", "posterior density")
    check = ", and judged by rank-normalised R-hat and effective sample size" * (
        "chains" in fit.info
    )
    return f"{method}{check}, in ppl_mix {fit.info['version']}."


def run_facts(fit: Fit) -> str:
    """The length of the run and its diagnostics."""
    info, table = fit.info, fit.summary()
    if "r_hat" not in table:
        return (
            f"{info['iterations']} iterations, seed {info['seed']}. Log-likelihood "
            f"{fit.log_likelihood:.2f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}."
        )
    return (
        f"{info['chains']} chains of {fit._groups['posterior'].sizes['draw']} draws after "
        f"{info['tune']} of warm-up, thinned by {info.get('thin', 1)}, seed {info['seed']}. The "
        f"largest R-hat is {table['r_hat'].max():.3f}, and the smallest effective sample size "
        f"{table['ess_bulk'].min():.0f}."
    )


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    ends = table["lower"].map(number) + " to " + table["upper"].map(number)
    columns = {"Estimate": table["estimate"].map(partial(number, digits=4))}
    columns |= {"Standard error": table["se"].map(number), "95% interval": ends}
    if "r_hat" in table:
        columns |= {"ESS": table["ess_bulk"].map("{:.0f}".format)}
        columns |= {"R-hat": table["r_hat"].map("{:.3f}".format)}
    return pd.DataFrame(columns).rename_axis("Parameter").reset_index()


def parameter_table(fit: Fit, folded: bool) -> Table:
    """The population parameters."""
    table = fit.summary()
    note = f"The first {_MOST_ROWS} of {len(table)}." * (len(table) > _MOST_ROWS)
    return Table("Population parameters", _cells(table[:_MOST_ROWS]), note=note, folded=folded)


def path_pictures(fit: Fit) -> list[Picture]:
    """The figure of an EM run."""
    if "iterates" not in fit._groups:
        return []
    caption = "Every path should have come to rest at zero."
    return [picture("The path of EM", caption, partial(plots.em_path, fit))]


def mixed_section(fit: Fit, detailed: bool) -> Section:
    """The section of a mixed model."""
    coding, sigma, terms = fit.info["coding"], fit.estimates["Sigma"], fit.estimates["term"].values
    fixed = fit.summary()[: len(terms)].set_axis(terms)
    clear = fixed[fixed["lower"] * fixed["upper"] > 0].drop("(Intercept)", errors="ignore")
    effects, spreads = sigma["effect"].values, np.sqrt(np.diag(sigma))
    sizes = fit._groups["fitted"].sizes["row"], fit._groups["latent_summary"].sizes["group"]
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
    if detailed:
        for name in effects[:_MOST_EFFECTS]:
            caption = "Each group's departure from the fixed effect, with its 95% interval."
            draw = partial(plots.group_effects, fit, effect=name)
            section.pictures.append(picture(f"Group effects: {name}", caption, draw))
        caption = "Their running mean (line) should stay near zero."
        section.pictures.append(picture("Residuals", caption, partial(plots.residuals, fit)))
        if np.count_nonzero(sigma) > len(sigma):
            caption = "How a group's effects go together."
            section.pictures.append(
                picture("Correlation of effects", caption, partial(plots.correlations, fit))
            )
    return section


def other_section(fit: Fit, detailed: bool) -> Section:
    """The section of a finite mixture, or of the user's own graph."""
    headline = {name: number(x) for name, x in fit.summary()["estimate"][:6].items()}
    answer = f"Estimates: {'; '.join(f'{name} {x}' for name, x in headline.items())}."
    mixture = "density" in fit._groups
    kind = "A finite mixture" if mixture else "A PyMC model"
    section = Section(answer, headline, f"{kind} was fitted. Intervals are 95%.")
    if detailed and mixture:
        caption = "The mixture and its components, over the data."
        section.pictures.append(picture("Fitted density", caption, partial(plots.density, fit)))
    return section
