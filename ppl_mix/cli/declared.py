"""From the command's arguments to a declaration and its table."""

from argparse import Namespace

import pandas as pd

from ppl_mix.cli.arguments import given
from ppl_mix.constants import ROLES
from ppl_mix.jobs.declaration import KEYS, Declaration


def declaration_of(arguments: Namespace) -> Declaration:
    """That of ``--model``, with the flags laid over it."""
    keys = dict(Declaration.load(arguments.model) if arguments.model else {})
    if columns := given(arguments, ROLES):
        # A column that a flag gives a part loses the one that it had.
        kept = {role: x for role, x in keys.get("columns", {}).items() if x not in columns.values()}
        keys["columns"] = kept | columns
    return Declaration(**keys | given(arguments, KEYS))


def read(declaration: Declaration, path: str) -> tuple[pd.DataFrame, list[str]]:
    """Read the file, and say what was understood."""
    table, notes = declaration.read_with_notes(path)
    size = f"{len(table)} rows"
    if "formula" not in declaration:
        size = f"{len(table)} counts of {table['subject'].nunique()} subjects"
        size += f" in {table['subset'].nunique()} subsets"
    print(f"Read {size} from {path}.", *(f"  {note}" for note in notes), sep="\n", flush=True)
    return table, notes
