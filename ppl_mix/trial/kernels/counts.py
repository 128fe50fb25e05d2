"""The likelihood of one sample's counts under each size class.

    by_size[k] = prod_wells NegativeBinomial(count | null rate + what size class k adds) / its peak

All of a sample's counts are evaluated together, in several short loops. The processor can overlap
the iterations of a short loop, and would have to wait for each exponential in one long one.
"""

from ppl_mix.numerics import elementary
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import LaneArray, in_lanes
from ppl_mix.numerics.lane_functions import exp, log1p
from ppl_mix.numerics.lanes import Lanes, every, larger, max_of, numbers, smaller, where
from ppl_mix.trial.kernels.bounds import add_bounds
from ppl_mix.trial.kernels.chain import Chain

_LARGEST = 10.0  # log proportion: far beyond any data, yet safe from overflow
_LEAST_RATIO = 1e-6 - 1.0  # less one, which single precision can still take the log1p of


@inline
def _exponentiate(values: LaneArray) -> None:
    rows = in_lanes(values)
    for row in range(len(rows)):
        for chunk in range(len(rows[row])):
            rows[row, chunk] = exp(smaller(rows[row, chunk], _LARGEST))


@kernel
def set_null_rates(chain: Chain, sample: int, u: LaneArray) -> None:
    """Fill ``room.varying`` and ``room.fixed``, whose sum is a well's rate without a response.

    The first is the part that is proportional to the background, whose log is `u`.
    """
    held, layout, room = chain.held, chain.layout, chain.room
    for slot in range(len(room.varying)):
        varying, w, ratio = room.varying[slot], chain.samples.w[sample, slot], held.well_ratio
        for feature in range(u.size):
            varying[feature] = u[feature] + ratio[feature] * w
    _exponentiate(room.varying)
    for antigen in range(layout.slots.size - 1):
        lowered, fold = held.lowered[antigen], held.shift_fold[antigen]
        spread, shift = held.shift_spread[antigen], held.shift_fixed[antigen]
        for parent in range(layout.features.size - 1):
            h = chain.samples.h[sample, antigen, parent]
            strength = elementary.exp(spread * h) if spread else 0.0
            for slot in range(layout.slots[antigen], layout.slots[antigen + 1]):
                varying, fixed = room.varying[slot], room.fixed[slot]
                for k in range(layout.features[parent], layout.features[parent + 1]):
                    feature = max(k, 0)  # which spares the compiler the checks for negative indices
                    varying[feature] *= lowered[feature] + strength * fold[feature]
                    fixed[feature] = strength * shift[feature]


@inline
def _negative_binomial(count: Lanes, mean: Lanes, shape: Lanes) -> Lanes:
    """Return the log-likelihood less that at a mean equal to the count.

    In this form no two large terms cancel, which single precision could not bear.
    """
    gap = mean - count
    rise = log1p(larger(shape * gap / (larger(count, 1.0) * (mean + shape)), _LEAST_RATIO))
    return count * rise - shape * log1p(larger(gap / (count + shape), _LEAST_RATIO))


@kernel
def _controls(chain: Chain, sample: int, row: int) -> None:
    """Evaluate the controls, for which the lanes are features."""
    data, room, slots = chain.data, chain.room, chain.layout.slots
    out = in_lanes(chain.proposed.controls)[row]
    for chunk in range(len(out)):
        value, shape = every(0.0), in_lanes(chain.layout.control_shapes)[chunk]
        for slot in range(slots[slots.size - 2], slots[slots.size - 1]):
            mean = in_lanes(data.totals)[sample, slot, chunk] * in_lanes(room.varying)[slot, chunk]
            count = in_lanes(data.counts)[sample, slot, chunk]
            value = value + _negative_binomial(count, mean, shape)
        out[chunk] = value


@kernel
def set_growth(chain: Chain, sample: int) -> None:
    """Fill ``room.growth`` with the factor by which the sample's background scales each size."""
    guess, centre = chain.data.guess[sample], chain.held.centre
    for antigen in range(len(chain.room.growth)):
        growth, slope = chain.room.growth[antigen], chain.parameters.background_slope[antigen]
        for feature in range(guess.size):
            growth[feature] = slope * (guess[feature] - centre[feature])
    _exponentiate(chain.room.growth)


@kernel
def evaluate_counts(chain: Chain, sample: int, row: int, first_antigen: int) -> None:
    """Write a sample's ``controls``, ``peak`` and ``by_size`` to a row of ``proposed``."""
    data, layout, room, least = chain.data, chain.layout, chain.room, chain.held.least
    set_null_rates(chain, sample, chain.samples.u[sample])
    set_growth(chain, sample)
    _controls(chain, sample, row)
    has_bounds = data.first_bound[sample] < data.first_bound[sample + 1]
    if has_bounds:
        add_bounds(chain, sample, len(room.growth), row)
    sizes = in_lanes(layout.sizes)
    for antigen in range(max(first_antigen, 0), len(room.growth)):
        values, shapes = (
            in_lanes(chain.proposed.by_size)[row, antigen],
            in_lanes(layout.shapes)[antigen],
        )
        growth, peak = room.growth[antigen], chain.proposed.peak[row, antigen]
        for feature in range(least.size):
            values[feature] = in_lanes(data.saturated)[sample, antigen, feature]
        for slot in range(layout.slots[antigen], layout.slots[antigen + 1]):
            counts, totals = data.counts[sample, slot], data.totals[sample, slot]
            varying, fixed = room.varying[slot], room.fixed[slot]
            for feature in range(least.size if data.present[sample, slot] else 0):
                added = where(numbers(), least[feature] + growth[feature] * sizes[feature], 0.0)
                mean = totals[feature] * (varying[feature] + fixed[feature] + added)
                own = _negative_binomial(every(counts[feature]), mean, shapes[feature])
                values[feature] = values[feature] + own
        if has_bounds:
            add_bounds(chain, sample, antigen, row)
        for feature in range(least.size):
            peak[feature] = max_of(values[feature])
        for feature in range(least.size):
            values[feature] = exp(values[feature] - peak[feature])
