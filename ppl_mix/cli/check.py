"""``ppl-mix check``. It imports no model, so that the answer comes at once."""

import warnings
from argparse import Namespace

from ppl_mix.cli.declared import declaration_of, read, show
from ppl_mix.data.labels import group_name
from ppl_mix.errors import InputError
from ppl_mix.jobs.groups import split
from ppl_mix.jobs.overview import Overview, describe_columns, describe_counts


def run(arguments: Namespace) -> int:
    """Print how the files were understood, what a fit would do with them, and what is odd."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", UnicodeWarning)
        declared, sheet = read(declaration_of(arguments), arguments.files, arguments.arm is None)
    odd, by = [*sheet.doubts, *(str(each.message) for each in caught)], declared.get("by", [])
    refused = None
    for key, rows in split(sheet.table, by):
        name = f"{group_name(by, key)}: " if key else ""
        try:
            found = (
                describe_columns(rows, declared["formula"])
                if "formula" in declared
                else describe_counts(rows, declared)
            )
        except InputError as error:
            refused = refused or InputError(f"{name}{error}")
            found = Overview(oddities=[f"A fit would be refused. {error}"] if key else [])
        print(f"\n{name.strip()}\n" if key else "", end="")
        show(found.facts)
        if found.subjects is not None:
            print("\nSubjects with a well of each kind:")
            show(found.subjects.to_string().splitlines())
        odd += [name + sentence for sentence in found.oddities]
    if odd or not refused:
        print("\nWhat is odd:" if odd else "\nNothing looks odd.")
    show(odd)
    if refused:
        raise refused
    return 0
