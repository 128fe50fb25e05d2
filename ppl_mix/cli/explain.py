"""``ppl-mix explain``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.constants import DECLARATION, FDR
from ppl_mix.data.labels import group_name, match_labels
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


def run(arguments: Namespace) -> int:
    """Print why a subject's samples were called, or were not."""
    fits, declared = trial_fits(Path(arguments.results))
    fdr = declared.get("fdr", FDR) if arguments.fdr is None else arguments.fdr
    subject = arguments.subject
    own = {
        k: x for k, x in fits.items() if (match_labels(x.counts["subject"], [subject]) == 0).any()
    }
    refusals = []
    for name, fit in (own or fits).items():
        try:
            found = fit.explain(subject, visit=arguments.visit, antigen=arguments.antigen, fdr=fdr)
            print(f"{name}\n" * bool(name) + repr(found))
        except InputError as error:  # the visit or the antigen may be in another group's fit
            refusals.append(error)
    if len(refusals) == len(own or fits):
        raise refusals[0]
    return 0
