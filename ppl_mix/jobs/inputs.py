"""Read the files of a declared analysis, and record which files they were."""

import platform
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.constants import PREDICTED, ROLES
from ppl_mix.data.cells import fold, respell, warn_of_stray_text, where
from ppl_mix.data.dates import with_dates
from ppl_mix.data.formulas.design import Terms
from ppl_mix.data.formulas.mixed import MixedFormula
from ppl_mix.data.labels import as_numbers, is_quantity, match_labels
from ppl_mix.data.layouts import to_tidy
from ppl_mix.data.sources import File, checksum, file_names, gather, listed
from ppl_mix.data.tables import Sheet, in_sheet, with_types
from ppl_mix.errors import InputError, listing
from ppl_mix.jobs.keys import only, trial_names
from ppl_mix.options import FILE_OPTIONS, LAYOUT_OPTIONS

_PACKAGES = ("ppl-mix", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy", "pandas")


def input_files(declared: Mapping[str, Any], paths: File | Sequence[File]) -> list[File]:
    """List the data files, then the tables of samples, and then any rows to predict."""
    return [*listed(paths), *declared.get("samples", []), *listed(declared.get("predict"))]


def checksums_of(files: Sequence[File]) -> dict[str, Any]:
    """Name some files and their checksums, in lists if there are several."""
    record = {"file": file_names(files), "sha256": list(map(checksum, files))}
    return {key: x[0] if len(x) == 1 else x for key, x in record.items()}


def record_of(declared: Mapping[str, Any], paths: File | Sequence[File]) -> dict[str, Any]:
    """Name the input files and the software."""
    versions = {"python": platform.python_version()} | {x: version(x) for x in _PACKAGES}
    return checksums_of(input_files(declared, paths)) | {"versions": versions}


def origin_of(kind: str, record: Mapping[str, Any]) -> list[str]:
    """Give a sentence for each file of a record."""
    names, checksums = (listed(record.get(key)) for key in ("file", "sha256"))
    return [f"{kind}: {x}, SHA-256 {y}." for x, y in zip(names, checksums, strict=True)]


def formula_of(declared: Mapping[str, Any]) -> MixedFormula:
    """Return the declared formula, with the further terms of its classes and their membership."""
    texts = [*listed(declared.get("by_class")), *only(declared, ["membership"]).values()]
    columns = [f"`{name}`" for text in texts for name in Terms(text).columns]
    return MixedFormula(" + ".join([declared["formula"], *dict.fromkeys(columns)]))


def _is_text(sheet: Sheet, name: str) -> bool:
    return fold(name) in map(fold, sheet.texts)


def _for_formula(sheet: Sheet, declared: Mapping[str, Any], labels: list[str]) -> pd.DataFrame:
    formula = formula_of(declared)
    labels = [
        *labels,
        *only(declared, ["unit"]).values(),
        *(name for each in formula.grouping for name in each.columns),
    ]
    named = [x for each in formula.expressions for x in each.columns if x != "."]
    named += only(declared, ["weights"]).values()
    table = respell(with_types(sheet.table, sheet.decimal, labels), [*labels, *named])
    used = [x for each in formula.with_dot(table).predictors for x in each.columns]
    if kept := [x for x in dict.fromkeys(used) if _is_text(sheet, x) and is_quantity(table[x])]:
        text = respell(sheet.table, kept)[kept]
        table[kept] = text.mask(text == "")
        sheet.doubt(
            f"The file holds {listing(kept)} as text, so the values are the levels of a factor. "
            "For a slope, write as.numeric() around the name in the formula."
        )
    table = with_dates(table, dict.fromkeys(x for x in used if x not in labels), sheet.notes)
    for name in dict.fromkeys(x for x in named if x not in labels):
        warn_of_stray_text(table[name], sheet.decimal)
    return table


def read_new_rows(declared: Mapping[str, Any]) -> pd.DataFrame:
    """Read the rows that a mixed model is to predict. Their file has its own decimal mark."""
    path, formula = declared["predict"], formula_of(declared)
    (sheet := gather(path)).warn_of_doubts()
    if taken := [x for x in PREDICTED if x in sheet.table]:
        raise InputError(
            f"{path} has a column {taken[0]!r}, which the table of predictions adds itself. Leave "
            "it out, or give it another name."
        )
    labels = [*declared.get("by", []), *(x for each in formula.grouping for x in each.columns)]
    named = [x for each in formula.expressions for x in each.columns if x not in labels]
    named += only(declared, ["weights"]).values()
    given = set(map(fold, sheet.table))
    labels, named = ([x for x in names if fold(x) in given] for names in (labels, named))
    table = respell(with_types(sheet.table, sheet.decimal, labels), [*labels, *named])
    return with_dates(table, dict.fromkeys(named), sheet.notes)


def check_new_rows(rows: pd.DataFrame, table: pd.DataFrame, columns: list[str], path: str) -> None:
    """Refuse the rows that a fit of these `columns` of `table` could not predict."""
    for name in columns:
        if name not in rows:
            raise InputError(
                f"{path} has no column {name!r} to predict from. It has {listing(rows)}."
            )
        given, known = rows[name].dropna(), table[name].dropna().unique().tolist()
        if is_quantity(table[name]):
            wrong, right = as_numbers(given).isna().to_numpy(), "a number"
        else:
            wrong, right = match_labels(given, known) < 0, f"one of {listing(known)}"
        if wrong.any():
            raise InputError(
                f"{path}, {where(rows.loc[given.index], wrong)}: {name!r} is "
                f"{str(given[wrong].iloc[0])!r}, but must be {right}."
            )


def _for_counts(sheet: Sheet, declared: Mapping[str, Any], labels: list[str]) -> pd.DataFrame:
    columns = {k: x for k, x in declared.get("columns", {}).items() if k in ROLES}
    layout: dict[str, Any] = only(declared, LAYOUT_OPTIONS) | {"columns": columns}
    places = [x for own in trial_names(declared).values() for x in np.atleast_1d(own).tolist()]
    table = to_tidy(sheet, **layout, labels=[*labels, *places])
    formulas = only(declared, ["baseline", "response"]).values()
    named = [name for text in formulas for name in Terms(text).columns]
    named += only(declared, ["truth"]).values()
    named += declared["replicates"] if isinstance(declared.get("replicates"), list) else []
    table = respell(table, [*labels, *named])
    for name in dict.fromkeys(x for x in named if x not in labels):
        warn_of_stray_text(table[name], sheet.decimal)
    return table


def read_inputs(
    declared: Mapping[str, Any], paths: File | Sequence[File], optional: Sequence[Any] = ()
) -> Sheet:
    """Read the files into the table that the declared model takes, with notes on the way there.

    The table need not have the columns that are `optional`.
    """
    sheet, files = gather(paths, **only(declared, FILE_OPTIONS)), input_files(declared, paths)
    if (known := declared.get("record", {}).get("sha256")) is not None:
        known = known if isinstance(known, list) else [known]
        for path in [path for path in files if checksum(path) not in known]:
            warnings.warn(f"{path} is not the file that this declaration was run on.", stacklevel=4)
        if len(files) < len(known):
            warnings.warn(f"This declaration was run on {len(known)} files.", stacklevel=4)
    labels = [
        *declared.get("by", []),
        *only(declared, ["arm"]).values(),
        *declared.get("strata", []),
    ]
    labels = [x for x in labels if x not in optional or fold(x) in map(fold, sheet.table)]
    with in_sheet(sheet.title):
        sheet.table = (_for_formula if "formula" in declared else _for_counts)(
            sheet, declared, labels
        )
    return sheet
