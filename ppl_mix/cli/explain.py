"""``ppl-mix explain``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.cli.saved import trial_fits
from ppl_mix.constants import FDR
from ppl_mix.data.labels import match_labels
from ppl_mix.errors import InputError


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
            print(f"{name}\n{found!r}" if name else repr(found))
        except InputError as error:  # the visit or the antigen may be in another group's fit
            refusals.append(error)
    if len(refusals) == len(own or fits):
        raise refusals[0]
    return 0
