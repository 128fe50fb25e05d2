"""One leapfrog step for one slab of samples. This is compiled apart from the sweep."""

from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lanes import every, sum_of, where
from ppl_mix.trial.kernels.chain import SLAB, Chains
from ppl_mix.trial.kernels.gradient import evaluate_chunk


def leap(chains: Chains, slab: int) -> None:
    """Move the samples' unknowns, and hand in the gradient in theta and the change in energy.

    With a step of zero the trajectory is starting.
    """
    flow, step, rate = chains.flow, chains.flow.settings[0], chains.flow.settings[1]
    position, momentum, force = (
        in_lanes(flow.position),
        in_lanes(flow.momentum),
        in_lanes(flow.force),
    )
    scale, squares, sums = in_lanes(flow.scale), in_lanes(flow.squares), in_lanes(flow.sums)[slab]
    start, real, change = in_lanes(flow.start), in_lanes(flow.real), 0.0
    for chunk in range(slab * SLAB, min((slab + 1) * SLAB, len(real))):
        for row in range(len(position) if step else 0):
            pace = step * scale[row, chunk]
            momentum[row, chunk] = momentum[row, chunk] + 0.5 * pace * force[row, chunk]
            position[row, chunk] = position[row, chunk] + pace * momentum[row, chunk]
        value = evaluate_chunk(chains, slab, chunk, not step)
        for row in range(len(position)):
            pushed = momentum[row, chunk] + 0.5 * step * scale[row, chunk] * force[row, chunk]
            momentum[row, chunk], value = pushed, value - 0.5 * pushed * pushed
            if rate:
                square = force[row, chunk] * force[row, chunk]
                square = where(square < 1e30, square, squares[row, chunk])
                squares[row, chunk] = squares[row, chunk] + rate * (square - squares[row, chunk])
        if not step:
            start[chunk] = value
        change += sum_of(where(real[chunk], value - start[chunk], 0.0))
    for k in range(len(sums)):
        flow.totals[slab, k] = sum_of(sums[k])
        sums[k] = every(0.0)
    flow.totals[slab, len(sums)] = change
