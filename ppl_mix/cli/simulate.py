"""``ppl-mix simulate``."""

from argparse import Namespace
from pathlib import Path

from ppl_mix.cli.arguments import SWITCHES, given
from ppl_mix.constants import flag
from ppl_mix.data.writing import check_free, write_csv
from ppl_mix.errors import InputError, counted
from ppl_mix.responder.simulation import simulate_trial
from ppl_mix.trial.lab_files import lab_files
from ppl_mix.trial.simulation import simulate_whole_trial

_SIZES = ("subjects", "subsets", "vaccinees", "seed")


def run(arguments: Namespace) -> int:
    """Write a simulated trial."""
    path, options = Path(arguments.out), given(arguments, [*_SIZES, *SWITCHES])
    whole = arguments.whole_trial or arguments.lab_files
    if whole and (names := list(given(arguments, SWITCHES))):
        raise InputError(f"{flag(names[0])} is for a trial of one antigen, not for --whole-trial.")
    options = {"subsets": 3} | options if arguments.lab_files else options
    table = (simulate_whole_trial if whole else simulate_trial)(**options)
    files = {path: table}
    if arguments.lab_files:
        files = {path / name: each for name, each in lab_files(table).items()}
    check_free(files, arguments.overwrite)
    for file, each in files.items():
        write_csv(each, file)
    size = counted(table["subject"].nunique(), "subject")
    print(f"Wrote a simulated trial of {size} to {', '.join(map(str, files))}.")
    return 0
