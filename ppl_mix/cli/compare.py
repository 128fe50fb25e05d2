"""``ppl-mix compare``."""

from argparse import Namespace

from ppl_mix.cli.arguments import RUN_FLAGS, given
from ppl_mix.cli.models import declare, group_name, read
from ppl_mix.errors import InputError
from ppl_mix.inference.comparison import compare
from ppl_mix.inference.groups import split


def run(arguments: Namespace) -> int:
    """Print the comparison of each group."""
    gaussian = arguments.formula and arguments.family != "binomial"
    methods = arguments.methods or ["gibbs", "em" if gaussian else "mcem", "nuts"]
    for key, rows in split(read(arguments), arguments.by):
        found = compare(declare(rows, arguments), methods, **given(arguments, ("seed", *RUN_FLAGS)))
        if not found.fits:
            raise InputError(found.table["note"].iloc[0])
        print(f"{group_name(arguments.by, key)}\n{found}")
    return 0
