"""The jump between a subject's two modes.

A high stimulated count is a high baseline without a response or a low baseline with one, and a
draw of z given nu rarely gets from one to the other. So z = 0 is paired with a nu that is higher
by ``drag`` than that of z = 1. The pairing depends on neither z nor nu, which makes it a shear, and
z can be drawn exactly from the paired states.

A flip is prepared (`pair_states`), decided by one of the moves in `indicators`, which call
`set_indicators`, and closed by `settle`.

    (z = 0, nu)  is paired with  (z = 1, nu - drag)
    drag = sum_j w_j rise_j / (sum_j w_j + (Sigma^-1)_ll),    w_j the information in well j

It reads the population parameters and the sizes. It fills ``drag``, ``gain`` and ``previous`` in
``chain.work``, and `set_indicators` changes z and nu.
"""

from ppl_mix.numerics.arrays import Floats, add_product, add_scaled, copy, dot, fill
from ppl_mix.numerics.elementary import softplus
from ppl_mix.numerics.jit import kernel
from ppl_mix.responder.kernels.chain import Chain
from ppl_mix.responder.kernels.likelihood import (
    add_change,
    effect_of,
    evaluate,
    keep_where,
    prior_pull,
    subsets_of,
)


@kernel
def response_pressure(chain: Chain, subset: int, out: Floats) -> None:
    """The rise in log odds that a response brings, times the information in the wells."""
    data, work = chain.data, chain.work
    fill(out, 0.0)
    for well in range(data.counts.shape[1]):
        weight, response = work.weight[subset, well], work.predictors[subset, 1, well]
        if data.additive:
            size, background = chain.state.size[subset], data.background[subset]
            stimulated = data.stimulated[subset, well]
            for i in range(out.size):
                rise = softplus(response[i] + size[i] - background[i])
                out[i] += weight[i] * stimulated[i] * rise
        else:
            add_product(out, 1.0, weight, response)


@kernel
def effect_information(chain: Chain, effect: int, out: Floats) -> None:
    """A guess at each subject's conditional precision of one effect."""
    fill(out, chain.state.covariance.precision[effect, effect])
    for subset in subsets_of(chain, effect):
        for well in range(chain.work.weight.shape[1]):
            add_scaled(out, 1.0, chain.work.weight[subset, well])


@kernel
def set_drags(chain: Chain, subsets: range, together: bool) -> None:
    """The drags for a flip of `subsets`, one at a time or `together`. The others get none."""
    drag, room = chain.work.drag, chain.scratch.flips
    information, pull = room.information, room.pull
    for subset in range(len(drag)):
        fill(drag[subset], 0.0)
    # Correlated effects that move together resist less: solve for that by Gauss-Seidel passes.
    coupled = together and chain.priors.covariance.correlated
    for turn in range(2 if coupled else 1):
        for subset in subsets:
            effect, own, pressure = effect_of(chain, subset), drag[subset], room.pressure[subset]
            if turn == 0:
                response_pressure(chain, subset, pressure)
            if not chain.data.shared or subset == subsets.start:
                effect_information(chain, effect, information)
            fill(own, 0.0)
            if coupled:
                prior_pull(chain, effect, drag, pull)
            else:
                fill(pull, 0.0)
            for i in range(own.size):
                own[i] = (pressure[i] - pull[i]) / information[i]


@kernel
def pair_states(chain: Chain, subsets: range) -> None:
    """Evaluate the paired states of `subsets`; leave the log-likelihood of a flip in ``gain``."""
    state, work = chain.state, chain.work
    nu, other = chain.scratch.flips.nu, chain.scratch.flips.z
    for subset in range(len(state.z)) if chain.data.shared else subsets:
        z, effect = state.z[subset], effect_of(chain, subset)
        if subset == 0 or not chain.data.shared:
            copy(nu, state.nu[effect])
            for flipped in subsets_of(chain, effect):
                add_product(nu, 2.0, state.z[flipped], work.drag[flipped])
                add_scaled(nu, -1.0, work.drag[flipped])
        copy(work.previous[subset], z)
        copy(other, z)
        if subsets.start <= subset < subsets.stop:
            for i in range(z.size):
                other[i] = 1.0 - z[i]
        evaluate(chain, subset, work.predictors[subset], nu, state.size[subset], other)
        fill(work.gain[subset], 0.0)
        add_change(chain, subset, work.gain[subset])


@kernel
def add_evidence(chain: Chain, subset: int, out: Floats) -> None:
    """Add the log odds of z = 1 between one subset's paired states, before the prior of z."""
    state, work, effect = chain.state, chain.work, effect_of(chain, subset)
    gain, drag, previous = work.gain[subset], work.drag[subset], work.previous[subset]
    z, pull = state.z[subset], chain.scratch.flips.pull
    precision = state.covariance.precision[effect, effect]
    prior_pull(chain, effect, state.nu, pull)
    for i in range(z.size):
        out[i] += (1.0 - 2.0 * previous[i]) * gain[i]
        out[i] += drag[i] * (pull[i] + precision * drag[i] * (z[i] - 0.5))


@kernel
def flip_log_ratio(chain: Chain, out: Floats) -> None:
    """The log ratio of taking all the paired states at once, before the prior of z."""
    state, work = chain.state, chain.work
    pull, step = chain.scratch.flips.pull, chain.scratch.flips.step
    fill(out, 0.0)
    for subset in range(len(state.z)):
        add_scaled(out, 1.0, work.gain[subset])
    # The quadratic form changes by the step times the pull halfway along it.
    halfway = chain.scratch.flips.halfway[: len(state.nu)]
    for turn in range(2):
        for effect in range(len(state.nu)):
            fill(step, 0.0)
            for subset in subsets_of(chain, effect):
                add_product(step, 2.0, state.z[subset], work.drag[subset])
                add_scaled(step, -1.0, work.drag[subset])
            if turn == 0:
                copy(halfway[effect], state.nu[effect])
                add_scaled(halfway[effect], 0.5, step)
            else:
                prior_pull(chain, effect, halfway, pull)
                add_product(out, -1.0, step, pull)


@kernel
def set_indicators(chain: Chain, subset: int, new: Floats) -> None:
    """Set one subset's z, and nu with it."""
    z, drag = chain.state.z[subset], chain.work.drag[subset]
    nu = chain.state.nu[effect_of(chain, subset)]
    for i in range(z.size):
        nu[i] -= (new[i] - z[i]) * drag[i]
        z[i] = new[i]


@kernel
def settle(chain: Chain, subsets: range) -> None:
    """Bring the cached terms up to date wherever z has changed."""
    for subset in subsets:
        changed = chain.work.previous[subset]
        add_scaled(changed, -1.0, chain.state.z[subset])
        if dot(changed, changed):
            keep_where(chain, subset, changed)
