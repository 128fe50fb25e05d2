"""The moves of the wells' effects, with many more for the few subjects who need them.

Most wells are plainly not aberrant. Where that is in doubt, few proposals of the other reading are
accepted, and those subjects' probabilities would set the length of the whole run. So tuning ranks
the subjects by their doubt, and the first of them are copied into a small chain of their own.
"""

from ppl_mix.numerics.arrays import Floats, Integers, add_scaled
from ppl_mix.numerics.jit import kernel
from ppl_mix.responder.kernels.blocks.layout import Blocks
from ppl_mix.responder.kernels.effects import NEWTON, update_effect
from ppl_mix.responder.kernels.likelihood import refresh
from ppl_mix.responder.kernels.rereading import reread
from ppl_mix.responder.kernels.wells import update_wells

_ROUNDS, _REREADINGS = 5, 3
_TUNING_REPEATS = 5  # for all subjects, to rank them


@kernel
def _gather(out: Floats, rows: Floats, chosen: Integers) -> None:
    for row in range(len(rows)):
        for k in range(chosen.size):
            out[row, k] = rows[row, chosen[k]]


@kernel
def _scatter(out: Floats, rows: Floats, chosen: Integers) -> None:
    for row in range(len(rows)):
        for k in range(chosen.size):
            out[row, chosen[k]] = rows[row, k]


@kernel
def update_all_wells(chain: Blocks, tuning: bool) -> None:
    """Update w, and with it the general state's nu, sizes and z."""
    whole, few, chosen = chain.general, chain.few, chain.adapted.doubtful
    refresh(whole)
    update_wells(whole)
    for _ in range(_TUNING_REPEATS if tuning else 0):
        reread(whole, 1)
        add_scaled(chain.adapted.doubt, 1.0, whole.scratch.wells.doubt)
    for subset in range(len(whole.state.z)):
        _gather(few.data.counts[subset], whole.data.counts[subset], chosen)
        _gather(few.data.totals[subset], whole.data.totals[subset], chosen)
        _gather(few.data.stimulated[subset], whole.data.stimulated[subset], chosen)
        for column in range(whole.data.design.shape[1]):
            _gather(few.data.design[subset, column], whole.data.design[subset, column], chosen)
    _gather(few.state.nu, whole.state.nu, chosen)
    _gather(few.state.size, whole.state.size, chosen)
    _gather(few.state.z, whole.state.z, chosen)
    _gather(few.state.w, whole.state.w, chosen)
    refresh(few)
    for _ in range(_ROUNDS):
        reread(few, _REREADINGS)
        # Held for long, nu would keep to the reading that it came with.
        for effect in range(len(few.state.nu)):
            update_effect(few, effect, NEWTON, False)
    _scatter(whole.state.nu, few.state.nu, chosen)
    _scatter(whole.state.size, few.state.size, chosen)
    _scatter(whole.state.z, few.state.z, chosen)
    _scatter(whole.state.w, few.state.w, chosen)
