"""Update the subjects' random effects and response sizes, all subjects at once.

The working move is a Newton step with normal noise of the matching variance, corrected by a
Metropolis-Hastings test. It is nearly an exact draw close to the mode and is never accepted from
far out in a tail, so a sweep mixes it with a random walk.

    x' ~ Normal(x + (1 + r) g / h, (1 - r^2) / h)

Here x is one subject's nu or size, g and h are the slope and the negative curvature of its log
conditional density, and r is the overshoot. The move reads the population parameters and z, and
changes one effect's nu or one subset's sizes.
"""

import math

from ppl_mix.numerics.adaptation import RANDOM_WALK_RATE, observe, scale_of
from ppl_mix.numerics.arrays import Floats, add_scaled, copy_where, fill, rescale, total
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.newton import newton_backward, newton_forward
from ppl_mix.numerics.random import accept_each, normals
from ppl_mix.responder.kernels.chain import INFORMATION, SCORE, SPREAD, Chain
from ppl_mix.responder.kernels.likelihood import (
    add_change,
    effect_of,
    evaluate,
    evaluate_at,
    keep_where,
    prior_pull,
    slope,
    subsets_of,
)

# The proposals. ROBUST is a random walk scaled to each subject's counts, TUNED one with variance
# c Sigma_ll, and PRIOR a draw from the normal conditional given the other effects.
NEWTON, ROBUST, TUNED, PRIOR = range(4)


@kernel
def _overshoot(sizes: bool) -> float:
    """The sizes' conditionals are too far from normal to aim past their modes."""
    return 0.0 if sizes else 0.3


@kernel
def _derivatives(
    chain: Chain, terms: Floats, subsets: range, sizes: bool, prior: float, curvature: Floats
) -> None:
    own = chain.scratch.effects
    pull, gradient = own.pull, own.gradient
    for i in range(pull.size):
        gradient[i], curvature[i] = -pull[i], prior
    for subset in subsets:
        for well in range(terms.shape[2]):
            score, information = terms[subset, SCORE, well], terms[subset, INFORMATION, well]
            rate = slope(chain, terms[subset], subset, well, sizes)
            for i in range(pull.size):
                gradient[i] += score[i] * rate[i]
                curvature[i] += abs(information[i]) * rate[i] * rate[i]


@kernel
def _propose(chain: Chain, index: int, sizes: bool, precision: float, proposal: int) -> None:
    """Fill the row of steps, and start the ratio with the forward proposal density."""
    own, work = chain.scratch.effects, chain.work
    subsets = range(index, index + 1) if sizes else subsets_of(chain, index)
    step, curvature = own.step, own.forward
    normals(chain.stream, step)
    fill(own.ratio, 0.0)
    if proposal == NEWTON:
        _derivatives(chain, work.terms, subsets, sizes, precision, curvature)
        newton_forward(own.gradient, curvature, _overshoot(sizes), step, own.ratio)
    elif proposal == ROBUST:
        fill(curvature, precision)
        for subset in subsets:
            for well in range(work.weight.shape[1]):
                add_scaled(curvature, 1.0, work.weight[subset, well])
        for i in range(step.size):
            step[i] *= 2.4 / math.sqrt(curvature[i])
    elif proposal == TUNED:
        variance = chain.state.covariance.matrix[index, index]
        rescale(step, scale_of(chain.tuning.effects[index]) * math.sqrt(variance))
    else:
        rescale(step, 1.0 / math.sqrt(precision))
        add_scaled(step, -1.0 / precision, own.pull)


@kernel
def _update(chain: Chain, index: int, sizes: bool, precision: float, proposal: int) -> float:
    state, work, own = chain.state, chain.work, chain.scratch.effects
    current = state.size[index] if sizes else state.nu[index]
    subsets = range(index, index + 1) if sizes else subsets_of(chain, index)
    pull, step, new, ratio = own.pull, own.step, own.proposal, own.ratio
    _propose(chain, index, sizes, precision, proposal)
    for i in range(new.size):
        new[i] = current[i] + step[i]
    for subset in subsets:
        if sizes:
            nu = state.nu[effect_of(chain, subset)]
            evaluate(chain, subset, work.predictors[subset], nu, new, state.z[subset])
        else:
            evaluate_at(chain, subset, new)
        add_change(chain, subset, ratio)
    # Only a proposal from the conditional prior cancels the prior density.
    if proposal != PRIOR:
        for i in range(new.size):
            ratio[i] -= step[i] * (pull[i] + 0.5 * precision * step[i])
            pull[i] += precision * step[i]
    if proposal == NEWTON:
        _derivatives(chain, work.proposed_terms, subsets, sizes, precision, own.backward)
        newton_backward(own.gradient, own.backward, own.forward, _overshoot(sizes), step, ratio)
    accept_each(chain.stream, ratio)
    copy_where(current, new, ratio)
    for subset in subsets:
        keep_where(chain, subset, ratio)
    return total(ratio) / ratio.size


@kernel
def update_effect(chain: Chain, effect: int, proposal: int, tuning: bool) -> float:
    """Update one random effect given the others; return the share of subjects that moved."""
    prior_pull(chain, effect, chain.state.nu, chain.scratch.effects.pull)
    precision = chain.state.covariance.precision[effect, effect]
    accepted = _update(chain, effect, False, precision, proposal)
    if proposal == TUNED:
        observe(chain.tuning.effects[effect], accepted, RANDOM_WALK_RATE, tuning)
    return accepted


@kernel
def update_sizes(chain: Chain, subset: int, proposal: int) -> None:
    """Update the sizes of one subset's additive responses."""
    pull, precision = chain.scratch.effects.pull, chain.state.scales[SPREAD, subset] ** -2.0
    fill(pull, 0.0)
    add_scaled(pull, precision, chain.state.size[subset])
    _update(chain, subset, True, precision, proposal)


@kernel
def redraw_idle_sizes(chain: Chain, subset: int) -> None:
    """Draw the sizes of absent responses from their prior, which is their conditional."""
    noise, size, z = chain.scratch.effects.step, chain.state.size[subset], chain.state.z[subset]
    spread = chain.state.scales[SPREAD, subset]
    normals(chain.stream, noise)
    for i in range(z.size):
        size[i] += (1.0 - z[i]) * (spread * noise[i] - size[i])
