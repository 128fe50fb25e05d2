"""Checks that chains which all stick in the same way would fail, though they pass R-hat."""

from collections.abc import Sequence

import numpy as np

from ppl_mix.errors import counted, listing
from ppl_mix.steps.engine import Labelled
from ppl_mix.steps.groups.labels import far_patterns, redraw_labels
from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import at_a_draw
from ppl_mix.steps.kernels.chain import GroupChain

_TAIL, _FEWEST_IN_A_TAIL = 0.02, 40
_BLOCKED = 0.2  # of the usual rate of acceptance
_DISAGREEMENT = 0.6  # between two chains' probabilities of one value
_AS_PROBABLE, _BY_CHANCE = 2.0, 0.04  # a fall in the log density, and a share of the groups
_MOST_KEPT = 100
_TRIED = 20  # draws, which show how far a new one usually is from the others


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


class KeptPatterns:
    """Evenly spaced draws [variable, group] of the discrete variables, however many are added."""

    def __init__(self) -> None:
        self.draws: list[np.ndarray] = []
        self._seen, self._gap = 0, 1

    def add(self, draws: np.ndarray) -> None:
        """Add a chain's next draws."""
        for draw in draws:
            if self._seen % self._gap == 0:
                self.draws.append(draw.astype(np.float32))
            if len(self.draws) > _MOST_KEPT:
                self.draws, self._gap = self.draws[::2], 2 * self._gap
            self._seen += 1


def _nearest(pattern: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The fewest labels [label, group] in which each group's pattern differs from a draw."""
    return (draws != pattern).sum(axis=1).min(axis=0)


def _cut_off(likelihood: Likelihood, chain: GroupChain, draws: np.ndarray) -> int:
    """Count the groups with a pattern as probable as their own, and unlike all those drawn."""
    structure, theta, rng = likelihood.structure, chain.parameters.theta, np.random.default_rng(0)
    if len(draws) < 2 * _TRIED:
        return 0
    earlier, later = np.array_split(draws, 2)
    usual = np.max([_nearest(x, later) for x in earlier[:: -(-len(earlier) // _TRIED)]], axis=0)
    own = at_a_draw(structure, np.vstack([chain.groups.effects, chain.groups.labels]))
    height, found = np.full(structure.groups, -np.inf), np.zeros(structure.groups, bool)
    for _ in range(3):
        own = redraw_labels(likelihood, theta, own, rng)[0]
        height = np.maximum(height, own.height)
    for far in far_patterns(likelihood, theta, own, rng):
        unlike = _nearest(far.labels.T, draws) > usual + 1
        found |= unlike & (far.height > height - _AS_PROBABLE)
    return int(found.sum())


def stuck_groups(
    likelihood: Likelihood,
    chains: Sequence[GroupChain],
    averages: Sequence[Labelled],
    draws: Sequence[np.ndarray],
) -> list[str]:
    """Warn of effects that never moved, and of discrete variables that did not move freely.

    Each of the `draws` has the discrete variables [variable, group], at some time in some chain.
    """
    structure, found = likelihood.structure, []
    frozen = np.any([chain.groups.renewed == 0.0 for chain in chains], axis=0)
    if count := int((frozen & (structure.effects > 0)).sum()):
        found.append(
            f"The effects of {counted(count, 'group')} never moved. Raise tune, and check that "
            "the priors allow what the data show."
        )
    names = [name for name in structure.whole.latent if f"{name}_probability" in averages[0]]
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
        return [*found, f"No element of {listing(names)} ever changed. {advice}"]
    count = _cut_off(likelihood, chains[0], np.array(draws))
    if count > _BY_CHANCE * structure.groups:
        found.append(
            f"In {counted(count, 'group')}, {listing(names)} never reached some patterns that are "
            f"as probable as those drawn. {advice}"
        )
    return found
