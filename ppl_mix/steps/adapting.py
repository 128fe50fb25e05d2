"""The base of our step methods."""

from abc import abstractmethod
from typing import Any

from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator


class AdaptingStep(BlockedStep):
    """A step that starts each chain afresh, whichever process the chain runs in."""

    @abstractmethod
    def reset_tuning(self) -> None:
        """Forget what an earlier chain learned."""

    def set_rng(self, rng: Any) -> None:
        """How PyMC 5 announces a chain."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """How PyMC 6 announces a chain."""
        self.set_rng(rng)
