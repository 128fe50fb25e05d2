"""Moves along the directions that leave the likelihood exactly as it is.

A standard normal variable x (a factor, or a strength g or h) enters only through sums a + b x. So

    shift:    x' = x - d,    a' = a + b d
    stretch:  x' = x / t,    b' = b t

need nothing but the priors for their Metropolis tests, and no other move can go far along them.
They change x and its coefficients, and no cached term. The wells' effects are stretched against
well_ratio in the same way.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    add_scaled,
    copy,
    dot,
    fill,
    rescale,
    total,
)
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts
from ppl_mix.numerics.scalar_priors import add_to, multiply_by
from ppl_mix.trial.kernels.chain import (
    Chain,
)
from ppl_mix.trial.kernels.proposals import one_step
from ppl_mix.trial.kernels.wells import add_all_well_priors


@kernel
def _settle(chain: Chain, ratio: float) -> bool:
    """Test a move of theta, and keep ``old_theta`` equal to the outcome."""
    accepted, theta, old = accepts(chain.stream, ratio), chain.theta, chain.scratch.old_theta
    copy(old if accepted else theta, theta if accepted else old)
    return accepted


@kernel
def _shift_ratio(x: Floats, step: float) -> float:
    return step * (total(x) - 0.5 * step * x.size)


@kernel
def _stretch_ratio(x: Floats, step: float) -> float:
    return -x.size * step - 0.5 * dot(x, x) * math.expm1(-2.0 * step)


@kernel
def _move_factor(chain: Chain, k: int) -> None:
    x, places, theta, ones = chain.samples.factors[k], chain.places, chain.theta, chain.scratch.ones
    step = one_step(chain, 2.2 / math.sqrt(x.size + 1.0))
    ratio = _shift_ratio(x, step)
    for feature in range(places.beta.size):
        ratio += add_to(
            chain.priors, theta, places.beta[feature], step * chain.parameters.loadings[k, feature]
        )
    if _settle(chain, ratio):
        add_scaled(x, -step, ones)
    step = one_step(chain, 1.6 / math.sqrt(x.size + places.beta.size))
    ratio = _stretch_ratio(x, step)
    for feature in range(places.beta.size):
        ratio += multiply_by(chain.priors, theta, places.loadings[k, feature], step)
    if _settle(chain, ratio):
        rescale(x, math.exp(-step))


@kernel
def _move_strengths(chain: Chain, antigen: int, of_shift: bool) -> None:
    p, places, theta, priors = chain.parameters, chain.places, chain.theta, chain.priors
    rows = chain.samples.h[antigen] if of_shift else chain.samples.g[antigen]
    for parent in range(len(rows)):
        step = one_step(chain, 2.2 / math.sqrt(rows.shape[1] + 5.0))
        ratio = _shift_ratio(rows[parent], step)
        for feature in range(chain.data.features[parent], chain.data.features[parent + 1]):
            if of_shift:
                ratio += add_to(
                    priors, theta, places.shift[antigen, feature], step * p.shift_spread[antigen]
                )
            else:
                ratio += add_to(
                    priors, theta, places.eta[antigen, feature], step * p.kappa[antigen]
                )
                ratio += add_to(
                    priors, theta, places.tau[antigen, feature], step * p.strength_slope[antigen]
                )
        if _settle(chain, ratio):
            add_scaled(rows[parent], -step, chain.scratch.ones)
    step, ratio = one_step(chain, 1.6 / math.sqrt(rows.size + 2.0)), 0.0
    for parent in range(len(rows)):
        ratio += (
            _stretch_ratio(rows[parent], step)
            if chain.data.shifted[antigen, chain.data.features[parent]] or not of_shift
            else 0.0
        )
    if of_shift:
        ratio += multiply_by(priors, theta, places.shift_spread[antigen], step)
    else:
        ratio += multiply_by(priors, theta, places.kappa[antigen], step)
        ratio += multiply_by(priors, theta, places.strength_slope[antigen], step)
    if _settle(chain, ratio):
        for parent in range(len(rows)):
            if chain.data.shifted[antigen, chain.data.features[parent]] or not of_shift:
                rescale(rows[parent], math.exp(-step))


@kernel
def _move_wells(chain: Chain) -> None:
    w, places, change = chain.samples.w, chain.places, chain.scratch.change
    step = one_step(chain, 1.0 / math.sqrt(places.well_ratio.size + 0.02 * w.size))
    fill(change, 0.0)
    add_all_well_priors(chain, -1.0)
    ratio = multiply_by(chain.priors, chain.theta, places.well_scale[0], -step)
    for feature in range(places.well_ratio.size):
        ratio += multiply_by(chain.priors, chain.theta, places.well_ratio[feature], step)
    for slot in range(len(w)):
        copy(chain.scratch.old_w[slot], w[slot])
        rescale(w[slot], math.exp(-step))
        ratio -= step * total(chain.data.present[slot])
    add_all_well_priors(chain, 1.0)
    if not _settle(chain, ratio + total(change)):
        for slot in range(len(w)):
            copy(w[slot], chain.scratch.old_w[slot])


@kernel
def move_along_symmetries(chain: Chain) -> None:
    """Try each of these moves twice."""
    copy(chain.scratch.old_theta, chain.theta)
    for _ in range(2):
        for k in range(len(chain.samples.factors)):
            _move_factor(chain, k)
        for antigen in range(len(chain.samples.g)):
            _move_strengths(chain, antigen, False)
            _move_strengths(chain, antigen, True)
        _move_wells(chain)
