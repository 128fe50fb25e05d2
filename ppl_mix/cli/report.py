"""``ppl-mix report``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.cli import folder
from ppl_mix.cli.arguments import given
from ppl_mix.cli.declared import read, with_arm
from ppl_mix.cli.outputs import write_tables
from ppl_mix.constants import DECLARATION, DETAILED_GROUPS
from ppl_mix.data.writing import check_free, write_csv
from ppl_mix.errors import InputError
from ppl_mix.jobs import reports
from ppl_mix.jobs.count_models import trial_roles
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.keys import KEYS
from ppl_mix.report import documents
from ppl_mix.report.parts import pictures_for
from ppl_mix.results.fit import load
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study.analysis import analysis_of_counts
from ppl_mix.study.report import study_section, write_study
from ppl_mix.study.unblinding import with_samples


def _plan(arguments: Namespace, results: Path) -> tuple[Declaration, list[str]]:
    """Return the plan with the flags laid over it, and the tables of samples that are new."""
    saved = results / DECLARATION
    earlier = dict(Declaration.load(saved)) if saved.is_file() else {}
    keys = dict(Declaration.load(arguments.model)) if arguments.model else earlier
    if arguments.model and "formula" not in keys:
        keys.setdefault("exclusions", {})  # a plan that states none excludes nothing
    keys = keys | given(arguments, KEYS)
    joined = [] if arguments.samples else earlier.get("samples", [])
    if not keys.get("exclusions") and not earlier.get("exclusions") and results.is_dir():
        keys.pop("exclusions", None)
    return Declaration(**keys), [x for x in keys.get("samples", []) if x not in joined]


def _of_counts(declared: Declaration, path: Path, out: Path) -> None:
    """Report under a classical rule, which needs no fit."""
    if declared.get("rule", "model") == "model":
        raise InputError(
            f"{path} is not a folder of results. For a report from the counts themselves, add "
            "--rule fisher or --rule fold. For the model's, run ppl-mix fit first."
        )
    declared, sheet = read(declared, [str(path)])
    sheet.warn_of_doubts()
    choices = reports.choices_of(declared)
    more = declared.get("positive_control"), trial_roles(declared)
    study = analysis_of_counts(sheet.table, reports.plan_of(choices), choices.exclusions, *more)
    print(study_section(study, False).summary, *study.notes, sep="\n  ")
    for name, table in reports.study_tables(study).items():
        write_csv(table, out / f"{name}.csv")
    for kind in folder.DOCUMENTS:
        write_study(
            study, (out / folder.REPORT).with_suffix(kind), f"Responders in {path.name}", True
        )


def _of_fits(declared: Declaration, samples: list[str], results: Path, out: Path) -> None:
    fits = (
        GroupFits.load(results)
        if results.is_dir()
        else GroupFits([], 0, members={(): load(results)})
    )
    for key, fit in list(fits.items()):
        fits.members[key] = joined = with_samples(fit, samples)
        if samples:
            added = [x for x in joined.tables["counts"] if x not in fit.tables["counts"]]
            declared, notes = with_arm(declared, joined.tables["counts"], added)
            print(*notes, sep="\n", end="\n" * bool(notes))
    choices = reports.choices_of(declared)
    studies = reports.Studies(fits, choices)
    write_tables(studies, out)
    for kind in folder.DOCUMENTS:
        with pictures_for(path := (out / folder.REPORT).with_suffix(kind)):
            entries = {key: studies.entry(key, k < DETAILED_GROUPS) for k, key in enumerate(fits)}
        documents.write(fits, entries, path, None, [], True)


def run(arguments: Namespace) -> int:
    """Apply a plan to saved fits, and write the tables and the three documents."""
    results, out = Path(arguments.results), Path(arguments.out)
    if not results.exists():
        raise InputError(f"There is no folder or file {results}.")
    declared, samples = _plan(arguments, results)
    check_free(written := folder.results(out), arguments.overwrite)
    for path in [results, *map(Path, declared.get("samples", []))]:
        if path.resolve() in [each.resolve() for each in written]:
            raise InputError(f"The tables would replace {path}. Choose another --out.")
    before = {path: path.stat().st_mtime_ns for path in written if path.exists()}
    if results.is_dir() or results.suffix == ".nc":
        _of_fits(declared, samples, results, out)
    else:
        _of_counts(declared, results, out)
    # What is left of an earlier report would pass for a part of this one.
    for path in [path for path, time in before.items() if path.stat().st_mtime_ns == time]:
        path.unlink()
    print(f"Wrote the tables, and {out / folder.REPORT} with its versions for Word and Excel.")
    return 0
