"""The parts of a report that all fits share: the method, the diagnostics and the estimates."""

from functools import partial

import pandas as pd

from ppl_mix.report import plots
from ppl_mix.report.parts import Choices, Picture, Section, Table, number, picture
from ppl_mix.results.fit import Fit

_MOST_ROWS = 200
_METHODS = {
    "gibbs": "The posterior was sampled by Metropolis-within-Gibbs",
    "mh": "The posterior was sampled by adaptive Metropolis",
    "da": "The posterior was sampled by data augmentation",
    "nuts": "The posterior was sampled by the No-U-Turn sampler",
    "ml": "The likelihood was maximised by a quasi-Newton method",
    "reml": "The restricted likelihood (REML) was maximised by a quasi-Newton method",
    "em": "The likelihood was maximised by EM",
    "sem": "The likelihood was maximised by stochastic EM",
    "mcem": "The likelihood was maximised by Monte Carlo EM",
}


def method_sentence(fit: Fit) -> str:
    """How the model was fitted."""
    method = _METHODS[fit.method]
    if fit.info.get("posterior_mode"):
        method = method.replace("likelihood", "posterior density")
    check = (
        ", and judged by rank-normalised R-hat and effective sample size"
        if "chains" in fit.info
        else ""
    )
    return f"{method}{check}, in ppl_mix {fit.info['version']}."


def run_facts(fit: Fit) -> str:
    """The length of the run and its diagnostics."""
    info, table = fit.info, fit.summary()
    if fit.method == "reml":
        return f"{info['iterations']} iterations. REML log-likelihood {fit.log_likelihood:.2f}."
    if "r_hat" not in table:
        return (
            f"{info['iterations']} iterations, seed {info['seed']}. Log-likelihood "
            f"{fit.log_likelihood:.2f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}."
        )
    error = info.get("probability_mcse")
    return (
        f"{info['chains']} chains of {fit.datasets['posterior'].sizes['draw']} draws after "
        f"{info['tune']} of warm-up, thinned by {info.get('thin', 1)}, seed {info['seed']}. The "
        f"largest R-hat is {table['r_hat'].max():.3f}, and the smallest effective sample size "
        f"{table['ess_bulk'].min():.0f}."
    ) + (f" The largest Monte Carlo error of a probability is {error:.3f}." if error else "")


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    ends = table["lower"].map(number) + " to " + table["upper"].map(number)
    columns = {"Estimate": table["estimate"].map(partial(number, digits=4))}
    columns |= {"Standard error": table["se"].map(number), "95% interval": ends}
    if "p_value" in table:
        columns |= {"df": table["df"].map(number), "p-value": table["p_value"].map(number)}
    if "r_hat" in table:
        columns |= {"ESS": table["ess_bulk"].map("{:.0f}".format).replace("nan", "")}
        columns |= {"R-hat": table["r_hat"].map("{:.3f}".format).replace("nan", "")}
    return pd.DataFrame(columns).rename_axis("Parameter").reset_index()


def parameter_table(fit: Fit, folded: bool) -> Table:
    """The population parameters."""
    table = fit.summary()
    note = ""
    if len(table) > _MOST_ROWS:
        note = (
            f"The table has the first {_MOST_ROWS} of the {len(table)} rows of the fit's summary."
        )
    return Table("Population parameters", _cells(table[:_MOST_ROWS]), note=note, folded=folded)


def path_pictures(fit: Fit) -> list[Picture]:
    """The figure of an EM run."""
    if "iterates" not in fit.datasets:
        return []
    caption = "Every path should have come to rest at zero."
    return [picture("The path of EM", caption, partial(plots.em_path, fit))]


def estimates_section(fit: Fit, choices: Choices, kind: str) -> Section:
    """Make a section that only states the first estimates. `kind` names the model in words."""
    headline = {name: number(x) for name, x in fit.summary()["estimate"][:6].items()}
    answer = f"Estimates: {'; '.join(f'{name} {x}' for name, x in headline.items())}."
    return Section(answer, headline, f"{kind} was fitted. Intervals are 95%.")
