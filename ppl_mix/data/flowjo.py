"""The gates of an export such as FlowJo's, which has a column for each path and statistic."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ppl_mix.data.cells import fold, to_numbers
from ppl_mix.data.markers import are_all_combinations
from ppl_mix.data.roles import refuse_percentages
from ppl_mix.errors import InputError

Steps = tuple[str, ...]

# FlowJo 9 writes "path,Count", and FlowJo 10 "path | Count".
_STATISTIC = re.compile(
    r"(.*?\S)\s*[,|;]\s*(count|#\s*cells|#\s*events|(?:freq|%|median|mean|geometric).*)",
    re.IGNORECASE,
)
_SHARE_OF = re.compile(r"(?:freq(?:uency)?\.?|%)\s*(?:of\s+)?(.*?)\s*(?:\(%\)|%)?", re.IGNORECASE)
# A heading may also be the bare name of a gate, as in "CD4+/G+T-2+17-", or say "CD4 count".
_BARE_GATE = re.compile(r".+/.*[+-]|[^/+-]+[+-][^/]*[+-]|[^/]+\+")
_COUNT_OF = re.compile(r"(.*?\S)[\s_]+(?:counts?|cells|events)", re.IGNORECASE)


class Statistic(NamedTuple):
    """What a column says of a gate: its count, or its percentage of the gate `of`."""

    path: Steps
    of: Steps | None = None


class Gate(NamedTuple):
    """A subset's column, and that of its parent."""

    column: str
    subset: str
    total: str | None  # None if the parent is the sum of its boolean subsets
    parent: str


def _steps(path: str) -> Steps:
    return tuple(step.strip() for step in path.split("/"))


def _folded(path: Steps) -> Steps:
    return tuple(step.casefold() for step in path)


def _stated(path: Steps, statistic: str) -> Statistic | None:
    if statistic.lower().startswith(("count", "#")):
        return Statistic(path)
    of = share[1].casefold() if (share := _SHARE_OF.fullmatch(statistic)) else None
    depths = {step: k + 1 for k, step in enumerate(_folded(path[:-1]))}
    depths |= {"": len(path) - 1, "parent": len(path) - 1, "grandparent": max(len(path) - 2, 0)}
    return Statistic(path, path[: depths[of]]) if of in depths else None


def _bare_gates(table: pd.DataFrame, decimal: str) -> dict[str, Statistic | None]:
    """Read headings that name no statistic. Their numbers show whether they are counts."""
    plain = {name: re.sub(r"\s*(\(%\)|%)$", "", name) for name in table}
    paths = {name: _steps(x) for name, x in plain.items() if _BARE_GATE.fullmatch(x)}
    parents = {path[:-1] for path in paths.values()} - {()}
    paths |= {name: _steps(name) for name in table if _steps(name) in parents}

    def is_share(name: str) -> bool:
        text = table[name].astype(str)
        signed = plain[name] != name or text.str.endswith("%").any()
        return bool(signed or (to_numbers(text, decimal) % 1 > 0).any())

    shares = set(filter(is_share, paths))
    # A column of zeros is of the same kind as the gates beside it, and a parent's count is large.
    beside = {paths[name][:-1] for name in shares}
    shares |= {
        x for x in paths if paths[x][:-1] in beside and to_numbers(table[x], decimal).max() <= 100
    }
    found = {x: Statistic(path, path[:-1] if x in shares else None) for x, path in paths.items()}
    for name in table:
        named = fold(count[1]).rstrip("+") if (count := _COUNT_OF.fullmatch(name)) else None
        meant = [x for x in parents if named in [fold(y).rstrip("+") for y in (x[-1], "/".join(x))]]
        found |= {name: Statistic(meant[0])} if len(meant) == 1 else {}
    return dict(found)


def statistics(table: pd.DataFrame, decimal: str) -> dict[str, Statistic | None]:
    """Describe the columns that hold a gate's statistic. One that is of no use here has None."""
    stated = {name: match for name in table if (match := _STATISTIC.fullmatch(name))}
    found = {name: _stated(_steps(match[1]), match[2]) for name, match in stated.items()}
    bare = _bare_gates(table.drop(columns=list(found)), decimal)
    if len(found) > 1:  # then a heading without a statistic is a gate only inside one of these
        outer = {x.path for x in found.values() if x}
        bare = {name: x for name, x in bare.items() if x and x.path[:-1] in outer}
    return bare | found


def sources(every: dict[str, Statistic | None], total: str | None) -> dict[str, str | None]:
    """Choose a column for each gate that can be counted, outer gates first.

    A count comes with None, and a percentage with the column of the gate that it is a share of.
    """
    counts = {name: x.path for name, x in every.items() if x and x.of is None}
    known = {_folded(path): name for name, path in counts.items()}
    if len(known) < len(counts):
        raise InputError("Two columns of the FlowJo export count the same gate.")
    found: dict[str, str | None] = dict.fromkeys(counts)
    shares = {name: x for name, x in every.items() if x and x.of is not None}
    inner = _innermost(_folded(x.path) for x in shares.values())
    # A percentage of the nearest gate above has the most digits to spare.
    for name in sorted(shares, key=lambda x: (len(shares[x].path), -len(shares[x].of or ()))):
        path, of = _folded(shares[name].path), _folded(shares[name].of or ())
        stand_in = total if path in inner and (total not in counts or not of) else None
        if path not in known and (parent := known.get(of) or stand_in):
            known[path], found[name] = name, parent
    return found


def _innermost(paths: Iterable[Steps]) -> set[Steps]:
    paths = set(paths)
    return paths - {path[:k] for path in paths for k in range(len(path))}


def gates(every: dict[str, Statistic | None], total: str | None) -> list[Gate]:
    """List the gates with none inside them, each with the one it is in, or all inside `total`."""
    source, paths = sources(every, total), {name: x.path for name, x in every.items() if x}
    # Beside counted subsets, a percentage from elsewhere in the tree is only there for information.
    counted = {_folded(paths[name]) for name in source if source[name] is None}
    depth = max(map(len, counted), default=0)
    nests = {path[:-1] for path in _innermost(counted)}
    wanted = {_folded(x) for x in paths.values() if len(x) >= depth or _folded(x)[:-1] in nests}
    known = {_folded(paths[name]): name for name in paths if name in source}
    if total is None:
        inner = _innermost(wanted | counted)
        tops = {name: path[:-1] for path, name in known.items() if path in inner}
        lost = [x for x in paths if _folded(paths[x]) in inner - known.keys()]
    else:
        top, lost = _folded(paths.get(total, ())), []
        top = top if any(path[: len(top)] == top != path for path in known) else ()
        tops = {x: top for path, x in known.items() if path[: len(top)] == top and x != total}
        tops = {x: top for x in tops if _folded(paths[x]) in wanted | counted}
    if lost or not tops or len(known) + (total is not None) < 2:
        refuse_percentages(lost or [name for name, x in every.items() if x and x.of is not None])
        raise InputError("No columns hold the counts of gates, such as 'Live/CD4+/IFNg+ | Count'.")
    parents = {top: total or known.get(top) for top in tops.values()}
    found = []
    for name, top in tops.items():
        siblings: list[object] = [paths[x][-1] for x in tops if tops[x] == top and not source[x]]
        if (parent := parents[top] or source[name]) is None and not are_all_combinations(siblings):
            raise InputError(
                f"No column counts the parent of {name!r}. Export the parent's count, or name the "
                "column that has it with --total COL (or columns={'total': ...})."
            )
        steps, above = (
            paths[name][len(top) if top else -1 :],
            paths.get(parent, (parent,)) if parent else paths[name][:-1] or ("all",),
        )
        twice = sum(other[-1:] == top[-1:] for other in parents) > 1
        subset = re.sub(r"^Q\d+:\s*", "", "/".join(steps))
        found.append(Gate(name, subset, parent, "/".join(above) if twice else above[-1]))
    return found
