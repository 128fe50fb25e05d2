"""A graph's log-likelihood by group at each draw, with the latent variables integrated out."""

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from ppl_mix.errors import InputError, listing
from ppl_mix.inference.machine import one_thread
from ppl_mix.lazy import Graph
from ppl_mix.results.for_arviz import check_by
from ppl_mix.steps.groups.climbing import Peak
from ppl_mix.steps.groups.grouping import NoGroupsError
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.modes import with_second_modes
from ppl_mix.steps.groups.refinement import refine
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.points import uncompiled
from ppl_mix.steps.tape.dependence import depending_on
from ppl_mix.steps.variables import dimensions


def _count_groups(graph: Graph, names: list[str]) -> int:
    try:
        return Structure(graph, names, priors=False).groups
    except NoGroupsError:
        return 0


def variables_of(graph: Graph, by: str) -> tuple[str, list[str]]:
    """Return the variable that names the groups, and all that a new group would have of its own.

    Those are the ones that `by` names, as a variable or a dimension, the ones that are drawn given
    them, and the ones that are nested in their groups. Outer and crossed effects are not.
    """
    dims = {x.name: graph.named_vars_to_dims.get(x.name, ()) for x in graph.free_RVs if x.ndim}
    check_by(by, [*dims, *dict.fromkeys(own[0] for own in dims.values() if own and own[0])])
    named = [name for name, own in dims.items() if by == name or own[:1] == (by,)]

    def with_descendants(names: list[str]) -> list[str]:
        sources = {graph[name] for name in names}
        return [x.name for x in graph.free_RVs if sources & set(ancestors([x]))]

    with uncompiled():
        shapes = graph.eval_rv_shapes()
    levels = shapes[by] if by in shapes else shapes[named[0]][:1]  # that the groups may number
    chosen = with_descendants(named)
    groups = _count_groups(graph, chosen)
    for name in (x for x in dims if np.prod(shapes[x]) >= min(levels)):
        if name not in chosen:
            count = _count_groups(graph, wider := with_descendants([*chosen, name]))
            if count == groups or (count < groups and count in levels):
                chosen, groups = wider, count
    return named[0], chosen


def _check_complete(structure: Structure, draws: xr.Dataset) -> None:
    """Refuse a likelihood that would leave out some data, or needs draws that were not kept."""
    recorded = structure.recorded
    in_a_group = depending_on(recorded.tape, recorded.inputs(structure.latent))
    for each in recorded.graph.observed_RVs:
        if not in_a_group[recorded.densities([each.name])].all():
            raise NoGroupsError(f"some observations of {each.name!r} belong to none of its groups")
    if lacking := [name for name in structure.parameters if name not in draws]:
        raise NoGroupsError(f"the draws of {listing(lacking)} were not kept (see keep_latent)")


def _parameters(structure: Structure, draws: xr.Dataset) -> np.ndarray:
    """Take the draws to rows of theta."""
    recorded, values = structure.recorded, structure.starting_values()
    flat = [np.concatenate(draws[name].to_numpy()) for name in structure.parameters]
    drawn = (dict(zip(structure.parameters, x, strict=True)) for x in zip(*flat, strict=True))
    return np.array([recorded.unconstrained(values | x)[structure.theta_inputs] for x in drawn])


def _integrated(structure: Structure, thetas: np.ndarray) -> np.ndarray:
    """Integrate as [draw, group], by a rule that is refined at the most central draw."""
    centre = thetas[np.abs(thetas - np.median(thetas, axis=0)).sum(axis=1).argmin()]
    search = Search(likelihood := Likelihood(structure), np.zeros(centre.size))
    point = search.evaluate_start(centre, np.random.default_rng(0))
    peak = Peak(point, 0, np.eye(centre.size))
    table, crowded = with_second_modes(likelihood, point)
    refined = refine(search, search.at_level(peak, 0, table), False)
    table, rules = refined.peak.point.table, likelihood.rules(refined.peak.level)

    def totals(theta: np.ndarray) -> np.ndarray:
        at = likelihood(theta, table, rules)
        # Where the effects have several modes, a fit from those of another draw may miss one.
        if (table.normals.twin >= 0).any() and (wider := with_second_modes(likelihood, at)[0]):
            at = likelihood(theta, wider, rules)
        return np.where(at.finite, at.totals, np.nan)

    found = np.array([totals(theta) for theta in thetas])
    if crowded or refined.failure() or not np.isfinite(found).all():
        raise NoGroupsError("the latent variables cannot be integrated out accurately")
    return found


def _totals(structure: Structure, thetas: np.ndarray) -> np.ndarray:
    """The log-likelihoods [draw, group], in the order of the structure's own groups."""
    marginal = structure.marginal
    if not marginal.elimination:
        return _integrated(structure, thetas)
    if not marginal.groups:
        return marginal.elimination.totals(thetas)
    return _integrated(marginal, thetas)[:, marginal.group_of(structure.layout.effects[:, 0])]


def _named_groups(structure: Structure, name: str) -> tuple[np.ndarray, list]:
    """Put the groups in the order of a variable's elements, and label each by its first one."""
    recorded = structure.recorded
    dims, coords = dimensions(recorded.graph, recorded.shapes)
    of_elements = structure.group_of(recorded.variables[name].inputs)
    first = np.sort(np.unique(of_elements, return_index=True)[1])
    places = np.unravel_index(first, of_elements.shape)
    # The groups may lie along a later axis, as in an array [effect, group].
    axis = int(np.argmax([len(np.unique(each)) for each in places]))
    return of_elements[places], [coords[dims[name][axis]][k] for k in places[axis]]


def log_likelihood(
    graph: Graph, draws: xr.Dataset, name: str, latent: list[str]
) -> tuple[np.ndarray, list]:
    """Return the values [draw, group] and the groups' labels."""
    try:
        structure = Structure(graph, latent, priors=False, whole_terms=True)
        if structure.groups < 2 or not structure.parameters:
            raise NoGroupsError("that does not leave several groups that share some parameters")
        if not structure.marginal.summable:
            raise NoGroupsError("a group has too many patterns of labels to sum over")
        _check_complete(structure, draws)
        with one_thread(), np.errstate(all="ignore"):
            totals = _totals(structure, _parameters(structure, draws))
    except NoGroupsError as error:
        message = f"There is no likelihood by {name!r}, because {error}. Leave out by."
        raise InputError(message) from None
    order, labels = _named_groups(structure, name)
    # One level's effects may be independent of each other, and so make several groups.
    sums = pd.DataFrame(totals.T[order]).groupby(np.array(labels), sort=False).sum()
    return sums.to_numpy().T, sums.index.tolist()
