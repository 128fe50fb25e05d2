"""Do the job in hand for one slab. This is compiled apart from the sweep that hands it out."""

from ppl_mix.numerics.team import KIND
from ppl_mix.responder.kernels.blocks.layout import BEGIN, END, MOVE, PAIR, Blocks
from ppl_mix.responder.kernels.blocks.patterns import pair, weigh
from ppl_mix.responder.kernels.blocks.subjects import begin, end, move


def do_job(chain: Blocks, slab: int) -> None:
    """Call the kernel that the team's notice names."""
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
