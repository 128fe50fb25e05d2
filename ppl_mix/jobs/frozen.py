"""Call each group of a table under the finished fit that an earlier run saved for it."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ppl_mix.data.labels import group_name
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError
from ppl_mix.jobs.groups import split
from ppl_mix.jobs.saved_groups import fit_path
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.trial.result import TrialFit


def apply_by(
    table: pd.DataFrame,
    by: Sequence[str],
    results: str,
    *,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> GroupFits:
    """Apply the fits in the folder `results` to a table, and save the new ones in `folder`."""
    earlier = GroupFits.load(results)
    if earlier.by != list(by):
        raise InputError(f"The fits in {results} are by {earlier.by}, and these are by {list(by)}.")
    fits = GroupFits(earlier.by, earlier.seed)
    for key, rows in split(table, earlier.by):
        if key not in earlier.members:
            raise InputError(f"{results} has no fit for {group_name(earlier.by, key)}.")
        if not isinstance(fit := earlier[key], TrialFit):
            raise InputError(f"Only a whole trial's fit can be frozen, and {results} has another.")
        fits.members[key] = later = fit.apply_to(rows)
        # A later run into this folder must not take these for fits of its own.
        later.info.pop("fingerprint", None)
    if folder is not None:
        check_free([fit_path(Path(folder), key) for key in fits], overwrite)
        for key, each in fits.items():
            each.save(fit_path(Path(folder), key), overwrite=True)
    return fits
