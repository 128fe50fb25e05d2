"""Recognise the gates that are unions of other gates, such as "IFNg or IL2" beside IFNg and IL2.

Such a gate counts its parts' cells a second time, and adds no evidence of its own.
"""

import re
from collections.abc import Sequence
from itertools import combinations, compress
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.data.markers import markers
from ppl_mix.errors import listing

_OR = re.compile(
    r"(?i)(?:(?<=[+-])|[\s_.]+)(?:and[\s_./]?)?or[\s_.]*(?=[^a-z]|(?<=[\s_.])|(?-i:[A-Z]))"
)
_LISTED = re.compile(r"[|,/\\]")
# These may mean "or", but a slash may also mean "and", and the two letters may be part of a name.
_PERHAPS_OR = re.compile(r"[/\\]|(?i:or)")
_GREEK = {"gamma": "g", "\u03b3": "g", "alpha": "a", "\u03b1": "a", "beta": "b", "\u03b2": "b"}
_SYNONYMS = {"cd40l": "cd154", "154": "cd154", "tnf": "tnfa", "ifn": "ifng", "ifny": "ifng"}
_SYNONYMS |= {"il17": "il17a", "granzymeb": "gzb", "gzmb": "gzb", "grzb": "gzb"}


class Union(NamedTuple):
    """The places of a union's parts among the gates, and the markers that have no gate."""

    parts: list[int]
    lacking: list[str]


def marker_key(marker: str) -> str:
    """Spell a marker in one way, whether the lab wrote IFN-g+, IFNg or IFN-gamma."""
    key = re.sub(r"[\W_]+|pos$", "", marker.casefold())
    for long, short in _GREEK.items():
        key = key.replace(long, short)
    return _SYNONYMS.get(key, key)


def _own_parts(names: Sequence[object]) -> list[str]:
    """Take off what leads all the names, such as the path to their parent."""
    texts = [str(name) for name in names]
    shared = re.match(r"(.*[/\\ _:])?", commonprefix(texts))  # noqa: RUF071
    return [text.removeprefix(shared[0] if shared else "") for text in texts]


def _alternatives(name: str, gates: set[str]) -> list[str]:
    """Split a name at the word "or", in any of the ways that labs write it."""
    if len(pieces := _OR.split(name)) > 1 or "|" in name:
        pieces = [x for part in pieces for x in _LISTED.split(part)]
    elif gates >= set(map(marker_key, _PERHAPS_OR.split(name))):
        pieces = _PERHAPS_OR.split(name)
    return [x.strip("() ") for x in pieces if x.strip("() ")] or [name]


def signs_of(name: str) -> dict[str, bool]:
    """Read a gate as markers that are positive or negative. A bare name is one positive marker."""
    hyphenless = re.sub(
        r"(?<=[A-Za-z])-(?=\d|[gab\u03b1-\u03b3](?![A-Za-z])|gamma|alpha|beta)", "", name
    )
    signs = (markers([hyphenless]) or [{name: True}])[0]
    return {marker_key(marker): sign for marker, sign in signs.items()}


def _holds(counts: np.ndarray, whole: int, part: int) -> bool:
    """Tell whether a gate has at least the cells of another, in nearly all wells that have both."""
    both = ~np.isnan(counts[:, [whole, part]]).any(axis=1)
    return bool(both.any() and np.mean(counts[both, part] > counts[both, whole] + 1) <= 0.05)


def _adds_up(counts: np.ndarray, whole: int, parts: dict[int, dict[str, bool]]) -> bool:
    """Tell whether the finest parts exclude one another, and hold all of a gate's cells."""
    most = max(map(len, parts.values()), default=0)
    finest = {k: signs for k, signs in parts.items() if len(signs) == most}
    if not all(any(b.get(x, a[x]) != a[x] for x in a) for a, b in combinations(finest.values(), 2)):
        return False
    own = counts[~np.isnan(counts[:, whole])]
    missed = own[:, whole] - np.nansum(own[:, list(finest)], axis=1)
    several = most > 1 and len(finest) > 1
    return bool(several and np.mean(missed > 1.0 + 0.05 * own[:, whole]) <= 0.02)


def _choices(names: Sequence[object]) -> list[list[str]]:
    texts = _own_parts(names)
    return [_alternatives(text, set(map(marker_key, texts))) for text in texts]


def gate_signs(names: Sequence[object]) -> list[list[dict[str, bool]]]:
    """Read each of a parent's gates as alternatives, each of which fixes some markers' signs."""
    if boolean := markers(list(names)):
        return [[{marker_key(name): sign for name, sign in own.items()}] for own in boolean]
    return [[signs_of(x) for x in own] for own in _choices(names)]


def _read(names: Sequence[object]) -> tuple[list[list[str]], list[Any], list[list[int]]]:
    """Return each gate's alternatives, their markers, and the gates whose names imply it."""
    if markers(list(names)):  # boolean subsets share no cells
        return [], [], []
    choices, signs = _choices(names), gate_signs(names)
    inside = [
        [
            k
            for k, other in enumerate(signs)
            if other != own
            and (len(other) < len(own) or len(other) == 1)
            and all(any(x.items() <= y.items() for x in own) for y in other)
        ]
        for own in signs
    ]
    return choices, signs, inside


def overlaps(names: Sequence[object]) -> list[str]:
    """Warn of the gates of one parent whose names show that they hold other gates' cells."""
    wide = list(compress(names, _read(names)[2]))
    if not wide:
        return []
    return [
        f"The subsets {listing(wide, 3)} seem to overlap others. Evidence from shared cells counts "
        "twice, so leave out either these or their parts."
    ]


def find_unions(names: Sequence[object], counts: np.ndarray) -> dict[int, Union]:
    """Find the unions among one parent's gates. `counts` is [well, gate], with NaN for none.

    A part is a gate whose name implies the union's, and whose counts bear that out. So
    ``IFNg+IL2-`` is a part of ``IFNg``. A gate is a union if such boolean parts add up to it, or if
    its name joins markers with "or" and at least one of them has a gate of its own.
    """
    choices, signs, inside = _read(names)
    found = {}
    for whole, own in enumerate(signs):
        parts = [k for k in inside[whole] if _holds(counts, whole, k)]
        lacking = [not any(x in signs[k] for k in parts) for x in own]
        if _adds_up(counts, whole, {k: signs[k][0] for k in parts if len(signs[k]) == 1}):
            found[whole] = Union(parts, [])
        elif not all(lacking):
            found[whole] = Union(parts, list(compress(choices[whole], lacking)))
    return {
        whole: Union([k for k in parts if k not in found], lacking)
        for whole, (parts, lacking) in found.items()
    }


def unions_in(rows: pd.DataFrame) -> dict[Any, Union]:
    """Find the unions in one parent's rows, with ``well``, ``gate``, ``name`` and ``count``.

    The unions and their parts are given by their ``gate``.
    """
    counts = rows.groupby(["well", "gate"])["count"].sum().unstack()
    found = find_unions(list(rows.groupby("gate")["name"].first()), counts.to_numpy(float))
    gates = counts.columns.tolist()
    return {gates[k]: Union([gates[j] for j in x.parts], x.lacking) for k, x in found.items()}
