"""Draw z from the paired states that `flips` prepares.

    logit P(z_il = 1 | the rest) = eta_l + sum_k gamma_kl z_ik + evidence_il

The evidence is the log ratio of the two paired states' densities, without the prior of z. These
moves read the prepared flip, and change z, the nu that is paired with it, and ``work.probability``.
With one indicator a subject they also draw pi from its beta conditional.
"""

from ppl_mix.numerics.arrays import Floats, add_scaled, copy, total
from ppl_mix.numerics.elementary import exp, expit
from ppl_mix.numerics.ising import gate, pair_index, shared_coupling
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accept_each, uniform, uniforms
from ppl_mix.responder.kernels.chain import Chain
from ppl_mix.responder.kernels.flips import (
    add_evidence,
    flip_log_ratio,
    pair_states,
    set_drags,
    set_indicators,
)
from ppl_mix.responder.kernels.ising_parameters import count_responses, draw_prevalence
from ppl_mix.responder.kernels.likelihood import keep_where


@kernel
def draw_classes(chain: Chain, rounds: int) -> None:
    """Draw each subject's one indicator, alternating with pi for some `rounds`.

    The rounds need no likelihood, and a few of them all but sum z out of the update of pi.
    """
    state, own = chain.state, chain.scratch.indicators
    evidence, draw, new, z = own.odds, own.uniform, own.z, state.z[0]
    probability, last = chain.work.probability[0], state.ising_parameters.size - 1
    flip_log_ratio(chain, evidence)
    for i in range(z.size):
        evidence[i] = exp((2.0 * z[i] - 1.0) * evidence[i])  # the odds against a response
    for turn in range(rounds + 1):
        against = exp(-state.ising_parameters[last])
        uniforms(chain.stream, draw)
        for i in range(z.size):
            probability[i] = 1.0 / (1.0 + against * evidence[i])
            new[i] = 1.0 if draw[i] < probability[i] else 0.0
        if turn < rounds:
            draw_prevalence(chain, total(new))
    for subset in range(len(state.z)):
        set_indicators(chain, subset, new)
        copy(chain.work.probability[subset], probability)


@kernel
def prior_log_odds(
    chain: Chain, z: Floats, subset: int, others: Floats, opening: float, out: Floats
) -> None:
    """The Ising log odds of one subset's z, given the rest, `others` of which respond."""
    ising, parameters = chain.ising, chain.state.ising_parameters
    field = parameters[subset]
    coupling = 0.0 if ising.pairwise else shared_coupling(ising, parameters)
    for i in range(out.size):
        out[i] = field + coupling * others[i] + (opening if others[i] == 0.0 else 0.0)
    if ising.pairwise:
        for other in range(len(z)):
            if other != subset:
                add_scaled(out, parameters[pair_index(len(z), subset, other)], z[other])


@kernel
def draw_sites(chain: Chain, subsets: range) -> None:
    """Draw the z of `subsets` in turn, given the others."""
    state, own = chain.state, chain.scratch.indicators
    draw, odds, active = own.uniform, own.odds, own.active
    opening = gate(chain.ising, state.ising_parameters)
    count_responses(state.z, active)
    for subset in subsets:
        z, probability = state.z[subset], chain.work.probability[subset]
        add_scaled(active, -1.0, z)
        prior_log_odds(chain, state.z, subset, active, opening, odds)
        add_evidence(chain, subset, odds)
        uniforms(chain.stream, draw)
        for i in range(z.size):
            probability[i] = expit(odds[i])
            draw[i] = 1.0 if draw[i] < probability[i] else 0.0
        set_indicators(chain, subset, draw)
        add_scaled(active, 1.0, z)


@kernel
def _flip_together(chain: Chain, subsets: range) -> None:
    """Accept or refuse the paired states of `subsets` as a whole, under the Ising prior."""
    state, work, own = chain.state, chain.work, chain.scratch.indicators
    ratio, odds, active, new, z = own.ratio, own.odds, own.active, own.z, work.previous
    opening = gate(chain.ising, state.ising_parameters)
    flip_log_ratio(chain, ratio)
    count_responses(z, active)
    for subset in subsets:
        row = z[subset]
        add_scaled(active, -1.0, row)
        prior_log_odds(chain, z, subset, active, opening, odds)
        for i in range(row.size):
            ratio[i] += (1.0 - 2.0 * row[i]) * odds[i]
            row[i] = 1.0 - row[i]
        add_scaled(active, 1.0, row)
    accept_each(chain.stream, ratio)
    for subset in range(len(z)):
        now, flipped = state.z[subset], z[subset]
        for i in range(new.size):
            new[i] = now[i] + ratio[i] * (flipped[i] - now[i])
        set_indicators(chain, subset, new)
        keep_where(chain, subset, ratio)


@kernel
def _flip_shared(chain: Chain) -> None:
    """Under one shared effect a drag moves every subset, so flip one or all, not each in turn."""
    count = len(chain.state.z)
    pick = int(uniform(chain.stream) * 2 * count)
    subsets = range(pick, pick + 1) if pick < count else range(count)
    set_drags(chain, subsets, True)
    pair_states(chain, subsets)
    _flip_together(chain, subsets)


@kernel
def prepare_flips(chain: Chain, dragging: bool) -> None:
    """Pair the states of all subsets. Without `dragging`, z is then drawn given nu."""
    subsets, data = range(len(chain.state.z)), chain.data
    shared_sites = data.shared and not data.by_subject
    if shared_sites and dragging:
        _flip_shared(chain)
    set_drags(chain, subsets if dragging and not shared_sites else range(0), data.by_subject)
    pair_states(chain, subsets)
