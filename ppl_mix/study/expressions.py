"""Read an expression in markers, such as ``IFNg & (IL2 | ~TNFa)``. None of it is run as code.

An expression is held as a list of alternatives, each of which fixes the signs of some markers.
The name of a gate is held in the same way, so the two can be compared.
"""

import re
from itertools import product

from ppl_mix.assay.unions import marker_key, signs_of
from ppl_mix.errors import InputError

Alternatives = list[dict[str, bool]]
ANY, SCORES = "any", ("functionality", "polyfunctionality")  # in place of an expression
_OPERATOR = re.compile(r"(?i)([|&~!()]|(?<![\w-])(?:and/or|or|and|not)(?![\w-]))")
_WORDS = {"and/or": "|", "or": "|", "and": "&", "not": "~", "!": "~"}
_MOST_TOKENS, _MOST_ALTERNATIVES = 400, 4096


def _both(first: Alternatives, second: Alternatives) -> Alternatives:
    if len(first) * len(second) > _MOST_ALTERNATIVES:
        raise SyntaxError("it is too long")
    joint = [a | b for a, b in product(first, second) if all(b.get(x, a[x]) == a[x] for x in a)]
    return list({frozenset(each.items()): each for each in joint}.values())


def _opposite(alternatives: Alternatives) -> Alternatives:
    found: Alternatives = [{}]
    for each in alternatives:
        found = _both(found, [{marker: not sign} for marker, sign in each.items()])
    return found


class _Reader:
    """Descends from ``|``, which binds least, to ``~``."""

    def __init__(self, text: str) -> None:
        pieces = [piece.strip() for piece in _OPERATOR.split(text)]
        self.tokens = [_WORDS.get(piece.lower(), piece) for piece in pieces if piece]
        self.spellings: dict[str, str] = {}

    def takes(self, operator: str) -> bool:
        if found := self.tokens[:1] == [operator]:
            del self.tokens[0]
        return found

    def either(self) -> Alternatives:
        found = self.both()
        while self.takes("|"):
            found = found + self.both()
        return found

    def both(self) -> Alternatives:
        found = self.single()
        while self.takes("&"):
            found = _both(found, self.single())
        return found

    def single(self) -> Alternatives:
        if self.takes("~"):
            return _opposite(self.single())
        if self.takes("("):
            found = self.either()
            if not self.takes(")"):
                raise SyntaxError("a bracket is not closed")
            return found
        if not self.tokens or not marker_key(self.tokens[0]):
            raise SyntaxError("a marker is missing")
        # It may be the name of a boolean subset, which fixes several markers.
        signs = signs_of(name := self.tokens.pop(0))
        self.spellings |= dict.fromkeys(signs, name)
        return [signs]


def parse(text: str) -> tuple[Alternatives, dict[str, str]]:
    """Return an expression's alternatives, and how it spells each of its markers."""
    reader = _Reader(text)
    try:
        if len(reader.tokens) > _MOST_TOKENS:
            raise SyntaxError("it is too long")
        found = reader.either()
        if reader.tokens:
            raise SyntaxError(f"{reader.tokens[0]!r} is out of place")
        if not found:
            raise SyntaxError("no cell could satisfy it")
    except (SyntaxError, RecursionError) as error:
        raise InputError(
            f"The endpoint {text!r} cannot be read, because {error}. Join markers with | for or, & "
            "for and, and ~ for not, as in 'IFNg & (IL2 | ~TNFa)'."
        ) from None
    return found, reader.spellings


def implies(first: Alternatives, second: Alternatives) -> bool:
    """Tell whether every cell that satisfies `first` also satisfies `second`."""
    return all(_covered(each, second) for each in first)


def _covered(signs: dict[str, bool], alternatives: Alternatives) -> bool:
    possible = [x for x in alternatives if all(signs.get(k, sign) == sign for k, sign in x.items())]
    if not possible or any(x.keys() <= signs.keys() for x in possible):
        return bool(possible)
    marker = next(k for k in possible[0] if k not in signs)
    return all(_covered(signs | {marker: sign}, possible) for sign in (True, False))


def exclude_each_other(first: Alternatives, second: Alternatives) -> bool:
    """Tell whether no cell can satisfy both."""
    return not _both(first, second)
