"""Find the gates that give each endpoint its count, and those whose responses are its own."""

from collections.abc import Sequence
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np

from ppl_mix.assay.scores import degrees, score_weights
from ppl_mix.assay.unions import gate_signs, marker_key
from ppl_mix.data.markers import markers
from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.study.expressions import ANY, SCORES, Alternatives, exclude_each_other, implies, parse
from ppl_mix.trial_table.coding import CodedTrial

_MOST_NAMED = 20


class Endpoint(NamedTuple):
    """An endpoint in one parent. Gates are given by their numbers as features."""

    name: Any
    parent: int
    members: list[int]  # it responds if one of these does
    gates: list[int]  # whose counts add up to its own. There are none if its members share cells.
    weights: np.ndarray | None = None  # of the members, in a score
    is_overall: bool = False  # it stands for any subset of the parent
    lacking: Sequence[str] = ()  # the subsets that it has, and the table has not


class _Parent:
    """The gates of one parent."""

    def __init__(self, coded: CodedTrial, number: int, features: np.ndarray, names: list) -> None:
        self.number, self.names = number, dict(zip(features.tolist(), names, strict=True))
        self.fitted = coded.fitted_features
        self.parts = {coded.fitted_features + k: x.parts for k, x in enumerate(coded.unions)}
        self.signs = dict(zip(self.names, gate_signs(names), strict=True))
        self.markers = {marker for own in self.signs.values() for each in own for marker in each}

    def gate(self, name: Any, feature: int) -> Endpoint:
        return Endpoint(name, self.number, self.parts.get(feature, [feature]), [feature])

    def _are_disjoint(self, features: list[int]) -> bool:
        pairs = combinations([self.signs[k] for k in features], 2)
        return all(exclude_each_other(*pair) for pair in pairs)

    def overall(self, name: Any, kind: str) -> Endpoint | None:
        """Make the endpoint of a response in any subset, or a score."""
        own = [k for k in self.names if k not in self.parts]
        names, weights = [self.names[k] for k in own], None
        boolean = degrees(names)
        if kind == "polyfunctionality" and not boolean:
            return None
        positive = boolean[0] > 0 if boolean and boolean[0].any() else np.ones(len(own), bool)
        members = [k for k, counts in zip(own, positive, strict=True) if counts]
        if kind in SCORES:
            weights = score_weights(names, np.ones((1, len(own)), bool))[kind][0, positive]
        gates = members if boolean or len(own) == 1 else []
        return Endpoint(name, self.number, members, gates, weights, True)

    def matching(self, name: Any, wanted: Alternatives) -> Endpoint | None:
        """Make the endpoint of an expression, if these gates can tell who satisfies it."""
        inside = [k for k, signs in self.signs.items() if implies(signs, wanted)]
        for feature in inside:
            if implies(wanted, self.signs[feature]):
                return self.gate(name, feature)
        members = [k for k in inside if k not in self.parts]
        for k in [k for k in members if k >= self.fitted]:
            # A gate that was set aside may only repeat the cells of the others.
            if implies(self.signs[k], [x for j in members if j != k for x in self.signs[j]]):
                members.remove(k)
        others = (x for k, x in self.signs.items() if k not in inside and k not in self.parts)
        covered = implies(wanted, [each for k in members for each in self.signs[k]])
        if not members or not (covered or all(exclude_each_other(x, wanted) for x in others)):
            return None
        if not covered:
            return Endpoint(name, self.number, members, [], lacking=self._lacking(wanted, members))
        return Endpoint(name, self.number, members, members * self._are_disjoint(members))

    def _lacking(self, wanted: Alternatives, members: list[int]) -> list[str]:
        """Name some boolean subsets that satisfy an expression, and that no member holds."""
        spelt = markers(list(self.names.values())) or [dict.fromkeys(sorted(self.markers), True)]
        held, keys = [each for k in members for each in self.signs[k]], map(marker_key, spelt[0])
        every = product(*([(key, True), (key, False)] for key in keys))
        missing = (x for x in every if implies([dict(x)], wanted) and not implies([dict(x)], held))
        return [
            "".join(marker + "-+"[sign] for marker, (_, sign) in zip(spelt[0], x, strict=True))
            for x in islice(missing, _MOST_NAMED)
        ]


def _declared(name: Any, text: str, parents: list[_Parent]) -> list[Endpoint | None]:
    named = [next((k for k, x in each.names.items() if str(x) == text), None) for each in parents]
    if any(k is not None for k in named):
        return [None if k is None else x.gate(name, k) for x, k in zip(parents, named, strict=True)]
    if text in (ANY, *SCORES):
        if not any(overall := [each.overall(name, text) for each in parents]):
            raise InputError(
                "Polyfunctionality weighs each boolean subset by its number of markers, and the "
                f"subsets {listing(parents[0].names.values(), 4)} are not boolean. Use "
                "'functionality', which is then the share of the subsets that respond."
            )
        return overall
    wanted, spellings = parse(text)
    subsets = list(dict.fromkeys(x for each in parents for x in each.names.values()))
    if unknown := sorted(spellings.keys() - set().union(*(each.markers for each in parents))):
        marker = spellings[unknown[0]]
        raise InputError(
            f"The endpoint {name!r} names {marker!r}, which is neither a subset nor a "
            f"marker in their names. {suggestion(marker, subsets)}"
        )
    found = [x.matching(name, wanted) if spellings.keys() <= x.markers else None for x in parents]
    if not any(found):
        raise InputError(
            f"The subsets {listing(subsets, 4)} cannot tell which cells satisfy {text!r}. That "
            "needs boolean subsets, or the lab's own gate for it."
        )
    return found


def find_endpoints(coded: CodedTrial, declared: dict[Any, Any]) -> tuple[list[Endpoint], list[str]]:
    """Return the endpoints of all parents, and notes on those that lack a count or a parent."""
    subsets = coded.labels("feature", ["subset"])["subset"]
    in_table_order = coded.rows.sort_values("row").drop_duplicates("feature")
    parents = [
        _Parent(coded, number, own.to_numpy(), list(subsets.iloc[own]))
        for number, own in in_table_order.groupby("parent")["feature"]
    ]
    if not declared:
        return [x.gate(name, k) for x in parents for k, name in x.names.items()], []
    found, notes, places = [], [], coded.names("parent", ["parent"])
    for name, text in declared.items():
        own = _declared(name, str(text), parents)
        found += (present := [each for each in own if each])
        if lacking := [place for place, each in zip(places, own, strict=True) if not each]:
            notes.append(f"The subsets of {listing(lacking)} do not give the endpoint {name!r}.")
        if parts := list(dict.fromkeys(x for each in present for x in each.lacking)):
            notes.append(
                f"The endpoint {name!r} has no magnitude, because the table lacks "
                f"{listing(parts, 4)}. It is called if one of its other subsets is. If no cell was "
                "ever found in a subset, give it counts of 0."
            )
        elif any(not each.gates and each.weights is None for each in present):
            notes.append(
                f"The endpoint {name!r} has no magnitude, because its subsets share cells and the "
                "table has no gate for their union. A classical rule calls it if it calls one of "
                "them."
            )
    return found, notes
