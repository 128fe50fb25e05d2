"""``ppl-mix fit``."""

import sys
import warnings
from argparse import Namespace
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import pandas as pd

from ppl_mix.assay.arms import lacking_arms
from ppl_mix.assay.evaluation import truth_of
from ppl_mix.cli import folder
from ppl_mix.cli.arguments import given
from ppl_mix.cli.declared import declaration_of, read
from ppl_mix.cli.main import INTERRUPTED, NOT_CONVERGED, SOME_FAILED
from ppl_mix.constants import DECLARATION, FDR
from ppl_mix.data.labels import group_name
from ppl_mix.data.sources import listed
from ppl_mix.data.writing import write_csv
from ppl_mix.errors import FitWarning, InputError, check_count, counted
from ppl_mix.families import family_named
from ppl_mix.inference.machine import available_cores
from ppl_mix.jobs import count_models
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.drafts import Drafts
from ppl_mix.jobs.groups import split
from ppl_mix.jobs.inputs import input_files
from ppl_mix.jobs.saved_groups import fit_path, saved_paths
from ppl_mix.report.page import write_page
from ppl_mix.report.parts import Choices
from ppl_mix.results.fit import Fit
from ppl_mix.results.group_fits import GroupFits, led_by


def _status(converged: bool, interrupted: bool, messages: list[str]) -> pd.DataFrame:
    row = {"converged": converged, "interrupted": interrupted, "warnings": "\n".join(messages)}
    return pd.DataFrame([row])


def _tables(result: Fit, choices: Choices) -> dict[str, pd.DataFrame]:
    status = _status(result.converged, result.interrupted, result.warnings)
    status = status.assign(log_likelihood=result.log_likelihood, aic=result.aic, bic=result.bic)
    if "counts" in result.tables:
        status["set_aside"] = "\n".join(f"{k}: {why}" for k, why in result.set_aside.items())
    own = family_named(result.family_name).tables(result, choices)
    return {"summary": result.summary().reset_index(), "fits": status} | own


def _announce(name: str, result: Fit, choices: Choices) -> None:
    if not (text := family_named(result.family_name).section(result, choices).summary):
        table = result.summary().iloc[:, :4].rename_axis(None)
        text = "\n" * bool(name) + table.to_string(float_format="{:.5g}".format)
    print(f"{name}{text}" + "\nNOT CONVERGED" * (not result.converged))
    if result.set_aside:
        print(f"{name}{len(result.set_aside)} subsets were set aside: see fits.csv")
    for message in result.warnings:
        print(f"{name}warning: {message}", file=sys.stderr)


def _write_tables(fits: GroupFits, out: Path, choices: Choices) -> None:
    parts = defaultdict(list)
    for key, result in fits.items():
        _announce(f"{group_name(fits.by, key)}: " * bool(key), result, choices)
        tables = _tables(result, choices)
        tables["fits"]["file"] = fit_path(Path(folder.FITS), key).as_posix()
        for kind, table in tables.items():
            parts[kind].append(led_by(fits.by, key, table))
    for key, why in fits.failures.items():
        status = _status(False, fits.interrupted, [f"Not fitted: {why}"])
        parts["fits"].append(led_by(fits.by, key, status))
        print(f"ppl-mix: {group_name(fits.by, key)}: {why}", file=sys.stderr)
    for kind, found in parts.items():
        write_csv(pd.concat(found), out / f"{kind}.csv")


def _check_labels(table: pd.DataFrame, declared: Declaration) -> None:
    """Refuse now what the report would refuse after all the work."""
    if "arm" in declared or "truth" in declared:
        for _, rows in split(table, declared.get("by", [])):
            for sentence in lacking_arms(rows, declared.get("arm")):
                warnings.warn(sentence, UserWarning, stacklevel=2)
            if "truth" in declared:
                truth_of(rows, declared["truth"], count_models.keys_of(rows, declared))


def _fit(declared: Declaration, table: pd.DataFrame, out: Path, where: dict) -> GroupFits:
    """Fit, with the declaration in the folder from the start, so that a killed run is known."""
    path = out / DECLARATION
    before, created = path.read_bytes() if path.exists() else None, not out.exists()
    declared.save(path, overwrite=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # they are printed with each result
            return declared.fit(table, folder=out / folder.FITS, overwrite=True, **where)
    except InputError:
        # Nothing was fitted, so the corrected command must find the folder as it was.
        path.unlink() if before is None else path.write_bytes(before)
        if created and not any(out.iterdir()):
            out.rmdir()
        raise


def _remove_stale(fits: GroupFits, out: Path) -> None:
    """Remove whatever is left of another run, which would pass for a result of this one."""
    current = {fit_path(out / folder.FITS, key) for key in fits}
    stale = set() if fits.interrupted else set(saved_paths(out / folder.FITS)) - current
    for path in [*folder.results(out), *stale]:
        path.unlink(missing_ok=True)


def run(arguments: Namespace) -> int:
    """Fit each group, and write the tables and the report of all that could be fitted."""
    check_count("--detailed", arguments.detailed, 0)
    (declared, sheet), out = read(declaration_of(arguments), arguments.files), Path(arguments.out)
    sheet.warn_of_doubts()
    _check_labels(table := sheet.table, declared)
    if "frozen" in declared and Path(declared["frozen"]).resolve() == out.resolve():
        raise InputError("The results would replace those of --frozen. Choose another --out.")
    for path in input_files(declared, arguments.files):
        if Path(path).resolve() in [each.resolve() for each in folder.results(out)]:
            raise InputError(f"The results would replace {path}. Choose another --out.")
    declared, resumed = folder.claim(
        out, declared.with_record(arguments.files), arguments.overwrite
    )
    if resumed:
        kept = len(saved_paths(out / folder.FITS))
        print(f"{out} holds this run: {kept} saved fits are kept, and the tables are written anew.")
    choices = Choices(declared.get("fdr", FDR), declared.get("arm"), declared.get("truth"))
    # Starting a helper takes as long as the figures of a group or two.
    several = sum(1 for _ in split(table, declared.get("by", []))) > 2
    helpers = several * ((arguments.cores or available_cores()) - 1)
    with closing(Drafts(out / folder.FITS, choices, arguments.detailed, helpers)) as drafts:
        where = given(arguments, ["cores", "scheduler"]) | {"when_done": drafts.begin}
        fits = _fit(declared, table, out, where)
        _remove_stale(fits, out)
        _write_tables(fits, out, Choices(choices.fdr, choices.arm, None, detailed=False))
        entries = drafts.entries(fits)
    names, checksums = (listed(declared["record"][key]) for key in ("file", "sha256"))
    origin = [f"Data: {x}, SHA-256 {y}." for x, y in zip(names, checksums, strict=True)]
    others = len(arguments.files) - 1
    data = names[0] + f" and {counted(others, 'other file')}" * bool(others)
    write_page(
        fits,
        entries,
        out / folder.REPORT,
        title=f"{'Mixed model of' if 'formula' in declared else 'Responders in'} {data}",
        notes=[" ".join([*origin, *sheet.notes])],
    )
    print(f"Wrote the tables, the fits and {out / folder.REPORT} (seed {fits.seed}).")
    if fits.interrupted:
        print("Interrupted. The same command goes on from here.")
        return INTERRUPTED
    if fits.failures:
        return SOME_FAILED
    return NOT_CONVERGED * (arguments.strict and not all(x.converged for x in fits.values()))
