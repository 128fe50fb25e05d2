"""The order of the moves: one sweep, and a run of many.

    one sweep:  nu | rest,  sizes | rest,  (z, nu, eta, gamma, pi) | rest,
                (beta, tau, nu) | rest,  spread,  sigma,  Sigma | nu

Each move leaves the posterior invariant, and so does the sweep. It reads and changes the whole
state, and adds to the running sums from which the fit takes its probabilities.
"""

from ppl_mix.numerics.arrays import Floats, Integers, add_product, add_scaled
from ppl_mix.numerics.covariance import draw_covariance
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels.chain import NOISE, SPREAD, Chain
from ppl_mix.responder.kernels.coefficients import newton_coefficients, walk_coefficient
from ppl_mix.responder.kernels.effects import (
    NEWTON,
    ROBUST,
    TUNED,
    redraw_idle_sizes,
    update_effect,
    update_sizes,
)
from ppl_mix.responder.kernels.flips import settle
from ppl_mix.responder.kernels.indicators import (
    draw_classes,
    draw_sites,
    prepare_flips,
)
from ppl_mix.responder.kernels.ising_parameters import (
    PREVALENCE_ROUNDS,
    count_responses,
    update_ising,
)
from ppl_mix.responder.kernels.likelihood import predict, refresh
from ppl_mix.responder.kernels.noise import update_noise
from ppl_mix.responder.kernels.scales import stretch_effect, update_spread
from ppl_mix.responder.kernels.translation import translate_baseline, translate_response
from ppl_mix.responder.kernels.wells import update_wells

# How often the moves run that guard against a stuck chain more than they speed up a sound one.
_GUARD_SHARE = 0.1
_SCALE_OVERSHOOT = 0.8


@kernel
def _update_indicators(chain: Chain, classical: bool, tuning: bool) -> None:
    data, free, subsets = chain.data, chain.priors.ising_free, range(len(chain.state.z))
    prepare_flips(chain, not classical)
    if data.by_subject:
        draw_classes(chain, (1 if classical else PREVALENCE_ROUNDS) if free[free.size - 1] else 0)
    else:
        update_ising(chain, not classical, tuning)
        draw_sites(chain, subsets)
    settle(chain, subsets)


@kernel
def _update_population(chain: Chain, classical: bool, guard: bool, tuning: bool) -> None:
    data, state, priors = chain.data, chain.state, chain.priors
    columns = state.coefficients.shape[1]
    for subset in range(len(state.z)):
        if classical:
            for column in range(columns):
                walk_coefficient(chain, subset, column, False, tuning)
        else:
            newton_coefficients(chain, subset)
            if guard:
                walk_coefficient(chain, subset, int(uniform(chain.stream) * columns), True, tuning)
        if data.additive and priors.scale_free[SPREAD]:
            update_spread(chain, subset, tuning)
        if data.overdispersed and priors.scale_free[NOISE]:
            update_noise(chain, subset, tuning)
    for column in range(columns):
        if data.is_between[column] and priors.coefficient_free[column]:
            if column < data.baseline_columns:
                translate_baseline(chain, column)
                for subset in range(len(state.z)):
                    predict(
                        chain, subset, state.coefficients[subset], chain.work.predictors[subset]
                    )
            elif data.additive:
                for subset in range(len(state.z)):
                    translate_response(chain, subset, column)
    if priors.covariance.free:
        lean = 0.0 if classical or guard else _SCALE_OVERSHOOT
        draw_covariance(chain.stream, priors.covariance, state.covariance, state.nu, lean)
        if not classical and (guard or data.overdispersed):
            for effect in range(len(state.nu)):
                stretch_effect(chain, effect, tuning)


@kernel
def _sweep(chain: Chain, classical: bool, tuning: bool) -> float:
    state = chain.state
    guard = uniform(chain.stream) < (0.3 if tuning else _GUARD_SHARE)
    accepted = 0.0
    if chain.data.well_scale:
        update_wells(chain)
    for effect in range(len(state.nu)):
        if guard and not classical:
            update_effect(chain, effect, ROBUST, tuning)
        accepted += update_effect(chain, effect, TUNED if classical else NEWTON, tuning)
    if chain.data.additive:
        for subset in range(len(state.z)):
            if guard or classical:
                update_sizes(chain, subset, ROBUST)
            if not classical:
                update_sizes(chain, subset, NEWTON)
            redraw_idle_sizes(chain, subset)
    _update_indicators(chain, classical, tuning)
    _update_population(chain, classical, guard, tuning)
    return accepted / len(state.nu)


@kernel
def add_summaries(chain: Chain, sums: Floats) -> None:
    """Add to the sums [4, subset, subject] of P(z), nu, nu squared and P(any z)."""
    nu, z, probability = chain.state.nu, chain.state.z, chain.work.probability
    for subset in range(len(z)):
        add_scaled(sums[0, subset], 1.0, probability[subset])
    # The last subset was drawn last, so its probability is conditional on the others as they are.
    others, last, any_sum = chain.scratch.sweep_others, probability[len(z) - 1], sums[3, 0]
    count_responses(z[: 0 if chain.data.by_subject else len(z) - 1], others)
    for i in range(others.size):
        value = last[i]
        any_sum[i] += 1.0 if others[i] > 0.0 else value
    for effect in range(len(nu)):
        add_scaled(sums[1, effect], 1.0, nu[effect])
        add_product(sums[2, effect], 1.0, nu[effect], nu[effect])


@entry
def run(
    whole: Chain,
    classical: bool,
    tuning: bool,
    thin: int,
    kept: Integers,
    draws: Floats,
    sums: Floats,
) -> None:
    """Make a draw for each row of `draws`, each after `thin` sweeps.

    A row gets the `kept` entries of theta, then the effects' acceptance rate. `classical` runs
    plain Metropolis-within-Gibbs: tuned random walks, and z given nu.
    """
    chain = by_reference(whole)
    refresh(chain)
    theta = chain.state.theta
    for draw in range(len(draws)):
        accepted = 0.0
        for _ in range(thin):
            accepted += _sweep(chain, classical, tuning)
            add_summaries(chain, sums)
        for k in range(kept.size):
            draws[draw, k] = theta[kept[k]]
        draws[draw, kept.size] = accepted / thin
