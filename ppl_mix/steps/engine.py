"""What a model's sampler must offer, to run under ``pm.sample`` and under ``fit`` alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ppl_mix.errors import InputError, listing
from ppl_mix.graphs.layout import Layout

Values = dict[str, np.ndarray]
Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Engine(ABC):
    """One chain of a sampler: its state as arrays, and the kernels that move it."""

    layout: Layout  # of the population parameters
    owned: list[str]  # the graph's variables that the kernels update
    cost: float  # of a sweep, in rough nanoseconds: a constant, so that seeds repeat
    thin = 1  # sweeps a draw, unless the user says
    tune = 500
    latent_draws = 100  # to keep from each chain, unless all are asked for
    threaded = True  # whether chains may run at the same time
    move = "newton"  # the move whose acceptance rate `run` reports
    stream: np.ndarray
    adapted: tuple[np.ndarray, ...] = ()  # all that tuning changes

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Values:
        """Scattered starting values for the graph's free variables."""

    @abstractmethod
    def load(self, values: Values) -> None:
        """Take the graph's free variables as the state."""

    @abstractmethod
    def values(self) -> Values:
        """The state, as the graph's free variables."""

    @abstractmethod
    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the population parameters, then the acceptance rate."""

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        """Record the state that was loaded as a draw, without moving it. Returns its row."""
        return self.run(1, 0, False)[0]

    def latent(self) -> Labelled:
        """The current values of the per-subject variables."""
        return {}

    def averages(self) -> Labelled:
        """Means over all sweeps since tuning ended."""
        return {}


def entangled(graph: pm.Model, declared: Iterable[str]) -> set[str]:
    """The variables that something added to a declaration's graph depends on.

    The kernels know nothing of the addition, so they must leave these to a generic step.
    """
    declared = set(declared)
    additions = [v for v in graph.basic_RVs + graph.potentials if v.name not in declared]
    reached = set(ancestors(additions, blockers=[v for v in graph.basic_RVs if v.name in declared]))
    return {variable.name for variable in graph.basic_RVs if variable in reached} & declared


def refuse_entangled(released: set[str], latent: Iterable[str]) -> None:
    """Refuse a graph with an addition that depends on variables which the kernels must own."""
    if tied := released.intersection(latent):
        raise InputError(
            f"Something added to the graph depends on {listing(sorted(tied))}, which our steps "
            "cannot take into account. Sample this graph with PyMC's own steps."
        )
