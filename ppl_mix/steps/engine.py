"""The interface between a model's sampler and the loops that run it.

An engine is one Markov chain. It keeps its state in plain arrays, which compiled kernels change,
and translates that state to and from the variables of the model's graph. The same engine runs under
``pm.sample``, one sweep at a time, and under ``fit``, many sweeps at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ppl_mix.data.packing import Packing
from ppl_mix.errors import InputError, listing
from ppl_mix.lazy import Graph, traversal
from ppl_mix.numerics.random import new_stream

Values = dict[str, np.ndarray]
Labelled = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Stateful(ABC):
    """The base of engines and EM problems, whose arrays both stand for the graph's variables."""

    packing: Packing  # of the population parameters
    owned: list[str]  # the graph's variables that it updates
    cost: float  # of a sweep or a draw, in rough nanoseconds: a constant, so that seeds repeat
    # In the same units. Past the first, a run goes on only if it would otherwise have failed.
    usual_work, most_work = 2e11, 1.5e12
    stream: np.ndarray
    adapted: tuple[np.ndarray, ...] = ()  # all that tuning changes

    def start(self, rng: np.random.Generator) -> Values:
        """Choose starting values for the graph's free variables. Define this, or else `place`."""
        self.place(rng)
        return self.values()

    def place(self, rng: np.random.Generator) -> None:
        """Put the state at a starting point."""
        self.load(self.start(rng))

    @abstractmethod
    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""

    @abstractmethod
    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""

    def begin(self, rng: np.random.Generator) -> None:
        """Seed the kernels' random numbers, and load a starting point."""
        self.stream[:] = new_stream(rng)
        self.place(rng)

    def generator(self) -> np.random.Generator:
        """Return a NumPy generator that is seeded from the stream, and advance the stream."""
        rng = np.random.default_rng(self.stream)
        self.stream += np.uint64(rng.integers(2**63))
        return rng

    def latent(self) -> Labelled:
        """Return the per-subject variables: a chain's current values, or an E-step's draws."""
        return {}

    def averages(self) -> Labelled:
        """Return the means of the per-subject variables since tuning, or over the last E-steps."""
        return {}

    def about(self) -> dict[str, Any]:
        """Return further entries for the fit's ``info``."""
        return {}


class Engine(Stateful):
    """One chain of a sampler: its state as arrays, and the kernels that move it."""

    thin = 1  # sweeps a draw, unless the user says
    tune = 500
    least_draws = 1000  # of a run whose length is left open
    pilot_draws = 0  # from which on effort is shifted toward rough probabilities, if it can be
    has_probabilities = False  # whether `averages` has "prob"
    latent_draws = 100  # to keep from each chain, unless all are asked for
    threaded = True  # whether chains may run at the same time
    extras = Packing({})  # the graph's other variables, which the posterior holds but no summary
    statistics: tuple[str, ...] = ()  # the last of the extras, which belong in ``sample_stats``
    move = "newton"  # the move whose acceptance rate `run` reports

    @property
    def width(self) -> int:
        """The length of a row of draws."""
        return len(self.packing.labels) + len(self.extras.labels) + 1

    @abstractmethod
    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make draws: a row holds the parameters, the extras and the acceptance rate."""

    def prepare(self) -> None:
        """Do the work that all chains share, which counts toward the run's time."""
        return

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        """Give a warning for each check of its own that the `engines` and their rows fail."""
        return []

    def focus(self, times: np.ndarray) -> float:
        """Shift effort toward the slow parameters, given all their autocorrelation times.

        Returns how many times as fast the chain should be from now on.
        """
        return 1.0

    def probabilities(self) -> np.ndarray:
        """Return the probabilities of response whose Monte Carlo error a run must bound."""
        return self.averages()["prob"][1]

    def weights(self, sweeps: int) -> np.ndarray | int:
        """Return over how many states the `probabilities` are averaged, after so many sweeps."""
        return sweeps

    def focus_probabilities(self, shortfall: np.ndarray, sweeps: int) -> float:
        """Shift the effort of the next `sweeps` toward the `probabilities` that are too rough.

        `shortfall` has each one's Monte Carlo variance, over the largest that is allowed. Returns
        the gain that is expected from discarding the draws so far.
        """
        return 1.0

    def joint_draws(self) -> Labelled:
        """Return the draws of per-subject variables that the engine has kept by itself."""
        return {}

    def observe(self, rng: np.random.Generator) -> np.ndarray:
        """Record the state that was loaded as a draw, without moving it. Returns its row."""
        return self.run(1, 0, False)[0]


def entangled(graph: Graph, declared: Iterable[str]) -> set[str]:
    """Name the model's own variables on which a user's added variables or potentials depend.

    The kernels know nothing of such an addition, so they must leave these variables to one of
    PyMC's steps.
    """
    declared = set(declared)
    additions = [v for v in graph.basic_RVs + graph.potentials if v.name not in declared]
    reached = set(
        traversal.ancestors(additions, blockers=[v for v in graph.basic_RVs if v.name in declared])
    )
    return {variable.name for variable in graph.basic_RVs if variable in reached} & declared


def refuse_entangled(released: set[str], latent: Iterable[str]) -> None:
    """Refuse a graph with an addition that depends on variables which the kernels must own."""
    if tied := released.intersection(latent):
        raise InputError(
            f"Something added to the graph depends on {listing(sorted(tied))}, which our steps "
            "cannot take into account. Sample this graph with PyMC's own steps."
        )
