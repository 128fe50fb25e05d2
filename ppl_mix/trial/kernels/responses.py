"""Move what belongs to one sample's response: the blocks' strengths, and the lattice of sizes.

    g' = g + step,    h' = h + step,    both with standard normal priors
    offset' ~ Uniform(0, 1),    which is also its prior

Each has a Metropolis test on the likelihood with the indicators summed out. The moves read all the
rest of the state, and change g, h, or the lattice's offsets.
"""

from ppl_mix.numerics.arrays import copy, fill
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import uniforms
from ppl_mix.trial.kernels.chain import COUNTS, Chain, Scope
from ppl_mix.trial.kernels.likelihood import place_points
from ppl_mix.trial.kernels.proposals import add_standard_prior, decide_each, step_each


@kernel
def update_strengths(chain: Chain, antigen: int, parent: int, factor: float, tuning: bool) -> None:
    """Step the strength g of one block's responses, and then the strength h of its shift."""
    first, last = chain.data.features[parent], chain.data.features[parent + 1]
    scope, scales = Scope(first, last, antigen, antigen + 1, COUNTS), chain.tuning.scales
    for turn in range(2 if chain.data.shifted[antigen, first] else 1):
        values = chain.samples.h[antigen, parent] if turn else chain.samples.g[antigen, parent]
        own = scales.h[antigen, parent] if turn else scales.g[antigen, parent]
        step_each(chain, values, own, factor)
        add_standard_prior(chain, values)
        decide_each(chain, scope, values, own, tuning)


@kernel
def update_offsets(chain: Chain, feature: int, antigen: int) -> None:
    """Propose a fresh offset for the lattice of each sample's size."""
    offset = chain.lattice.offset[feature, antigen]
    copy(chain.scratch.old, offset)
    uniforms(chain.stream, offset)
    place_points(chain, feature, antigen)
    fill(chain.scratch.change, 0.0)
    decide_each(
        chain, Scope(feature, feature + 1, antigen, antigen + 1, COUNTS), offset, offset, False
    )
    place_points(chain, feature, antigen)
