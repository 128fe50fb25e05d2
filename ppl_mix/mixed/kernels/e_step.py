"""The E-step of a model with one block of effects: draws of them, and each group's sums at those.

The draws are the sampler's own moves of the effects, with beta and Sigma held.
"""

from typing import Any

from ppl_mix.mixed.kernels.general import move_block, refresh
from ppl_mix.mixed.kernels.general_chain import Chain, Indices, block_of
from ppl_mix.mixed.kernels.general_effects import add_effect, evaluate
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, VALUE
from ppl_mix.numerics.arrays import Floats, add_scaled, copy
from ppl_mix.numerics.jit import entry
from ppl_mix.numerics.reference import by_reference


@entry
def draw_effects(whole: Chain, terms: Any, out: Floats) -> float:
    """Fill `out` [draw, effect, group] by Markov chain, and return the acceptance rate."""
    chain, accepted = by_reference(whole), 0.0
    refresh(chain, terms)
    block = block_of(chain, 0)
    for draw in range(len(out)):
        accepted += move_block(chain, terms, block)
        for a in range(len(block.u)):
            copy(out[draw, a], block.u[a])
    return accepted / len(out)


@entry
def group_sums(
    whole: Chain, terms: Any, starts: Indices, u: Floats, out: Floats, information: Floats
) -> None:
    """Write each group's log-likelihood at the draws `u` to `out` [sum, draw, group].

    If there is room, its scores for X and Z follow, and `information` [draw, row] is filled.
    """
    chain = by_reference(whole)
    rows, block, beta = chain.rows, block_of(chain, 0), chain.fixed.beta
    copy(rows.spare, rows.offset)
    for j in range(beta.size):
        add_scaled(rows.spare, beta[j], rows.x[j])
    for draw in range(len(u)):
        copy(rows.new_predictor, rows.spare)
        for a in range(len(block.u)):
            add_effect(rows.new_predictor, block, a, u[draw, a])
        evaluate(chain, terms, rows.new_predictor, rows.new_terms)
        values, scores = rows.new_terms[VALUE], rows.new_terms[SCORE]
        for k in range(len(out)):
            column = rows.x[max(k - 1, 0)] if k <= beta.size else rows.z[k - 1 - beta.size]
            for g in range(starts.size - 1):
                value = 0.0
                for i in range(starts[g], starts[g + 1]):
                    value += scores[i] * column[i] if k else values[i]
                out[k, draw, g] = value
        if len(information):
            copy(information[draw], rows.new_terms[INFORMATION])
