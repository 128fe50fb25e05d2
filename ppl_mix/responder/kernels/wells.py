"""Update w, the effect that all subsets of a well share, for all subjects at once.

    walk:       each well's w by a random walk, given all else
    translate:  a subject's wells up and its nu down, which leaves the likelihood as it is

The moves read the population parameters, and change w and nu. `rereading` has the third.
"""

import math

from ppl_mix.numerics.arrays import add_scaled, copy_where, fill, total
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accept_each, normals
from ppl_mix.responder.kernels.chain import VALUE, Chain
from ppl_mix.responder.kernels.likelihood import (
    effect_of,
    evaluate_at,
)
from ppl_mix.responder.kernels.rereading import reread
from ppl_mix.responder.kernels.well_effect import (
    add_fall_of_nu,
    add_prior_change,
    shift_well,
    undo_refused,
)


@kernel
def _walk(chain: Chain) -> None:
    state, work, own = chain.state, chain.work, chain.scratch.wells
    subsets, wells, precision = range(len(state.z)), range(len(state.w)), own.precision
    for well in wells:
        step, ratio = own.steps[well], own.ratios[well]
        fill(precision, chain.data.well_scale**-2.0)
        for subset in subsets:
            add_scaled(precision, 1.0, work.weight[subset, well])
        normals(chain.stream, step)
        for i in range(step.size):
            step[i] *= 2.4 / math.sqrt(precision[i])
        fill(ratio, 0.0)
        add_prior_change(chain, state.w[well], step, ratio)
        shift_well(chain, well, step)
    for subset in subsets:
        evaluate_at(chain, subset, state.nu[effect_of(chain, subset)])
    for well in wells:
        ratio = own.ratios[well]
        for subset in subsets:
            add_scaled(ratio, 1.0, work.proposed_terms[subset, VALUE, well])
            add_scaled(ratio, -1.0, work.terms[subset, VALUE, well])
        accept_each(chain.stream, ratio)
        undo_refused(chain, well, own.steps[well], ratio)
        for subset in subsets:
            for term in range(work.terms.shape[1]):
                new = work.proposed_terms[subset, term, well]
                copy_where(work.terms[subset, term, well], new, ratio)


@kernel
def _translate(chain: Chain) -> None:
    state, step, ratio = chain.state, chain.scratch.wells.step, chain.scratch.wells.ratio
    precision = len(state.w) * chain.data.well_scale**-2.0
    for effect in range(len(state.nu)):
        precision += total(state.covariance.precision[effect])
    normals(chain.stream, step)
    for i in range(step.size):
        step[i] *= 2.4 / math.sqrt(precision)
    fill(ratio, 0.0)
    add_fall_of_nu(chain, step, ratio)
    for well in range(len(state.w)):
        add_prior_change(chain, state.w[well], step, ratio)
    accept_each(chain.stream, ratio)
    for i in range(step.size):
        step[i] *= ratio[i]
    for well in range(len(state.w)):
        shift_well(chain, well, step)
    for effect in range(len(state.nu)):
        add_scaled(state.nu[effect], -1.0, step)


@kernel
def update_wells(chain: Chain) -> None:
    """Make each of the three moves once."""
    _walk(chain)
    _translate(chain)
    reread(chain, 1)
