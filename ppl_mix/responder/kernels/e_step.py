"""What EM asks of the kernels: draws of the latent variables, and likelihoods at given ones.

    (nu, size, z, w) ~ p(nu, size, z, w | counts, parameters),    by the sampler's own moves

These functions read the population parameters and never change them. They change nu, the sizes, z
and w.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import Floats, add_scaled, copy, fill
from ppl_mix.numerics.binomial import add_beta_binomial_constant
from ppl_mix.numerics.ising import Ising, normaliser
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels.chain import VALUE, Chain
from ppl_mix.responder.kernels.collapsed import draw_collapsed
from ppl_mix.responder.kernels.effects import (
    NEWTON,
    PRIOR,
    ROBUST,
    TUNED,
    redraw_idle_sizes,
    update_effect,
    update_sizes,
)
from ppl_mix.responder.kernels.flips import settle
from ppl_mix.responder.kernels.indicators import draw_classes, draw_sites, prepare_flips
from ppl_mix.responder.kernels.likelihood import effect_of, evaluate, noise_shape, refresh
from ppl_mix.responder.kernels.vector_walk import walk_vectors
from ppl_mix.responder.kernels.wells import update_wells

# COLLAPSED and CONDITIONAL are the two E-steps of level="subset". PAIRED is the sampler's way of
# moving z and nu together, for where nu cannot be integrated out one subset at a time.
COLLAPSED, CONDITIONAL, PAIRED = range(3)
_CONDITIONAL_SWEEPS, _WALK_STEPS = 3, 2


class Draws(NamedTuple):
    """Draws of the latent variables, with weights that sum to 1 for each subject."""

    nu: Floats  # [draw, effect, subject]
    z: Floats  # [draw, subset, subject]
    size: Floats  # [draw, subset, subject]
    w: Floats  # [draw, well, subject]
    weight: Floats  # [draw, subject]


@kernel
def _draw_indicators(chain: Chain, dragging: bool) -> None:
    subsets = range(len(chain.state.z))
    prepare_flips(chain, dragging)
    if chain.data.by_subject:
        draw_classes(chain, 0)
    else:
        draw_sites(chain, subsets)
    settle(chain, subsets)


@kernel
def _latent_sweep(chain: Chain, scheme: int, quadratics: Floats) -> float:
    effects, accepted = len(chain.state.nu), 0.0
    if chain.data.well_scale:
        update_wells(chain)
    if scheme == COLLAPSED:
        draw_collapsed(chain, quadratics)
    for effect in range(effects):
        if scheme == PAIRED:
            update_effect(chain, effect, NEWTON, False)
        accepted += update_effect(chain, effect, PRIOR if scheme == CONDITIONAL else TUNED, True)
    for subset in range(len(chain.state.z) if chain.data.additive else 0):
        update_sizes(chain, subset, ROBUST)
        if scheme == PAIRED:
            update_sizes(chain, subset, NEWTON)
        redraw_idle_sizes(chain, subset)
    if scheme != COLLAPSED:
        _draw_indicators(chain, scheme == PAIRED)
    return accepted / effects


@kernel
def _copy_rows(out: Floats, rows: Floats) -> None:
    for row in range(len(out)):
        copy(out[row], rows[row])


@entry
def draw_latent(whole: Chain, scheme: int, quadratics: Floats, out: Draws) -> float:
    """Fill `out` by Markov chain; return the acceptance rate of the effects' proposals."""
    chain = by_reference(whole)
    refresh(chain)
    sweeps, accepted = _CONDITIONAL_SWEEPS if scheme == CONDITIONAL else 1, 0.0
    for draw in range(len(out.nu)):
        for _ in range(sweeps):
            accepted += _latent_sweep(chain, scheme, quadratics)
        _copy_rows(out.nu[draw], chain.state.nu)
        _copy_rows(out.z[draw], chain.state.z)
        _copy_rows(out.w[draw], chain.state.w)
        if chain.data.additive:
            _copy_rows(out.size[draw], chain.state.size)
    return accepted / (sweeps * len(out.nu))


@entry
def draw_in_class(whole: Chain, root: Floats, scales: Floats, rate: float, out: Floats) -> float:
    """Fill `out` with draws of nu for a fixed z; return the random walk's acceptance rate."""
    chain = by_reference(whole)
    refresh(chain)
    accepted = 0.0
    for draw in range(len(out)):
        for _ in range(_WALK_STEPS):
            accepted += walk_vectors(chain, root, scales, rate)
        # c Sigma has the prior's shape, not the posterior's: alone, the walk needs thousands of
        # steps to cross a subset with few cells.
        for effect in range(len(chain.state.nu)):
            update_effect(chain, effect, NEWTON, False)
        _copy_rows(out[draw], chain.state.nu)
    return accepted / (_WALK_STEPS * len(out))


@entry
def pair_likelihoods(whole: Chain, nu: Floats, size: Floats, z: float, out: Floats) -> None:
    """Each subject's and subset's log-likelihood in class `z`, less the binomial coefficients.

    `out` is [term, draw, subset, subject]. If it has room, the slope and the negative curvature in
    the log odds follow the value.
    """
    chain = by_reference(whole)
    refresh(chain)
    work, classes, constant = chain.work, chain.scratch.e_step_class, chain.scratch.e_step_constant
    fill(classes, z)
    for subset in range(len(chain.state.z)):
        terms, effect = work.proposed_terms[subset], effect_of(chain, subset)
        fill(constant, 0.0)
        for well in range(terms.shape[1] if chain.data.overdispersed else 0):
            counts = chain.data.counts[subset, well]
            add_beta_binomial_constant(constant, 1.0, counts, noise_shape(chain, subset))
        for draw in range(len(nu)):
            sizes = size[draw, subset] if len(size) else chain.state.size[subset]
            evaluate(chain, subset, work.predictors[subset], nu[draw, effect], sizes, classes)
            for term in range(len(out)):
                fill(out[term, draw, subset], 0.0)
            copy(out[VALUE, draw, subset], constant)
            for well in range(terms.shape[1]):
                for term in range(len(out)):
                    add_scaled(out[term, draw, subset], 1.0, terms[term, well])


@entry
def ising_moments(whole: Ising, points: Floats, out: Floats, logs: Floats) -> None:
    """The Ising prior's mean statistics and log normaliser at each row of `points`."""
    ising = by_reference(whole)
    for row in range(len(points)):
        logs[row] = normaliser(ising, points[row])
        copy(out[row], ising.moments)
