"""The gates of a FlowJo export, which has a column for each path and statistic."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ppl_mix.data.roles import refuse_percentages
from ppl_mix.errors import InputError

# FlowJo 9 writes "path,Count", and FlowJo 10 "path | Count".
_STATISTIC = re.compile(
    r"(.*?\S)\s*[,|;]\s*(count|#\s*cells|#\s*events|(?:freq|%|median|mean|geometric).*)",
    re.IGNORECASE,
)


class Gate(NamedTuple):
    """A subset's column, and that of its parent."""

    column: str
    subset: str
    total: str
    parent: str


def statistics(columns: Iterable[str]) -> dict[str, tuple[str, ...] | None]:
    """The columns that hold a gate's statistic: each with its path if that is a count."""
    found = {name: match for name in columns if (match := _STATISTIC.fullmatch(name))}
    return {
        name: tuple(step.strip() for step in match[1].split("/"))
        if match[2].lower().startswith(("count", "#"))
        else None
        for name, match in found.items()
    }


def _folded(path: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(step.casefold() for step in path)


def gates(columns: Iterable[str], total: str | None) -> list[Gate]:
    """The gates with none inside them, each with the one it is in. Or else all inside `total`."""
    every = statistics(columns)
    paths = {name: path for name, path in every.items() if path}
    known = {_folded(path): name for name, path in paths.items()}
    if total is None:
        outer = {path[:k] for path in known for k in range(len(path))}
        tops = {name: path[:-1] for path, name in known.items() if path not in outer}
    else:
        top = _folded(paths.get(total, ()))
        tops = {x: top for path, x in known.items() if path[: len(top)] == top and x != total}
    if len(known) < len(paths):
        raise InputError("Two columns of the FlowJo export count the same gate.")
    if not tops or len(paths) + (total is not None) < 2:
        refuse_percentages(every)
        raise InputError("No columns hold the counts of gates, such as 'Live/CD4+/IFNg+ | Count'.")
    parents = {top: total or known.get(top) for top in tops.values()}
    found = []
    for name, top in tops.items():
        if (parent := parents[top]) is None:
            raise InputError(
                f"No column counts the parent of {name!r}. Export the parent's count, or name the "
                "column that has it with --total COL (or columns={'total': ...})."
            )
        steps, above = paths[name][len(top) if top else -1 :], paths.get(parent, (parent,))
        twice = sum(other[-1:] == top[-1:] for other in parents) > 1
        subset = re.sub(r"^Q\d+:\s*", "", "/".join(steps))
        found.append(Gate(name, subset, parent, "/".join(above) if twice else above[-1]))
    return found
