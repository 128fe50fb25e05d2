"""Move the samples' backgrounds u, and carry them along with whatever else they depend on.

Given u, its parameters hardly move where the counts are small, and sigma hardly moves where they
are large. So such a move holds fixed not u but its standardised value, under a normal
approximation to its conditional:

    u' = m' + (u - m) s' / s,    1 / s^2 = 1 / psi^2 + W
    m = s^2 (prior mean / psi^2 + W (target - well_ratio * mean w)),    1 / W = 1 / I + sigma^2 / n

The information I, the target and the number of wells n come from tuning, so the map depends on no
u and can be undone. It reads the parameters, the factors and w, and changes u.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    copy,
    copy_where,
    fill,
)
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import kernel
from ppl_mix.trial.kernels.chain import (
    COUNTS,
    Chain,
    Scope,
)
from ppl_mix.trial.kernels.likelihood import noise_shape
from ppl_mix.trial.kernels.proposals import decide_each, step_each


@kernel
def prior_mean(chain: Chain, feature: int, out: Floats) -> None:
    """Fill `out` with the mean of u given the factors."""
    fill(out, chain.parameters.beta[feature])
    for k in range(len(chain.samples.factors)):
        add_scaled(out, chain.parameters.loadings[k, feature], chain.samples.factors[k])


@kernel
def average_wells(chain: Chain) -> None:
    """Fill ``scratch.mean_well`` with the average effect of each sample's wells."""
    mean, number, present = chain.scratch.mean_well, chain.scratch.sd, chain.data.present
    fill(mean, 0.0)
    fill(number, 1e-9)
    for slot in range(len(present)):
        add_product(mean, 1.0, present[slot], chain.samples.w[slot])
        add_scaled(number, 1.0, present[slot])
    for s in range(mean.size):
        mean[s] /= number[s]


@kernel
def _approximate(chain: Chain, feature: int) -> None:
    room, tuning, p = chain.scratch, chain.tuning, chain.parameters
    information, target, wells = (
        tuning.information[feature],
        tuning.target[feature],
        tuning.wells[feature],
    )
    mean, sd, prior, mean_well = room.mean, room.sd, room.prior_mean, room.mean_well
    precision, extra, ratio = (
        p.psi[feature] ** -2.0,
        1.0 / noise_shape(chain, feature),
        p.well_ratio[feature],
    )
    prior_mean(chain, feature, prior)
    for s in range(mean.size):
        mean[s] = wells[s] / (wells[s] + extra * information[s])
        sd[s] = 1.0 / math.sqrt(precision + mean[s] * information[s])
    for s in range(mean.size):
        pull = mean[s] * (target[s] - information[s] * ratio * mean_well[s])
        mean[s] = (precision * prior[s] + pull) * sd[s] * sd[s]


@kernel
def _add_density(chain: Chain, feature: int, sign: float) -> None:
    """Add the log prior density of the standardised u, which includes the map's Jacobian."""
    room, u, inverse = chain.scratch, chain.samples.u[feature], 1.0 / chain.parameters.psi[feature]
    change, prior, sd = room.change, room.prior_mean, room.sd
    for s in range(u.size):
        gap = (u[s] - prior[s]) * inverse
        change[s] += sign * (log(sd[s] * inverse) - 0.5 * gap * gap)


@kernel
def pick_up(chain: Chain, scope: Scope) -> None:
    """Standardise the backgrounds in `scope`, before a move of something that they depend on."""
    room = chain.scratch
    average_wells(chain)
    for feature in range(scope.first_feature, scope.last_feature):
        u, standard, mean, sd = chain.samples.u[feature], room.standard[feature], room.mean, room.sd
        _approximate(chain, feature)
        _add_density(chain, feature, -1.0)
        copy(room.old_u[feature], u)
        for s in range(u.size):
            standard[s] = (u[s] - mean[s]) / sd[s]


@kernel
def put_down(chain: Chain, scope: Scope) -> None:
    """Turn the standardised values back into backgrounds, after that move."""
    room = chain.scratch
    average_wells(chain)
    for feature in range(scope.first_feature, scope.last_feature):
        _approximate(chain, feature)
        copy(chain.samples.u[feature], room.mean)
        add_product(chain.samples.u[feature], 1.0, room.sd, room.standard[feature])
        _add_density(chain, feature, 1.0)


@kernel
def put_back(chain: Chain, scope: Scope) -> None:
    """Restore the backgrounds of the samples marked in ``scratch.refused``."""
    for feature in range(scope.first_feature, scope.last_feature):
        copy_where(chain.samples.u[feature], chain.scratch.old_u[feature], chain.scratch.refused)


@kernel
def update_background(chain: Chain, feature: int, factor: float, tuning: bool) -> None:
    """Take a random-walk step in one feature's u."""
    room, u, scales = chain.scratch, chain.samples.u[feature], chain.tuning.scales.u[feature]
    step_each(chain, u, scales, factor)
    prior_mean(chain, feature, room.prior_mean)
    change, old, mean, half = (
        room.change,
        room.old,
        room.prior_mean,
        0.5 / chain.parameters.psi[feature] ** 2,
    )
    for s in range(u.size):
        change[s] = half * (old[s] - u[s]) * (old[s] + u[s] - 2.0 * mean[s])
    scope = Scope(feature, feature + 1, 0, chain.data.slots.size - 1, COUNTS)
    decide_each(chain, scope, u, scales, tuning)
