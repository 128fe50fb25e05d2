"""Hamiltonian Monte Carlo for the continuous latent variables of a graph."""

from collections.abc import Callable

import numpy as np

_TARGET, _MOST_LEAPS = 0.8, 24


class Hamiltonian:
    """Short trajectories. The mass is diagonal, and the running mean square of the gradient.

    If `root` is set, it is a root of the inverse of a full mass matrix, which is used instead.
    """

    def __init__(self, size: int) -> None:
        self.mass, self.log_step = np.ones(size), np.array([np.log(0.1)])
        self._squares, self._seen = np.zeros(size), 0
        self.root: np.ndarray | None = None
        self.accepted: list[float] = []

    def move(
        self,
        rng: np.random.Generator,
        density: Callable[[np.ndarray], list[np.ndarray]],
        position: np.ndarray,
        state: list[np.ndarray],
        rate: float,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """One transition. `density` returns the value, its gradient and more, as in `state`."""
        step = np.exp(self.log_step[0])
        leaps, step = min(int(np.ceil(1.5 / step)), _MOST_LEAPS), step * rng.uniform(0.6, 1.2)
        root, times = (
            (self.mass**-0.5, np.multiply) if self.root is None else (self.root, np.matmul)
        )
        momentum = rng.standard_normal(position.size)
        ratio, new, found = 0.5 * momentum @ momentum - state[0], position, state
        with np.errstate(all="ignore"):
            for leap in range(leaps):
                momentum = momentum + (step if leap else 0.5 * step) * times(found[1], root)
                found = density(new := new + step * times(root, momentum))
            momentum = momentum + 0.5 * step * times(found[1], root)
            ratio += found[0] - 0.5 * momentum @ momentum
        chance = float(np.exp(min(ratio, 0.0))) if np.isfinite(ratio) else 0.0
        self.log_step += rate * (chance - _TARGET)
        self.log_step[0] = min(self.log_step[0], 0.4)
        self.accepted.append(chance)
        if rng.random() < chance:
            position, state = new, found
        self._squares, self._seen = self._squares + state[1] ** 2, self._seen + 1
        return position, state

    def renew_mass(self) -> None:
        """Between E-steps, move the mass toward what the last one saw."""
        if self._seen:
            seen = np.clip(self._squares / self._seen, 0.1 * self.mass, 10.0 * self.mass)
            self.mass += self._seen / (self._seen + 20.0) * (seen - self.mass)
        self._squares[:], self._seen, self.accepted = 0.0, 0, []
