"""Switch subjects between no response at all and a whole pattern of responses.

Where responses go together, a subject with faint signs in many subsets has two modes, and no update
of one subset at a time gets from one to the other. With ``level="subject"`` this is the only update
of z. The draws alternate with those of pi, which need no further likelihood, and a few such rounds
all but sum the switches out of the update of pi.
"""

import math

from ppl_mix.numerics.ising import normaliser
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, uniform_lanes
from ppl_mix.numerics.lanes import every, sum_of, where
from ppl_mix.numerics.random import reserve
from ppl_mix.responder.kernels.blocks.layout import (
    PAIRED_SIZE,
    PATTERN,
    QUIET,
    ROOT,
    WITHIN,
    WITHOUT,
    Blocks,
)
from ppl_mix.responder.kernels.blocks.patterns import pair, weigh
from ppl_mix.responder.kernels.blocks.target import derive, read_block
from ppl_mix.responder.kernels.ising_parameters import PREVALENCE_ROUNDS, draw_prevalence


@kernel
def _draw_switches(chain: Blocks) -> None:
    """Leave each subject's switch in ``active``."""
    latent, parameters, by_subject = (
        chain.latent,
        chain.state.ising_parameters,
        chain.wells.by_subject,
    )
    odds, present = in_lanes(latent.odds), in_lanes(chain.wells.present)
    switches, chances = in_lanes(latent.active), in_lanes(latent.chance)
    last, gated = parameters.size - 1, by_subject or chain.ising.hurdle
    log_sum = normaliser(chain.ising, parameters) if chain.ising.hurdle else 0.0
    rounds = PREVALENCE_ROUNDS if gated and chain.priors.ising_free[last] else 0
    for turn in range(rounds + 1):
        gate, responders = parameters[last] - log_sum if gated else 0.0, every(0.0)
        start = reserve(chain.stream, chain.wells.present.size)
        for chunk in range(len(odds)):
            chance = 1.0 / (1.0 + exp(-gate - odds[chunk]))
            switches[chunk] = uniform_lanes(start, chunk) < chance
            responders = responders + present[chunk] * switches[chunk]
            for subset in range(len(chances) if by_subject and turn == rounds else 0):
                chances[subset, chunk] = chance
        if turn < rounds:
            draw_prevalence(chain, sum_of(responders))


@kernel
def switch_responders(chain: Blocks) -> None:
    """Draw the switches, with the z, nu and sizes that belong to them, and pi."""
    latent, matrix = chain.latent, chain.state.covariance.matrix
    for subset in range(len(matrix)):
        read_block(chain, subset)
        derive(chain)
        chain.block.derived[ROOT] = 1.0 / math.sqrt(matrix[subset, subset])
        pair(chain)
    weigh(chain)
    _draw_switches(chain)
    z, nu, size = in_lanes(latent.z), in_lanes(latent.nu), in_lanes(latent.size)
    active, present = in_lanes(latent.active), in_lanes(chain.wells.present)
    for chunk in range(len(active)):
        count = every(0.0)
        for subset in range(len(z)):
            both = in_lanes(latent.paired)[subset, chunk]
            own = active[chunk] * both[PATTERN]
            moved = where(own, both[WITHIN], where(active[chunk], both[WITHOUT], both[QUIET]))
            nu[subset, chunk] = where(present[chunk], moved, 0.0)
            size[subset, chunk] = where(present[chunk] * own, both[PAIRED_SIZE], 0.0)
            z[subset, chunk], count = own, count + own
        active[chunk] = count
