"""The probabilities of response given the continuous unknowns, and what tuning learns from them.

    P(sample)             = pi exp(sample_sum - sample)
    P(block | sample)     = rho exp(block_sum - block)
    P(subset | block)     = expit(eta + kappa g + gain)

Averaging these is more precise than counting draws of the indicators. The functions read the cached
terms, and change only the running sums, the tuning and the lattice.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    add_scaled,
    copy,
    fill,
    rescale,
)
from ppl_mix.numerics.elementary import clip, exp, expit
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.single import ZERO, exp32
from ppl_mix.trial.kernels.backgrounds import average_wells
from ppl_mix.trial.kernels.chain import (
    POINTS,
    Chain,
    Sums,
)
from ppl_mix.trial.kernels.likelihood import block_chance, evaluate_counts, sample_chance, well_rate
from ppl_mix.trial.kernels.wells import well_densities

_WIDTH = 0.65  # of the lattice's logistic law, in standard deviations of the log size


@kernel
def find_probabilities(chain: Chain) -> None:
    """Fill ``responds``, ``probability`` and ``quiet`` in the scratch space."""
    data, p, terms, room = chain.data, chain.parameters, chain.terms, chain.scratch
    responds, chance, inside = room.responds, room.chance, room.product
    sample_chance(chain)
    for s in range(responds.size):
        responds[s] = chance[s] * exp(terms.sample_sum[s] - terms.sample[s])
    for antigen in range(len(terms.block)):
        for parent in range(terms.block.shape[1]):
            quiet, g = room.quiet[antigen, parent], chain.samples.g[antigen, parent]
            summed, block = terms.block_sum[antigen, parent], terms.block[antigen, parent]
            block_chance(chain, antigen, parent)
            for s in range(g.size):
                inside[s] = chance[s] * exp(summed[s] - block[s])
            fill(quiet, 1.0)
            for feature in range(data.features[parent], data.features[parent + 1]):
                out, gain, measured = (
                    room.probability[feature, antigen],
                    terms.gain[feature, antigen],
                    data.measured[feature, antigen],
                )
                eta, kappa = p.eta[antigen, feature], p.kappa[antigen]
                for s in range(g.size):
                    out[s] = measured[s] * expit(eta + kappa * g[s] + gain[s])
                for s in range(g.size):
                    quiet[s] *= 1.0 - out[s]
                    out[s] *= inside[s] * responds[s]
            for s in range(g.size):
                quiet[s] = 1.0 - inside[s] * (1.0 - quiet[s])


@kernel
def _add_any(chain: Chain, antigens: range, parents: range, skip: float, out: Floats) -> None:
    """Add the probability that some subset responds in some of these blocks.

    With `skip` 1, the blocks that are known negatives are left out.
    """
    product, responds = chain.scratch.product, chain.scratch.responds
    copy(product, responds)
    for antigen in antigens:
        for parent in parents:
            quiet, declared = (
                chain.scratch.quiet[antigen, parent],
                chain.data.declared[antigen, parent],
            )
            for s in range(out.size):
                product[s] *= 1.0 if skip * declared[s] else quiet[s]
    add_scaled(out, 1.0, responds)
    add_scaled(out, -1.0, product)


@kernel
def add_to_sums(chain: Chain, sums: Sums) -> None:
    """Add the present probabilities to the running sums."""
    find_probabilities(chain)
    antigens, parents = range(len(sums.block)), range(len(sums.parent))
    for antigen in antigens:
        for feature in range(len(sums.subset)):
            add_scaled(
                sums.subset[feature, antigen], 1.0, chain.scratch.probability[feature, antigen]
            )
        for parent in parents:
            _add_any(
                chain,
                range(antigen, antigen + 1),
                range(parent, parent + 1),
                0.0,
                sums.block[antigen, parent],
            )
        _add_any(chain, range(antigen, antigen + 1), parents, 1.0, sums.antigen[antigen])
    for parent in parents:
        _add_any(chain, antigens, range(parent, parent + 1), 1.0, sums.parent[parent])
    _add_any(chain, antigens, parents, 1.0, sums.sample)
    scale, aberrant = chain.parameters.well_scale[0], chain.parameters.aberrant[0]
    for slot in range(len(sums.w)):
        w, out = chain.samples.w[slot], sums.aberrant[slot]
        add_scaled(sums.w[slot], 1.0, w)
        for s in range(w.size):
            ordinary, odd = well_densities(w[s], scale, aberrant)
            out[s] += odd / (ordinary + odd)


@kernel
def find_shares(chain: Chain) -> None:
    """Fill ``lattice.share`` with each point's probability of being the size, given a response."""
    for feature in range(len(chain.terms.gain)):
        for antigen in range(len(chain.terms.block)):
            evaluate_counts(chain, feature, antigen)
            gain = chain.terms.gain[feature, antigen]
            for k in range(POINTS):
                share, ratio = chain.lattice.share[feature, antigen, k], chain.singles.ratios[k]
                for s in range(gain.size):
                    share[s] = exp32(ratio[s] - gain[s] if ratio[s] < gain[s] else ZERO)


@kernel
def _fit_lattice(chain: Chain, feature: int, antigen: int, rate: float) -> None:
    lattice, probability = chain.lattice, chain.scratch.probability[feature, antigen]
    location, width = lattice.location[feature, antigen], lattice.width[feature, antigen]
    mass, log_size, share = (
        chain.tuning.size_mass[feature, antigen],
        lattice.log_size[feature, antigen],
        lattice.share[feature, antigen],
    )
    measured, hold = chain.data.measured[feature, antigen], chain.tuning.size_hold[feature, antigen]
    for s in range(mass.size):
        # Sweeps in which the sample may respond say most about the size of its response. While a
        # plain excess is put down to its well, the lattice must stay on it, as the way back.
        weight, first, second = probability[s] + 0.02 * (1.0 - hold[s]), 0.0, 0.0
        for k in range(POINTS):
            gap = log_size[k, s] - location[s]
            first, second = first + share[k, s] * gap, second + share[k, s] * gap * gap
        mass[s] += rate * (weight - mass[s])
        pace = measured[s] * min(rate * weight / (mass[s] + 0.2 * hold[s]), 0.3)
        location[s] += pace * first
        square = (1.0 - pace) * width[s] * width[s] + pace * _WIDTH * _WIDTH * second
        width[s] = clip(math.sqrt(square), 0.05, 1.5)


@kernel
def learn(chain: Chain) -> None:
    """Move the lattice toward the sizes' conditionals, and the approximation toward that of u."""
    data, tuning, room = chain.data, chain.tuning, chain.scratch
    tuning.sweeps[0] += 1.0
    pace, antigens = 4.0 / (tuning.sweeps[0] + 20.0), len(chain.terms.block)
    find_probabilities(chain)
    find_shares(chain)
    average_wells(chain)
    for feature in range(len(data.counts)):
        information, target, wells = (
            tuning.information[feature],
            tuning.target[feature],
            tuning.wells[feature],
        )
        u, ratio, rate, mean_well = (
            chain.samples.u[feature],
            chain.parameters.well_ratio[feature],
            chain.singles.rate,
            room.mean_well,
        )
        for values in (information, target, wells):
            rescale(values, 1.0 - pace)
        for antigen in range(antigens + 1):
            stimulated = 1.0 if antigen < antigens else 0.0
            probability = room.probability[feature, min(antigen, antigens - 1)]
            for slot in range(data.slots[antigen], data.slots[antigen + 1]):
                count, cells, w = (
                    data.counts[feature, slot],
                    data.totals[feature, slot],
                    chain.samples.w[slot],
                )
                well_rate(chain, feature, antigen, slot)
                for s in range(u.size):
                    own = exp(clip(u[s] + ratio * w[s], -60.0, 60.0)) / rate[s]
                    weight = pace * own * (1.0 - stimulated * probability[s])
                    expected = weight * own * cells[s] * rate[s]
                    information[s] += expected
                    target[s] += weight * (count[s] - cells[s] * rate[s]) + expected * (
                        u[s] + ratio * mean_well[s]
                    )
                    wells[s] += (weight * own if cells[s] > 0.0 else 0.0) + 1e-9
            if antigen < antigens:
                _fit_lattice(chain, feature, antigen, pace)
