"""A study's section of a report: which tables and figures it has, and in what order."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.constants import VERSION
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError, counted
from ppl_mix.report import documents
from ppl_mix.report.parts import HALF, WHOLE, Picture, Section, Table, picture, pictures_for
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study import figures, fit_checks, opening, tables
from ppl_mix.study.methods import methods
from ppl_mix.study.result import TABLES, Analysis
from ppl_mix.study.summaries import keys_of

_MOST_PICTURES = 6  # of a kind, unless the endpoints are declared
_MOST_IN_THE_BODY = 24  # rows


def _with_pictures(
    table: Table,
    study: Analysis,
    kind: str,
    draw: Callable[..., Any],
    rows: pd.DataFrame,
    along: Any,
    every: bool,
) -> Table:
    """Add a figure for `every` line of keys other than those `along` it, or for the first few.

    They come in the order of the tables, so that none is chosen by its results.
    """
    keys = keys_of(rows, study.design, "arm", *along)
    parts = [own for _, own in rows.groupby(keys or np.zeros(len(rows)), observed=True)]
    most, drawn = None if every else _MOST_PICTURES, list[Picture]()
    for own in parts[:most]:
        places = len(own.drop_duplicates(keys_of(own, study.design)))
        uneven = "visit" in along and figures.is_uneven(study) and kind != "Response rates"
        wide = (places > 16 or uneven) and kind != "Boolean subsets"
        size = WHOLE if wide else HALF, 4.4 if kind == "Boolean subsets" else 3.3
        title = f"{kind}: {figures.shared_labels(study, own)}".removesuffix(": ")
        drawn.append(picture(title, figures.CAPTIONS[kind], partial(draw, study, own), size))
    note = table.note
    if len(parts) > len(drawn):
        note += (
            f" Only the first {most} of {len(parts)} figures are here. An endpoint that the plan "
            "declares has all of its own."
        )
    return replace(table, note=note, pictures=[*table.pictures, *drawn])


def _heat_maps(table: Table, study: Analysis) -> Table:
    """Add the boolean subsets at one visit, for the parents that have them."""
    visit, study = opening.main_visit(study), study.by_subset
    rows = study.rows[~study.rows["is_group"]]
    rows = rows if visit is None else rows[rows["visit"] == visit]
    blocks = [x for x in ("antigen", "parent") if x in rows]
    parts = [own for _, own in rows.groupby(blocks, observed=True)] if blocks else [rows]
    boolean = [own for own in parts if figures.boolean_signs(own) is not None]
    if not boolean:
        return table
    along = ["endpoint", *study.design.strata]
    return _with_pictures(
        table, study, "Boolean subsets", figures.draw_heat_map, pd.concat(boolean), along, False
    )


def _magnitudes(study: Analysis, sized: Analysis) -> list[Table]:
    """Make the tables of the net responses and of the visits, with the figures of `sized`."""
    several_visits, every = len(study.design.levels("visit")) > 1, bool(study.plan.expressions)
    along, found = ["visit"] if several_visits else ["antigen"], []
    lines = sized.rows.groupby(keys_of(sized.rows, study.design, "visit", "arm"), observed=True)
    measured = sized.rows[lines["net"].transform("count") > 0]
    if not several_visits and "antigen" in measured:
        breadths = [name for name, group in study.plan.groups.items() if group.is_breadth]
        measured = measured[~measured["antigen"].isin(breadths)]
    if len(measured):
        figure = "Magnitudes", figures.draw_magnitudes, measured, along, every
        table = _heat_maps(_with_pictures(tables.magnitudes(study), sized, *figure), study)
        found.append(replace(table, part="Magnitudes"))
    if several_visits:
        figure = "Subjects over time", figures.draw_trajectories, measured, along, every
        table = _with_pictures(tables.between_visits(study), sized, *figure)
        found.append(replace(table, part="Changes between visits"))
    return found


def _rates(study: Analysis, lead: Analysis) -> list[Table]:
    """Make the tables of the rates. Without declared endpoints, those of any subset lead."""
    several_arms, several_visits = (len(study.design.levels(x)) > 1 for x in ("arm", "visit"))
    along = ["visit"] if several_visits else ["antigen"]
    figure = "Response rates", figures.draw_rates, lead.rows, along, bool(lead.plan.expressions)
    found = [_with_pictures(replace(tables.rates(lead), folded=False), lead, *figure)]
    if "boosted" in lead.rows:
        found.append(tables.boosts(lead))
    if several_arms:
        found.append(tables.between_arms(lead))
    if study.coded.shape[1] > 1:
        found.append(tables.breadth(lead))
    found = [replace(each, part="Response rates") for each in found]
    if lead is study:
        return found
    each = [tables.rates(study, "Response rates in each subset")]
    if "boosted" in study.rows:
        each.append(tables.boosts(study))
    if several_arms:
        each.append(tables.between_arms(study, "Comparisons between arms in each subset"))
    return found + [replace(x, part="Each subset", folded=True) for x in each]


def _tables(study: Analysis, lead: Analysis) -> list[Table]:
    """Make the tables of the short body, and then those of the appendices."""
    subjects, *wells = tables.accounting(study)
    body = [*opening.primary_tables(study), *opening.correlates_tables(study)]
    others = _rates(study, lead) + _magnitudes(
        study, lead if lead.rows["net"].notna().any() else study
    )
    others += [replace(x, part="Rules and exclusions") for x in (tables.agreement(study), *wells)]
    # Without primary endpoints no result is singled out, but a short table can show them all.
    if not study.plan.entries and len(others[0].cells) <= _MOST_IN_THE_BODY:
        body.insert(0, replace(others.pop(0), part="Response rates"))
        others = [
            replace(x, part="More on the rates") if x.part == body[0].part else x for x in others
        ]
    body.append(replace(subjects, part="Subjects"))
    return body + [replace(each, in_appendix=True) for each in others]


def study_section(study: Analysis, detailed: bool = True, truth: str | None = None) -> Section:
    """Make the section of a study. Unless it is `detailed`, it has only its words."""
    overall = not study.plan.expressions and study.rows["endpoint"].nunique() > 1
    lead = study.of_any_subset if overall else study
    lead = lead if len(lead.rows) else study
    (answer, headline), title = opening.opening(study), study.plan.title or "Responders"
    section = Section(answer, headline, methods(study), title, remarks=study.notes)
    section.summary = opening.rates_in_brief(study if study.plan.entries else lead)
    section.front = {"Protocol": study.plan.protocol} if study.plan.protocol else {}
    section.front["Date"] = date.today().isoformat()
    section.preface = "A sample is one subject at one visit."
    if study.plan.rule == "model":
        section.preface += (
            f" The false discovery rate (FDR) is {100 * study.plan.fdr:g}%: at most about that "
            "share of an endpoint's calls is expected to be wrong. It holds over the whole trial, "
            "and may be higher within one antigen, visit or arm."
        )
    if detailed and len(study.rows):
        section.tables = _tables(study, lead)
        section.data = {name: study.table(name) for name in TABLES if len(getattr(study, name))}
    if study.fit:
        fit_checks.add_to(section, study, truth, detailed)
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
