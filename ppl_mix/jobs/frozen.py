"""Call each group of a table under the finished fit that an earlier run saved for it."""

import os
from pathlib import Path

import pandas as pd

from ppl_mix.constants import DECLARATION, flag
from ppl_mix.data.cells import fold
from ppl_mix.data.labels import group_name, listed
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError, listing
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.groups import split
from ppl_mix.jobs.keys import refuse_changes, trial_names
from ppl_mix.jobs.saved_groups import fit_path
from ppl_mix.options import FROZEN
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.study.analysis import same_negatives
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import coding_of


def _refuse_other_columns(fit: TrialFit, declared: Declaration) -> None:
    """Refuse a column that is given another part than it had in the fit."""
    coded = coding_of(fit)
    parts = coded.columns | {"batch": coded.batch}
    for role, names in trial_names(declared).items():
        if set(map(fold, listed(names))) != set(map(fold, listed(parts.get(role)))):
            raise InputError(
                f"The frozen fit was not made with {listing(listed(names))} as its {role}, and "
                f"frozen fits do not change. Fit the earlier samples again with {flag(role)}."
            )


def apply_by(
    table: pd.DataFrame,
    declared: Declaration,
    *,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    cores: int | None = None,
) -> GroupFits:
    """Apply the declaration's frozen fits to a table, and save the new ones in `folder`."""
    by, results = declared.get("by", []), declared["frozen"]
    earlier = GroupFits.load(results)
    if (saved := Path(results) / DECLARATION).is_file():
        refuse_changes(declared, Declaration.load(saved), FROZEN)
    if earlier.by != list(by):
        raise InputError(f"The fits in {results} are by {earlier.by}, and these are by {list(by)}.")
    fits = GroupFits(earlier.by, earlier.seed)
    for key, rows in split(table, earlier.by):
        if key not in earlier.members:
            raise InputError(f"{results} has no fit for {group_name(earlier.by, key)}.")
        if not isinstance(fit := earlier[key], TrialFit):
            raise InputError(f"Only a whole trial's fit can be frozen, and {results} has another.")
        _refuse_other_columns(fit, declared)
        same_negatives(fit, declared.get("known_negative"))
        fits.members[key] = later = fit.apply_to(rows, cores=cores)
        # A later run into this folder must not take these for fits of its own.
        later.info.pop("fingerprint", None)
    if folder is not None:
        check_free([fit_path(Path(folder), key) for key in fits], overwrite)
        for key, each in fits.items():
            each.save(fit_path(Path(folder), key), overwrite=True)
    return fits
