"""An E-step by the sampler's sweeps, with the parameters held.

The derivatives are taken at fixed standardised effects, as the sampler's own gradient is.
"""

import math

from ppl_mix.numerics.adaptation import UPDATES
from ppl_mix.numerics.arrays import Floats, copy
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.chain import (
    GroupChain,
    density_and_gradient,
    enter_chart,
    follow_parameters,
    keep_evaluation,
    leave_chart,
)
from ppl_mix.steps.kernels.sweep import move_groups, record_latent


@kernel
def _differentiate(
    chain: GroupChain, nudges: Floats, score: Floats, hessian: Floats, by_group: Floats
) -> None:
    """Nudge each parameter in turn. That gives the Hessian and every group's score at once."""
    own, groups = chain.parameters, chain.groups
    for k in range(nudges.size):
        value = own.theta[k]
        own.theta[k] += nudges[k]
        density_and_gradient(chain, follow_parameters(chain))
        own.theta[k] = value
        for m in range(nudges.size):
            hessian[k, m] = (score[m] - own.gradient[m]) / nudges[k]
        for group in range(groups.totals.size):
            by_group[group, k] = (groups.proposed_totals[group] - groups.totals[group]) / nudges[k]
    follow_parameters(chain)


@kernel
def _carry(chain: GroupChain, theta: Floats) -> None:
    """Go to theta with the standardised effects held, as they are for the score.

    Were the effects left behind, the score could push theta on the way that it has just gone.
    """
    enter_chart(chain)
    copy(chain.parameters.theta, theta)
    if density_and_gradient(chain, follow_parameters(chain)) > -math.inf:
        keep_evaluation(chain)
        leave_chart(chain)


@entry
def draw_scores(
    whole: GroupChain,
    theta: Floats,
    tuning: bool,
    nudges: Floats,
    scores: Floats,
    latent: Floats,
    hessian: Floats,
    by_group: Floats,
) -> None:
    """Make a sweep at theta for each row of `scores`, and of `latent` [draw, variable, group].

    With `nudges`, the first draw also gives its negative `hessian` and its scores `by_group`.
    """
    chain = by_reference(whole)
    _carry(chain, theta)
    for draw in range(len(scores)):
        density_and_gradient(chain, enter_chart(chain))
        keep_evaluation(chain)
        copy(scores[draw], chain.parameters.gradient)
        if draw == 0:
            _differentiate(chain, nudges, scores[draw], hessian, by_group)
        chain.step_size[UPDATES] += tuning
        move_groups(chain, tuning)
        record_latent(chain, latent[draw])
