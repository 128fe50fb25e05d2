"""A study's section of a report: which tables and figures it has, and in what order."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ppl_mix.assay.arms import MISSING, arm_name
from ppl_mix.constants import VERSION
from ppl_mix.data.labels import label_text
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError, counted
from ppl_mix.report import documents
from ppl_mix.report.parts import HALF, WHOLE, Picture, Section, Table, picture, pictures_for
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study import figures, fit_checks, tables
from ppl_mix.study.methods import methods
from ppl_mix.study.result import TABLES, Analysis
from ppl_mix.study.summaries import keys_of

_MOST_PICTURES = {True: 12, False: 4}  # of a kind, with and without declared endpoints
_MOST_LINES = 6
_CAPTIONS = {
    "Response rates": "The lines are Wilson's 95% intervals.",
    "Magnitudes": "A point is a sample, filled if it responds. A box has the quartiles and the "
    "median, and above it are the responders as n/N.",
    "Subjects over time": "A line is a subject, and a filled point a response.",
    "Boolean subsets": "A row is a sample, and a column the subset of the dark markers below it.",
}


def _with_pictures(
    table: Table,
    study: Analysis,
    kind: str,
    draw: Callable[..., Any],
    rows: pd.DataFrame,
    along: Any,
) -> Table:
    """Add a figure for each line of keys other than those `along` it, as far as there is room.

    They come in the order of the tables, so that none is chosen by its results.
    """
    keys = keys_of(rows, study.design, "arm", *along)
    parts = (
        [own for _, own in rows.groupby(keys, observed=True)] if keys else [rows] * bool(len(rows))
    )
    most, drawn = _MOST_PICTURES[bool(study.plan.expressions)], list[Picture]()
    for own in parts[:most]:
        places = len(own.drop_duplicates(keys_of(own, study.design)))
        wide = places > 16 and kind != "Boolean subsets"
        size = WHOLE if wide else HALF, 4.4 if kind == "Boolean subsets" else 3.3
        title = f"{kind}: {figures.shared_labels(study, own)}".removesuffix(": ")
        drawn.append(picture(title, _CAPTIONS[kind], partial(draw, study, own), size))
    more = f" Only the first {most} of {len(parts)} figures are here. ppl_mix.plots draws any."
    return replace(
        table, note=table.note + more * (len(parts) > most), pictures=[*table.pictures, *drawn]
    )


def _heat_maps(table: Table, study: Analysis) -> Table:
    """Add the last visit's boolean subsets, for the parents that have them."""
    study = study.by_subset
    rows = study.rows[~study.rows["is_group"]]
    rows = rows[rows["visit"] == study.design.levels("visit")[-1]] if "visit" in rows else rows
    blocks = [x for x in ("antigen", "parent") if x in rows]
    parts = [own for _, own in rows.groupby(blocks, observed=True)] if blocks else [rows]
    boolean = [own for own in parts if figures.boolean_signs(own) is not None]
    if not boolean:
        return table
    along = ["endpoint", *study.design.strata]
    return _with_pictures(
        table, study, "Boolean subsets", figures.draw_heat_map, pd.concat(boolean), along
    )


def _tables(study: Analysis, lead: Analysis) -> list[Table]:
    """Make the tables. Without declared endpoints, a response in any subset leads the subsets."""
    design, sized = study.design, lead if lead.rows["net"].notna().any() else study
    several_arms, several_visits = (len(design.levels(x)) > 1 for x in ("arm", "visit"))
    along = ["visit"] if several_visits else ["antigen"]
    first = replace(tables.rates(lead), folded=False)
    found = [
        _with_pictures(
            first, lead, "Response rates", figures.draw_rates, lead.rows, ["visit", "antigen"]
        )
    ]
    found += [tables.between_arms(lead)] if several_arms else []
    if lead is not study:
        found.append(replace(tables.rates(study, "Response rates in each subset"), folded=True))
        if several_arms:
            found.append(
                replace(
                    tables.between_arms(study, "Comparisons between arms in each subset"),
                    folded=True,
                )
            )
    lines = sized.rows.groupby(keys_of(sized.rows, design, "visit", "arm"), observed=True)
    measured = sized.rows[lines["net"].transform("count") > 0]
    if not several_visits and "antigen" in measured:
        breadths = [name for name, group in study.plan.groups.items() if group.is_breadth]
        measured = measured[~measured["antigen"].isin(breadths)]
    if len(measured):
        table = _with_pictures(
            tables.magnitudes(study), sized, "Magnitudes", figures.draw_magnitudes, measured, along
        )
        found.append(_heat_maps(table, study))
    if "boosted" in study.rows:
        found.append(tables.boosts(study))
    if several_visits:
        table = tables.between_visits(study)
        found.append(
            _with_pictures(
                table, sized, "Subjects over time", figures.draw_trajectories, measured, along
            )
        )
    found += [tables.breadth(lead)] if study.coded.shape[1] > 1 else []
    return [*found, tables.agreement(study), *tables.accounting(study)]


def _opening(study: Analysis) -> tuple[str, dict[str, str]]:
    """Give the arms' rates for the first line of the plan, at the last visit."""
    rates = study.rates
    if rates.empty:
        return "No sample could be analysed.", {}
    rates = (
        rates[rates["visit"] == rates["visit"].iloc[rates["visit"].cat.codes.argmax()]]
        if "visit" in rates
        else rates
    )
    keys = keys_of(rates, study.design, "arm")
    rates = rates[(rates[keys] == rates[keys].iloc[0]).all(axis=1)]
    shares = {
        arm_name(study.plan.arm, x.arm) if "arm" in rates else "all": tables.out_of(
            x.responders, x.subjects
        )
        for x in rates.itertuples()
        if getattr(x, "arm", None) != MISSING
    }
    each = (
        [f"{text} in {arm}" for arm, text in shares.items()]
        if "arm" in rates
        else list(shares.values())
    )
    said = f"{', '.join(each[1:])}, against {each[0]}" if len(each) > 1 else "".join(each)
    return f"The responders ({figures.shared_labels(study, rates)}) are {said}.", shares


def _rates_in_brief(study: Analysis) -> str:
    """Write the responders by arm as the few lines that a command prints."""
    rates, plan = study.rates, study.plan
    rule = tables.RULE_NAMES[str(plan.rule)]
    rule += f" at an FDR of {plan.fdr:g}" if plan.rule == "model" else ""
    if rates.empty:
        return "No sample could be analysed."
    if "visit" in rates:
        rates = rates[rates["visit"].cat.codes == rates["visit"].cat.codes.max()]
    shared = figures.shared_labels(study, rates)
    keys = [x for x in keys_of(rates, study.design, "arm") if rates[x].nunique() > 1]
    lines = []
    for key, own in rates.groupby(keys, observed=True) if keys else [((), rates)]:
        shares = [
            tables.out_of(x.responders, x.subjects)
            + (f" in {arm_name(plan.arm, x.arm)}" if "arm" in rates else "")
            for x in own.itertuples()
        ]
        lines.append(f"  {', '.join(map(label_text, key))}{': ' if key else ''}{', '.join(shares)}")
    if (more := len(lines) - _MOST_LINES) > 1:
        lines[_MOST_LINES:] = [f"  The report has {more} more."]
    return "\n".join([f"Responders ({shared}), by {rule}:".replace(" ()", ""), *lines])


def study_section(study: Analysis, detailed: bool = True, truth: str | None = None) -> Section:
    """Make the section of a study. Unless it is `detailed`, it has only its words."""
    overall = not study.plan.expressions and study.rows["endpoint"].nunique() > 1
    lead = study.of_any_subset if overall else study
    lead = lead if len(lead.rows) else study
    answer, shares = _opening(lead)
    section = Section(answer, shares, methods(study), "Responders", remarks=study.notes)
    section.summary = _rates_in_brief(lead)
    section.preface = "A sample is one subject at one visit."
    if study.plan.rule == "model":
        section.preface += (
            f" The false discovery rate (FDR) is {100 * study.plan.fdr:g}%: at most about that "
            "share "
            "of an endpoint's calls is expected to be wrong. It holds over the whole trial, and "
            "may be higher within one antigen, visit or arm."
        )
    if detailed and len(study.rows):
        section.tables = _tables(study, lead)
        section.data = {name: study.table(name) for name in TABLES}
    if study.fit:
        fit_checks.add_to(section, study.fit, study.plan.fdr, truth, detailed)
        if study.plan.rule != "model":
            section.answer = f"By {tables.RULE_NAMES[str(study.plan.rule)]}: {answer}"
    else:
        section.methods += f" The tables were made in ppl_mix {VERSION}."
    excluded = study.coded.rows.drop(study.coded.included.index)["well"].nunique()
    if excluded:
        section.summary += f"\nThe exclusions took out all or part of {counted(excluded, 'well')}."
    return section


def write_study(
    study: Analysis,
    path: str | os.PathLike[str],
    title: str | None,
    overwrite: bool,
    notes: Sequence[str] = (),
) -> None:
    """Write a study as the kind of document that the file's name asks for."""
    if Path(path).suffix.lower() not in documents.SUFFIXES:
        raise InputError(f"The name {Path(path).name!r} must end in .docx, .xlsx or .html.")
    check_free([Path(path)], overwrite)
    with pictures_for(path):
        entry = documents.entry(study_section(study), study.fit, True)
    documents.write(GroupFits([], 0), {(): entry}, path, title, notes, overwrite)
