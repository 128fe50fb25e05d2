"""One sweep of the sampler by groups.

The parameters follow a Hamiltonian trajectory, with the standardised effects e held
and the labels summed out. Then all groups renew their e at once, by Crank-Nicolson proposals
(Cotter et al. 2013), which are independent draws where the chart is good. Last come the jumps.
"""

import math

from ppl_mix.numerics.adaptation import LOG_SCALE, UPDATES, observe, scale_of
from ppl_mix.numerics.arrays import Floats, add_scaled, copy, dot, fill, total
from ppl_mix.numerics.elementary import log
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.leapfrog import leapfrog
from ppl_mix.numerics.random import accept_each, accepts, gamma, normals, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.steps.kernels.chain import (
    GroupChain,
    density_and_gradient,
    enter_chart,
    evaluate_lanes,
    follow_parameters,
    keep_evaluation,
    leave_chart,
    spread_noise,
)
from ppl_mix.steps.kernels.jumps import jump
from ppl_mix.steps.kernels.normals import effects_of
from ppl_mix.steps.kernels.programs import NOTHING

_TARGET_ACCEPTANCE, _RENEWAL_ACCEPTANCE = 0.8, 0.35
_MOST_STEPS = 64
_LONGEST_STEP = 1.1
# So often a trajectory takes short steps, and a renewal has heavy tails.
_CAUTION, _HEAVY = 0.1, 0.4
_SHORTEST, _TAIL_DF = 0.1, 3.0
_MOST_RENEWALS = 6


@kernel
def _set_force(chain: GroupChain) -> None:
    own = chain.parameters
    fill(own.force, 0.0)
    for k in range(own.theta.size):
        add_scaled(own.force, own.gradient[k], own.root[k])


@kernel
def _evaluate(chain: GroupChain) -> float:
    density = density_and_gradient(chain, follow_parameters(chain))
    _set_force(chain)
    return density


@kernel
def _drift(chain: GroupChain, duration: float) -> None:
    own = chain.parameters
    for k in range(own.theta.size):
        own.theta[k] += duration * dot(own.root[k], own.momentum)


_leapfrog = leapfrog(_drift, _evaluate)


@kernel
def _move_parameters(chain: GroupChain, density: float, tuning: bool) -> tuple[float, float]:
    """Follow a trajectory from where the gradient was found. Gives the acceptance and density."""
    own, stream, tuner = chain.parameters, chain.stream, chain.step_size
    _set_force(chain)
    copy(own.start, own.theta)
    copy(own.start_gradient, own.gradient)
    normals(stream, own.momentum)
    before = 0.5 * dot(own.momentum, own.momentum) - density
    cautious = uniform(stream) < _CAUTION
    step_size = scale_of(tuner) * (0.8 + 0.4 * uniform(stream))
    steps = min(chain.duration[0] / step_size, _MOST_STEPS) * (0.7 + 0.6 * uniform(stream))
    if cautious:
        step_size, steps = 0.5 * step_size * _SHORTEST ** uniform(stream), 2.0 * steps
    after = _leapfrog(chain, own.momentum, own.force, before, step_size, max(int(steps + 0.5), 1))
    acceptance = math.exp(min(before - after, 0.0)) if after == after else 0.0
    if accepts(stream, before - after):
        keep_evaluation(chain)
        density = 0.5 * dot(own.momentum, own.momentum) - after
    else:
        copy(own.theta, own.start)
        copy(own.gradient, own.start_gradient)
        follow_parameters(chain)
    if tuning and not cautious:
        observe(tuner, acceptance, _TARGET_ACCEPTANCE, True)
        tuner[LOG_SCALE] = min(tuner[LOG_SCALE], math.log(_LONGEST_STEP))
    return acceptance, density


@kernel
def _propose_normal(chain: GroupChain, group: int, fresh: float) -> float:
    """Turn a group's noise into a proposal that keeps the normal law. Returns the ratio's part."""
    groups, kept, change = chain.groups, math.sqrt(1.0 - fresh * fresh), 0.0
    for a in range(effects_of(chain.machine, group)):
        now = groups.standard[a, group]
        groups.proposal[a, group] = new = kept * now + fresh * groups.proposal[a, group]
        change += new * new - now * now
    return 0.5 * change


@kernel
def _propose_heavy(chain: GroupChain, group: int, fresh: float) -> float:
    """The same for Student's law, as a scale mixture. It can reach and leave a long tail."""
    groups, size, kept = chain.groups, effects_of(chain.machine, group), math.sqrt(1.0 - fresh**2)
    before = after = _TAIL_DF
    for a in range(size):
        before += groups.standard[a, group] ** 2
    width = math.sqrt(0.5 * before / gamma(chain.stream, 0.5 * (_TAIL_DF + size)))
    for a in range(size):
        new = kept * groups.standard[a, group] + fresh * width * groups.proposal[a, group]
        groups.proposal[a, group], after = new, after + new * new
    return 0.5 * (_TAIL_DF + size) * log(after / before)


@kernel
def _renew_effects(chain: GroupChain, rate: float) -> None:
    """Propose a new e for every group. `rate` is how fast their innovations adapt."""
    groups, lanes, innovations = chain.groups, chain.lanes, chain.innovations
    heavy = uniform(chain.stream) < _HEAVY
    shrink = 0.15 if heavy and uniform(chain.stream) < 0.3 else 1.0
    for a in range(len(groups.standard)):
        normals(chain.stream, groups.proposal[a])
    for group in range(groups.totals.size):
        fresh = min(shrink * innovations[group], 1.0)
        part = (
            _propose_heavy(chain, group, fresh) if heavy else _propose_normal(chain, group, fresh)
        )
        groups.ratio[group] = part - groups.totals[group]
    spread_noise(chain, groups.proposal)
    evaluate_lanes(chain, NOTHING)
    add_scaled(groups.ratio, 1.0, groups.proposed_totals)
    accept_each(chain.stream, groups.ratio)
    add_scaled(groups.renewed, 1.0, groups.ratio)
    for group in range(groups.totals.size):
        if groups.ratio[group]:
            groups.totals[group] = groups.proposed_totals[group]
            for a in range(effects_of(chain.machine, group)):
                groups.standard[a, group] = groups.proposal[a, group]
            for lane in range(chain.chart.first_lane[group], chain.chart.first_lane[group + 1]):
                lanes.shares[lane] = lanes.points.logs[lane]
    for group in range(groups.totals.size if rate and not heavy else 0):
        factor = 1.0 + rate * (groups.ratio[group] - _RENEWAL_ACCEPTANCE)
        innovations[group] = min(max(innovations[group] * factor, 1e-3), 2.0)


@kernel
def move_groups(chain: GroupChain, tuning: bool) -> None:
    """Renew the effects and the labels, from an evaluation that has been kept."""
    if not total(chain.groups.totals) > -math.inf:
        return
    innovations, fresh = chain.innovations, 0.0
    if len(chain.groups.standard):
        for group in range(innovations.size):
            fresh += min(innovations[group], 1.0) ** 2 / innovations.size
        rate = 1.0 / math.sqrt(4.0 + chain.step_size[UPDATES]) if tuning else 0.0
        # Short proposals are repeated, until they add up to about a new draw.
        for _ in range(int(min(1.0 / fresh**2 + 0.7, _MOST_RENEWALS))):
            _renew_effects(chain, rate)
    leave_chart(chain)
    if chain.chart.jumping:
        jump(chain)


@kernel
def record_latent(chain: GroupChain, out: Floats) -> None:
    """Copy the effects and the labels to `out` [variable, group]."""
    groups, effects = chain.groups, len(chain.groups.effects)
    for a in range(effects):
        copy(out[a], groups.effects[a])
    for j in range(len(groups.labels)):
        copy(out[effects + j], groups.labels[j])


@entry
def run_sweeps(
    whole: GroupChain, thin: int, tuning: bool, thetas: Floats, latent: Floats, acceptances: Floats
) -> None:
    """Make a draw for each row of `thetas`, and of `latent` [draw, variable, group]."""
    chain = by_reference(whole)
    # With all labels summed and no effects, a sweep begins where the last trajectory ended.
    marginal = len(chain.groups.effects) == 0 and not chain.chart.jumping
    known, density = False, 0.0
    for draw in range(len(thetas)):
        acceptances[draw] = 0.0
        for _ in range(thin):
            if not known:
                density = density_and_gradient(chain, enter_chart(chain))
                keep_evaluation(chain)
            acceptance, density = _move_parameters(chain, density, tuning)
            acceptances[draw] += acceptance / thin
            known = marginal
            move_groups(chain, tuning)
        copy(thetas[draw], chain.parameters.theta)
        record_latent(chain, latent[draw])
