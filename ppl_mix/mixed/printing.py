"""A mixed model's fit in words and as text, laid out as lme4's summary is."""

import numpy as np
import pandas as pd

from ppl_mix.mixed.components import variance_components
from ppl_mix.mixed.stored import coding_of, modes_of
from ppl_mix.results.fit import Fit

_MOST_ROWS = 60
_FAMILIES = {"poisson": "Poisson", "gamma": "Gamma", "beta_binomial": "beta-binomial"}
_STRUCTURES = {"us": "unstructured", "ar1": "autoregressive", "cs": "compound symmetry"}
_STRUCTURES["diag"] = "independent visits"


def approximation(fit: Fit) -> str:
    """Say how the random effects were integrated out, if that was not exact."""
    if not (points := fit.info.get("points")):
        return ""
    if points == 1:
        return "Laplace approximation"
    return f"adaptive Gauss-Hermite quadrature with {points} points"


def family_words(name: str) -> str:
    """Write a family's name as a sentence does."""
    return _FAMILIES.get(name, name.replace("_", " "))


def model_words(fit: Fit) -> str:
    """Name the kind of model, as in "a linear mixed model"."""
    coding = coding_of(fit)
    outcome, model = coding.outcome, "mixed model" if coding.blocks else "model"
    if coding.formula.structure:
        return f"linear model of repeated measures ({_STRUCTURES[coding.formula.structure.kind]})"
    if outcome.normal:
        return f"linear {model}"
    return f"{family_words(outcome.name)} {model} with the {outcome.link_name} link"


def group_counts(fit: Fit) -> dict[str, int]:
    """The number of groups of each grouping factor."""
    coding = coding_of(fit)
    if structure := coding.formula.structure:
        return {structure.subject.name: int(fit.datasets["design"]["subject_number"].max()) + 1}
    names = [coding.grouping(block).name for block in coding.blocks]
    return {x: len(modes_of(fit, b["suffix"])) for x, b in zip(names, coding.blocks, strict=True)}


def aligned(columns: dict[str, list[str]], words: int) -> list[str]:
    """Lay out a table whose first `words` columns are text."""
    cells = [[name, *values] for name, values in columns.items()]
    padded = [
        [(x.ljust if k < words else x.rjust)(max(map(len, column))) for x in column]
        for k, column in enumerate(cells)
    ]
    lines = [" " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    more = [f" and {len(lines) - _MOST_ROWS - 1} more rows"] if len(lines) > _MOST_ROWS + 1 else []
    return lines[: _MOST_ROWS + 1] + more


def numbers(values: pd.Series) -> list[str]:
    """Write a column with the same decimals throughout, enough for its smallest number."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = 3 - int(np.floor(np.log10(sizes.min()))) if len(sizes) else 0
    style = ".4g" if decimals > 7 or sizes.max() > 1e9 else f".{max(decimals, 0)}f"
    return [format(x, style) if not np.isnan(x) else "NA" for x in values]


def p_values(values: pd.Series) -> list[str]:
    """Write p-values as R does."""
    return ["<2e-16" if p < 2e-16 else f"{p:.3g}" for p in values]


def _random_effects(fit: Fit) -> list[str]:
    table = variance_components(fit, False)
    own, pairs = table[table["effect2"] == ""], table[table["effect2"] != ""]
    columns = {
        "Groups": own["group"].mask(own["group"].duplicated(), "").tolist(),
        "Name": own["effect"].tolist(),
        "Variance": numbers(own["variance"]),
        "Std.Dev.": numbers(own["sd"]),
    }
    if len(pairs) and "rho" not in fit.estimates:
        rows = [
            " ".join(
                f"{x:5.2f}"
                for x in pairs["correlation"][(pairs["group"] == g) & (pairs["effect2"] == e)]
            )
            for g, e in zip(own["group"], own["effect"], strict=True)
        ]
        width = max(map(len, rows))
        columns[" Corr".ljust(width)] = [row.ljust(width) for row in rows]
    return aligned(columns, 2)


def _fixed_effects(fit: Fit) -> list[str]:
    terms = fit.estimates["term"].to_numpy().tolist()
    table = fit.tables["summary"][: len(terms)]
    columns = {
        "": terms,
        "Estimate": numbers(table["estimate"]),
        "Std. Error": numbers(table["se"]),
    }
    if "p_value" not in table:
        columns |= {"2.5%": numbers(table["lower"]), "97.5%": numbers(table["upper"])}
        for name, style in [("ess_bulk", ".0f"), ("r_hat", ".3f")] if "r_hat" in table else []:
            columns[name] = [format(x, style) for x in table[name]]
        return aligned(columns, 1)
    letter = "t" if coding_of(fit).outcome.normal else "z"
    if letter == "t":
        columns["df"] = [f"{x:.1f}" for x in table["df"]]
    columns[f"{letter} value"] = [f"{x:.3f}" for x in table["estimate"] / table["se"]]
    columns[f"Pr(>|{letter}|)"] = p_values(table["p_value"])
    return aligned(
        {
            name: [x.replace("nan", "NA") if name else x for x in own]
            for name, own in columns.items()
        },
        1,
    )


def describe(fit: Fit) -> str:
    """The text that `print` shows."""
    words, rule = model_words(fit), approximation(fit)
    method = {"reml": "REML", "ml": "maximum likelihood"}.get(fit.method, repr(fit.method))
    state = "converged" if fit.converged else "NOT CONVERGED"
    title = f"{words[0].upper()}{words[1:]} fit by {method}" + (f" ({rule})" if rule else "")
    lines = [f"{title}, {state}", f"Formula: {fit.info['coding']['formula']}"]
    if fit.method == "reml":
        lines.append(f"REML criterion at convergence: {-2.0 * (fit.log_likelihood or 0.0):.1f}")
    elif fit.log_likelihood is not None:
        lines.append(
            f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
        )
    residuals = fit.datasets["fitted"]["residual"].to_series()
    quartiles = [f"{x:.3f}" for x in residuals.quantile(np.linspace(0, 1, 5))]
    names = ["Min", "1Q", "Median", "3Q", "Max"]
    lines += [
        "",
        "Scaled residuals:",
        *aligned({k: [x] for k, x in zip(names, quartiles, strict=True)}, 0),
    ]
    groups = "; ".join(f"{name}, {count}" for name, count in group_counts(fit).items())
    coding, lines = coding_of(fit), [*lines, ""]
    if coding.blocks or coding.outcome.normal:
        lines += ["Random effects:" if coding.blocks else "Residuals:", *_random_effects(fit)]
    if "rho" in fit.estimates:
        lines.append(f"Correlation rho: {fit.estimates['rho'].item():.4f}")
    lines.append(f"Number of obs: {len(residuals)}" + (f", groups: {groups}" if groups else ""))
    if "theta" in fit.estimates:
        family = family_words(coding.outcome.name).capitalize()
        lines.append(f"{family} theta: {fit.estimates['theta'].item():.4g}")
    lines += ["", "Fixed effects:", *_fixed_effects(fit)]
    return "\n".join(lines + ([""] if fit.warnings else []) + fit.warnings)
