"""``ppl-mix power``."""

from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from ppl_mix.cli.arguments import given
from ppl_mix.cli.saved import trial_fits
from ppl_mix.data.writing import check_free, replacing, write_csv
from ppl_mix.errors import InputError, listing
from ppl_mix.jobs.keys import only
from ppl_mix.study import later_plots
from ppl_mix.study.plan import Plan
from ppl_mix.study.power import power

_FLAGS = ["visit", "antigen", "parent", "cells", "replicates", "fdr", "seed"]


def run(arguments: Namespace) -> int:
    """Print the power of some designs, and write it as a table and a figure if asked to."""
    fits, declared = trial_fits(Path(arguments.results))
    if len(fits) > 1:
        raise InputError(f"There is a fit for each of {listing(fits, 4)}. Name one file in fits/.")
    paths = [Path(arguments.out) / f"power.{x}" for x in ("csv", "png") if arguments.out]
    check_free(paths, arguments.overwrite)
    endpoints = Plan(endpoints=declared.get("endpoints")).expressions
    options = only(declared, ["fdr", "rate_test", "seed"]) | given(arguments, _FLAGS)
    options["endpoint"] = endpoints.get(arguments.endpoint, arguments.endpoint)
    table = power(next(iter(fits.values())), arguments.subjects, arguments.rates, **options)
    print(table.round(3).to_string(index=False))
    if paths:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        later_plots.power(table, ax=(figure := Figure((6.0, 4.2), layout="constrained")).subplots())
        with replacing(paths[1], True) as partial:
            figure.savefig(partial, format="png", dpi=200)
        write_csv(table, paths[0])
        print(f"Wrote {paths[0]} and {paths[1]}.")
    return 0
