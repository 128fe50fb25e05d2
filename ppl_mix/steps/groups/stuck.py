"""Checks that chains which all stick in the same way would fail, though they pass R-hat."""

from collections.abc import Sequence

import numpy as np

from ppl_mix.errors import counted, listing
from ppl_mix.steps.engine import Labelled
from ppl_mix.steps.groups.labels import far_patterns, redraw_labels
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import at_a_draw
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import GroupChain

_TAIL, _FEWEST_IN_A_TAIL = 0.02, 40
_BLOCKED = 0.2  # of the usual rate of acceptance
_DISAGREEMENT = 0.6  # between two chains' probabilities of one value
_AS_PROBABLE, _BY_CHANCE = 2.0, 0.02  # a fall in the log density, and a share of the groups


def blocked_tails(labels: Sequence[str], draws: np.ndarray, advice: str) -> list[str]:
    """Warn if proposals are hardly ever accepted in a tail of some parameter, as in a funnel.

    A chain that cannot move there cannot get further in, and misses the rest of that tail. The rows
    of `draws` [chain, draw, column] begin with the parameters and end with the rate of acceptance.
    """
    flat = draws.reshape(-1, draws.shape[2])
    values, rates = flat[:, : len(labels)], flat[:, -1]
    if (count := int(_TAIL * len(flat))) < _FEWEST_IN_A_TAIL or not labels:
        return []
    order = np.argpartition(values, [count, len(flat) - count], axis=0)
    shares = np.array([rates[order[:count]].mean(axis=0), rates[order[-count:]].mean(axis=0)])
    shares[:, (values % 1 == 0).all(axis=0) | (np.ptp(values, axis=0) < 1e-12)] = np.inf
    side, worst = divmod(int(shares.argmin()), len(labels))
    if not shares[side, worst] < _BLOCKED * rates.mean():
        return []
    return [
        f"The sampler hardly moves where {labels[worst]} is {('small', 'large')[side]}, so it may "
        f"miss that part of the posterior. {advice}"
    ]


def _never_drawn(
    structure: Structure, chances: dict[str, np.ndarray], labels: np.ndarray
) -> np.ndarray:
    """Count each group's `labels` that no chain has drawn, by the `chances` [chain, ..., value]."""
    recorded, places = structure.recorded, structure.layout.labels
    values, never = np.zeros(recorded.size + 1, int), np.zeros(recorded.size + 1, bool)
    values[places] = labels
    for name, x in chances.items():
        if recorded.variables[name].is_label:
            inputs = recorded.variables[name].inputs.ravel()
            column = values[inputs] - int(recorded.tape.low[inputs].min())
            seen = x.any(axis=0).reshape(inputs.size, -1)
            never[inputs] = ~seen[np.arange(inputs.size), column]
    return never[places].sum(axis=1)


def _cut_off(likelihood: Likelihood, chain: GroupChain, chances: dict[str, np.ndarray]) -> int:
    """Count the groups with a pattern as probable as their own, and unlike all those drawn."""
    structure, theta, rng = likelihood.structure, chain.parameters.theta, np.random.default_rng(0)
    own = at_a_draw(structure, np.vstack([chain.groups.effects, chain.groups.labels]))
    height, found = np.full(structure.groups, -np.inf), np.zeros(structure.groups, bool)
    for _ in range(3):
        own = redraw_labels(likelihood, theta, own, rng)[0]
        height = np.maximum(height, own.height)
    for far in far_patterns(likelihood, theta, own, rng):
        as_probable = far.height > height - _AS_PROBABLE
        found |= as_probable & (_never_drawn(structure, chances, far.labels) > 1)
    return int(found.sum())


def stuck_groups(
    likelihood: Likelihood, chains: Sequence[GroupChain], averages: Sequence[Labelled]
) -> list[str]:
    """Warn of effects that never moved, and of discrete variables that did not move freely."""
    structure, found = likelihood.structure, []
    frozen = np.any([chain.groups.renewed == 0.0 for chain in chains], axis=0)
    if count := int((frozen & (structure.effects > 0)).sum()):
        found.append(
            f"The effects of {counted(count, 'group')} never moved. Raise tune, and check that "
            "the priors allow what the data show."
        )
    names = [name for name in structure.latent if f"{name}_probability" in averages[0]]
    chances = {name: np.array([x[f"{name}_probability"][1] for x in averages]) for name in names}
    split = [name for name, x in chances.items() if np.ptp(x, axis=0).max() > _DISAGREEMENT]
    if split:
        found.append(
            f"The chains disagree on the values of {listing(split)}. If classes have changed "
            "places, put them in order by a constraint or by their priors. Otherwise run longer."
        )
    # Labels that are summed out need not move, and some may be certain. But not all can be.
    if structure.summable:
        return found
    advice = "If they can change only together, write them as one Categorical variable."
    if all((x.max(axis=-1) == 1.0).all() for x in chances.values()):
        found.append(f"No element of {listing(names)} ever changed. {advice}")
    elif (count := _cut_off(likelihood, chains[0], chances)) > _BY_CHANCE * structure.groups:
        found.append(
            f"In {counted(count, 'group')}, {listing(names)} never reached some values that are as "
            f"probable as those drawn. {advice}"
        )
    return found
