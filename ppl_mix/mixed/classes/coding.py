"""Check what is said of the classes, and turn a table into the arrays of its units."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.cells import no_column
from ppl_mix.data.formulas.design import Design, Terms, split
from ppl_mix.data.formulas.expressions import Expression
from ppl_mix.data.formulas.mixed import Bar, MixedFormula
from ppl_mix.data.formulas.rank import check_rank
from ppl_mix.data.grouped import Block, Grouped, sort_rows
from ppl_mix.data.labels import as_factor, listed
from ppl_mix.errors import InputError, check_choice, check_count, listing
from ppl_mix.mixed.coding import WEIGHTS, Coding, code_table
from ppl_mix.mixed.outcomes import Outcome


@dataclass(frozen=True)
class Classes:
    """How the classes differ. `coding` is that of the formula with all the classes' terms."""

    formula: str  # as the user wrote it
    coding: Coding
    shared: np.ndarray  # [term]: the columns of that formula
    own: np.ndarray  # [class, term]: those for which a class has its own coefficient
    variance_by_class: bool
    membership: Design
    unit_column: str | None
    weights_column: str | None

    @property
    def exchangeable(self) -> bool:
        """Whether all classes have the same terms."""
        return bool((self.own == self.own[0]).all())

    @property
    def unit(self) -> Bar | None:
        """What is in a class, unless that is a row."""
        if self.unit_column is not None:
            return Bar(Terms("1"), (Expression(f"`{self.unit_column}`"),), False)
        return next(iter(self.coding.formula.bars), None)

    def units_of(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """Return each row's unit, the units' covariates of membership, and their labels."""
        w = self.membership.matrix(table)
        if self.unit is None:
            return np.arange(len(table)), w, table.index
        factor = as_factor(self.unit.groups(table))
        unit, name = factor.codes.astype(np.int64), self.unit.name.strip("`")
        first = np.unique(unit, return_index=True)[1]
        if (varying := np.argwhere(~np.isclose(w, w[first][unit], 1e-12, 1e-14))).size:
            row, column = varying[0]
            raise InputError(
                f"The covariate of membership {self.membership.names[column]!r} varies within the "
                f"unit {str(factor[row])!r} of {name!r}. A unit is in one class, so give it one "
                "value, such as that at its first visit."
            )
        return unit, w[first], factor.categories.rename(name)

    def with_count(self, count: int) -> "Classes":
        """Give the same exchangeable classes another number."""
        return replace(self, own=np.tile(self.own[0], (count, 1)))

    def describe(self) -> dict[str, Any]:
        """All but the coding as plain data, which a fit can save."""
        design = self.membership
        learned = [list(pair) for pair in design.levels.items()], design.widths, design.learned
        found = vars(self) | {"shared": self.shared.tolist(), "own": self.own.tolist()}
        del found["coding"]
        return found | {"membership": [design.terms.formula, *learned]}

    @classmethod
    def restore(cls, described: dict[str, Any], coding: Coding) -> "Classes":
        """The inverse of `describe`."""
        text, levels, widths, learned = described["membership"]
        made: dict[str, Any] = {name: np.array(described[name], bool) for name in ("shared", "own")}
        made["membership"] = Design(Terms(text), dict(levels), widths, deepcopy(learned))
        return cls(**described | made, coding=coding)


@dataclass(frozen=True)
class Units:
    """The rows, with the unit that each is of."""

    data: Grouped
    unit: np.ndarray  # [row], in the order of `data`
    labels: pd.Index
    w: np.ndarray  # [unit, term of membership]


def code_units(classes: Classes, table: pd.DataFrame) -> Units:
    """Code the complete rows of a table."""
    coding, blocks = classes.coding, []
    for about in coding.blocks:
        factor = as_factor(coding.grouping(about).groups(table))
        effects = [name for bar in about["bars"] for name in coding.designs[1 + bar].names]
        rows = factor.codes.astype(np.int64), coding.z(about, table)
        names = about["name"], about["suffix"], factor.categories.tolist(), effects
        blocks.append(Block(*names, about["correlated"], *rows))
    weights = table[WEIGHTS].to_numpy(float) if WEIGHTS in table else None
    observed = coding.outcome.read(coding.formula.outcome, table, weights)
    fixed = coding.designs[0]
    x, terms = coding.fixed_part(fixed.matrix(table))[0], np.delete(fixed.names, coding.aliased)
    data = sort_rows(terms.tolist(), x, fixed.offset(table), observed, blocks, table.index)
    unit, w, labels = classes.units_of(table)
    if blocks and len(np.unique(blocks[0].group * len(labels) + unit)) > len(blocks[0].groups):
        raise InputError(
            f"A group of {blocks[0].name!r} has rows in several units of {labels.name!r}. Rows "
            "that share random effects must be in one class, so leave `unit` out."
        )
    return Units(data, unit[np.argsort(data.in_table_order)], labels, w)


def _keys(terms: Terms) -> list[frozenset[str]]:
    """Name each term by its variables, so that two formulas' terms can be matched."""
    return [frozenset("".join(terms.variables[k].text.split()) for k in x) for x in terms.terms]


def _further_terms(name: str, text: Any) -> Terms:
    if not isinstance(text, str) or MixedFormula(f"y ~ {text.strip().removeprefix('~')}").bars:
        raise InputError(f"{name} takes fixed terms, such as '~ time', not {text!r}.")
    if (terms := Terms(text)).offsets:
        raise InputError(f"{name} cannot have an offset. Put it in the model's formula.")
    return terms


def _new_terms(formula: MixedFormula, each: list[Terms]) -> list[str]:
    """Write those of the classes' terms that the formula lacks."""
    texts = {
        key: ":".join(_as_written(terms.variables[k]) for k in term)
        for terms in each
        for key, term in zip(_keys(terms), terms.terms, strict=True)
    }
    return [text for key, text in texts.items() if key and key not in _keys(formula.fixed)]


def _as_written(variable: Expression) -> str:
    """Put back the parentheses that make a comparison a variable."""
    return f"({variable.text})" if len(split(variable.text, "[<>=%]")) > 1 else variable.text


def _check_structure(formula: MixedFormula) -> None:
    if formula.structure:
        raise InputError(
            f"Latent classes cannot be combined with {formula.structure.kind}(). Use random "
            "effects, as in (1 + time | subject)."
        )
    if len(names := list(dict.fromkeys(bar.name for bar in formula.bars))) > 1:
        raise InputError(
            f"Latent classes need one grouping factor or none, but the formula has {listing(names)}"
            ", which are crossed or nested. Keep one, and write the others as fixed terms."
        )


def _columns(coding: Coding, terms: Terms) -> np.ndarray:
    """Mark the columns of the whole design that belong to some terms."""
    fixed = coding.designs[0]
    key = dict(zip(fixed.terms.terms, _keys(fixed.terms), strict=True))
    return np.array([key[term] in _keys(terms) for term in fixed.column_terms])


def _span_a_constant(x: np.ndarray) -> bool:
    return bool(x.size) and np.allclose(x @ np.linalg.lstsq(x, np.ones(len(x)))[0], 1.0)


def _check_classes(classes: Classes, units: Units, each: list[Terms]) -> None:
    coding, count = classes.coding, len(classes.own)
    has_intercept = () in coding.formula.fixed.terms
    for terms, own in zip(each, classes.own, strict=False):
        if () in terms.terms and not has_intercept and not _span_a_constant(units.data.x[:, own]):
            raise InputError(
                "The formula has no intercept, so a class cannot have its own. Give the formula "
                "one, or begin by_class with '~ 0 +'."
            )
    if classes.variance_by_class and not (coding.blocks or coding.outcome.parameter):
        raise InputError("variance_by_class needs random effects, or a family with a variance.")
    if count > 1 and not (classes.own.any() or classes.variance_by_class):
        raise InputError("The classes would not differ. Give by_class some term.")
    if classes.unit is None and units.data.weighted and not coding.outcome.normal:
        raise InputError(
            "Each row has a class of its own here, so a weight cannot stand for several rows. "
            "Repeat the rows instead, as in data.loc[data.index.repeat(weights)]."
        )
    if 2 * count > len(units.labels) and count > 1:
        raise InputError(f"{count} classes are too many for {len(units.labels)} units.")
    if not units.w.shape[1]:
        raise InputError("membership needs at least an intercept, as in '~ 1'.")
    check_rank(units.w, classes.membership.names)


def code_classes(
    text: str,
    data: pd.DataFrame,
    outcome: Outcome,
    weights: Any,
    *,
    classes: int | None,
    by_class: str | Sequence[str] | None,
    membership: str | None,
    variance_by_class: bool,
    unit: str | None,
) -> tuple[Classes, pd.DataFrame, Units, list[str]]:
    """Return the classes, the rows that are used, their arrays, and notes of what was left out."""
    _check_structure(formula := MixedFormula(text))
    check_choice("variance_by_class", variance_by_class, [True, False])
    apart = isinstance(by_class, list | tuple)  # each class has its own terms
    each = [_further_terms("by_class", x) for x in listed(by_class)]
    count = check_count("classes", len(each) if classes is None and apart else classes, 1)
    if count is None:
        raise InputError("Say how many classes there are, as in classes=2.")
    if apart and len(each) != count:
        raise InputError(f"by_class lists the terms of {len(each)} classes, not of {count}.")
    covariates = _further_terms("membership", "1" if membership is None else membership)
    if unit is not None and isinstance(data, pd.DataFrame) and unit not in data:
        raise no_column(data.columns, unit)
    further = [*covariates.variables, *([] if unit is None else [Expression(f"`{unit}`")])]
    whole = " + ".join([text, *_new_terms(formula, each)])
    coding, _, notes, table = code_table(whole, data, outcome, weights, further)
    stated = _columns(coding, formula.with_dot(data.columns).fixed)
    own = np.array([_columns(coding, x) for x in each or [coding.formula.fixed]])
    if lost := [coding.designs[0].names[k] for k in coding.aliased if not stated[k]]:
        raise InputError(f"In by_class, {listing(lost)} adds nothing to the model's other terms.")
    stated, own = (np.delete(x, coding.aliased, axis=-1) for x in (stated, own))
    own = np.broadcast_to(own, (count, len(stated))).copy()
    column = weights if isinstance(weights, str) else None
    design = covariates.learn(table)
    found = Classes(text, coding, stated, own, bool(variance_by_class), design, unit, column)
    _check_classes(found, units := code_units(found, table), each)
    return found, table, units, notes
