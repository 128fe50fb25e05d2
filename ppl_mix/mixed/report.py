"""A mixed model's part of the report, and the tables that the command writes for it."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ppl_mix.constants import PREDICTED
from ppl_mix.data.labels import label_text
from ppl_mix.errors import FitWarning, InputError
from ppl_mix.inference.anova import anova
from ppl_mix.mixed.plots import marginal_means, residuals
from ppl_mix.mixed.printing import approximation, group_counts, model_words
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.report import plots
from ppl_mix.report.parts import Choices, Picture, Section, Table, number, p_value, picture

_MOST_EFFECTS, _MOST_TERMS, _MOST_PREDICTIONS = 6, 6, 200
_ANSWERS = {
    "anova": ("Type III tests", "Each term is tested by Wald's F, given all the others."),
    "marginal_means": (
        "Marginal means",
        "The other factors' levels have equal weights, and covariates are at their means.",
    ),
    "contrasts": ("Contrasts", "The 95% intervals are not adjusted for multiplicity."),
    "bootstrap": (
        "Parametric bootstrap",
        "Each replicate draws new groups and outcomes from the fit, and is fitted again. The 95% "
        "intervals are the replicates' percentiles.",
    ),
    "predictions": (
        "Predictions",
        "The 95% interval is for the row's mean. Any that is headed Outcome is for a new outcome.",
    ),
}
_HEADINGS = {x: x.capitalize() for x in ("term", "contrast", "estimate", "lower", "upper")}
_HEADINGS |= {"se": "SE", "num_df": "Numerator df", "den_df": "Denominator df", "p_value": "p"}
_HEADINGS |= {x: x.capitalize().replace("_", ", ") for x in ("parameter", "replicates", *PREDICTED)}


def _answer(fit: MixedFit, fixed: pd.DataFrame, spreads: pd.DataFrame) -> str:
    counts, units = group_counts(fit), coding_of(fit).outcome.link.units
    groups = " and ".join(
        f"{n} groups" + (f" of {x}" if len(counts) > 1 else "") for x, n in counts.items()
    )
    answer = f"{fit.datasets['fitted'].sizes['row']} rows{f' in {groups}' if groups else ''}. "
    clear = fixed[fixed["lower"] * fixed["upper"] > 0].drop("(Intercept)", errors="ignore")
    stated = [
        f"{name} {number(x.estimate)} ({number(x.lower)} to {number(x.upper)})"
        for name, x in clear.iterrows()
    ]
    if stated:
        answer += f"Terms whose 95% interval leaves out zero{f', in {units}' if units else ''}: "
        answer += "; ".join(stated[:_MOST_TERMS])
        if len(stated) > _MOST_TERMS:
            answer += f"; and {len(stated) - _MOST_TERMS} more"
        answer += ". "
    if not coding_of(fit).blocks:
        return answer.strip()
    between = "; ".join(
        (f"{x.group} " if len(counts) > 1 else "") + f"{x.effect} {number(x.sd)}"
        for x in spreads.itertuples()
    )
    answer += f"Standard deviation between groups: {between}."
    if "sigma" in fit.estimates:
        answer += f" Within groups: {number(fit.estimates['sigma'].item())}."
    return answer


def _pictures(fit: MixedFit, spreads: pd.DataFrame) -> list[Picture]:
    found, blocks = [], coding_of(fit).blocks
    for row in spreads[:_MOST_EFFECTS].itertuples() if blocks else ():
        caption = "Each group's departure from the fixed effect, with its 95% interval."
        factor = row.group if len(blocks) > 1 else None
        title = f"Group effects: {row.effect}" + (f" by {factor}" if factor else "")
        draw = partial(plots.group_effects, fit, effect=row.effect, factor=factor)
        found.append(picture(title, caption, draw))
    caption = "Their running mean (line) should stay near zero."
    found.append(picture("Residuals", caption, partial(residuals, fit)))
    for block in blocks:
        if np.count_nonzero(matrix := fit.estimates[f"Sigma{block['suffix']}"]) > len(matrix):
            title = "Correlation of effects" + (f" by {block['name']}" if len(blocks) > 1 else "")
            draw = partial(plots.correlations, matrix.to_pandas())
            found.append(picture(title, "How a group's effects go together.", draw))
    return found


def _components_table(table: pd.DataFrame) -> Table:
    effects = table["effect"] + (" with " + table["effect2"]).where(table["effect2"] != "", "")
    cells = {"Grouping": table["group"], "Effect": effects}
    cells |= {"Standard deviation": table["sd"].map(number)}
    if table["correlation"].notna().any():
        cells["Correlation"] = table["correlation"].map(number)
    return Table("Variance components", pd.DataFrame(cells), names=2)


def _bootstrapped(fit: MixedFit, replicates: int) -> pd.DataFrame:
    draws = fit.bootstrap(replicates=replicates, seed=fit.info["seed"])
    columns = {"se": draws.std(), "lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
    table = fit.summary()[["estimate"]].assign(**columns, replicates=draws.count())
    return table.reset_index()


def _outcome_ends(fit: MixedFit, rows: pd.DataFrame, weights: str | None) -> pd.DataFrame:
    """Return the intervals of new outcomes, for the rows that have what those need."""
    if weights in rows:
        rows = rows.dropna(subset=weights)
    elif data_of(fit).weighted and coding_of(fit).outcome.normal:
        warnings.warn("The new rows have no weights, so each has a weight of 1.", FitWarning, 2)
    try:
        own = fit.predict(rows, interval="prediction", weights=weights if weights in rows else None)
    except InputError as error:
        warnings.warn(f"There are no intervals for new outcomes. {error}", FitWarning, 2)
        return rows[[]]
    return own[["lower", "upper"]].add_prefix("outcome_")


def _predicted(fit: MixedFit, rows: pd.DataFrame, weights: str | None) -> pd.DataFrame:
    """Predict the rows. The table keeps the warnings as its ``notes``, for the report."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = fit.predict(rows, interval="confidence"), _outcome_ends(fit, rows, weights)
    table = rows.join(ends[0]).join(ends[1]).reset_index(drop=True)
    table.attrs["notes"] = list(dict.fromkeys(str(each.message) for each in caught))
    for message in table.attrs["notes"]:
        warnings.warn(message, FitWarning, stacklevel=2)
    return table


def _answers(fit: MixedFit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Make the type III tests, and the other tables that were asked for."""
    found, reference = {}, choices.plan.get("reference")
    if "optimum" in fit.info and fit.converged and len(tests := anova(fit)):
        found["anova"] = tests.reset_index()
    if choices.means:
        first, *within = choices.means
        found["marginal_means"] = fit.marginal_means(choices.means)
        found["contrasts"] = fit.contrasts(first, by=within, reference=reference)
    if choices.bootstrap:
        found["bootstrap"] = _bootstrapped(fit, choices.bootstrap)
    if choices.new_rows is not None and len(choices.new_rows):
        found["predictions"] = _predicted(fit, choices.new_rows, choices.weights)
    return found


def printed_answer(name: str, table: pd.DataFrame, choices: Choices) -> Table:
    """Set out one of the tables that were asked for."""
    title, note = _ANSWERS[name]
    note = " ".join([note, *table.attrs.get("notes", [])])
    names = list(table).index("num_df" if name == "anova" else "estimate")
    if name == "predictions" and len(table) > _MOST_PREDICTIONS:
        note += f" Only the first {_MOST_PREDICTIONS} rows are here, and all in predictions.csv."
        table = table[:_MOST_PREDICTIONS]
    cells = table.iloc[:, :names].astype(object).map(label_text, na_action="ignore").fillna("")
    for key, column in table.iloc[:, names:].dropna(axis=1, how="all").items():
        cells[key] = column.map(
            {"p_value": p_value, "num_df": str, "replicates": str}.get(key, number)
        )
    if name == "contrasts" and "p_value" in table:
        rule = "Holm's" if "reference" in choices.plan else "Tukey's"
        note += f" The p-values have {rule} adjustment, within each level of the other columns."
    return Table(title, cells.rename(columns=_HEADINGS), names, note)


def _printed(fit: MixedFit, name: str, table: pd.DataFrame, choices: Choices) -> Table:
    found = printed_answer(name, table, choices)
    if name != "marginal_means":
        return found
    draw = partial(marginal_means, fit, choices.means)
    return replace(found, pictures=[picture(found.title, "The lines are 95% intervals.", draw)])


def mixed_section(fit: MixedFit, choices: Choices) -> Section:
    """The section of a mixed model."""
    terms, table, rule = fit.estimates["term"].values, fit.variance_components(), approximation(fit)
    fixed = fit.summary()[: len(terms)].set_axis(terms)
    spreads = table[(table["effect"] != "") & (table["effect2"] == "")]
    methods = (
        f"A {model_words(fit)}, {fit.info['coding']['formula']}, was fitted"
        + (
            f", with normal random effects{f' ({rule})' if rule else ''}"
            if coding_of(fit).blocks
            else ""
        )
        + ". Intervals are 95%."
    )
    if "df" in fixed and coding_of(fit).outcome.normal:
        methods += " Degrees of freedom are Satterthwaite's."
    headline = {str(name): number(x) for name, x in fixed["estimate"][:5].items()}
    section = Section(_answer(fit, fixed, spreads), headline, methods)
    if "optimum" in fit.info:  # the command prints the warnings itself
        section.summary = repr(replace(fit, warnings=[]))
    if choices.detailed:
        section.data = {name: x for name, x in choices.tables().items() if name in _ANSWERS}
        section.tables = [_printed(fit, name, x, choices) for name, x in section.data.items()]
        if len(table):
            section.tables.append(_components_table(table))
        section.pictures = _pictures(fit, spreads)
    return section


def mixed_tables(fit: MixedFit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Return the tables that the command writes, by the names of their files."""
    found = _answers(fit, choices) | {"variance_components": fit.variance_components()}
    found |= {"groups": fit.group_effects()} if coding_of(fit).blocks else {}
    return {name: table for name, table in found.items() if len(table)}
