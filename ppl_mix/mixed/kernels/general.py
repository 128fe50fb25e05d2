"""One sweep of the sampler for any family and any number of blocks.

Updating one factor at a time mixes ever more slowly as crossed factors grow, because the data fix
only the sum of the intercept and the factors' means (Papaspiliopoulos, Roberts and Zanella 2020).
So each sweep also draws exactly along every such direction, in which only the priors change, and
moves beta together with the effects that would follow it.
"""

import math
from typing import Any

from ppl_mix.mixed.kernels.general_chain import Block, Chain, block_of
from ppl_mix.mixed.kernels.general_effects import (
    add_effect,
    adopt,
    evaluate,
    gain,
    move_effects,
    stretch_effect,
    stretch_outer,
)
from ppl_mix.mixed.kernels.rows import SCORE, VALUE
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    cholesky,
    copy,
    dot,
    fill,
    solve_lower,
    solve_upper,
    total,
)
from ppl_mix.numerics.covariance import draw_covariance, refresh_precision
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import accepts, normal, relax_gamma, uniform
from ppl_mix.numerics.reference import by_reference

_OVERSHOOT, _SCALE_OVERSHOOT = 0.3, 0.6
# Newton's proposals cannot return from a far tail, nor overshooting ones leave it.
_CAUTIOUS_SHARE = 0.12


@kernel
def _shift(chain: Chain) -> None:
    """Draw along each direction that leaves the linear predictor as it is."""
    shifts, blocks, fixed = chain.shifts, chain.blocks, chain.fixed
    for d in range(shifts.starts.size - 1):
        precision = pull = 0.0
        for j in range(fixed.beta.size if d < len(shifts.beta) else 0):
            precision += fixed.precision[j] * shifts.beta[d, j] ** 2
            pull += fixed.precision[j] * shifts.beta[d, j] * (fixed.mean[j] - fixed.beta[j])
        # The first pass over the entries finds the conditional, and the second takes the step.
        for moving in range(2):
            step = pull / precision + normal(chain.stream) / math.sqrt(precision) if moving else 0.0
            t = size = groups = -1
            for e in range(shifts.starts[d], shifts.starts[d + 1]):
                if shifts.block[e] != t:
                    t = shifts.block[e]
                    size = blocks.starts[0, t + 1] - blocks.starts[0, t]
                    groups = (blocks.starts[2, t + 1] - blocks.starts[2, t]) // size
                for a in range(size):
                    place = blocks.starts[2, t] + a * groups + shifts.group[e]
                    if moving:
                        blocks.u[place] += step * shifts.values[e, a]
                        continue
                    weight = 0.0
                    for b in range(size):
                        weight += (
                            blocks.by_pair[2, blocks.starts[1, t] + a * size + b]
                            * shifts.values[e, b]
                        )
                    precision += weight * shifts.values[e, a]
                    pull -= weight * blocks.u[place]
            if d < len(shifts.beta):
                add_scaled(fixed.beta, step, shifts.beta[d])


@kernel
def _add_pull(chain: Chain, block: Block, t: int) -> None:
    """Write the block's precision times its effects to the scratch that is as long as u."""
    size, groups = block.u.shape
    for a in range(size):
        start = chain.blocks.starts[2, t] + a * groups
        fill(chain.by_unknown[start : start + groups], 0.0)
        for b in range(size):
            weight = block.covariance.precision[a, b]
            add_scaled(chain.by_unknown[start : start + groups], weight, block.u[b])


@kernel
def _move_beta(chain: Chain, terms: Any, pace: float) -> bool:
    """Move beta along the drags, by a Newton step whose metric does not depend on beta."""
    fixed, rows, size = chain.fixed, chain.rows, chain.fixed.beta.size
    metric, prior = chain.by_term[:size], chain.by_term[size : 2 * size]
    pull, move, step = chain.by_term[2 * size], chain.by_term[-2], chain.by_term[-1]
    for a in range(size):
        fill(prior[a], 0.0)
        prior[a, a] = fixed.precision[a]
        for pair in range(len(fixed.grams)):
            add_scaled(prior[a], chain.blocks.by_pair[2, pair], fixed.grams[pair, a])
        copy(metric[a], prior[a])
        add_scaled(
            metric[a], chain.shape.value[0] if chain.shape.exact else 1.0, fixed.information[a]
        )
        pull[a] = fixed.precision[a] * (fixed.mean[a] - fixed.beta[a])
        pull[a] += dot(fixed.drags[a], chain.by_unknown)
        move[a] = pull[a] + dot(fixed.slopes[a], rows.terms[SCORE])
    cholesky(metric, size)
    solve_lower(metric, move, size)
    spread, ratio = math.sqrt(pace * (2.0 - pace)), 0.0
    for a in range(size):
        noise = normal(chain.stream)
        step[a] = move[a] = pace * move[a] + spread * noise
        ratio += 0.5 * noise**2
    solve_upper(metric, step, size)
    copy(rows.new_predictor, rows.predictor)
    for a in range(size):
        add_scaled(rows.new_predictor, step[a], fixed.slopes[a])
    evaluate(chain, terms, rows.new_predictor, rows.new_terms)
    for a in range(size):
        bend = dot(prior[a], step)
        ratio += step[a] * (pull[a] - 0.5 * bend)
        pull[a] += dot(fixed.slopes[a], rows.new_terms[SCORE]) - bend
    solve_lower(metric, pull, size)
    for a in range(size):
        ratio -= 0.5 * ((move[a] + pace * pull[a]) / spread) ** 2
    if not accepts(chain.stream, ratio + gain(chain)):
        return False
    adopt(chain)
    for a in range(size):
        fixed.beta[a] += step[a]
        add_scaled(chain.blocks.u, -step[a], fixed.drags[a])
    return True


@kernel
def _move_shape(chain: Chain, terms: Any, normaliser: Any, tuning: bool) -> None:
    """Draw a normal outcome's precision, or else take a random step in the log of the shape."""
    shape, rows, now = chain.shape, chain.rows, chain.shape.value[0]
    if shape.exact:
        rate = shape.gamma[1] - total(rows.terms[VALUE]) / now
        lean = _OVERSHOOT * (uniform(chain.stream) > _CAUTIOUS_SHARE)
        count = shape.gamma[0] + 0.5 * rows.y.size
        shape.value[0] = relax_gamma(chain.stream, count, now * rate, lean) / rate
        evaluate(chain, terms, rows.predictor, rows.terms)
        return
    step = math.exp(shape.width[0]) * normal(chain.stream)
    shape.value[0] = new = now * math.exp(step)
    copy(rows.new_predictor, rows.predictor)
    evaluate(chain, terms, rows.predictor, rows.new_terms)
    ratio = gain(chain) + shape.gamma[0] * step - shape.gamma[1] * (new - now)
    ratio += normaliser(rows.distinct[0], rows.distinct[1], new)
    ratio -= normaliser(rows.distinct[0], rows.distinct[1], now)
    accepted = accepts(chain.stream, ratio)
    if accepted:
        adopt(chain)
    else:
        shape.value[0] = now
    shape.width[0] += 0.1 * tuning * (accepted - 0.44)


@kernel
def move_block(chain: Chain, terms: Any, block: Block) -> float:
    """Move one block's effects, and return the share of the groups that accepted."""
    cautious = uniform(chain.stream) < _CAUTIOUS_SHARE
    drift = 1.0 + _OVERSHOOT * chain.shape.exact
    spread = math.sqrt(drift * (2.0 - drift))
    if cautious and not chain.shape.exact:
        drift, spread = 0.0, 1.7 / math.sqrt(len(block.u))
    return move_effects(chain, terms, block, drift, spread)


@kernel
def _move_covariance(chain: Chain, terms: Any, block: Block, t: int) -> None:
    lean = _SCALE_OVERSHOOT * (uniform(chain.stream) > _CAUTIOUS_SHARE)
    draw_covariance(chain.stream, block.prior, block.covariance, block.u, lean)
    for a in range(len(block.u)):
        if uniform(chain.stream) < chain.blocks.stretch_share[t]:
            stretch_effect(chain, terms, block, a)


@kernel
def _add_to_sums(chain: Chain, block: Block, t: int) -> None:
    blocks, (size, groups) = chain.blocks, block.u.shape
    natural = chain.by_group[0, :groups]
    for a in range(size):
        fill(natural, 0.0)
        for b in range(size):
            add_scaled(natural, blocks.by_pair[3, blocks.starts[1, t] + a * size + b], block.u[b])
        start = blocks.starts[2, t] + a * groups
        add_scaled(blocks.sums[0, start : start + groups], 1.0, natural)
        add_product(blocks.sums[1, start : start + groups], 1.0, natural, natural)


@kernel
def _record(chain: Chain, out: Floats) -> None:
    """Write beta, the matrices, the shape, the mixing variables, and u if there is room."""
    blocks, first = chain.blocks, chain.fixed.beta.size
    second = first + blocks.by_pair.shape[1]
    third = second + 1 + blocks.by_effect.shape[1]
    copy(out[:first], chain.fixed.beta)
    copy(out[first:second], blocks.by_pair[1])
    out[second] = chain.shape.value[0]
    copy(out[second + 1 : third], blocks.by_effect[2])
    copy(out[third:-1], blocks.u)


@kernel
def _sweep(chain: Chain, terms: Any, normaliser: Any, tuning: bool) -> float:
    count, accepted, fixed = len(chain.rows.group), 0.0, chain.fixed
    for t in range(count):
        accepted += move_block(chain, terms, block_of(chain, t)) / count
    _shift(chain)
    for t in range(count):
        block = block_of(chain, t)
        if block.prior.free:
            _move_covariance(chain, terms, block, t)
    for nest in range(len(chain.nests.blocks)):
        outer = block_of(chain, chain.nests.blocks[nest, 0])
        if outer.prior.free:
            stretch_outer(chain, outer, block_of(chain, chain.nests.blocks[nest, 1]), nest)
    for t in range(count):
        _add_pull(chain, block_of(chain, t), t)
    if fixed.free:
        cautious = uniform(chain.stream) < _CAUTIOUS_SHARE and not chain.shape.exact
        moved = _move_beta(chain, terms, math.exp(fixed.pace[0]) * (0.1 if cautious else 1.0))
        fixed.pace[0] = min(fixed.pace[0] + 0.2 * tuning * (moved - 0.6), 0.0)
        accepted += moved * (count == 0)
    if chain.shape.free:
        _move_shape(chain, terms, normaliser, tuning)
    return accepted


@kernel
def refresh(chain: Chain, terms: Any) -> None:
    """Compute the precisions and the rows' terms from the state."""
    rows, count = chain.rows, len(chain.rows.group)
    copy(rows.predictor, rows.offset)
    for j in range(len(rows.x)):
        add_scaled(rows.predictor, chain.fixed.beta[j], rows.x[j])
    for t in range(count):
        block = block_of(chain, t)
        refresh_precision(block.prior, block.covariance)
        for a in range(len(block.u)):
            add_effect(rows.predictor, block, a, block.u[a])
    evaluate(chain, terms, rows.predictor, rows.terms)


@entry
def run(whole: Chain, terms: Any, normaliser: Any, tuning: bool, thin: int, draws: Floats) -> None:
    """Make a draw for each row of `draws`, each after `thin` sweeps."""
    chain = by_reference(whole)
    refresh(chain, terms)
    for draw in range(len(draws)):
        draws[draw, -1] = 0.0
        for _ in range(thin):
            draws[draw, -1] += _sweep(chain, terms, normaliser, tuning) / thin
        for t in range(len(chain.rows.group)):
            _add_to_sums(chain, block_of(chain, t), t)
        _record(chain, draws[draw])
