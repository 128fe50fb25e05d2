"""From the command's arguments to a table and a declaration."""

from argparse import Namespace

import pandas as pd

from ppl_mix.cli.arguments import MODEL_FLAGS, given
from ppl_mix.data.counts import read_counts
from ppl_mix.data.tables import read_table
from ppl_mix.errors import InputError
from ppl_mix.graphs.mixed import MixedModel
from ppl_mix.graphs.responder import ResponderModel


def read(arguments: Namespace) -> pd.DataFrame:
    """The file, read as the model needs it."""
    if not arguments.formula:
        if arguments.family:
            raise InputError("--family needs --formula.")
        return read_counts(arguments.file, encoding=arguments.encoding)
    for name in given(arguments, MODEL_FLAGS):
        raise InputError(f"--{name.replace('_', '-')} is for responder models, not for --formula.")
    return read_table(arguments.file, encoding=arguments.encoding)


def declare(rows: pd.DataFrame, arguments: Namespace) -> MixedModel | ResponderModel:
    """The model of some rows."""
    if arguments.formula:
        return MixedModel(arguments.formula, rows, **given(arguments, ("family",)))
    return ResponderModel(rows, **given(arguments, MODEL_FLAGS))


def group_name(columns: list[str], key: tuple) -> str:
    """How a message about one group starts."""
    return ", ".join(f"{a}={b}" for a, b in zip(columns, key, strict=True)) + ": " * bool(key)
