"""``ppl-mix report``."""

import shutil
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ppl_mix.cli import folder
from ppl_mix.cli.declared import (
    read,
    refuse_unfollowed,
    show,
    show_unfollowed,
    while_blinded,
    with_arm,
    with_flags,
)
from ppl_mix.cli.outputs import write_tables
from ppl_mix.cli.saved import check_exists, saved_declaration, saved_fits
from ppl_mix.constants import DETAILED_GROUPS
from ppl_mix.data.cells import find_column
from ppl_mix.data.roles import trial_columns
from ppl_mix.data.sources import listed
from ppl_mix.data.writing import check_free, write_csv
from ppl_mix.errors import InputError
from ppl_mix.jobs import reports
from ppl_mix.jobs.count_models import trial_roles
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.inputs import checksums_of, input_files, origin_of
from ppl_mix.jobs.keys import only, read_keys, refuse_changes
from ppl_mix.options import OF_COUNTS, OF_FIT
from ppl_mix.report import documents
from ppl_mix.results.fit import load
from ppl_mix.study.analysis import analysis_of_counts, same_negatives
from ppl_mix.study.report import study_section, write_study
from ppl_mix.study.unblinding import with_samples
from ppl_mix.trial.result import TrialFit


def _plan(arguments: Namespace, results: Path) -> tuple[Declaration, list[str]]:
    """Return the plan with the flags laid over it, and the tables of samples that are new."""
    earlier = saved_declaration(results)
    earlier.pop("predict", None)  # that file may have moved or changed since
    fitted = only(earlier, ["formula", "weights"])
    if results.suffix == ".nc" and (coding := load(results).info.get("coding")):
        fitted["formula"] = coding["formula"]
    stated = read_keys(Path(arguments.model)) if arguments.model else earlier
    keys = dict(Declaration(**stated | fitted))
    if arguments.model and earlier:
        refuse_changes(Declaration(**fitted | stated), earlier, OF_FIT)
    if arguments.model and "formula" not in keys:
        keys.setdefault("exclusions", {})  # a plan that states none excludes nothing
    keys = with_flags(keys, arguments)
    joined = [] if arguments.samples else earlier.get("samples", [])
    if not keys.get("exclusions") and not earlier.get("exclusions") and results.is_dir():
        keys.pop("exclusions", None)
    return Declaration(**keys), [x for x in keys.get("samples", []) if x not in joined]


def _by_as_strata(declared: Declaration, table: pd.DataFrame) -> Declaration:
    """Without a fit, the groups of `by` are strata. All tables are by visit and so on already."""
    roles = {role: x for role, x in trial_roles(declared).items() if role != "batch"}
    places = trial_columns(table, roles)
    kept_apart = [name for role, name in places.items() if role != "well"]
    groups = [x for x in declared.get("by", []) if find_column(table.columns, x) not in kept_apart]
    strata = list(dict.fromkeys([*groups, *declared.get("strata", [])]))
    return Declaration(**{**declared, "by": None, "strata": strata or None})


def _of_counts(declared: Declaration, paths: list[str], out: Path, plan: list[str]) -> None:
    """Report under a classical rule, which needs no fit."""
    if declared.get("rule", "model") == "model":
        raise InputError(
            f"{paths[0]} is not a folder of results. For a report from the counts themselves, add "
            "--rule fisher or --rule fold. For the model's, run ppl-mix fit first."
        )
    declared, sheet = read(declared, paths)
    sheet.warn_of_doubts()
    show_unfollowed(declared, OF_COUNTS)
    declared, notes = with_arm(declared, sheet.table, list(sheet.table), always=True)
    show([note for note in notes if "arm" in declared])
    choices = reports.choices_of(declared := _by_as_strata(declared, sheet.table))
    more = declared.get("positive_control"), trial_roles(declared)
    study = analysis_of_counts(sheet.table, reports.plan_of(choices), choices.exclusions, *more)
    study = replace(study, samples=choices.samples)
    print(study_section(study, False).summary, *study.notes, sep="\n  ")
    for name, table in reports.study_tables(study).items():
        write_csv(table, out / f"{name}.csv")
    title = declared.get("title", f"Responders in {Path(paths[0]).name}")
    origin = origin_of("Data", checksums_of(input_files(declared, paths)))
    notes = [" ".join([*origin, *plan, *sheet.notes])]
    for kind in folder.DOCUMENTS:
        write_study(study, (out / folder.REPORT).with_suffix(kind), title, True, notes)


def _of_fits(
    declared: Declaration, samples: list[str], results: Path, out: Path, plan: list[str]
) -> None:
    earlier = saved_declaration(results)
    negatives = declared.get("known_negative")
    negatives = None if negatives == earlier.get("known_negative") else negatives
    fits = saved_fits(results)
    for key, fit in list(fits.items()):
        fits.members[key] = joined = with_samples(fit, samples)
        if samples:
            added = [x for x in joined.tables["counts"] if x not in fit.tables["counts"]]
            declared, notes = with_arm(declared, joined.tables["counts"], added)
            for note in notes:
                print(note)
        elif declared.get("arm") == earlier.get("arm") and not plan and "counts" in fit.tables:
            declared, doubts = while_blinded(declared, fit.tables["counts"])
            show(doubts)
    for fit in fits.values() if negatives is not None else ():
        if isinstance(fit, TrialFit):
            same_negatives(fit, negatives)
    declared = Declaration(**{**declared, "by": fits.by or None})
    studies = reports.Studies(fits, reports.choices_of(declared))
    write_tables(studies, out)
    origin = origin_of("Data", earlier.get("record", {}))
    origin += [*origin_of("Joined after the fit", checksums_of(samples)), *plan]
    for kind in folder.DOCUMENTS:
        path = (out / folder.REPORT).with_suffix(kind)
        entries = studies.entries(path, DETAILED_GROUPS)
        documents.write(fits, entries, path, None, [" ".join(origin)] if origin else [], True)


def run(arguments: Namespace) -> int:
    """Apply a plan to saved fits, and write the tables and the three documents."""
    results, out = Path(arguments.results[0]), Path(arguments.out)
    check_exists(results)
    is_saved = results.is_dir() or results.suffix == ".nc"
    if is_saved and len(arguments.results) > 1:
        raise InputError(
            "A report is of one folder of results. Only files of counts may be several."
        )
    refuse_unfollowed(arguments, OF_FIT if is_saved else OF_COUNTS)
    declared, samples = _plan(arguments, results)
    folder.refuse_other_fits(out, results)
    check_free(written := folder.results(out), arguments.overwrite)
    for path in map(Path, input_files(declared, arguments.results)):
        if path.resolve() in [each.resolve() for each in written]:
            raise InputError(f"The tables would replace {path}. Choose another --out.")
    plan = origin_of("Plan", checksums_of(listed(arguments.model)))
    with folder.held(out) as stage:
        shutil.rmtree(stage, ignore_errors=True)
        if is_saved:
            _of_fits(declared, samples, results, stage, plan)
        else:
            _of_counts(declared, arguments.results, stage, plan)
        folder.publish(out)
    print(f"Wrote the tables, and {out / folder.REPORT} with its versions for Word and Excel.")
    return 0
