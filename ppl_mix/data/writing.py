"""Write files whole or not at all, and tables that spreadsheets open safely."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ppl_mix.errors import InputError

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_OVERWRITE = "Choose another name, or add --overwrite (or overwrite=True)."


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse to write over a file unasked, over a folder, or into a file as if it were a folder."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. {_OVERWRITE}")
        if blocked := [parent for parent in path.parents if parent.is_file()]:
            raise InputError(f"{blocked[0]} is a file, not a folder.")


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Give a file to fill, which takes the place of `path` only once it is complete."""
    check_free([path := Path(path)], overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        # A failed write does not say which file it was.
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip(" \n").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if formula and not _PLAIN_NUMBER.fullmatch(str(cell)) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    with replacing(path) as partial:
        safe.rename(columns=_as_text).to_csv(partial, index=False)
