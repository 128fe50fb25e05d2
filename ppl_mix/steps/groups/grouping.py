"""Divide a graph's variables into parameters and latent variables, and find the groups."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.steps.tape.cells import Cells, UnrecordableError
from ppl_mix.steps.tape.dependence import find_groups, needed_by
from ppl_mix.steps.tape.graph import RecordedGraph

MOST_VARIABLES = 40  # of a group, continuous or discrete
MOST_SUMMED = 200  # labels of a group, if they can be summed out in turn
_MANY = 30  # elements, which are worth having in the groups even if they make them much larger


class NoGroupsError(Exception):
    """The engine does not apply. The message completes 'because ...'."""


def latent_names(graph: pm.Model, latent: Any) -> list[str]:
    """Check the option `latent`, and return its names in the graph's order."""
    free = [each.name for each in graph.free_RVs]
    if not isinstance(latent, Collection):
        raise InputError(
            f"Name the variables to integrate out: latent=[...], from {listing(free)}. If there "
            "are none, write latent=[]."
        )
    given = [latent] if isinstance(latent, str) else [getattr(x, "name", x) for x in latent]
    if unknown := [name for name in given if name not in free]:
        hint = suggestion(unknown[0], free)
        if unknown[0] in graph.named_vars and graph[unknown[0]] in graph.deterministics:
            sources = set(ancestors([graph[unknown[0]]], blockers=graph.basic_RVs))
            hint = f"It is computed from {listing(x.name for x in graph.free_RVs if x in sources)}."
        raise InputError(f"{unknown[0]!r} is not a free variable of the model. {hint}")
    return [name for name in free if name in given]


def _sizes(recorded: RecordedGraph, needed: np.ndarray, names: list[str]) -> tuple[int, int]:
    """Count the groups, and the continuous or the discrete variables of the largest."""
    if not (inputs := recorded.inputs(names)).size:
        return 0, 0
    group = find_groups(recorded.tape, needed, inputs)[inputs]
    return int(group.max()) + 1, int(np.bincount(2 * group + recorded.discrete[inputs]).max())


def _find_latent(recorded: RecordedGraph, needed: np.ndarray, most: int) -> list[str]:
    """Take the discrete variables, and from the largest down all that keep the groups small."""
    chosen = [name for name, each in recorded.variables.items() if each.discrete]
    groups = _sizes(recorded, needed, chosen)[0]
    for each in sorted(recorded.variables.values(), key=lambda each: -each.inputs.size):
        if each.discrete or each.inputs.size < 2:
            continue
        count, largest = _sizes(recorded, needed, [*chosen, each.name])
        # An effect whose prior has unknown parameters would make a funnel among the parameters.
        others = recorded.inputs(recorded.variables.keys() - {each.name})
        is_effect = needed_by(recorded.tape, recorded.densities([each.name]))[others].any()
        comparable = min(each.inputs.size, count) >= groups / 2 or each.inputs.size > _MANY
        if largest <= most and count >= 4 and (comparable or (is_effect and count <= groups)):
            chosen, groups = [*chosen, each.name], count
    return [name for name in recorded.variables if name in chosen]


@dataclass(frozen=True)
class Grouping:
    """One recording of a graph, with its number of groups and the size of the largest."""

    recorded: RecordedGraph
    terms: tuple[Cells, np.ndarray]
    latent: list[str]
    groups: int
    largest: int

    @classmethod
    def of(
        cls,
        graph: pm.Model,
        latent: list[str] | None,
        most: int,
        priors: bool,
        whole: bool,
        sparse: bool,
    ) -> "Grouping":
        """Record a graph. Without `latent`, the latent variables are found too."""
        try:
            recorded = RecordedGraph(graph, sparse)
        except UnrecordableError as error:
            raise NoGroupsError(str(error)) from None
        ignored = [] if priors else [x for x in recorded.variables if x not in (latent or [])]
        terms = recorded.terms(ignored, whole)
        needed = needed_by(recorded.tape, terms[0])
        latent = _find_latent(recorded, needed, most) if latent is None else latent
        sizes, (cells, weights) = _sizes(recorded, needed, latent), recorded.windows(latent)
        return cls(recorded, (np.r_[terms[0], cells], np.r_[terms[1], weights]), latent, *sizes)

    def refusal(self) -> NoGroupsError:
        """Say that the groups are too large."""
        made = "one group" if self.groups == 1 else "groups"
        return NoGroupsError(
            f"the elements of {listing(self.latent)} are tied together in {made} of up to "
            f"{self.largest:,} variables, where at most {MOST_VARIABLES} can be handled"
        )
