"""The order of the block sampler's moves: one sweep, and a run of many.

    one sweep:  w,  each subset's block with its nu, sizes and z,  (eta, gamma, pi) | z,
                beta against nu,  Sigma | nu

The blocks work on single-precision copies of nu, the sizes and z. The moves that follow them cost
little, and reach along directions that no one subset's block has.
"""

from ppl_mix.numerics.arrays import Floats, Integers, add_product, add_scaled, copy, fill, total
from ppl_mix.numerics.covariance import draw_covariance, draw_mixing, refresh_precision
from ppl_mix.numerics.ising import begin_visits, depart
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import normals, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels.blocks.doubtful import update_all_wells
from ppl_mix.responder.kernels.blocks.hamiltonian import update_block
from ppl_mix.responder.kernels.blocks.layout import Blocks
from ppl_mix.responder.kernels.blocks.switches import switch_responders
from ppl_mix.responder.kernels.blocks.target import begin_visit
from ppl_mix.responder.kernels.chain import SPREAD
from ppl_mix.responder.kernels.ising_parameters import update_ising
from ppl_mix.responder.kernels.translation import translate_baseline

_OVERSHOOT, _EXACT_SHARE = 0.8, 0.1  # of the draws of Sigma
_SWITCHING_SHARE = 0.2  # of the sweeps, where the prior has no weight of its own on no response


@kernel
def _narrow(out: Floats, rows: Floats) -> None:
    for row in range(len(rows)):
        copy(out[row, : rows.shape[1]], rows[row])


@kernel
def _widen(out: Floats, rows: Floats) -> None:
    for row in range(len(rows)):
        copy(out[row], rows[row])


@kernel
def _update_blocks(chain: Blocks, tuning: bool) -> float:
    ising, coupled, accepted = chain.ising, not chain.wells.by_subject, 0.0
    if coupled:
        begin_visits(ising, chain.state.ising_parameters)
    for subset in range(len(chain.state.z) - 1, -1, -1):
        if coupled:
            begin_visit(chain, subset)
        for _ in range(chain.adapted.repeats[subset]):
            accepted += update_block(chain, subset, tuning) / chain.adapted.repeats[subset]
        if coupled:
            depart(ising, subset, chain.block.change)
    if chain.priors.covariance.free:
        draw_mixing(chain.stream, chain.priors.covariance, chain.state.covariance)
    return accepted / len(chain.state.z)


@kernel
def _sweep(chain: Blocks, tuning: bool, sums: Floats) -> float:
    state, latent, priors = chain.state, chain.latent, chain.priors
    if chain.general.data.well_scale:
        _return_state(chain)
        update_all_wells(chain, tuning)
        _take_state(chain)
    accepted = _update_blocks(chain, tuning)
    _widen(state.nu, latent.nu)
    for column in range(chain.wells.baseline_columns):
        if chain.wells.is_between[column] and priors.coefficient_free[column]:
            translate_baseline(chain, column)
    if priors.covariance.free:
        lean = 0.0 if uniform(chain.stream) < _EXACT_SHARE else _OVERSHOOT
        draw_covariance(chain.stream, priors.covariance, state.covariance, state.nu, lean)
    _narrow(latent.nu, state.nu)
    if chain.wells.by_subject:
        switch_responders(chain)
    _add_summaries(chain, sums)
    if not chain.wells.by_subject:
        if tuning or chain.ising.hurdle or uniform(chain.stream) < _SWITCHING_SHARE:
            switch_responders(chain)
        _widen(state.z, latent.z)
        update_ising(chain, True, tuning)
    if tuning or not chain.adapted.sweeps[0]:
        chain.adapted.sweeps[0] += 1.0
    return accepted


@kernel
def _add_summaries(chain: Blocks, sums: Floats) -> None:
    """Add to the sums [4, subset, subject] of P(z), nu, nu squared and P(any z)."""
    latent, of_any = chain.latent, sums[3, 0]
    for subset in range(len(latent.z)):
        add_scaled(sums[0, subset], 1.0, latent.chance[subset])
        add_scaled(sums[1, subset], 1.0, latent.nu[subset])
        add_product(sums[2, subset], 1.0, latent.nu[subset], latent.nu[subset])
    # The first subset was drawn last, so its chance is conditional on the others as they are.
    chance, z, active, apart = (
        latent.chance[0],
        latent.z[0],
        latent.active,
        not chain.wells.by_subject,
    )
    for i in range(of_any.size):
        of_any[i] += 1.0 if apart and active[i] > z[i] else chance[i]


@kernel
def _take_state(chain: Blocks) -> None:
    state, latent = chain.state, chain.latent
    refresh_precision(chain.priors.covariance, state.covariance)
    _narrow(latent.nu, state.nu)
    _narrow(latent.size, state.size)
    _narrow(latent.z, state.z)
    _narrow(latent.w, state.w)
    fill(latent.active, 0.0)
    for subset in range(len(state.z)):
        add_scaled(latent.active, 1.0, latent.z[subset])


@kernel
def _return_state(chain: Blocks) -> None:
    """The sizes of absent responses were left out, so draw them from their prior."""
    state, latent = chain.state, chain.latent
    _widen(state.nu, latent.nu)
    _widen(state.z, latent.z)
    for subset in range(len(state.z) if chain.wells.additive else 0):
        size, z, spread = state.size[subset], state.z[subset], state.scales[SPREAD, subset]
        normals(chain.stream, size)
        for i in range(size.size):
            size[i] = latent.size[subset, i] if z[i] else spread * size[i]


@entry
def run(
    whole: Blocks, kept: Integers, sums: Floats, draws: Floats, tuning: bool, thin: int
) -> None:
    """Make a draw for each row of `draws`, each after `thin` sweeps.

    A row gets the `kept` entries of theta, whether a block diverged, the sum of the blocks'
    energies, and their acceptance rate.
    """
    chain = by_reference(whole)
    _take_state(chain)
    theta = chain.state.theta
    for draw in range(len(draws)):
        accepted = chain.block.divergences[0] = 0.0
        for _ in range(thin):
            accepted += _sweep(chain, tuning, sums)
        for k in range(kept.size):
            draws[draw, k] = theta[kept[k]]
        draws[draw, kept.size] = chain.block.divergences[0] > 0.0
        draws[draw, kept.size + 1] = total(chain.block.energies)
        draws[draw, kept.size + 2] = accepted / thin
    _return_state(chain)
