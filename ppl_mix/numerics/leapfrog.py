"""The leapfrog integrator of Hamiltonian Monte Carlo, which knows no model."""

from collections.abc import Callable
from typing import Any

from ppl_mix.numerics.adaptation import DIVERGENCE
from ppl_mix.numerics.arrays import Floats, add_scaled, dot
from ppl_mix.numerics.jit import kernel


def leapfrog(
    drift: Callable[[Any, float], None], evaluate: Callable[[Any], float]
) -> Callable[..., float]:
    """Make the integrator of a chain whose momentum and force are in standard units.

    `drift` moves the chain's position with its momentum for some time. `evaluate` returns the log
    density there, and sets the force. The integrator returns the energy at the trajectory's end,
    and stops early where it diverges.
    """

    @kernel
    def integrate(
        chain: Any, momentum: Floats, force: Floats, before: float, step_size: float, steps: int
    ) -> float:
        energy = before
        for _ in range(steps):
            add_scaled(momentum, 0.5 * step_size, force)
            drift(chain, step_size)
            density = evaluate(chain)
            add_scaled(momentum, 0.5 * step_size, force)
            energy = 0.5 * dot(momentum, momentum) - density
            if not energy - before < DIVERGENCE:
                break
        return energy

    return integrate
