"""The state of the sampler by groups, and its density in standardised effects.

The effects of a group under the labels of term t are written as

    u = mode_t + shift_t(theta) + exp(stretch_t(theta)) * (root_t e),

so that e is nearly standard normal whatever theta and the labels are. This map is the *chart*. The
shift and the stretch are linear in theta near each of a few *anchors*, and are blended by weights
that favour the nearest anchor. A group's most probable patterns of labels are summed out at fixed
e, one in each of its *lanes*. While its labels have another pattern they are held, and the group
borrows the normal of the nearest term. The chart never changes, so every move is exact, and a poor
chart only slows the chain.
"""

import math
from typing import NamedTuple

from ppl_mix.numerics.arrays import Floats, Integers, add_scaled, copy, dot, fill, rescale, total
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import Stream, uniform
from ppl_mix.steps.kernels.interpreter import mixtures
from ppl_mix.steps.kernels.normals import effects_of, standardise
from ppl_mix.steps.kernels.operations import exp
from ppl_mix.steps.kernels.programs import EVERYTHING, Machine, Points
from ppl_mix.steps.kernels.shared import parameter_slopes, set_parameters

LOW, HIGH, REACH = range(3)  # of a discrete variable. A reach of 0 marks a label.
_NEGLIGIBLE = 1e-9  # of an anchor's weight


class Chart(NamedTuple):
    """The map from e to the effects. A group's terms begin with those of its lanes."""

    first: Integers  # term of each group
    labels: Floats  # [term, discrete variable]
    twin: Integers
    mode: Floats  # [term, effect]
    root: Floats
    volume: Floats
    first_lane: Integers  # of each group
    ranges: Floats  # [group, discrete variable, LOW or HIGH or REACH]
    jumping: bool  # whether there are patterns or modes that only a jump can reach
    anchors: Floats  # [anchor, parameter]
    gates: Floats  # [anchor, parameter or a last constant]: the weights are their softmax
    links: Integers  # an anchor, a parameter or -1 for a constant, and a row of `Lanes.moved`
    slopes: Floats  # [link, lane]


class Lanes(NamedTuple):
    """The groups' terms as they stand."""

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
    start_gradient: Floats
    gradient: Floats
    momentum: Floats
    force: Floats
    root: Floats  # of the inverse of the mass matrix
    weights: Floats  # of the anchors
    weight_slopes: Floats


class GroupChain(NamedTuple):
    """One chain."""

    machine: Machine
    chart: Chart
    lanes: Lanes
    groups: Groups
    parameters: Parameters
    step_size: Floats  # its tuner
    duration: Floats  # of a trajectory, in standard units
    innovations: Floats  # the size of each group's proposal for e
    stream: Stream


@kernel
def _weigh_anchors(chain: GroupChain) -> None:
    gates, theta, weights = chain.chart.gates, chain.parameters.theta, chain.parameters.weights
    top = -math.inf
    for anchor in range(weights.size):
        weights[anchor] = dot(theta, gates[anchor]) + gates[anchor, theta.size]
        top = max(top, weights[anchor])
    for anchor in range(weights.size):
        weights[anchor] = math.exp(weights[anchor] - top)
    rescale(weights, 1.0 / total(weights))


@kernel
def _displacement(chain: GroupChain, anchor: int, k: int) -> float:
    return chain.parameters.theta[k] - chain.chart.anchors[anchor, k] if k >= 0 else 1.0


@kernel
def follow_parameters(chain: GroupChain) -> float:
    """Move the lanes with the parameters, and return the shared terms of the log density."""
    chart, moved, weights = chain.chart, chain.lanes.moved, chain.parameters.weights
    theta, effects = chain.parameters.theta, len(chain.lanes.mode)
    _weigh_anchors(chain)
    for row in range(len(moved)):
        fill(moved[row], 0.0)
    for link in range(len(chart.links)):
        anchor, k, row = chart.links[link, 0], chart.links[link, 1], chart.links[link, 2]
        if weights[anchor] > _NEGLIGIBLE:
            amount = weights[anchor] * _displacement(chain, anchor, k)
            add_scaled(moved[row], amount, chart.slopes[link])
    for a in range(effects):
        factors, jacobian = moved[effects + a], moved[2 * effects]
        for lane in range(factors.size):
            jacobian[lane] += factors[lane]
            factors[lane] = exp(factors[lane])
    return set_parameters(chain.machine, theta)


@kernel
def nearest_term(chain: GroupChain, group: int, labels: Floats) -> tuple[int, float]:
    """Find the first of a group's terms that is nearest to its column of `labels`, and how near."""
    chart, best, least = chain.chart, 0, math.inf
    for term in range(chart.first[group], chart.first[group + 1]):
        distance = 0.0
        for j in range(len(labels)):
            gap = abs(chart.labels[term, j] - labels[j, group])
            distance += gap if chart.ranges[group, j, REACH] else min(gap, 1.0)
        if distance < least:
            best, least = term, distance
        if distance == 0.0:
            break
    return best, least


@kernel
def spread_noise(chain: GroupChain, standard: Floats) -> None:
    """Give every lane its root times its group's column of `standard`."""
    lanes, root = chain.lanes, chain.chart.root
    effects, group = len(lanes.mode), lanes.points.group
    for lane in range(lanes.term.size):
        own = root[lanes.term[lane]]
        for a in range(effects):
            value = 0.0
            for b in range(a, effects):
                value += own[a, b] * standard[b, group[lane]]
            lanes.noise[a, lane] = value


@kernel
def enter_chart(chain: GroupChain) -> float:
    """Set up the lanes and standardise the effects. Returns the shared terms."""
    chart, lanes, groups = chain.chart, chain.lanes, chain.groups
    effects, x = len(lanes.mode), groups.scratch
    shared = follow_parameters(chain)
    for group in range(groups.totals.size):
        first, end = chart.first_lane[group], chart.first_lane[group + 1]
        term, distance = nearest_term(chain, group, groups.labels)
        own = first + term - chart.first[group]
        held = distance > 0.0 or own >= end
        own = first if held else own
        for lane in range(first, end):
            lanes.term[lane] = used = term if held else chart.first[group] + lane - first
            lanes.offset[lane] = -math.inf if held and lane != own else chart.volume[used]
            for a in range(effects):
                lanes.mode[a, lane] = chart.mode[used, a]
            for j in range(len(groups.labels)):
                label = groups.labels[j, group] if held else chart.labels[used, j]
                lanes.points.x[effects + j, lane] = label
        size = effects_of(chain.machine, group)
        for a in range(size):
            centre = lanes.mode[a, own] + lanes.moved[a, own]
            x[a] = (groups.effects[a, group] - centre) / lanes.moved[effects + a, own]
        standardise(chart.root[term], x, size)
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
    chart, lanes, gradient = chain.chart, chain.lanes, chain.parameters.gradient
    evaluate_lanes(chain, EVERYTHING)
    parameter_slopes(chain.machine, gradient)
    effects, shares = len(lanes.mode), lanes.points.logs
    for a in range(effects):
        slopes, factor, noise = lanes.points.slopes[a], lanes.moved[effects + a], lanes.noise[a]
        copy(lanes.pulls[a], slopes)
        pulls = lanes.pulls[effects + a]
        for lane in range(pulls.size):
            pulls[lane] = slopes[lane] * factor[lane] * noise[lane] + shares[lane]
    weights, by_weight = chain.parameters.weights, chain.parameters.weight_slopes
    fill(by_weight, 0.0)
    for link in range(len(chart.links)):
        anchor, k, row = chart.links[link, 0], chart.links[link, 1], chart.links[link, 2]
        if weights[anchor] > _NEGLIGIBLE:
            pull = dot(lanes.pulls[row], chart.slopes[link])
            by_weight[anchor] += pull * _displacement(chain, anchor, k)
            if k >= 0:
                gradient[k] += pull * weights[anchor]
    mean = dot(weights, by_weight)
    for anchor in range(weights.size):
        add_scaled(gradient, weights[anchor] * (by_weight[anchor] - mean), chart.gates[anchor])
    return shared + total(chain.groups.proposed_totals)


@kernel
def keep_evaluation(chain: GroupChain) -> None:
    """Make the latest evaluation of the lanes the current one."""
    copy(chain.groups.totals, chain.groups.proposed_totals)
    copy(chain.lanes.shares, chain.lanes.points.logs)


@kernel
def leave_chart(chain: GroupChain) -> None:
    """Draw each group's lane, and take its labels and effects."""
    lanes, groups, first_lane = chain.lanes, chain.groups, chain.chart.first_lane
    effects = len(lanes.mode)
    spread_noise(chain, groups.standard)
    for group in range(groups.totals.size):
        own, end = first_lane[group], first_lane[group + 1]
        if end - own > 1:
            left = uniform(chain.stream)
            for lane in range(own, end):
                own = lane if left > 0.0 and lanes.shares[lane] > 0.0 else own
                left -= lanes.shares[lane]
        for a in range(effects):
            spread = lanes.moved[effects + a, own] * lanes.noise[a, own]
            groups.effects[a, group] = lanes.mode[a, own] + lanes.moved[a, own] + spread
        for j in range(len(groups.labels)):
            groups.labels[j, group] = lanes.points.x[effects + j, own]
