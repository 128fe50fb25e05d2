"""What NUTS needs from a model: a graph without discrete variables, and a way back to the model."""

from collections.abc import Callable
from dataclasses import dataclass

from ppl_mix.lazy import Graph
from ppl_mix.steps.engine import Engine, Values

# The centred form suits effects about which the data say this many times what their prior does.
INFORMED = 2.0


def _same(values: Values) -> Values:
    return values


def try_gibbs() -> str:
    """The advice after a divergence, for a model that our own sampler can fit."""
    return "Raise target_accept, or use the method 'gibbs'."


@dataclass(frozen=True)
class Summed:
    """A graph for NUTS, and the engine that turns its draws into a fit's."""

    graph: Graph
    new_engine: Callable[[], Engine]
    enter: Callable[[Values], Values] = _same  # from the model's variables to the graph's
    leave: Callable[[Values], Values] = _same
    target_accept: float = 0.8
    retries: tuple[float, ...] = ()  # higher targets, to try in turn after a divergence
    least_depth: int = 0  # of nutpie's trees
    advice: Callable[[], str] = try_gibbs  # after a divergence
