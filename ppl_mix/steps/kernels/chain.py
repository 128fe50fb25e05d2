"""The state of the sampler by groups, and its density in standardised effects.

In a *chart*, the effects of a group under the labels of term t are

    u = mode_t + shift_t d + exp(stretch_t d) * (root_t e),        d = theta - anchor,

so that e is nearly standard normal whatever theta and the labels are. A group's most probable
patterns of labels are summed out at fixed e, one in each of its *lanes*. While its labels have
another pattern they are held, and the group borrows the normal of the nearest term. The charts do
not change after warm-up, so every move is exact, and a poor chart only slows the chain.
"""

import math
from typing import NamedTuple

from ppl_mix.numerics.arrays import Floats, Integers, add_scaled, copy, dot, fill, total
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream, uniform
from ppl_mix.steps.kernels.interpreter import (
    EVERYTHING,
    Machine,
    Points,
    mixtures,
    parameter_slopes,
    set_parameters,
)
from ppl_mix.steps.kernels.normals import effects_of, standardise
from ppl_mix.steps.kernels.operations import exp

LOW, HIGH, REACH = range(3)  # of a discrete variable. A reach of 0 marks a label.


class Charts(NamedTuple):
    """The charts, which have the same terms. A group's terms begin with those of its lanes."""

    first: Integers  # term of each group
    labels: Floats  # [term, discrete variable]
    twin: Integers
    first_lane: Integers  # of each group
    ranges: Floats  # [group, discrete variable, LOW or HIGH or REACH]
    jumping: bool  # whether there are patterns or modes that only a jump can reach
    anchor: Floats  # [chart, parameter]
    mode: Floats  # [chart, term, effect]
    root: Floats
    volume: Floats  # [chart, term]
    links: Integers  # a parameter, and the row of `Lanes.moved` that it moves
    slopes: Floats  # [chart, link, lane]


class Lanes(NamedTuple):
    """The groups' terms as they stand in the current chart."""

    term: Integers
    offset: Floats  # the log Jacobian at the anchor, or minus infinity in an idle lane
    mode: Floats  # [effect, lane]
    noise: Floats  # root e
    moved: Floats  # the shifts, then the factors, then the log of the factors' product
    pulls: Floats  # the slopes of the log density in the shifts and the log factors
    shares: Floats
    points: Points


class Groups(NamedTuple):
    """The groups' latent variables, and room for a proposal for each."""

    effects: Floats  # [effect, group]
    labels: Floats
    standard: Floats  # e
    proposal: Floats
    totals: Floats
    proposed_totals: Floats
    ratio: Floats
    points: Points
    scratch: Floats
    renewed: Floats  # how often each group's effects have moved


class Parameters(NamedTuple):
    """The parameters, and what their trajectories need."""

    theta: Floats
    start: Floats
    gradient: Floats
    momentum: Floats
    force: Floats
    root: Floats  # of the inverse of the mass matrix


class GroupChain(NamedTuple):
    """One chain."""

    machine: Machine
    charts: Charts
    lanes: Lanes
    groups: Groups
    parameters: Parameters
    chart: Integers  # the number of the one in use
    step_sizes: Floats  # a tuner for each chart
    innovations: Floats  # [chart, group]: the size of a proposal for e
    stream: Stream


@kernel
def follow_parameters(chain: GroupChain) -> float:
    """Move the lanes with the parameters, and return the shared terms of the log density."""
    charts, moved, chart = chain.charts, chain.lanes.moved, chain.chart[0]
    theta, effects = chain.parameters.theta, len(chain.lanes.mode)
    for row in range(len(moved)):
        fill(moved[row], 0.0)
    for link in range(len(charts.links)):
        k, row = charts.links[link, 0], charts.links[link, 1]
        add_scaled(moved[row], theta[k] - charts.anchor[chart, k], charts.slopes[chart, link])
    for a in range(effects):
        factors, jacobian = moved[effects + a], moved[2 * effects]
        for lane in range(factors.size):
            jacobian[lane] += factors[lane]
            factors[lane] = exp(factors[lane])
    return set_parameters(chain.machine, theta)


@kernel
def nearest_term(chain: GroupChain, group: int, labels: Floats) -> tuple[int, float]:
    """Find the first of a group's terms that is nearest to its column of `labels`, and how near."""
    charts, best, least = chain.charts, 0, math.inf
    for term in range(charts.first[group], charts.first[group + 1]):
        distance = 0.0
        for j in range(len(labels)):
            gap = abs(charts.labels[term, j] - labels[j, group])
            distance += gap if charts.ranges[group, j, REACH] else min(gap, 1.0)
        if distance < least:
            best, least = term, distance
        if distance == 0.0:
            break
    return best, least


@kernel
def spread_noise(chain: GroupChain, standard: Floats) -> None:
    """Give every lane its root times its group's column of `standard`."""
    lanes, root = chain.lanes, chain.charts.root[chain.chart[0]]
    effects, group = len(lanes.mode), lanes.points.group
    for lane in range(lanes.term.size):
        own = root[lanes.term[lane]]
        for a in range(effects):
            value = 0.0
            for b in range(a, effects):
                value += own[a, b] * standard[b, group[lane]]
            lanes.noise[a, lane] = value


@kernel
def enter_chart(chain: GroupChain, chart: int) -> float:
    """Set up the lanes and standardise the effects. Returns the shared terms."""
    charts, lanes, groups = chain.charts, chain.lanes, chain.groups
    chain.chart[0], effects, x = chart, len(lanes.mode), groups.scratch
    shared = follow_parameters(chain)
    for group in range(groups.totals.size):
        first, end = charts.first_lane[group], charts.first_lane[group + 1]
        term, distance = nearest_term(chain, group, groups.labels)
        own = first + term - charts.first[group]
        held = distance > 0.0 or own >= end
        own = first if held else own
        for lane in range(first, end):
            lanes.term[lane] = used = term if held else charts.first[group] + lane - first
            lanes.offset[lane] = -math.inf if held and lane != own else charts.volume[chart, used]
            for a in range(effects):
                lanes.mode[a, lane] = charts.mode[chart, used, a]
            for j in range(len(groups.labels)):
                label = groups.labels[j, group] if held else charts.labels[used, j]
                lanes.points.x[effects + j, lane] = label
        size = effects_of(chain.machine, group)
        for a in range(size):
            centre = lanes.mode[a, own] + lanes.moved[a, own]
            x[a] = (groups.effects[a, group] - centre) / lanes.moved[effects + a, own]
        standardise(charts.root[chart, term], x, size)
        for a in range(size):
            groups.standard[a, group] = x[a]
    spread_noise(chain, groups.standard)
    return shared


@kernel
def evaluate_lanes(chain: GroupChain, by_what: int) -> None:
    """Find each group's log density, as a proposed total, and the shares of its lanes."""
    lanes, points, effects = chain.lanes, chain.lanes.points, len(chain.lanes.mode)
    for a in range(effects):
        x, mode, noise = points.x[a], lanes.mode[a], lanes.noise[a]
        shift, factor = lanes.moved[a], lanes.moved[effects + a]
        for lane in range(x.size):
            x[lane] = mode[lane] + shift[lane] + factor[lane] * noise[lane]
    copy(points.logs, lanes.offset)
    add_scaled(points.logs, 1.0, lanes.moved[2 * effects])
    mixtures(chain.machine, points, points.logs.size, chain.groups.proposed_totals, by_what)


@kernel
def density_and_gradient(chain: GroupChain, shared: float) -> float:
    """Return the log density at fixed e, and fill in its gradient in the parameters."""
    charts, lanes, gradient = chain.charts, chain.lanes, chain.parameters.gradient
    evaluate_lanes(chain, EVERYTHING)
    parameter_slopes(chain.machine, gradient)
    effects, shares = len(lanes.mode), lanes.points.logs
    for a in range(effects):
        slopes, factor, noise = lanes.points.slopes[a], lanes.moved[effects + a], lanes.noise[a]
        copy(lanes.pulls[a], slopes)
        pulls = lanes.pulls[effects + a]
        for lane in range(pulls.size):
            pulls[lane] = slopes[lane] * factor[lane] * noise[lane] + shares[lane]
    for link in range(len(charts.links)):
        k, row = charts.links[link, 0], charts.links[link, 1]
        gradient[k] += dot(lanes.pulls[row], charts.slopes[chain.chart[0], link])
    return shared + total(chain.groups.proposed_totals)


@kernel
def keep_evaluation(chain: GroupChain) -> None:
    """Make the latest evaluation of the lanes the current one."""
    copy(chain.groups.totals, chain.groups.proposed_totals)
    copy(chain.lanes.shares, chain.lanes.points.logs)


@kernel
def leave_chart(chain: GroupChain) -> None:
    """Draw each group's lane, and take its labels and effects."""
    lanes, groups, first_lane = chain.lanes, chain.groups, chain.charts.first_lane
    effects = len(lanes.mode)
    spread_noise(chain, groups.standard)
    for group in range(groups.totals.size):
        own = first_lane[group]
        if first_lane[group + 1] - own > 1:
            left = uniform(chain.stream)
            for lane in range(own, first_lane[group + 1]):
                own = lane if left > 0.0 and lanes.shares[lane] > 0.0 else own
                left -= lanes.shares[lane]
        for a in range(effects):
            spread = lanes.moved[effects + a, own] * lanes.noise[a, own]
            groups.effects[a, group] = lanes.mode[a, own] + lanes.moved[a, own] + spread
        for j in range(len(groups.labels)):
            groups.labels[j, group] = lanes.points.x[effects + j, own]
