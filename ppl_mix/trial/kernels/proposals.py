"""Random-walk proposals and their Metropolis tests, for one parameter or for all samples at once.

    step = +-scale * Uniform(0.7, 1.3)

Leaving out the short steps makes a walk nearly twice as efficient as normal steps do (Yang and
Rodriguez 2013). Tuning steers each scale toward the acceptance rate that suits such a walk. These
functions change only what they are given, and the cached terms where a move is refused.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    copy,
    copy_where,
    fill,
    total,
)
from ppl_mix.numerics.elementary import clip, exp
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.random import accept_each, accepts, uniform, uniforms
from ppl_mix.trial.kernels.chain import (
    Chain,
    Scope,
)
from ppl_mix.trial.kernels.likelihood import evaluate, undo

_ACCEPTANCE, _SHORT_SHARE = 0.33, 0.2


@inline
def _two_humps(chance: float) -> float:
    return 1.2 * (chance - 0.5) + (0.7 if chance > 0.5 else -0.7)


@kernel
def _tuning_rate(chain: Chain) -> float:
    return 1.5 / (chain.tuning.sweeps[0] + 5.0) ** 0.55


@kernel
def one_step(chain: Chain, scale: float) -> float:
    """Draw one step. A few are short, or a walk could stay at the mode for long."""
    length = 0.4 * scale if uniform(chain.stream) < _SHORT_SHARE else scale
    return length * _two_humps(uniform(chain.stream))


@kernel
def decide_all(
    chain: Chain, scope: Scope, ratio: float, scales: Floats, k: int, tuning: bool
) -> bool:
    """Evaluate a move of a population parameter, and test it on `ratio` and the changes."""
    evaluate(chain, scope)
    accepted = accepts(chain.stream, ratio + total(chain.scratch.change))
    if not accepted:
        fill(chain.scratch.refused, 1.0)
        undo(chain, scope)
    if tuning:
        aim = _ACCEPTANCE + 0.5 * _SHORT_SHARE  # the short steps are accepted more often
        scales[k] = min(scales[k] * math.exp(_tuning_rate(chain) * (accepted - aim)), 10.0)
    return accepted


@kernel
def step_each(chain: Chain, values: Floats, scales: Floats, factor: float) -> None:
    """Start a move of one value of every sample, with steps `factor` times their usual size."""
    room = chain.scratch
    copy(room.old, values)
    uniforms(chain.stream, room.noise)
    noise = room.noise
    for s in range(values.size):
        values[s] += factor * scales[s] * _two_humps(noise[s])
    fill(room.change, 0.0)


@kernel
def decide_each(chain: Chain, scope: Scope, values: Floats, scales: Floats, tuning: bool) -> float:
    """Evaluate such a move, and test it for each sample. Return the share that was accepted."""
    change, refused = chain.scratch.change, chain.scratch.refused
    evaluate(chain, scope)
    accept_each(chain.stream, change)
    for s in range(change.size):
        refused[s] = 1.0 - change[s]
    copy_where(values, chain.scratch.old, refused)
    undo(chain, scope)
    if tuning:
        rate = _tuning_rate(chain)
        for s in range(change.size):
            scales[s] = clip(scales[s] * exp(rate * (change[s] - _ACCEPTANCE)), 1e-4, 5.0)
    return total(change) / change.size


@kernel
def add_standard_prior(chain: Chain, values: Floats) -> None:
    """Add the log ratio of a standard normal prior, between `values` and those before the move."""
    change, old = chain.scratch.change, chain.scratch.old
    for s in range(values.size):
        change[s] += 0.5 * (old[s] - values[s]) * (old[s] + values[s])
