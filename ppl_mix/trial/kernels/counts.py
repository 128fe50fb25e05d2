"""The likelihood of one sample's counts under each size class.

    by_size[k] = prod_wells NegativeBinomial(count | null rate + what size class k adds) / its peak

An antigen's counts are evaluated in several short loops. The processor can overlap the iterations
of a short loop, and would have to wait for each exponential in one long one.
"""

import math

from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.lane_arrays import in_lanes
from ppl_mix.numerics.lane_functions import exp, log1p
from ppl_mix.numerics.lanes import Lanes, every, larger, max_of, numbers, smaller, where
from ppl_mix.numerics.random import Stream, normal
from ppl_mix.trial.kernels.bounds import add_bounds
from ppl_mix.trial.kernels.chain import Chain

_LARGEST = 10.0  # log proportion: far beyond any data, yet safe from overflow
_LEAST_RATIO = 1e-6 - 1.0  # less one, which single precision can still take the log1p of


@inline
def null_rate(chain: Chain, sample: int, slot: int, chunk: int, u: Lanes) -> tuple[Lanes, Lanes]:
    """Return the two parts of a well's rate without a response, for one vector of features.

    The first is proportional to the background, whose log is `u`. The second is fixed.
    """
    held, antigen = chain.held, chain.layout.slot_antigen[slot]
    well = in_lanes(held.well_ratio)[chunk] * chain.samples.w[sample, slot]
    background = exp(smaller(u + well, _LARGEST))
    varying = background * in_lanes(held.lowered)[antigen, chunk]
    if not held.shift_spread[antigen]:
        return varying, every(0.0)
    h, parents = every(0.0), in_lanes(chain.layout.parent_lanes)[chunk]
    for parent in range(chain.samples.h.shape[2]):
        h = where(parents - parent, h, chain.samples.h[sample, antigen, parent])
    strength = exp(held.shift_spread[antigen] * h)
    varying = varying + strength * background * in_lanes(held.shift_fold)[antigen, chunk]
    return varying, strength * in_lanes(held.shift_fixed)[antigen, chunk]


@kernel
def set_rates(chain: Chain, sample: int, antigen: int) -> None:
    """Fill ``room.null`` for an antigen's wells, and ``room.growth``, which scales each size."""
    u, slots = in_lanes(chain.samples.u)[sample], chain.layout.slots
    for chunk in range(len(u)):
        for slot in range(slots[antigen], slots[antigen + 1]):
            varying, fixed = null_rate(chain, sample, slot, chunk, u[chunk])
            in_lanes(chain.room.null)[slot, chunk] = varying + fixed
        if antigen < chain.parameters.background_slope.size:
            excess = in_lanes(chain.data.guess)[sample, chunk] - in_lanes(chain.held.centre)[chunk]
            growth = chain.parameters.background_slope[antigen] * excess
            in_lanes(chain.room.growth)[chunk] = exp(smaller(growth, _LARGEST))


@inline
def negative_binomial(count: Lanes, mean: Lanes, shape: Lanes) -> Lanes:
    """Return the log-likelihood less that at a mean equal to the count.

    In this form no two large terms cancel, which single precision could not bear.
    """
    gap = mean - count
    rise = log1p(larger(shape * gap / (larger(count, 1.0) * (mean + shape)), _LEAST_RATIO))
    return count * rise - shape * log1p(larger(gap / (count + shape), _LEAST_RATIO))


@kernel
def evaluate_controls(chain: Chain, sample: int, row: int) -> None:
    """Write the controls' log-likelihood to the last ``peak`` of a row. The lanes are features."""
    data, slots, control = chain.data, chain.layout.slots, chain.layout.slots.size - 2
    out = in_lanes(chain.terms.peak)[row, control]
    set_rates(chain, sample, control)
    for chunk in range(len(out)):
        value, shape = every(0.0), in_lanes(chain.layout.null_shapes)[control, chunk]
        for slot in range(slots[control], slots[control + 1]):
            rate = in_lanes(chain.room.null)[slot, chunk]
            mean = in_lanes(data.totals)[sample, slot, chunk] * rate
            count = in_lanes(data.counts)[sample, slot, chunk]
            value = value + negative_binomial(count, mean, shape)
        out[chunk] = value
    if data.first_bound[sample] < data.first_bound[sample + 1]:
        add_bounds(chain, sample, row, control, range(chain.layout.parent.size))


@kernel
def evaluate_counts(chain: Chain, sample: int, row: int, antigen: int, span: range) -> None:
    """Write ``peak`` and ``by_size`` to a row, for an antigen and a span of its features."""
    data, layout, least, growth = chain.data, chain.layout, chain.held.least, chain.room.growth
    values, peak = in_lanes(chain.terms.by_size)[row, antigen], chain.terms.peak[row, antigen]
    sizes, shapes = in_lanes(layout.sizes), in_lanes(layout.shapes)[antigen]
    # This spares the compiler the checks for negative indices.
    features = range(max(span.start, 0), span.stop)
    set_rates(chain, sample, antigen)
    for feature in features:
        values[feature] = in_lanes(data.saturated)[sample, antigen, feature]
    for slot in range(layout.slots[antigen], layout.slots[antigen + 1]):
        if not data.present[sample, slot]:
            continue
        counts, totals = data.counts[sample, slot], data.totals[sample, slot]
        null = chain.room.null[slot]
        for feature in features:
            added = where(numbers(), least[feature] + growth[feature] * sizes[feature], 0.0)
            mean = totals[feature] * (null[feature] + added)
            own = negative_binomial(every(counts[feature]), mean, shapes[feature])
            values[feature] = values[feature] + own
    if data.first_bound[sample] < data.first_bound[sample + 1]:
        add_bounds(chain, sample, row, antigen, span)
    for feature in features:
        peak[feature] = max_of(values[feature])
    for feature in features:
        values[feature] = exp(values[feature] - peak[feature])


@kernel
def draw_within_class(
    stream: Stream, excess: float, blur: float, cells: float, residual: float, noise: float
) -> float:
    """Draw what a response adds beyond the least. Its class adds `excess`, give or take `blur`.

    Normal theory shares the count's `residual` between that and the variance `noise`.
    """
    sd = blur * excess
    variance = noise + (cells * sd) ** 2 + 1e-12
    excess += cells * sd * sd * residual / variance
    return max(excess + sd * math.sqrt(noise / variance) * normal(stream), 0.0)
