"""What a study's report opens with: the primary endpoints, and any correlates of risk."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_mix.assay.arms import arm_name
from ppl_mix.data.labels import label_text
from ppl_mix.data.sources import checksum
from ppl_mix.errors import counted
from ppl_mix.report.parts import HALF, WHOLE, Table, number, p_value, picture
from ppl_mix.study import figures, tables
from ppl_mix.study.later_plots import draw_risk
from ppl_mix.study.markers import PLACES
from ppl_mix.study.result import Analysis
from ppl_mix.study.summaries import BOOST, keys_of

_MOST_LINES, _MOST_SAID, _MOST_CURVES = 6, 3, 8
_PRIMARY, _CORRELATES = "Primary endpoints", "Correlates of risk"
_HOLM = "Holm's p"


def main_visit(study: Analysis) -> Any:
    """Return the first primary endpoint's visit, or else the last that all strata have."""
    if "visit" not in study.rows or study.rows.empty:
        return None
    if len(lines := study.primary_lines):
        return lines["visit"].iloc[0]
    sizes = study.rows.drop_duplicates(["visit", *study.design.strata])["visit"].value_counts(
        sort=False
    )
    return sizes.index[sizes == sizes.max()][-1]


def _of_line(study: Analysis, line: pd.Series) -> pd.DataFrame:
    keys = keys_of(study.rows, study.design, "arm")
    return study.rows[(study.rows[keys] == line[keys]).all(axis=1)]


def _described(rows: pd.DataFrame, measure: str) -> str:
    """Summarise one arm's samples by one measure."""
    if measure in ("rate", BOOST):
        calls = rows["boosted" if measure == BOOST else "responder"].dropna()
        return tables.rate_text(int(calls.sum()), len(calls))
    nets = rows["net"][rows["responder"] | (measure == "magnitude")].dropna()
    return f"n = {len(nets)}\nmedian {tables.net_text(nets.median())}"


def _primary_rows(study: Analysis) -> list[dict[str, str]]:
    """Write each primary comparison, or without arms each primary line, as cells."""
    tests, found = study.primary, []
    for place, line in (tests if len(tests) else study.primary_lines).iterrows():
        rows, measure = _of_line(study, line), line["measure"]
        cells = {"Measure": measure} | ({"Family": line["family"]} if tests["family"].any() else {})
        if len(tests):
            write = tables.percent if measure in ("rate", BOOST) else tables.net_text
            for role in ("arm", "reference"):
                own = _described(rows[rows["arm"] == line[role]], measure)
                cells[role.capitalize()] = f"{arm_name(study.plan.arm, line[role])}: {own}"
            cells["Difference"] = tables.intervals(tests.loc[[place]], "", write)[0]
            cells |= {"p": p_value(line["p_value"]), _HOLM: p_value(line["holm_p"])}
        found.append(cells if len(tests) else cells | {"All": _described(rows, measure)})
    return found


def _courses(study: Analysis) -> list[Any]:
    """Draw each primary endpoint at all visits."""
    keys, drawn = keys_of(study.rows, study.design, "arm", "visit"), []
    lines = study.primary_lines.assign(is_rate=lambda x: x["measure"].isin(["rate", BOOST]))
    for _, line in lines.drop_duplicates([*keys, "is_rate"]).iterrows():
        rows = study.rows[(study.rows[keys] == line[keys]).all(axis=1)]
        if line["is_rate"] or rows["net"].notna().any():
            kind = "Response rates" if line["is_rate"] else "Magnitudes"
            draw = partial(
                figures.draw_rates if line["is_rate"] else figures.draw_magnitudes, study
            )
            size = WHOLE if figures.is_uneven(study) and not line["is_rate"] else HALF, 3.3
            title = f"{kind}: {figures.shared_labels(study, rows)}".removesuffix(": ")
            drawn.append(picture(title, figures.CAPTIONS[kind], partial(draw, rows), size))
    return drawn


def primary_tables(study: Analysis) -> list[Table]:
    """Make the table of the primary endpoints with their figures, if the plan has any."""
    if (lines := study.primary if len(study.primary) else study.primary_lines).empty:
        return []
    labels = tables.places(lines, keys_of(lines, study.design, "arm"))
    cells = pd.concat([labels, pd.DataFrame(_primary_rows(study))], axis=1)
    note = "Rates and boosts are n / N, with the percentage and Wilson's 95% interval."
    if len(study.primary):
        note += f" {tables.differences_note(study)} Holm's p is adjusted within each family."
    names = labels.shape[1] + 1 + ("Family" in cells)
    return [Table(_PRIMARY, cells, names, note, pictures=_courses(study), part=_PRIMARY)]


def correlates_tables(study: Analysis) -> list[Table]:
    """Make the table of the correlates of risk with their curves, if the plan asks for them."""
    if (table := study.correlates).empty:
        return []
    labels = tables.places(table, PLACES).assign(Marker=table["marker"])
    kind = "Hazard" if study.plan.correlates.get("time") else "Odds"
    ends = table["lower"].map(number) + " to " + table["upper"].map(number)
    cells = {"Cases / subjects": table["cases"].astype(str) + " / " + table["subjects"].astype(str)}
    cells |= {f"{kind} ratio": table["ratio"].map(number)}
    cells |= {"95% interval": ends.where(table["se"].notna(), tables.NONE)}
    cells |= {"p": table["p_value"].map(p_value), _HOLM: table["holm_p"].map(p_value)}
    notes = [table.attrs["methods"], *table.attrs["notes"]]
    if isinstance(path := study.plan.correlates["outcomes"], str | os.PathLike):
        notes.append(f"Outcomes: {Path(path).name}, SHA-256 {checksum(path)}.")
    drawn = table.index[(table["marker"] == "magnitude") & table["se"].notna()]
    if not study.plan.expressions and len(drawn) > _MOST_CURVES:
        notes.append(f"Only the first {_MOST_CURVES} curves are here, as no endpoint is declared.")
        drawn = drawn[:_MOST_CURVES]
    caption = "The risk, averaged over the covariates, with its 95% band. The marks are the cases."
    titles = {k: "Risk: " + ", ".join(filter(None, labels.loc[k][:-1])) for k in drawn}
    curves = [picture(titles[k], caption, partial(draw_risk, table, k), (HALF, 3.3)) for k in drawn]
    printed = labels.assign(**cells), labels.shape[1], " ".join(notes)
    return [Table(_CORRELATES, *printed, pictures=curves, part=_CORRELATES)]


def opening(study: Analysis) -> tuple[str, dict[str, str]]:
    """Give the first sentences, and the study's row in an overview of many."""
    if (rows := study.rows).empty:
        return "No sample could be analysed.", {}
    sizes = {"Subjects": rows["subject"].nunique(), "Samples": rows["sample"].nunique()}
    samples, subjects = counted(sizes["Samples"], "sample"), counted(sizes["Subjects"], "subject")
    said = f"The study has {samples} of {subjects}."
    headline = {name: str(size) for name, size in sizes.items()}
    if (lines := study.primary if len(study.primary) else study.primary_lines).empty:
        return f"{said} The plan names no primary endpoint, so no result is singled out.", headline
    sentences = []
    for (_, line), cells in zip(lines[:_MOST_SAID].iterrows(), _primary_rows(study), strict=False):
        name = f"{line['measure']} ({figures.shared_labels(study, _of_line(study, line))})"
        flat = {key: text.replace("\n", ", ") for key, text in cells.items()}
        text = (
            flat.get("All") or f"{flat['Arm']}, against {flat['Reference']}; Holm's p {flat[_HOLM]}"
        )
        headline[name] = text
        sentences.append(f"The primary {name} is {text}.")
    if len(lines) > _MOST_SAID:
        held = int((study.primary["holm_p"] <= 0.05).sum()) if len(study.primary) else None
        sentences = [f"The first table has the {len(lines)} primary results."]
        sentences += [] if held is None else [f"Holm's p is at most 0.05 in {held} of them."]
    return " ".join([*sentences, said]), headline


def rates_in_brief(study: Analysis) -> str:
    """Write the responders by arm as the few lines that a command prints."""
    rates, plan = study.rates, study.plan
    rule = tables.RULE_NAMES[str(plan.rule)]
    rule += f" at an FDR of {plan.fdr:g}" if plan.rule == "model" else ""
    if rates.empty:
        return "No sample could be analysed."
    if len(lines := study.primary_lines):
        rates = rates.merge(lines[keys_of(lines, study.design)].drop_duplicates())
    elif "visit" in rates:
        rates = rates[rates["visit"] == main_visit(study)]
    shared = figures.shared_labels(study, rates)
    keys = [x for x in keys_of(rates, study.design, "arm") if rates[x].nunique() > 1]
    found = []
    for key, own in rates.groupby(keys, observed=True) if keys else [((), rates)]:
        shares = [
            tables.out_of(x.responders, x.subjects)
            + (f" in {arm_name(plan.arm, x.arm)}" if "arm" in rates else "")
            for x in own.itertuples()
        ]
        found.append(f"  {', '.join(map(label_text, key))}{': ' if key else ''}{', '.join(shares)}")
    if (more := len(found) - _MOST_LINES) > 1:
        found[_MOST_LINES:] = [f"  The report has {more} more."]
    return "\n".join([f"Responders ({shared}), by {rule}:".replace(" ()", ""), *found])
