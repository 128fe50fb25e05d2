"""Draw z with its random effect integrated out, and a fresh effect with it.

Each class's log-likelihood is replaced by a quadratic in nu. The integral against the conditional
normal of nu is then in closed form, and so is a joint draw of z and nu. A Metropolis test of the
pair on the error of the quadratic makes the move exact, and leaves no stale nu behind.

    log L_k(nu) ~ h_k + s_k nu - b_k nu^2 / 2,    nu | the other effects ~ Normal(m, 1 / p)
    P(z = k) is proportional to prior_k exp(h_k + (s_k + p m)^2 / (2 (b_k + p))) / sqrt(b_k + p)
    nu | z = k ~ Normal((s_k + p m) / (b_k + p), 1 / (b_k + p))

It reads the population parameters and the quadratics, and changes z and nu.
"""

import math

from ppl_mix.numerics.arrays import Floats, add_scaled, copy_where, fill
from ppl_mix.numerics.elementary import expit, log
from ppl_mix.numerics.ising import gate
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accept_each, normals, uniforms
from ppl_mix.responder.kernels.chain import Chain
from ppl_mix.responder.kernels.indicators import prior_log_odds
from ppl_mix.responder.kernels.ising_parameters import count_responses
from ppl_mix.responder.kernels.likelihood import add_change, evaluate, keep_where, prior_pull


@kernel
def _add_quadratic(out: Floats, factor: float, quadratics: Floats, z: Floats, nu: Floats) -> None:
    for k in range(2):
        height, slope, bend = quadratics[k, 0], quadratics[k, 1], quadratics[k, 2]
        for i in range(out.size):
            value = height[i] + nu[i] * (slope[i] - 0.5 * bend[i] * nu[i])
            out[i] += factor * value if z[i] == k else 0.0


@kernel
def draw_collapsed(chain: Chain, quadratics: Floats) -> None:
    """Visit each subset in turn. `quadratics` is [subset, class, coefficient, subject]."""
    state, room = chain.state, chain.scratch.collapsed
    active, odds, pull, ratio = room.active, room.odds, room.pull, room.ratio
    new_z, new_nu = room.z, room.nu
    opening = gate(chain.ising, state.ising_parameters)
    count_responses(state.z, active)
    for subset in range(len(state.z)):
        z, nu, own = state.z[subset], state.nu[subset], quadratics[subset]
        precision = state.covariance.precision[subset, subset]
        add_scaled(active, -1.0, z)
        prior_log_odds(chain, state.z, subset, active, opening, odds)
        prior_pull(chain, subset, state.nu, pull)
        add_scaled(pull, -precision, nu)
        for k in range(2):
            height, slope, bend = own[k, 0], own[k, 1], own[k, 2]
            for i in range(z.size):
                curvature, linear = bend[i] + precision, slope[i] - pull[i]
                integral = height[i] + 0.5 * (linear * linear / curvature - log(curvature))
                odds[i] += (2 * k - 1) * integral
        uniforms(chain.stream, new_z)
        normals(chain.stream, new_nu)
        for i in range(z.size):
            new_z[i] = 1.0 if new_z[i] < expit(odds[i]) else 0.0
        for k in range(2):
            slope, bend = own[k, 1], own[k, 2]
            for i in range(z.size):
                variance, noise = 1.0 / (bend[i] + precision), new_nu[i]
                value = (slope[i] - pull[i]) * variance + noise * math.sqrt(variance)
                new_nu[i] = value if new_z[i] == k else noise
        evaluate(chain, subset, chain.work.predictors[subset], new_nu, state.size[subset], new_z)
        fill(ratio, 0.0)
        add_change(chain, subset, ratio)
        _add_quadratic(ratio, -1.0, own, new_z, new_nu)
        _add_quadratic(ratio, 1.0, own, z, nu)
        accept_each(chain.stream, ratio)
        copy_where(z, new_z, ratio)
        copy_where(nu, new_nu, ratio)
        keep_where(chain, subset, ratio)
        add_scaled(active, 1.0, z)
