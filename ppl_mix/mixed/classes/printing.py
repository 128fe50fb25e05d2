"""A fit with latent classes as text."""

import textwrap
from typing import Any

import pandas as pd

from ppl_mix.errors import counted
from ppl_mix.mixed.printing import aligned, approximation, model_words, numbers, p_values

_HEADINGS = {
    "beta": "Coefficients that the classes share:",
    "tau": "Coefficients by class:",
    "alpha": "Log odds of membership, against class 0:",
    "Sigma|sigma|theta": "Variances:",
}


def class_sizes(fit: Any) -> pd.DataFrame:
    """Tabulate each class's share, its units by their likeliest class, and how sure those are."""
    shares = fit.memberships()
    likeliest = shares.idxmax(axis=1).to_numpy()
    found = {"share": shares.mean(), "units": pd.Series(likeliest).value_counts()}
    found["mean_probability"] = shares.max(axis=1).groupby(likeliest).mean()
    return (
        pd.DataFrame(found)
        .fillna({"units": 0})
        .astype({"units": int})
        .sort_index()
        .rename_axis("class")
    )


def _coefficients(table: pd.DataFrame) -> list[str]:
    columns = {"": table.index.tolist(), "Estimate": numbers(table["estimate"])}
    columns |= {"Std. Error": numbers(table["se"])}
    columns |= {"2.5%": numbers(table["lower"]), "97.5%": numbers(table["upper"])}
    if "p_value" in table and table["p_value"].notna().any():
        columns["Pr(>|z|)"] = [x.replace("nan", "NA") for x in p_values(table["p_value"])]
    for name, style in [("ess_bulk", ".0f"), ("r_hat", ".3f")] if "r_hat" in table else []:
        columns[name] = [format(x, style) for x in table[name]]
    return aligned(columns, 1)


def describe(fit: Any) -> str:
    """The text that `print` shows."""
    info, sizes, summary = fit.info, class_sizes(fit), fit.tables["summary"]
    method = "maximum likelihood" if fit.method == "ml" else repr(fit.method)
    if rule := approximation(fit):
        method += f" ({rule})"
    count = f"{len(sizes)} latent class{'es' if len(sizes) > 1 else ''}"
    state = "converged" if fit.converged else "NOT CONVERGED"
    words = model_words(fit)
    lines = textwrap.wrap(f"{words[0].upper()}{words[1:]}, {count}, fit by {method}, {state}", 100)
    lines.append(f"Formula: {info['classes']['formula']}")
    if fit.log_likelihood is not None:
        lines.append(
            f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
        )
        starts = counted(info["starts"], "start")
        lines.append(f"{info['starts_at_maximum']} of {starts} reached this maximum.")
    columns = {"Class": list(map(str, sizes.index)), "Share": [f"{x:.3f}" for x in sizes["share"]]}
    columns["Units"] = list(map(str, sizes["units"]))
    columns["Their mean probability"] = [f"{x:.3f}" for x in sizes["mean_probability"]]
    lines += [
        "",
        f"Classes of {info['observations']} units (entropy {fit.entropy:.3f}):",
        *aligned(columns, 1),
    ]
    for names, heading in _HEADINGS.items():
        if (chosen := summary.index.str.match(rf"({names})\b")).any():
            lines += ["", heading, *_coefficients(summary[chosen])]
    return "\n".join([*lines, *([""] if fit.warnings else []), *fit.warnings])
