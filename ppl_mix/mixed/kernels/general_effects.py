"""Moves of one block of random effects, for any family.

Given all else the groups are independent, so each takes or refuses its own proposal: a draw from
the normal distribution that a Newton step fits to its conditional. For a normal outcome that is the
conditional itself.
"""

import math
from typing import Any

from ppl_mix.mixed.kernels.general_chain import Block, Chain
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, VALUE
from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    copy,
    copy_where,
    dot,
    fill,
    multiply,
    rescale,
    total,
    weighted_dot,
)
from ppl_mix.numerics.covariance import stretch, stretch_log_ratio
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.numerics.random import accept_each, accepts, normal, normals


@kernel
def evaluate(chain: Chain, terms: Any, predictor: Floats, out: Floats) -> None:
    """Compute the rows' likelihood terms."""
    terms(chain.rows.y, chain.rows.totals, chain.rows.weights, chain.shape.value[0], predictor, out)


@kernel
def gain(chain: Chain) -> float:
    """The log-likelihood of the proposal, less that of the current state."""
    return total(chain.rows.new_terms[VALUE]) - total(chain.rows.terms[VALUE])


@kernel
def adopt(chain: Chain) -> None:
    """Make the proposal's rows the current ones."""
    copy(chain.rows.predictor, chain.rows.new_predictor)
    for k in range(3):
        copy(chain.rows.terms[k], chain.rows.new_terms[k])


@kernel
def add_effect(out: Floats, block: Block, a: int, values: Floats) -> None:
    """Add to each row its group's value times column `a` of Z."""
    z, group = block.z[a], block.group
    for i in range(out.size):
        out[i] += z[i] * values[group[i]]


@inline
def _pair(size: int, a: int, b: int) -> int:
    """The row of the scratch that has entry (a, b) of each group's lower triangle."""
    return 1 + size + a * (a + 1) // 2 + b


@kernel
def _add_rows(
    block: Block, a: int, terms: Floats, values: Floats, first: Floats, second: Floats
) -> None:
    """Add up each group's log-likelihood, and its two derivatives in effect `a`."""
    z, group, starts = block.z[a], block.group, block.starts
    if starts.size == 0:
        for i in range(group.size):
            g = group[i]
            values[g] += terms[VALUE, i]
            first[g] += z[i] * terms[SCORE, i]
            second[g] += z[i] * z[i] * terms[INFORMATION, i]
    for g in range(starts.size - 1):
        value = score = information = 0.0
        for i in range(starts[g], starts[g + 1]):
            value += terms[VALUE, i]
            score += z[i] * terms[SCORE, i]
            information += z[i] * z[i] * terms[INFORMATION, i]
        values[g] += value
        first[g] += score
        second[g] += information


@kernel
def _newton(block: Block, terms: Floats, out: Floats) -> None:
    """Write each group's log density plus log|L|, then L^-1 times its gradient, and then L.

    L L' is the curvature, and the diagonal of L is stored inverted.
    """
    size, groups = block.u.shape
    group, precision, values = block.group, block.covariance.precision, out[0, :groups]
    fill(values, 0.0)
    for a in range(size):
        gradient, own, z = out[1 + a, :groups], out[_pair(size, a, a), :groups], block.z[a]
        fill(gradient, 0.0)
        fill(own, precision[a, a])
        _add_rows(block, a, terms, out[0] if a == 0 else out[-1], gradient, own)
        for b in range(size):
            add_scaled(gradient, -precision[a, b], block.u[b])
            add_product(values, -0.5 * precision[a, b], block.u[a], block.u[b])
        for b in range(a):
            entry = out[_pair(size, a, b), :groups]
            fill(entry, precision[a, b])
            for i in range(group.size):
                entry[group[i]] += z[i] * block.z[b, i] * terms[INFORMATION, i]
            for k in range(b):
                add_product(entry, -1.0, out[_pair(size, a, k)], out[_pair(size, b, k)])
            multiply(entry, out[_pair(size, b, b)])
            add_product(own, -1.0, entry, entry)
            add_product(gradient, -1.0, entry, out[1 + b])
        for g in range(groups):
            values[g] += 0.5 * log(own[g])
            own[g] = 1.0 / math.sqrt(own[g])
            gradient[g] *= own[g]


@kernel
def move_effects(chain: Chain, terms: Any, block: Block, drift: float, spread: float) -> float:
    """Propose `drift` Newton steps plus noise of `spread` SDs. Returns the share accepted."""
    size, groups = block.u.shape
    rows, found, first = chain.rows, chain.by_group, _pair(size, size, 0)
    ratio, work, steps = found[first, :groups], found[first + 1, :groups], found[first + 2 :]
    _newton(block, rows.terms, found)
    fill(ratio, 0.0)
    add_scaled(ratio, -1.0, found[0])
    predictor = rows.predictor if chain.shape.exact else rows.new_predictor
    copy(predictor, rows.predictor)
    for a in range(size - 1, -1, -1):
        step = steps[a, :groups]
        normals(chain.stream, step)
        add_product(ratio, 0.5, step, step)
        rescale(step, spread)
        add_scaled(step, drift, found[1 + a])
        for k in range(a + 1, size):
            add_product(step, -1.0, found[_pair(size, k, a)], steps[k])
        multiply(step, found[_pair(size, a, a)])
        add_scaled(block.u[a], 1.0, step)
        add_effect(predictor, block, a, step)
    evaluate(chain, terms, predictor, rows.terms if chain.shape.exact else rows.new_terms)
    if chain.shape.exact:
        return 1.0
    _newton(block, rows.new_terms, found)
    add_scaled(ratio, 1.0, found[0])
    for a in range(size):
        for g in range(groups):
            work[g] = steps[a, g] / found[_pair(size, a, a), g] + drift * found[1 + a, g]
        for k in range(a + 1, size):
            add_product(work, 1.0, found[_pair(size, k, a)], steps[k])
        add_product(ratio, -0.5 / spread**2, work, work)
    accept_each(chain.stream, ratio)
    for a in range(size):
        add_product(block.u[a], 1.0, ratio, steps[a])
        add_scaled(block.u[a], -1.0, steps[a])
    for i in range(rows.spare.size):
        rows.spare[i] = ratio[block.group[i]]
    copy_where(rows.predictor, rows.new_predictor, rows.spare)
    for k in range(3):
        copy_where(rows.terms[k], rows.new_terms[k], rows.spare)
    return total(ratio) / groups


@kernel
def _propose_factor(chain: Chain, slope: float, curvature: float) -> tuple[float, float]:
    """Draw a factor from the normal that fits the log density around 1. Returns its log density."""
    noise = normal(chain.stream)
    factor = 1.0 + slope / (1.0 + curvature) + noise / math.sqrt(1.0 + curvature)
    return factor, 0.5 * (math.log1p(curvature) - noise**2)


@kernel
def _stretches(
    chain: Chain, block: Block, a: int, factor: float, ratio: float, slope: float, curvature: float
) -> bool:
    """Finish the test of a stretch, given the derivatives in the factor at the proposal."""
    back = 1.0 + factor**2 * curvature
    ratio += 0.5 * (math.log(back) - back * (1.0 / factor - 1.0 - factor * slope / back) ** 2)
    # Both proposals are densities of the factor, and the move's ratio is for its log.
    ratio += stretch_log_ratio(block.prior, block.covariance, a, factor) - 2.0 * math.log(factor)
    if not accepts(chain.stream, ratio):
        return False
    rescale(block.u[a], factor)
    stretch(block.prior, block.covariance, a, factor)
    return True


@kernel
def stretch_effect(chain: Chain, terms: Any, block: Block, a: int) -> None:
    """Multiply one effect and its SD alike, by a factor that a Newton step proposes.

    Where the groups are weakly measured, the SD could otherwise only creep (Yu and Meng 2011).
    """
    rows, part, new = chain.rows, chain.rows.spare, chain.rows.new_terms
    fill(part, 0.0)
    add_effect(part, block, a, block.u[a])
    curvature = weighted_dot(rows.terms[INFORMATION], part, part)
    factor, density = _propose_factor(chain, dot(rows.terms[SCORE], part), curvature)
    if not factor > 0.0:
        return
    copy(rows.new_predictor, rows.predictor)
    add_scaled(rows.new_predictor, factor - 1.0, part)
    evaluate(chain, terms, rows.new_predictor, new)
    slope, curvature = dot(new[SCORE], part), weighted_dot(new[INFORMATION], part, part)
    if _stretches(chain, block, a, factor, gain(chain) - density, slope, curvature):
        adopt(chain)


@kernel
def stretch_outer(chain: Chain, outer: Block, inner: Block, nest: int) -> None:
    """Stretch an effect while those of a nested block give way, so that no row's predictor moves.

    The rows may measure the outer groups well, while the inner effects could as well explain them.
    """
    nests, (size, groups) = chain.nests, inner.u.shape
    a, start, parts = nests.blocks[nest, 2], nests.blocks[nest, 3], chain.by_group
    for b in range(size):
        for g in range(groups):
            parts[b, g] = nests.loadings[start + g, b] * outer.u[a, nests.parents[start + g]]
    slope = curvature = 0.0
    for b in range(size):
        for c in range(size):
            slope += inner.covariance.precision[b, c] * dot(inner.u[b], parts[c])
            curvature += inner.covariance.precision[b, c] * dot(parts[b, :groups], parts[c])
    factor, density = _propose_factor(chain, slope, curvature)
    if not factor > 0.0:
        return
    change = factor - 1.0
    ratio = change * (slope - 0.5 * change * curvature) - density
    if _stretches(chain, outer, a, factor, ratio, slope - change * curvature, curvature):
        for b in range(size):
            add_scaled(inner.u[b], -change, parts[b])
