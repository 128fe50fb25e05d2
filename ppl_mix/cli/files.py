"""Guard the files that a command is about to write."""

from collections.abc import Iterable
from pathlib import Path

from ppl_mix.errors import InputError


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to write over a file unasked or into a file as a folder."""
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite.")
        if blocked := [parent for parent in path.parents if parent.is_file()]:
            raise InputError(f"{blocked[0]} is a file, not a folder. Choose another --out.")
