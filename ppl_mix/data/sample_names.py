"""Take the subject, visit and antigen out of the names of sample files, by a pattern."""

import re
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from ppl_mix.data.cells import fold, refuse
from ppl_mix.data.roles import file_name_columns
from ppl_mix.data.tables import Sheet
from ppl_mix.errors import InputError, listing

_ENDING = re.compile(r"\.fcs\s*$", re.IGNORECASE)
_EXAMPLE = '"{subject} {visit}_{antigen}.fcs"'
_MOST_READINGS, _LONGEST = 50, 300


def bare(name: str) -> str:
    """Return a sample's name without the number that FlowJo puts first, and without ``.fcs``."""
    return re.sub(r"^\s*\d+:\s*", "", _ENDING.sub("", name))


class Pattern:
    """Fixed pieces of text, with a field between each two. A field without a name is skipped.

    A field such as ``{well:d}`` is one digit, and so needs no text to set it apart.
    """

    def __init__(self, text: str, kind: str, example: str) -> None:
        pieces = re.split(r"\{([^{}]*)\}", bare(text).replace("\u00a0", " "))
        self.fixed = [
            re.compile(re.escape(x).replace(r"\ ", r"\s"), re.IGNORECASE) for x in pieces[::2]
        ]
        self.fields = [name.strip().removesuffix(":d") for name in pieces[1::2]]
        self.digits = [name.strip().endswith(":d") for name in pieces[1::2]]
        self.named = [name for name in self.fields if name]
        if not self.named or any(set(piece) & set("{}") for piece in pieces):
            raise InputError(f"A {kind} pattern names its fields in braces, as in {example}.")
        if len(set(map(fold, self.named))) < len(self.named):
            raise InputError(f"The {kind} pattern {text!r} names one field twice.")
        if not all(x or any(self.digits[k : k + 2]) for k, x in enumerate(pieces[2:-1:2])):
            raise InputError(f"The {kind} pattern {text!r} needs some text between its fields.")
        self.dead_ends: set[tuple[str, int, int]] = set()

    def _rest(self, name: str, k: int, start: int) -> Iterator[tuple[str, ...]]:
        """Yield each way to read `name` from `start` on, where the k-th fixed piece must stand."""
        if (name, k, start) in self.dead_ends or not (match := self.fixed[k].match(name, start)):
            return
        if k == len(self.fields):
            if match.end() == len(name):
                yield ()
            return
        alive = False
        last = match.end() + name[match.end() :][:1].isdigit() if self.digits[k] else len(name)
        for end in range(match.end() + 1, last + 1):
            for rest in self._rest(name, k + 1, end):
                alive = True
                yield (name[match.end() : end].strip(), *rest) if self.fields[k] else rest
        if not alive:
            self.dead_ends.add((name, k, start))

    def readings(self, name: str) -> list[tuple[str, ...]]:
        """List the different ways in which a name fits the pattern."""
        for spelling in (bare(name), _ENDING.sub("", name)) if len(name) <= _LONGEST else ():
            found = dict.fromkeys(islice(self._rest(spelling, 0, 0), _MOST_READINGS))
            if whole := [each for each in found if all(each)]:
                return whole
        return []


def _column(table: pd.DataFrame, pattern: Pattern, text: str) -> str:
    """Find the column whose first cells fit the pattern most often."""
    likely = file_name_columns(table)
    fitting = {
        name: sum(bool(pattern.readings(x)) for x in table[name].iloc[:30].astype(str))
        for name in [*likely, *table]
    }
    if fitting[best := max(fitting, key=fitting.__getitem__)]:
        return best
    example = f" The first name is {str(table[likely[0]].iloc[0])!r}." if likely else ""
    raise InputError(f"No column holds names that fit the sample pattern {text!r}.{example}")


def _settled(names: pd.Series, pattern: Pattern, text: str) -> pd.DataFrame:
    """Read every name. One that fits in several ways is read as the other names suggest."""
    readings = {name: pattern.readings(name) for name in names.unique()}
    refuse(
        names,
        names.map(readings).str.len() == 0,
        f"{{value}} does not fit the sample pattern {text!r}. Correct the name, or delete the row "
        "if it is not a sample of the trial",
    )
    seen = {pair for ways in readings.values() if len(ways) == 1 for pair in enumerate(ways[0])}
    chosen = {}
    for name, ways in readings.items():
        new = [sum(pair not in seen for pair in enumerate(way)) for way in ways]
        if len(ways) > 1 and (min(new) > 1 or new.count(min(new)) > 1):
            refuse(
                names,
                names == name,
                f"{{value}} fits the sample pattern in more than one way, as {listing(ways[0])} or "
                f"as {listing(ways[1])}. Write the text that never changes into the pattern, or "
                "list the samples in a table and give it with --samples (or samples=)",
            )
        chosen[name] = ways[new.index(min(new))]
    return pd.DataFrame([chosen[name] for name in names], names.index, pattern.named)


def apply_pattern(sheet: Sheet, text: str) -> None:
    """Add a column to a sheet for each field of the pattern."""
    if not isinstance(text, str):
        raise InputError(f"sample_pattern must be text, such as {_EXAMPLE}.")
    pattern, table = Pattern(text, "sample", _EXAMPLE), sheet.table
    column = _column(table, pattern, text)
    if column == "column_1" and "sample" not in map(fold, [*table, *pattern.named]):
        # FlowJo gives this column no name.
        table, column = table.rename(columns={column: "sample"}), "sample"
    fields = _settled(table[column].astype(str), pattern, text)
    for name in table:
        for field in [x for x in fields if fold(x) == fold(name)]:
            refuse(
                table[name],
                table[name].astype(str) != fields.pop(field),
                f"{{value}} is not the {field} that the sample pattern finds in this row. To use "
                "the column as it is, write {} for that field",
            )
    sheet.table = pd.concat([table, fields], axis=1)
    first = ", ".join(f"{name} {value!r}" for name, value in fields.iloc[0].items())
    if first:
        sheet.notes.append(f"The sample {str(table[column].iloc[0])!r} is read as {first}.")
