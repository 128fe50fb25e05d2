"""Make one sheet of all that a user gives: several files, a pattern, and tables of samples."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ppl_mix.data import formats
from ppl_mix.data.cells import fold
from ppl_mix.data.roles import usual_role
from ppl_mix.data.sample_names import apply_pattern
from ppl_mix.data.samples import join_samples, unmatched_subjects
from ppl_mix.data.tables import Sheet, frame_sheet, read_sheets, with_types
from ppl_mix.errors import InputError, listing

File = str | os.PathLike[str]
Source: TypeAlias = File | pd.DataFrame


def listed(sources: Source | Sequence[Source] | None) -> list:
    """Return no source, one source or several as a list."""
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        return [sources]
    if sources is None:
        return []
    found = list(sources) if isinstance(sources, Iterable) else [sources]
    for each in found:
        if not isinstance(each, str | os.PathLike | pd.DataFrame):
            raise InputError(f"Give the path of a file or a DataFrame, not {type(each).__name__}.")
    return found


def file_names(sources: Sequence[Source]) -> list[str]:
    """Name each source, with its folder only if two files have the same name."""
    paths = [
        Path(
            f"table {k + 1}"
            if isinstance(each, pd.DataFrame)
            else os.fsencode(each).decode(errors="replace")
        )
        for k, each in enumerate(sources)
    ]
    distinct = len({path.name for path in paths}) == len(paths)
    return [path.name if distinct else str(path) for path in paths]


def checksum(path: File) -> str:
    """Return a file's SHA-256."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _heading(name: str) -> str:
    """Reduce a column's name for comparison across files. A gate's signs must survive."""
    return (
        re.sub(r"\s+", "", name.casefold()) if re.search(r"[+/]|-\s*($|[,|])", name) else fold(name)
    )


def _stack(parts: list[pd.Series]) -> pd.Series:
    if all(part.dtype == "category" for part in parts):
        return pd.Series(pd.api.types.union_categoricals(parts, ignore_order=True))
    return pd.concat(
        [x.astype(object).where(x.notna(), "").astype(str) for x in parts], ignore_index=True
    )


def _combine(sheets: list[Sheet], names: list[str]) -> Sheet:
    """Put files under one another, with their columns matched by name."""
    spelled: dict[str, str] = {}
    tables = []
    for sheet, name in zip(sheets, names, strict=True):
        table = sheet.with_mark(sheets[0].decimal)
        own = {x: spelled.setdefault(_heading(x), x) for x in table}
        tables.append(table.rename(columns=own) if len(set(own.values())) == len(own) else table)
        for other, earlier in zip(names, tables[:-1], strict=False):
            if earlier.equals(tables[-1]):
                raise InputError(f"{other} and {name} hold the same table. Give it only once.")
    columns = list(dict.fromkeys(x for table in tables for x in table))
    formats.check_size(Path("The files' table"), rows=sum(map(len, tables)), columns=len(columns))
    # Rows are named for the messages, and the order of the categories keeps them in their order.
    rows = [f"{k} of {name}" for name, x in zip(names, tables, strict=True) for k in x.index]
    unit = "line" if all(table.index.name == "line" for table in tables) else None
    index = pd.CategoricalIndex(rows, rows, ordered=True, name=unit)
    whole = {
        x: _stack([each[x] if x in each else pd.Series("", each.index) for each in tables])
        for x in columns
    }
    found = Sheet(pd.DataFrame(whole).set_axis(index), sheets[0].decimal)
    found.texts = set.intersection(*(sheet.texts for sheet in sheets))
    found.files = pd.Series(np.repeat(names, [len(table) for table in tables]), index)
    for sheet, table, name in zip(sheets, tables, names, strict=True):
        found.notes += [f"{name}: {note}" for note in sheet.notes]
        found.doubts += [f"{name}: {note}" for note in sheet.doubts]
        if lacking := [x for x in columns if x not in table]:
            found.doubt(f"{name} lacks {listing(lacking, 3)}, which another file or sheet has.")
            found.lacking[name] = lacking
    return found


def _samples_sheet(source: Source, encoding: str | None) -> Sheet:
    """Read a table of samples. It often comes from another office, in another encoding."""
    if isinstance(source, pd.DataFrame):
        return frame_sheet(source)
    if encoding and formats.is_unicode(formats.read_bytes(Path(source))):
        encoding = None
    alone = "A table of samples must be the only table in its file."
    try:
        sheets = read_sheets(source, encoding)
    except InputError as error:
        raise InputError(re.sub(r"Choose one with --sheet.*", alone, str(error))) from None
    if len(sheets) > 1:
        raise InputError(f"{source} has tables in the sheets {listing(sheets)}. {alone}")
    return next(iter(sheets.values()))


def read_samples(path: File, encoding: str | None) -> pd.DataFrame:
    """Read a table of samples as text."""
    return _samples_sheet(path, encoding).table


def read_subjects(path: File) -> pd.DataFrame:
    """Read a table of subjects, with its numbers as numbers."""
    sheet = _samples_sheet(path, None)
    labels = [name for name in sheet.table if usual_role(name) == "subject"]
    return with_types(sheet.table, sheet.decimal, labels)


def absent_subjects(subjects: pd.Series, samples: Source | Sequence[Source] | None) -> pd.DataFrame:
    """Return a row for each further subject that the tables of samples list."""
    found = [unmatched_subjects(subjects, _samples_sheet(x, None)) for x in listed(samples)]
    table = pd.concat([pd.DataFrame(columns=["subject"]), *(x.astype(object) for x in found)])
    return table.mask(table == "").groupby("subject", as_index=False).first()


def _with_sheet_names(sheets: dict[str, Sheet], source: str) -> dict[str, Sheet]:
    """Name a file's several sheets in a column. It is ``parent`` if they are named so."""
    if len(sheets) == 1:
        return {source: next(iter(sheets.values()))}
    taken = {fold(name) for each in sheets.values() for name in each.table}
    are_gates = any("/" in name for name in taken)
    are_parents = all(re.fullmatch(r"cd[348]\+?(tcells?)?", fold(x)) for x in sheets)
    column = "parent" if are_parents and not are_gates and "parent" not in taken else "sheet"
    column = "source_sheet" if column in taken else column
    for name, each in sheets.items():
        each.table = each.table.assign(**{column: name})
    next(iter(sheets.values())).notes.append(
        f"The sheets {listing(sheets)} are read as one table, with their names in {column!r}."
    )
    return {f"{source} ({name})": each for name, each in sheets.items()}


def gather(
    sources: Source | Sequence[Source],
    *,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    samples: Source | Sequence[Source] | None = None,
    sample_pattern: str | None = None,
) -> Sheet:
    """Read the data, take the samples' names apart, and join the tables of samples."""
    if not (every := listed(sources)):
        raise InputError("There is no file to read: the list of files is empty.")
    names, sheets = file_names(every), list[tuple[str, Sheet]]()
    for name, x in zip(names, every, strict=True):
        own = (
            {"": frame_sheet(x, decimal)}
            if isinstance(x, pd.DataFrame)
            else read_sheets(x, encoding, sheet, decimal)
        )
        sheets += _with_sheet_names(own, name).items()
    found = sheets[0][1]
    if len(sheets) > 1:
        found = _combine([each for _, each in sheets], [name for name, _ in sheets])
    if sample_pattern is not None:
        apply_pattern(found, sample_pattern)
    for source in listed(samples):
        name = (
            "The table of samples" if isinstance(source, pd.DataFrame) else file_names([source])[0]
        )
        extra = _samples_sheet(source, encoding)
        for note in extra.doubts:
            found.doubt(f"{name}: {note}")
        join_samples(found, extra, name)
    if found.files is not None and len(every) > 1:
        taken = set(map(fold, found.table))
        column = "source_file" if "file" in taken else "file"
        found.table = found.table.assign(**{} if fold(column) in taken else {column: found.files})
    return found
