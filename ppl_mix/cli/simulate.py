"""``ppl-mix simulate``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.cli.arguments import given
from ppl_mix.data.writing import check_free, write_csv
from ppl_mix.responder.simulation import simulate_trial

_FLAGS = ("subjects", "subsets", "vaccinees", "level", "effect", "overdispersion", "seed")


def run(arguments: Namespace) -> int:
    """Write a simulated trial."""
    path = Path(arguments.out)
    check_free([path], arguments.overwrite)
    table = simulate_trial(**given(arguments, _FLAGS))
    write_csv(table, path)
    print(f"Wrote a simulated trial of {table['subject'].nunique()} subjects to {path}.")
    return 0
