"""Adaptive Metropolis on a whole tape, with its discrete variables updated one at a time."""

from ppl_mix.numerics.arrays import Floats, copy
from ppl_mix.numerics.jit import entry
from ppl_mix.numerics.metropolis import Walk, decide, propose
from ppl_mix.numerics.random import Stream, accepts, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.jumps import propose_value
from ppl_mix.steps.kernels.programs import Machine
from ppl_mix.steps.kernels.shared import set_parameters


@entry
def run_walk(
    whole: Machine,
    walk: Walk,
    stream: Stream,
    now: Floats,
    ranges: Floats,
    thin: int,
    tuning: bool,
    out: Floats,
) -> None:
    """Fill each row of `out` with the inputs, and the share of proposals that were accepted.

    The inputs `now` end with the discrete ones, which have `ranges`. Each of those gets about as
    many proposals as a continuous one has dimensions to share them with.
    """
    machine, new, size = by_reference(whole), now.copy(), now.size - len(ranges)
    current = set_parameters(machine, now)
    for draw in range(len(out)):
        accepted = 0.0
        for _ in range(thin):
            if size:
                propose(stream, walk, now[:size], new[:size], tuning)
                proposed = set_parameters(machine, new)
                if decide(stream, walk, now[:size], new[:size], proposed - current, tuning):
                    current, accepted = proposed, accepted + 1.0
                copy(new, now)
            for _ in range(-(-len(ranges) // max(size, 1))):
                k = int(uniform(stream) * len(ranges))
                new[size + k] = propose_value(stream, now[size + k], ranges[k])
                proposed = set_parameters(machine, new)
                if accepts(stream, proposed - current):
                    now[size + k], current = new[size + k], proposed
                new[size + k] = now[size + k]
        copy(out[draw, :-1], now)
        out[draw, -1] = accepted / thin if size else 1.0
