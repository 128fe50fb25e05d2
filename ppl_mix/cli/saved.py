"""Open saved fits, for the commands that only read them."""

from pathlib import Path
from typing import Any

from ppl_mix.constants import DECLARATION
from ppl_mix.data.labels import group_name
from ppl_mix.errors import InputError
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.results.fit import load
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.trial.result import TrialFit


def check_exists(results: Path) -> None:
    """Refuse a path that leads to no results."""
    if not results.exists():
        raise InputError(f"There is no folder or file {results}.")


def saved_fits(results: Path) -> GroupFits:
    """Open a folder of results, or one saved fit."""
    check_exists(results)
    if results.is_dir():
        return GroupFits.load(results)
    return GroupFits([], 0, members={(): load(results)})


def saved_declaration(results: Path) -> dict[str, Any]:
    """Read the declaration in a folder of results. One saved fit has none."""
    path = results / DECLARATION
    return dict(Declaration.load(path)) if path.is_file() else {}


def trial_fits(results: Path) -> tuple[dict[str, TrialFit], dict]:
    """Return the fits of a whole trial by name, and their declaration."""
    fits = saved_fits(results)
    found = {group_name(fits.by, key): x for key, x in fits.items() if isinstance(x, TrialFit)}
    if not found:
        raise InputError(f"{results} does not hold the fit of a whole trial.")
    return found, saved_declaration(results)
