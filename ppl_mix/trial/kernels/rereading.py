"""Read a high well the other way: as aberrant if it was a broad response, and the reverse.

The two readings are separate modes, and differ in every background too, because an aberrant well
tells much about u and a responding one nothing. So w is reflected, and u is carried between normal
approximations to its conditional, which include the well's own counts only on the high side:

    w' = height - w,    u' = m(w') + (u - m(w)) s(w') / s(w)

The height is read off the counts once, so the map undoes itself. It changes one slot's w, and u.
"""

from ppl_mix.numerics.arrays import Floats, copy, fill, total
from ppl_mix.numerics.elementary import clip, exp, log
from ppl_mix.numerics.jit import kernel
from ppl_mix.trial.kernels.backgrounds import prior_mean, put_back
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.likelihood import everything, noise_shape
from ppl_mix.trial.kernels.proposals import decide_each
from ppl_mix.trial.kernels.wells import add_well_prior


@kernel
def _gather(chain: Chain, feature: int, own: int, own_w: Floats) -> None:
    """Add up the counts and exposures of the wells that show a feature's background."""
    data, room, ratio = chain.data, chain.scratch, chain.parameters.well_ratio[feature]
    seen, exposure, antigens = room.seen, room.exposure, len(chain.samples.g)
    fill(seen, 0.0)
    fill(exposure, 0.0)
    for antigen in range(antigens + 1):
        excess = chain.tuning.size_hold[feature, min(antigen, antigens - 1)]
        for slot in range(data.slots[antigen], data.slots[antigen + 1]):
            count, cells = data.counts[feature, slot], data.totals[feature, slot]
            w, height = own_w if slot == own else chain.samples.w[slot], chain.tuning.height[slot]
            for s in range(w.size):
                shows = (
                    2.0 * w[s] > height[s] if slot == own else antigen == antigens or not excess[s]
                )
                seen[s] += count[s] if shows else 0.0
                exposure[s] += cells[s] * exp(clip(ratio * w[s], -20.0, 20.0)) if shows else 0.0


@kernel
def _approximate(chain: Chain, feature: int, slot: int, w: Floats) -> None:
    """Fill ``scratch.mean`` and ``scratch.sd`` for the case that this slot's effects are `w`."""
    _gather(chain, feature, slot, w)
    room, extra = chain.scratch, 0.5 / noise_shape(chain, feature)
    seen, exposure, prior, precision = (
        room.seen,
        room.exposure,
        room.prior_mean,
        chain.parameters.psi[feature] ** -2.0,
    )
    mean, sd = room.mean, room.sd
    for s in range(mean.size):
        trust = 1.0 / (1.0 + extra * seen[s])
        plain, weight = log((seen[s] + 1e-9) / (exposure[s] + 1e-9)), trust * seen[s]
        guess = (precision * prior[s] + weight * plain) / (precision + weight)
        expected = trust * exposure[s] * exp(clip(guess, -60.0, 0.0))
        mean[s] = guess + (weight - expected + precision * (prior[s] - guess)) / (
            precision + expected
        )
        sd[s] = (precision + expected) ** -0.5


@kernel
def reread(chain: Chain, slot: int) -> None:
    """Try the other reading for each of a slot's wells that stands high above its controls."""
    w, height, room = chain.samples.w[slot], chain.tuning.height[slot], chain.scratch
    if not total(height):
        return
    change, mean, sd, prior = room.change, room.mean, room.sd, room.prior_mean
    copy(room.old, w)
    for s in range(w.size):
        w[s] = height[s] - w[s] if height[s] else w[s]
    fill(change, 0.0)
    add_well_prior(chain, slot, w, 1.0)
    add_well_prior(chain, slot, room.old, -1.0)
    for feature in range(len(chain.samples.u)):
        u, old, standard = chain.samples.u[feature], room.old_u[feature], room.standard[feature]
        half = 0.5 / chain.parameters.psi[feature] ** 2
        copy(old, u)
        prior_mean(chain, feature, prior)
        _approximate(chain, feature, slot, room.old)
        for s in range(u.size):
            standard[s] = (u[s] - mean[s]) / sd[s]
            change[s] += half * (u[s] - prior[s]) ** 2 - log(sd[s])
        _approximate(chain, feature, slot, w)
        for s in range(u.size):
            u[s] = mean[s] + sd[s] * standard[s]
            change[s] -= half * (u[s] - prior[s]) ** 2 - log(sd[s])
    decide_each(chain, everything(chain), w, height, False)
    put_back(chain, everything(chain))
