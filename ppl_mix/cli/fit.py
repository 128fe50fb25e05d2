"""``ppl-mix fit``."""

import shutil
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ppl_mix.assay.arms import lacking_arms
from ppl_mix.assay.evaluation import truth_of
from ppl_mix.cli import folder
from ppl_mix.cli.arguments import given
from ppl_mix.cli.declared import BLINDED, declaration_of, read, refuse_unfollowed
from ppl_mix.cli.main import INTERRUPTED, NOT_CONVERGED, SOME_FAILED
from ppl_mix.cli.outputs import write_tables
from ppl_mix.constants import DECLARATION, DETAILED_GROUPS
from ppl_mix.data.labels import group_name
from ppl_mix.data.sources import listed
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import FitWarning, InputError, check_count, check_known, counted
from ppl_mix.jobs import count_models
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.groups import split
from ppl_mix.jobs.inputs import check_new_rows, formula_of, input_files, origin_of
from ppl_mix.jobs.keys import only
from ppl_mix.jobs.reports import Studies, choices_of, plan_of
from ppl_mix.jobs.saved_groups import fit_path, saved_paths
from ppl_mix.options import FROZEN, KEYS, OPTIONS, PLAN_OPTIONS
from ppl_mix.report import documents
from ppl_mix.report.parts import Choices
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study.analysis import analysis_of_counts
from ppl_mix.study.summaries import BOOST

_LABELS = {"arm", "truth", *PLAN_OPTIONS}


def _before_outcomes(choices: Choices) -> Choices:
    """Do without the correlates of risk, if the file of outcomes is not there yet."""
    path = choices.plan.get("correlates", {}).get("outcomes")
    if not isinstance(path, str) or Path(path).exists():
        return choices
    message = f"There is no file {path} yet. For the correlates, run ppl-mix report once there is."
    warnings.warn(message, UserWarning, stacklevel=2)
    return replace(choices, plan={k: x for k, x in choices.plan.items() if k != "correlates"})


def _check_labels(table: pd.DataFrame, declared: Declaration, choices: Choices) -> None:
    """Refuse now what the report would refuse after all the work."""
    if choices.bootstrap and declared.keys() & {"classes", "by_class"}:
        raise InputError("A model with classes has no bootstrap intervals. Use the method 'gibbs'.")
    if choices.bootstrap and declared.get("method") not in ("ml", "reml"):
        raise InputError("bootstrap (--bootstrap) needs the method 'ml' or 'reml' (--method).")
    if "formula" in declared:
        used = formula_of({**declared, "membership": "1"}).with_dot(table).fixed.columns
        check_known(choices.means, used, "The fixed terms have no column")
        if (rows := choices.new_rows) is not None:
            path = declared["predict"]
            check_new_rows(rows, table, [x for x in choices.by if x in rows], path)
            for key, own in split(table, list(choices.by)):
                name = f"{path} ({group_name(choices.by, key)})" if key else path
                check_new_rows(choices.of_group(key).new_rows, own, list(used), name)
        return
    for _, rows in split(table, declared.get("by", [])) if declared.keys() & _LABELS else ():
        for sentence in lacking_arms(rows, declared.get("arm")):
            warnings.warn(sentence, UserWarning, stacklevel=2)
        if "truth" in declared:
            truth_of(rows, declared["truth"], count_models.keys_of(rows, declared))
        if choices.plan:
            plan = replace(plan_of(choices), rule="fisher", beside="fold")
            # Without a fit there are no boosts, but the rest of such an entry can be checked.
            entries = [
                x | {"measure": "rate"} if x.get("measure") == BOOST else x for x in plan.entries
            ]
            more = declared.get("positive_control"), count_models.trial_roles(declared)
            analysis_of_counts(
                rows, replace(plan, primary=entries), choices.exclusions, *more
            ).check()


def _fit(declared: Declaration, table: pd.DataFrame, home: Path, where: dict) -> GroupFits:
    """Fit, with the declaration beside the fits from the start, so that a killed run is known."""
    is_new = not (path := home / DECLARATION).exists()
    declared.save(path, overwrite=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # they are printed with each result
            fits = declared.fit(table, folder=home / folder.FITS, overwrite=True, **where)
    except (InputError, OSError):
        # If nothing was fitted, the corrected command must find the folder as it was.
        if is_new and not saved_paths(home / folder.FITS):
            path.unlink()
        raise
    current = {fit_path(home / folder.FITS, key) for key in fits}
    for stale in set() if fits.interrupted else set(saved_paths(home / folder.FITS)) - current:
        stale.unlink()
    return fits


def _write_page(
    studies: Studies,
    detailed: int,
    declared: Declaration,
    files: int,
    notes: list[str],
    path: Path,
) -> None:
    names, origin = listed(declared["record"]["file"]), origin_of("Data", declared["record"])
    data = names[0] + (f" and {counted(files - 1, 'other file')}" if files > 1 else "")
    title = f"{'Mixed model of' if 'formula' in declared else 'Responders in'} {data}"
    title = declared.get("title", title)
    documents.write(
        studies.fits, studies.entries(path, detailed), path, title, [" ".join([*origin, *notes])]
    )


def _fit_and_write(
    arguments: Namespace, declared: Declaration, choices: Choices, sheet: Sheet, stage: Path
) -> int:
    out = stage.parent
    if "frozen" in declared:  # whose draws, and so whose seed, the new samples get
        declared = Declaration(**{"seed": GroupFits.load(declared["frozen"]).seed, **declared})
    declared, resumed, replaces = folder.claim(
        out, declared.with_record(arguments.files), arguments.overwrite
    )
    if resumed:
        kept = len(saved_paths(out / folder.FITS))
        print(f"{out} holds this run: {kept} saved fits are kept, and the tables are written anew.")
    if not replaces:
        shutil.rmtree(stage, ignore_errors=True)  # whatever it holds is of a run that was given up
    home = folder.stage_fits(out).parent if replaces else out
    fits = _fit(declared, sheet.table, home, given(arguments, ["cores", "scheduler"]))
    if fits.interrupted and replaces:
        print(f"Interrupted. {out} keeps its results, and the same command goes on from here.")
        return INTERRUPTED
    write_tables(studies := Studies(fits, choices), stage)
    files, page = len(arguments.files), stage / folder.REPORT
    detailed = DETAILED_GROUPS if arguments.detailed is None else arguments.detailed
    _write_page(studies, detailed, declared, files, sheet.notes, page)
    converged = all(each.converged for each in fits.values()) if arguments.strict else True
    folder.publish(out)
    print(f"Wrote the tables, the fits and {out / folder.REPORT} (seed {fits.seed}).")
    if fits.interrupted:
        print("Interrupted. The same command goes on from here.")
        return INTERRUPTED
    if fits.failures:
        return SOME_FAILED
    return 0 if converged else NOT_CONVERGED


def run(arguments: Namespace) -> int:
    """Fit each group, and write the tables and the report of all that could be fitted."""
    check_count("--detailed", arguments.detailed, 0)
    out, blinded = Path(arguments.out), arguments.arm is None
    stated = declaration_of(arguments)
    if "frozen" in stated:  # its keys are held against those of the frozen fits
        refuse_unfollowed(arguments, FROZEN, OPTIONS.keys() - KEYS)
    declared, sheet = read(stated, arguments.files, blinded)
    sheet.warn_of_doubts()
    choices = _before_outcomes(choices_of(declared))
    _check_labels(sheet.table, declared, choices)
    if "frozen" in declared and Path(declared["frozen"]).resolve() == out.resolve():
        raise InputError("The results would replace those of --frozen. Choose another --out.")
    for path in input_files(declared, arguments.files):
        if Path(path).resolve() in [each.resolve() for each in folder.results(out)]:
            raise InputError(f"The results would replace {path}. Choose another --out.")
    # What a blinded run has to do without is saved all the same, for the later reports.
    declared = Declaration(**{**declared, **only(stated, BLINDED)})
    with folder.held(out) as stage:
        return _fit_and_write(arguments, declared, choices, sheet, stage)
