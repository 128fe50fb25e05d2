"""Metropolis updates of many discrete latent variables with one evaluation of the graph.

The log density is a vector of terms, one for each element of each variable. Nudging each latent
element shows which terms it touches. Elements that share no term are conditionally independent, so
they are proposed together and accepted one by one. A dependence that shows only at other values is
caught when the terms after a move are not those predicted: the move is then undone, and the
structure learned again from there.
"""

from typing import Any

import numpy as np
import pymc as pm

from ppl_mix.generic.structure import Terms, add_touched
from ppl_mix.steps.named_dims import law_of
from ppl_mix.steps.tape.graph import COUNTS


def category_count(variable: Any) -> int:
    """How many values from 0 up a variable takes, or 0 if it is a count."""
    kind, given = law_of(variable)
    if isinstance(kind, pm.Categorical):
        return int(given[0].shape[-1].eval(mode="FAST_COMPILE"))
    return 2 if isinstance(kind, pm.Bernoulli) else 0


def limits(variable: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The least and the greatest value of each element, where the graph fixes them."""
    kind, given = law_of(variable)
    ends: list[Any] = [0 if isinstance(kind, COUNTS) else -np.inf, np.inf]
    if isinstance(kind, pm.DiscreteUniform | pm.Binomial):
        own = given if isinstance(kind, pm.DiscreteUniform) else [None, given[0]]
        for k, end in enumerate(own):
            if end is None or not pm.pytensorf.rvs_in_graph(end):
                ends[k] = 0 if end is None else end.eval(mode="FAST_COMPILE")
    return np.array([np.broadcast_to(end, shape).ravel() for end in ends], float)


class DiscreteSampler:
    """For elements with `categories` values each, or 0 for whole numbers without such a limit."""

    def __init__(self, categories: np.ndarray, ends: np.ndarray | None = None) -> None:
        self.ends = np.outer([-np.inf, np.inf], np.ones(len(categories))) if ends is None else ends
        self.categories, self.reach = categories, np.ones(len(categories))
        self._touched: list[set[int]] = [set() for _ in categories]
        self._colours: list[tuple[np.ndarray, np.ndarray]] = []
        self.accepted: list[float] = []

    def _learn(self, terms: Terms, *positions: np.ndarray) -> None:
        for position in positions:
            add_touched(self._touched, terms, position, self.categories, self.ends)
        colours: list[tuple[list[int], np.ndarray]] = []
        for k, touched in enumerate(self._touched):
            own = list(touched)
            free = next((each for each in colours if (each[1][own] < 0).all()), None)
            if free is None:
                colours.append(free := ([], np.full(len(terms(position)), -1)))
            free[1][own] = len(free[0])
            free[0].append(k)
        self._colours = [(np.array(members), owners) for members, owners in colours]

    def _propose(
        self, rng: np.random.Generator, position: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        counts, new = self.categories[own], position.copy()
        other = (position[own] + rng.integers(1, np.maximum(counts, 2))) % np.maximum(counts, 1)
        leap = rng.geometric(1.0 / self.reach[own]) * rng.choice([-1, 1], len(own))
        new[own] = np.where(counts > 0, other, position[own] + leap)
        # A value outside of its support is never evaluated, since it may index an array.
        return np.where((self.ends[0] <= new) & (new <= self.ends[1]), new, position)

    def sweep(
        self, rng: np.random.Generator, terms: Terms, position: np.ndarray, rate: float
    ) -> np.ndarray:
        """Give every element one proposal."""
        if not self._colours:
            self._learn(terms, position)
        current = terms(position)
        for own, owners in self._colours:
            proposal = self._propose(rng, position, own)
            proposed = terms(proposal)
            ratio = np.bincount(owners + 1, proposed - current, len(own) + 1)[1:]
            # Now and then an element sits out, or two equally likely values would just alternate.
            taken = np.log(rng.random(len(own)) / 0.95) < np.minimum(ratio, 0.0)
            moved = position.copy()
            moved[own[taken]] = proposal[own[taken]]
            after = terms(moved)
            if not np.array_equal(after, np.where(np.r_[taken, False][owners], proposed, current)):
                self._learn(terms, position, moved)
                return position
            position, current = moved, after
            self.reach[own] = np.clip(self.reach[own] * np.exp(rate * (taken - 0.4)), 1.0, 1e6)
            self.accepted.append(taken.mean())
        return position
