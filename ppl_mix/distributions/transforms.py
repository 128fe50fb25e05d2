"""A transform for variables of which only some entries are bounded."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class AboveWhereFinite(Transform):
    """The log of the distance from a lower bound, for the entries that have one."""

    name = "above"

    def __init__(self, lower: np.ndarray) -> None:
        self.chosen = np.isfinite(lower)
        self.lower = np.where(self.chosen, lower, 0.0)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """To the real line."""
        return pt.where(self.chosen, pt.log(pt.where(self.chosen, value - self.lower, 1.0)), value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """From the real line."""
        return pt.where(self.chosen, self.lower + pt.exp(value * self.chosen), value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """The log Jacobian of `backward`."""
        return value * self.chosen
