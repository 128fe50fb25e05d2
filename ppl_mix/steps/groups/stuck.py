"""Checks that chains which all stick in the same way would fail, though they pass R-hat."""

from collections.abc import Sequence

import numpy as np

from ppl_mix.errors import counted, listing
from ppl_mix.steps.engine import Labelled
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.kernels.chain import GroupChain

_TAIL, _FEWEST_IN_A_TAIL = 0.02, 40
_BLOCKED = 0.2  # of the usual rate of acceptance
_DISAGREEMENT = 0.6  # between two chains' probabilities of one value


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


def stuck_groups(
    structure: Structure, chains: Sequence[GroupChain], averages: Sequence[Labelled]
) -> list[str]:
    """Warn of effects that never moved, and of discrete variables that did not move freely."""
    found = []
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
    still = [name for name, x in chances.items() if (x.max(axis=-1) == 1.0).all()]
    if still and not structure.summable:
        found.append(
            f"No element of {listing(still)} ever changed. If a constraint lets them change only "
            "together, write them as one Categorical variable."
        )
    return found
