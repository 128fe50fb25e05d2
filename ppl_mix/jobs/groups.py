"""The groups of a table, and their seeds."""

import hashlib
from collections.abc import Iterator, Sequence

import pandas as pd

from ppl_mix.data.counts import require_columns
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.errors import InputError


def split(table: pd.DataFrame, by: Sequence[str]) -> Iterator[tuple[tuple, pd.DataFrame]]:
    """Each group's values in the columns `by`, and its rows. A missing value is a group too."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("The table must be a DataFrame with at least one row.")
    require_columns(table, by)
    if len(set(by)) < len(by):
        raise InputError(f"A column is named twice among those to split by: {','.join(by)}.")
    yield from (
        with_r_missing(table).groupby(list(by), sort=False, dropna=False) if by else [((), table)]
    )


def group_seed(seed: int, key: tuple) -> int:
    """A seed from the group's name, so that a result does not depend on the other groups."""
    if not key:
        return seed
    name = "\0".join(map(str, (seed, *key)))
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4]) >> 1
