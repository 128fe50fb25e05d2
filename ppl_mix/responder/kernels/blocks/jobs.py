"""Hand a job to the chain's threads."""

from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import reserve
from ppl_mix.numerics.team import lead
from ppl_mix.responder.kernels.blocks.layout import DRAWS_A_CHUNK, Blocks


@kernel
def share(chain: Blocks, kind: int, argument: int) -> None:
    """Do a job for all subjects, with whatever helpers there are."""
    chain.block.task[1] = argument
    chain.block.counter[0] = reserve(chain.stream, DRAWS_A_CHUNK * chain.wells.present.size)
    lead(chain.team, chain, kind)
