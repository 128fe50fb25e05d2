"""Open the saved fits of a whole trial, for the commands that only read them."""

from pathlib import Path

from ppl_mix.constants import DECLARATION
from ppl_mix.data.labels import group_name
from ppl_mix.errors import InputError
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.results.fit import load
from ppl_mix.results.group_fits import GroupFits
from ppl_mix.trial.result import TrialFit


def trial_fits(results: Path) -> tuple[dict[str, TrialFit], dict]:
    """Open a folder of results or a saved fit. Return the fits by name, and the declaration."""
    if not results.exists():
        raise InputError(f"There is no folder or file {results}.")
    fits = (
        GroupFits.load(results)
        if results.is_dir()
        else GroupFits([], 0, members={(): load(results)})
    )
    found = {group_name(fits.by, key): x for key, x in fits.items() if isinstance(x, TrialFit)}
    if not found:
        raise InputError(f"{results} does not hold the fit of a whole trial.")
    saved = results / DECLARATION
    return found, dict(Declaration.load(saved)) if saved.is_file() else {}
