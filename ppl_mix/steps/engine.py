"""What a model's sampler must offer, to run under ``pm.sample`` and under ``fit`` alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ppl_mix.data.packing import Packing
from ppl_mix.errors import InputError, listing
from ppl_mix.numerics.random import new_stream

Values = dict[str, np.ndarray]
Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Stateful(ABC):
    """What a sampler's chain and an EM problem share: a state that stands for the graph's."""

    packing: Packing  # of the population parameters
    owned: list[str]  # the graph's variables that it updates
    cost: float  # of a sweep or a draw, in rough nanoseconds: a constant, so that seeds repeat
    stream: np.ndarray
    adapted: tuple[np.ndarray, ...] = ()  # all that tuning changes

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Values:
        """Starting values for the graph's free variables."""

    @abstractmethod
    def load(self, values: Values) -> None:
        """Take the graph's free variables as the state."""

    @abstractmethod
    def values(self) -> Values:
        """The state, as the graph's free variables."""

    def begin(self, rng: np.random.Generator) -> None:
        """Seed the stream, and go to a starting point."""
        self.stream[:] = new_stream(rng)
        self.load(self.start(rng))

    def generator(self) -> np.random.Generator:
        """NumPy's random numbers, from the stream, which moves on."""
        rng = np.random.default_rng(self.stream)
        self.stream += np.uint64(rng.integers(2**63))
        return rng

    def latent(self) -> Labelled:
        """The per-subject variables: a chain's current values, or an E-step's draws."""
        return {}

    def averages(self) -> Labelled:
        """Their means, over all sweeps since tuning ended or over the latest E-steps."""
        return {}


class Engine(Stateful):
    """One chain of a sampler: its state as arrays, and the kernels that move it."""

    thin = 1  # sweeps a draw, unless the user says
    tune = 500
    latent_draws = 100  # to keep from each chain, unless all are asked for
    threaded = True  # whether chains may run at the same time
    move = "newton"  # the move whose acceptance rate `run` reports

    @abstractmethod
    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the population parameters, then the acceptance rate."""

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        """Record the state that was loaded as a draw, without moving it. Returns its row."""
        return self.run(1, 0, False)[0]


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
