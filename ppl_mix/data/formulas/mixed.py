"""A formula of lme4, such as ``Reaction ~ Days + (Days | Subject)``, taken apart."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from ppl_mix.data.formulas.design import Terms, closing, split
from ppl_mix.data.formulas.expressions import NAME, QUOTED, Expression
from ppl_mix.data.formulas.functions import LEARNING, PLAIN
from ppl_mix.data.labels import interaction
from ppl_mix.errors import InputError, listing

_STRUCTURES = "us", "ar1", "cs", "diag"


@dataclass(frozen=True)
class Bar:
    """One random term: its effects, and the variables whose combinations are its groups."""

    effects: Terms
    grouping: tuple[Expression, ...]
    independent: bool  # whether the bar is double

    @property
    def name(self) -> str:
        """The grouping, as lme4 writes it."""
        return ":".join(each.text for each in self.grouping)

    @property
    def columns(self) -> frozenset[str]:
        """The table's columns that the grouping reads."""
        return frozenset(name for each in self.grouping for name in each.columns)

    def groups(self, table: pd.DataFrame) -> pd.Series:
        """Each row's group."""
        return interaction([each.column(table) for each in self.grouping])


@dataclass(frozen=True)
class Structure:
    """A term such as ``us(visit | subject)``, which states the covariance of the residuals."""

    kind: str
    visit: Expression
    subject: Bar


def _structure(part: str) -> Structure | None:
    """Read a term as a structure of the residuals, if it has that form."""
    found = re.fullmatch(r"(\w+)\s*\((.*)\)", part, re.DOTALL)
    if not found or closing(part, found.start(2) - 1) < len(part):
        return None
    if len(halves := split(found[2], r"\|")) != 2 or found[1] in PLAIN | LEARNING:
        return None
    if found[1] not in _STRUCTURES or len(groupings := _groupings(halves[1])) > 1:
        raise InputError(
            f"Cannot fit {part!r}. The residuals' covariance is one of {listing(_STRUCTURES)}, "
            "written as in us(visit | subject)."
        )
    subject = Bar(Terms("1"), tuple(map(Expression, groupings[0])), False)
    return Structure(found[1], Expression(halves[0]), subject)


def _groupings(text: str) -> list[tuple[str, ...]]:
    """Expand a grouping, so that ``a/b`` gives ``a`` and ``b:a``."""
    if text.startswith("(") and closing(text, 0) == len(text):
        return _groupings(text[1:-1].strip())
    if len(split(text, r"[+*]")) > 1:
        raise InputError(
            f"Cannot group by {text!r}. For crossed factors write (1 | a) + (1 | b), for nested "
            "ones (1 | a/b), and for their combinations (1 | a:b)."
        )
    if len(nested := split(text, "/")) == 1:
        return [tuple(split(text, ":"))]
    found: list[tuple[str, ...]] = [()]
    for part in nested:
        found += [(*inner, *found[-1]) for inner in _groupings(part)]
    return found[1:]


def _take_bars(text: str) -> tuple[str, list[Bar], list[Structure]]:
    """Separate the fixed terms from the random ones, and from the structure of the residuals."""
    fixed, bars, structures = "", [], []
    for part in split(text, r"\+"):
        first, *removed = split(part, "-")
        if structure := _structure(first):
            structures.append(structure)
            fixed = " - ".join([fixed or "1", *removed]) if removed else fixed
            continue
        end = closing(part, 0) if part.startswith("(") else 0
        if len(halves := split(inner := part[1 : max(end - 1, 0)], r"\|\|?")) != 2:
            fixed += (" + " if fixed else "") + part
            continue
        for grouping in _groupings(halves[1]):
            double = len(split(inner, r"\|\|")) == 2
            bars.append(Bar(Terms(halves[0]), tuple(map(Expression, grouping)), double))
        if rest := part[end:].strip():
            if not rest.startswith("-"):
                raise InputError(f"Cannot read {part!r}. Join a random term to the others by +.")
            fixed = f"{fixed or '1'} {rest}"
    return fixed or "1", bars, structures


class MixedFormula:
    """The outcome, the fixed terms and the random terms of a formula."""

    def __init__(self, text: str) -> None:
        self._sides = sides = split(text, "~") if isinstance(text, str) else []
        if len(sides) != 2 or not all(sides):
            raise InputError(f"A formula looks like 'y ~ x + (1 | group)', not like {text!r}.")
        self.text = text
        bound = re.fullmatch(r"cbind\s*\((.*)\)", sides[0], re.DOTALL)
        self.outcome = [Expression(part) for part in (split(bound[1], ",") if bound else sides[:1])]
        if bound and len(self.outcome) != 2:
            raise InputError("cbind takes two arguments: the successes and the failures.")
        fixed, self.bars, structures = _take_bars(sides[1])
        self.fixed, self.structure = Terms(fixed), structures[0] if structures else None
        if structures and len(structures) + len(self.bars) > 1:
            raise InputError(
                f"{structures[0].kind}() must be the formula's only term with a bar. Beside us or "
                "cs, a random intercept for the same subjects is not identified, so leave it out. "
                "Write any other grouping, such as the site, as a fixed term."
            )

    @property
    def predictors(self) -> list[Expression]:
        """The variables of the fixed terms and of the random effects."""
        every = [self.fixed, *(bar.effects for bar in self.bars)]
        return [each for terms in every for each in terms.variables]

    @property
    def grouping(self) -> list[Expression]:
        """The variables that define groups."""
        bars = [self.structure.subject] if self.structure else self.bars
        return [each for bar in bars for each in bar.grouping]

    @property
    def expressions(self) -> list[Expression]:
        """All that the formula computes from a table."""
        visit = [self.structure.visit] if self.structure else []
        return [*self.outcome, *self.predictors, *self.grouping, *visit]

    def with_dot(self, columns: Iterable[object]) -> "MixedFormula":
        """Write out ``.`` as those `columns` that are neither the outcome nor a grouping."""
        if all(each.text != "." for each in self.predictors):
            return self
        taken = {name for each in [*self.outcome, *self.grouping] for name in each.columns}
        others = [x for x in columns if isinstance(x, str) and x not in taken and "`" not in x]
        written = " + ".join(x if re.fullmatch(NAME, x) else f"`{x}`" for x in others) or "1"
        right = re.sub(
            rf"{QUOTED}|{NAME}", lambda x: f"({written})" if x[0] == "." else x[0], self._sides[1]
        )
        return MixedFormula(f"{self._sides[0]} ~ {right}")
