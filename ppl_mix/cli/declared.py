"""From the command's arguments to a declaration and its table."""

from argparse import Namespace

import pandas as pd

from ppl_mix.cli.arguments import given
from ppl_mix.constants import ROLES, TRIAL_ROLES
from ppl_mix.errors import InputError
from ppl_mix.jobs.declaration import KEYS, Declaration


def _known_negative(flags: list[str]) -> dict[str, list[str]] | str:
    """Gather the values that the flags give for each column."""
    if len(flags) == 1 and "=" not in flags[0]:
        return flags[0]
    rule: dict[str, list[str]] = {}
    for column, equals, value in (text.partition("=") for text in flags):
        if not equals:
            raise InputError(
                f"When --known-negative is repeated, each needs COL=VALUE, not {column!r}."
            )
        rule.setdefault(column.strip(), []).append(value.strip())
    return rule


def declaration_of(arguments: Namespace) -> Declaration:
    """That of ``--model``, with the flags laid over it."""
    keys = dict(Declaration.load(arguments.model) if arguments.model else {})
    if columns := given(arguments, ROLES | TRIAL_ROLES):
        # A column that a flag gives a part loses the one that it had.
        kept = {role: x for role, x in keys.get("columns", {}).items() if x not in columns.values()}
        keys["columns"] = kept | columns
    keys |= given(arguments, KEYS)
    if arguments.known_negative:
        keys["known_negative"] = _known_negative(arguments.known_negative)
    return Declaration(**keys)


def read(declaration: Declaration, path: str) -> tuple[pd.DataFrame, list[str]]:
    """Read the file, and say what was understood."""
    table, notes = declaration.read_with_notes(path)
    size = f"{len(table)} rows"
    if "formula" not in declaration:
        size = f"{len(table)} counts of {table['subject'].nunique()} subjects"
        size += f" in {table['subset'].nunique()} subsets"
    print(f"Read {size} from {path}.", *(f"  {note}" for note in notes), sep="\n", flush=True)
    return table, notes
