"""From the command's arguments to a declaration and its table."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ppl_mix.cli.arguments import given
from ppl_mix.constants import DECLARATION, ROLES, TRIAL_ROLES, flag
from ppl_mix.data.cells import fold
from ppl_mix.data.roles import names_an_arm
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import InputError, counted, listing
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.inputs import read_inputs
from ppl_mix.jobs.keys import ONE_OR_MANY
from ppl_mix.options import FOLLOWERS, KEYS, OPTIONS

BLINDED = (
    "arm",
    "arms",
    "reference",
    "strata",
    "primary",
)  # the keys of a plan that may have to wait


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


def refuse_unfollowed(arguments: Namespace, task: str, names: Iterable[str] = OPTIONS) -> None:
    """Refuse a flag that the command has, but that this one of its tasks does not follow."""
    if refused := [name for name in given(arguments, names) if task not in FOLLOWERS[name]]:
        raise InputError(f"{flag(refused[0])} can have no effect on a {task}. Leave it out.")


def show_unfollowed(declared: Declaration, task: str) -> None:
    """Name the keys that are meant for another command, since one file may serve them all."""
    if names := [name for name in declared if task not in FOLLOWERS[name]]:
        show([f"The declaration's {listing(names, 12)} can have no effect on this command."])


def declaration_of(arguments: Namespace) -> Declaration:
    """That of ``--model`` or else of ``--frozen``, with the flags laid over it."""
    keys = dict(Declaration.load(arguments.model) if arguments.model else {})
    if not arguments.model and getattr(arguments, "frozen", None):
        keys = dict(Declaration.load(Path(arguments.frozen) / DECLARATION))
        keys.pop("record", None)  # the files are meant to differ
    return Declaration(**with_flags(keys, arguments))


def with_flags(keys: dict, arguments: Namespace) -> dict:
    """Lay the flags over the keys of a declaration."""
    keys = dict(keys)
    if columns := given(arguments, ROLES | TRIAL_ROLES):
        # A column that a flag gives a part loses the one that it had.
        kept = {role: x for role, x in keys.get("columns", {}).items() if x not in columns.values()}
        keys["columns"] = kept | columns
    keys |= given(arguments, KEYS)
    keys |= {name: x[0] for name, x in given(arguments, ONE_OR_MANY).items() if len(x) == 1}
    if getattr(arguments, "known_negative", None):
        keys["known_negative"] = _known_negative(arguments.known_negative)
    return keys


def with_arm(
    declared: Declaration, table: pd.DataFrame, added: list[str], always: bool = False
) -> tuple[Declaration, list[str]]:
    """Take a column of arms that a table of samples has `added`, which is what it is there for."""
    if not (always or "samples" in declared) or declared.keys() & {"arm", "formula"}:
        return declared, []
    subjects = table.groupby("subject", observed=True)
    added = [name for name in added if name in table and name != "subject"]
    constant = [name for name in added if subjects[name].nunique().max() == 1]
    if len(arms := [name for name in constant if names_an_arm(name)]) != 1:
        hint = "The results are not split by arm. To split them, name its column with --arm COL."
        return declared, ([hint] if constant else [])
    note = f"The results are split by the arm in {arms[0]!r} (--arm)."
    return Declaration(**declared, arm=arms[0]), [note]


def while_blinded(declared: Declaration, table: pd.DataFrame) -> tuple[Declaration, list[str]]:
    """Do without the arms that a plan names, and the strata that come with them, if it has none."""
    columns = set(map(fold, table))
    if "arm" not in declared or fold(declared["arm"]) in columns:
        return declared, []
    doubts = [
        f"The plan's column of arms, {declared['arm']!r}, is not in the table, so the results are "
        "not split by arm. After unblinding, run ppl-mix report with the plan and --samples."
    ]
    keys = {name: x for name, x in declared.items() if name not in BLINDED}
    if strata := [x for x in declared.get("strata", []) if fold(x) in columns]:
        keys["strata"] = strata
    if lacking := [x for x in declared.get("strata", []) if x not in strata]:
        doubts.append(f"The table lacks the plan's strata {listing(lacking)} too.")
    return Declaration(**keys), doubts


def read(
    declared: Declaration, paths: list[str], blinded: bool = False
) -> tuple[Declaration, Sheet]:
    """Read the files and say what was understood. The declaration may gain an arm from them.

    If the data may be `blinded`, it loses an arm that they lack.
    """
    optional = [declared.get("arm"), *declared.get("strata", [])] if blinded else []
    table = (sheet := read_inputs(declared, paths, optional)).table
    declared, doubts = while_blinded(declared, table) if blinded else (declared, [])
    for doubt in doubts:
        sheet.doubt(doubt)
    declared, notes = with_arm(declared, table, sheet.joined)
    sheet.notes += notes
    size = counted(len(table), "row")
    if "formula" not in declared:
        size = f"the counts of {counted(table['subject'].nunique(), 'subject')}"
        size += f" in {counted(table['subset'].nunique(), 'subset')}"
    print(f"Read {size} from {', '.join(paths)}.")
    show([note for note in sheet.notes if note not in sheet.doubts])
    return declared, sheet


def show(sentences: list[str]) -> None:
    """Print indented sentences."""
    for sentence in sentences:
        print(f"  {sentence}", flush=True)
