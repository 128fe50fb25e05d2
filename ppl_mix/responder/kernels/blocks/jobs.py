"""Hand a job to the chain's threads, slab by slab."""

from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import reserve
from ppl_mix.numerics.team import KIND, claim, finish, next_job, post, wait_for
from ppl_mix.responder.kernels.blocks.layout import Blocks
from ppl_mix.responder.kernels.blocks.patterns import pair, weigh
from ppl_mix.responder.kernels.blocks.subjects import DRAWS_A_CHUNK, begin, end, move

BEGIN, MOVE, END, PAIR, WEIGH = range(5)


@kernel
def _work(chain: Blocks, member: int, number: int) -> None:
    for turn in range(len(chain.team.pieces)):
        slab = claim(chain.team, member, number, turn)
        if slab < 0:
            continue
        kind = chain.team.notice[KIND]
        if kind == BEGIN:
            begin(chain, slab)
        elif kind == MOVE:
            move(chain, slab)
        elif kind == END:
            end(chain, slab)
        elif kind == PAIR:
            pair(chain, slab)
        else:
            weigh(chain, slab)
        finish(chain.team, slab, number)


@kernel
def share(chain: Blocks, kind: int, argument: int) -> None:
    """Do a job for all subjects, with whatever helpers there are."""
    chain.block.task[1] = argument
    chain.block.counter[0] = reserve(chain.stream, DRAWS_A_CHUNK * chain.wells.present.size)
    number = post(chain.team, kind)
    _work(chain, 0, number)
    wait_for(chain.team, number)


@kernel
def help_out(chain: Blocks, member: int) -> None:
    """Work on the leader's jobs until it has ended."""
    number = next_job(chain.team, 0)
    while number >= 0:
        _work(chain, member, number)
        number = next_job(chain.team, number)
