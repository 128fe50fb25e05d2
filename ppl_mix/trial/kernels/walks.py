"""Random walks on the population parameters, with every indicator and size summed out.

    leader' = leader + step,    follower' = follower + slope * step

Each parameter steps on its own scale (plain, log or logit). The slopes are regressions on the
leader that tuning has learned, so a walk follows a ridge of the posterior instead of crossing it.
A walk reads the whole state. It changes its members and, if it carries them, the backgrounds.
"""

import math

from ppl_mix.numerics.arrays import (
    fill,
)
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.scalar_priors import take_step
from ppl_mix.trial.kernels.backgrounds import pick_up, put_back, put_down
from ppl_mix.trial.kernels.chain import (
    NOTHING,
    Chain,
    Scope,
)
from ppl_mix.trial.kernels.likelihood import noise_constant
from ppl_mix.trial.kernels.proposals import decide_all, one_step


@kernel
def _noise_constants(chain: Chain, scope: Scope) -> float:
    value = 0.0
    for feature in range(scope.first_feature, scope.last_feature):
        value += noise_constant(chain, feature)
    return value


@kernel
def walk(chain: Chain, number: int, tuning: bool) -> None:
    """Take one step of one of the walks in the chain's table."""
    walks, theta, old = chain.walks, chain.theta, chain.scratch.old_theta
    row, carries, noisy = walks.scopes[number], walks.carries[number], walks.noisy[number]
    scope = Scope(row[0], row[1], row[2], row[3], row[4])
    fill(chain.scratch.change, 0.0)
    if carries:
        pick_up(chain, scope)
    step, ratio = (
        one_step(chain, walks.scales[number]),
        -_noise_constants(chain, scope) if noisy else 0.0,
    )
    for place in range(walks.starts[number], walks.starts[number + 1]):
        old[walks.members[place]] = theta[walks.members[place]]
        ratio += take_step(chain.priors, theta, walks.members[place], walks.slopes[place] * step)
    if not ratio > -math.inf:
        scope, carries, noisy = Scope(0, 0, 0, 0, NOTHING), False, False
    if carries:
        put_down(chain, scope)
    if noisy:
        ratio += _noise_constants(chain, scope)
    if not decide_all(chain, scope, ratio, walks.scales, number, tuning):
        for place in range(walks.starts[number], walks.starts[number + 1]):
            theta[walks.members[place]] = old[walks.members[place]]
        if carries:
            put_back(chain, scope)
