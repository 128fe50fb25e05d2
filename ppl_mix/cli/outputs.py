"""Print what each fit found, and write the tables of all of them as CSV files."""

import sys
from collections import defaultdict
from pathlib import Path

import pandas as pd

from ppl_mix.cli import folder
from ppl_mix.data.labels import group_name
from ppl_mix.data.writing import write_csv
from ppl_mix.jobs.reports import Studies
from ppl_mix.jobs.saved_groups import fit_path
from ppl_mix.results.fit import Fit
from ppl_mix.results.group_fits import led_by


def _status(converged: bool, interrupted: bool, messages: list[str]) -> pd.DataFrame:
    row = {"converged": converged, "interrupted": interrupted, "warnings": "\n".join(messages)}
    return pd.DataFrame([row])


def _tables(result: Fit) -> dict[str, pd.DataFrame]:
    status = _status(result.converged, result.interrupted, result.warnings)
    status = status.assign(log_likelihood=result.log_likelihood, aic=result.aic, bic=result.bic)
    if "counts" in result.tables:
        status["set_aside"] = "\n".join(f"{k}: {why}" for k, why in result.set_aside.items())
    return {"summary": result.summary().reset_index(), "fits": status}


def _announce(name: str, result: Fit, text: str) -> None:
    if not text:
        table = result.summary().iloc[:, :4].rename_axis(None)
        text = ("\n" if name else "") + table.to_string(float_format="{:.5g}".format)
    print(f"{name}{text}" + ("\nNOT CONVERGED" if not result.converged else ""))
    if result.set_aside:
        print(f"{name}{len(result.set_aside)} subsets were set aside: see fits.csv")
    for message in result.warnings:
        print(f"{name}warning: {message}", file=sys.stderr)


def write_tables(studies: Studies, out: Path) -> None:
    """Announce each fit, and stack the groups' tables in one file of each kind."""
    fits, parts = studies.fits, defaultdict(list)
    for key, result in fits.items():
        _announce(
            f"{group_name(fits.by, key)}: " if key else "",
            result,
            studies.section(key, result, False).summary,
        )
        tables = _tables(result) | studies.tables(key, result)
        tables["fits"]["file"] = fit_path(Path(folder.FITS), key).as_posix()
        for kind, table in tables.items():
            parts[kind].append(led_by(fits.by, key, table))
    for key, why in fits.failures.items():
        status = _status(False, fits.interrupted, [f"Not fitted: {why}"])
        parts["fits"].append(led_by(fits.by, key, status))
        print(f"ppl-mix: {group_name(fits.by, key)}: {why}", file=sys.stderr)
    for kind, found in parts.items():
        write_csv(pd.concat(found), out / f"{kind}.csv")
