"""``ppl-mix compare``."""

from argparse import Namespace
from typing import Any

from ppl_mix.cli.arguments import given
from ppl_mix.cli.declared import declaration_of, read, show_unfollowed
from ppl_mix.cli.main import NOT_CONVERGED
from ppl_mix.data.labels import group_name
from ppl_mix.errors import InputError
from ppl_mix.inference.comparison import compare
from ppl_mix.inference.model import family_of
from ppl_mix.jobs.count_models import TRIAL_METHODS
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.groups import split
from ppl_mix.options import COMPARE
from ppl_mix.trial.model import TrialModel


def _maximiser(model: Any) -> str:
    """Name the model's EM method, or else its direct maximum likelihood."""
    methods = family_of(model).methods(model, set())
    return next(name for name in ("mcem", "em", "ml") if callable(methods.get(name)))


def run(arguments: Namespace) -> int:
    """Print the comparison of each group."""
    declared, sheet = read(declaration_of(arguments), arguments.files)
    sheet.warn_of_doubts()
    show_unfollowed(declared, COMPARE)
    by, options = declared.get("by", []), declared.run_options() | given(arguments, ["cores"])
    if needy := [name for name in arguments.methods or [] if name not in TRIAL_METHODS]:
        declared = Declaration(**{**declared, "method": needy[0]})  # which chooses the model
    converged = True
    for key, rows in split(sheet.table, by):
        model = declared.model(rows)
        em = [] if isinstance(model, TrialModel) else [_maximiser(model)]
        found = compare(model, arguments.methods or ["gibbs", *em, "nuts"], **options)
        if not found.fits:
            raise InputError(found.table["note"].iloc[0])
        print(f"{group_name(by, key)}\n{found}")
        converged &= all(each.converged for each in found.fits.values())
    return NOT_CONVERGED if arguments.strict and not converged else 0
