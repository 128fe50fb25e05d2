"""``ppl-mix simulate``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.cli.arguments import given
from ppl_mix.constants import flag
from ppl_mix.data.writing import check_free, write_csv
from ppl_mix.errors import InputError
from ppl_mix.responder.simulation import simulate_trial
from ppl_mix.trial.simulation import simulate_whole_trial

_SIZES = ("subjects", "subsets", "vaccinees", "seed")
_SWITCHES = ("level", "effect", "overdispersion")


def run(arguments: Namespace) -> int:
    """Write a simulated trial."""
    path = Path(arguments.out)
    check_free([path], arguments.overwrite)
    for name in given(arguments, _SWITCHES) if arguments.whole_trial else ():
        raise InputError(f"{flag(name)} is for a trial of one antigen, not for --whole-trial.")
    simulate = simulate_whole_trial if arguments.whole_trial else simulate_trial
    table = simulate(**given(arguments, [*_SIZES, *_SWITCHES]))
    write_csv(table, path)
    print(f"Wrote a simulated trial of {table['subject'].nunique()} subjects to {path}.")
    return 0
