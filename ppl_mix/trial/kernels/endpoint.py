"""The likelihood of an endpoint's own counts under one antigen, without a response and with one.

An endpoint has some subsets of a parent as its *members*. What they share, the well's effect and
the shift, is summed over *nodes*. Given a node and a strength, the members are independent, and
each one's background is summed over a grid. The lanes are size classes, and then strength classes.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Flags, Floats
from ppl_mix.numerics.jit import entry, inline, kernel
from ppl_mix.numerics.lane_arrays import LaneArray, in_lanes
from ppl_mix.numerics.lane_functions import exp, lane, with_lane
from ppl_mix.numerics.lanes import Lanes, every, first_of, larger, max_of, smaller, sum_of
from ppl_mix.numerics.random import Stream, uniform
from ppl_mix.numerics.reference import by_reference
from ppl_mix.trial.classes import CLASSES
from ppl_mix.trial.kernels.bounds import log_at_least
from ppl_mix.trial.kernels.counts import draw_within_class, negative_binomial

GRID = 0.75 * np.arange(-5.0, 6.0)  # of a log background, in standard deviations
_LOG_WEIGHTS = -0.5 * GRID**2 - np.log(np.exp(-0.5 * GRID**2).sum())
_FLOOR, _TINY = -30.0, 1e-18  # which keep single precision clear of denormal numbers


class Wells(NamedTuple):
    """The counts, and what the controls say about each sample."""

    counts: Floats  # [sample, well, member], like the next two
    totals: Floats
    is_bound: Flags
    saturated: LaneArray  # [sample, member]
    is_low: Flags  # [sample, member]: not above its control, and so no evidence of a response
    centre: Floats  # likewise: the mean of the log background
    shared_sd: Floats  # likewise: the part of its error that the members share
    own_sd: Floats
    added: LaneArray  # likewise: the share of the cells that each size class adds
    seeds: Stream  # [sample]


class Members(NamedTuple):
    """What the model says about each member."""

    shapes: LaneArray
    weights: LaneArray  # [member, size class]: its probability under each strength class
    blur: Floats  # [member, size class]
    least: Floats
    well_ratio: Floats
    lowered: Floats
    shift_fold: Floats
    shift_fixed: Floats
    strength_chances: LaneArray  # [1]


class Nodes(NamedTuple):
    """The values of what the members share."""

    ordinary: Floats  # in units of ``shared_sd``
    aberrant: Floats  # [node, well]: the effect of a well that is aberrant
    is_aberrant: Flags  # if so, ``shared_sd`` is too small beside it to need nodes of its own
    shift: Floats  # its strength
    log_weights: Floats


class Room(NamedTuple):
    """One sample's terms at each node."""

    logs: LaneArray  # [grid point]
    by_size: LaneArray  # [node, member]
    chance: LaneArray  # [node, member]: that it responds, by strength class
    some: LaneArray  # [node]: the likelihood with a response in some member, by strength class
    whole: LaneArray  # [node]: that with a response or without
    scale: Floats  # [node]: the log of the factor that those two lack, and then that factor
    null: Floats  # [node]: the log-likelihood without a response
    stream: Stream


class Found(NamedTuple):
    """The results for each sample. All but the first are given a response in some member."""

    null: Floats  # the log-likelihood without one, up to a constant
    responding: Floats  # the log of the likelihood with one, times its prior probability
    inside: Floats  # [sample, member]: the probability that this one responds
    nets: np.ndarray  # [sample, draw]: the share of the cells that the responses add


class Job(NamedTuple):
    """The one argument of the kernels."""

    wells: Wells
    members: Members
    nodes: Nodes
    room: Room
    found: Found


@inline
def _null_rate(job: Job, node: int, well: int, member: int, background: float) -> float:
    members, shift, effect = job.members, job.nodes.shift[node], job.nodes.aberrant[node, well]
    if effect:
        background *= math.exp(members.well_ratio[member] * effect)
    factor = members.lowered[member] + shift * members.shift_fold[member]
    return factor * background + shift * members.shift_fixed[member]


@kernel
def _log_background(job: Job, sample: int, node: int, member: int) -> tuple[float, float]:
    """Return its mean and its standard deviation at a node."""
    wells = job.wells
    shared, own = wells.shared_sd[sample, member], wells.own_sd[sample, member]
    mean = wells.centre[sample, member] + shared * job.nodes.ordinary[node]
    return mean, math.hypot(shared, own) if job.nodes.is_aberrant[node] else own


@kernel
def _at_least(bound: float, mean: Lanes, shape: Lanes) -> Lanes:
    value = every(0.0)
    for k in range(CLASSES):
        value = with_lane(value, k, log_at_least(bound, lane(mean, k), lane(shape, k)))
    return value


@kernel
def _sum_backgrounds(job: Job, sample: int, node: int, member: int) -> float:
    """Fill one member's ``by_size``, and return the log of the factor that it lacks."""
    wells, logs = job.wells, in_lanes(job.room.logs)
    added, shape = in_lanes(wells.added)[sample, member], in_lanes(job.members.shapes)[member]
    mean, sd = _log_background(job, sample, node, member)
    background, growth = math.exp(mean + sd * GRID[0]), math.exp(sd * (GRID[1] - GRID[0]))
    top = every(-1e30)
    for point in range(GRID.size):
        value = in_lanes(wells.saturated)[sample, member] + _LOG_WEIGHTS[point]
        for well in range(wells.counts.shape[1]):
            count, cells = wells.counts[sample, well, member], wells.totals[sample, well, member]
            expected = cells * (min(_null_rate(job, node, well, member, background), 1e3) + added)
            if wells.is_bound[sample, well, member]:
                value = value + _at_least(count, expected, shape)
            elif cells:
                value = value + negative_binomial(every(count), expected, shape)
        logs[point], top, background = value, larger(top, value), background * growth
    peak, by_size = max_of(top), every(0.0)
    for point in range(GRID.size):
        by_size = by_size + exp(larger(logs[point] - peak, _FLOOR))
    # A response makes a count more variable, which must not make it the cause of a low one.
    if wells.is_low[sample, member]:
        by_size = smaller(by_size, every(first_of(by_size)))
    in_lanes(job.room.by_size)[node, member] = by_size
    return peak


@kernel
def _evaluate_node(job: Job, sample: int, node: int) -> None:
    """Fill the room's terms. Those with a response are kept apart, so that nothing cancels."""
    room, none, some = job.room, every(1.0), every(0.0)
    null = scale = job.nodes.log_weights[node]
    for member in range(job.members.least.size):
        peak = _sum_backgrounds(job, sample, node, member)
        by_size, weights = room.by_size[node, member * CLASSES :], in_lanes(job.members.weights)
        idle, responding = by_size[0] * weights[member, 0], every(0.0)
        for size in range(1, CLASSES):
            responding = responding + by_size[size] * weights[member, size]
        in_lanes(room.chance)[node, member] = responding / (idle + responding)
        some, none = some * (idle + responding) + none * responding, none * idle
        largest = max_of(some + none)
        some, none = larger(some / largest, _TINY), larger(none / largest, _TINY)
        scale += peak + math.log(largest)
        null += peak + math.log(by_size[0])
    strengths = in_lanes(job.members.strength_chances)[0]
    in_lanes(room.some)[node] = strengths * some
    in_lanes(room.whole)[node] = strengths * (some + none)
    room.null[node], room.scale[node] = null, scale


@kernel
def _sum_nodes(job: Job, sample: int) -> None:
    """Fill a sample's results. Leave ``scale`` such that ``some`` adds up to 1 with it."""
    room, found, nodes = job.room, job.found, range(job.room.null.size)
    top_null, top, null, responding = -math.inf, -math.inf, 0.0, 0.0
    for node in nodes:
        top_null, top = max(top_null, room.null[node]), max(top, room.scale[node])
    for node in nodes:
        room.scale[node] = math.exp(room.scale[node] - top)
        null += math.exp(room.null[node] - top_null)
        responding += room.scale[node] * sum_of(in_lanes(room.some)[node])
    found.null[sample] = top_null + math.log(null)
    found.responding[sample] = top + math.log(responding)
    for node in nodes:
        room.scale[node] /= responding
        for member in range(found.inside.shape[1]):
            joint = in_lanes(room.whole)[node] * in_lanes(room.chance)[node, member]
            found.inside[sample, member] += room.scale[node] * sum_of(joint)


@kernel
def _draw_net(job: Job, sample: int, node: int, member: int, strength: int) -> float:
    """Draw what one member's response adds."""
    wells, members, stream = job.wells, job.members, job.room.stream
    by_size, weights = job.room.by_size[node, member * CLASSES :], members.weights[member]
    whole, size = 0.0, 1
    for k in range(1, CLASSES):
        whole += by_size[k] * weights[k * CLASSES + strength]
    left = whole * uniform(stream)
    for k in range(1, CLASSES):
        if left > 0.0:
            left, size = left - by_size[k] * weights[k * CLASSES + strength], k
    mean, sd = _log_background(job, sample, node, member)
    count = cells = null = 0.0
    for well in range(wells.counts.shape[1]):
        if not wells.is_bound[sample, well, member]:
            count += wells.counts[sample, well, member]
            total = wells.totals[sample, well, member]
            cells += total
            null += total * _null_rate(job, node, well, member, math.exp(mean))
    added, least = wells.added[sample, member * CLASSES + size], members.least[member]
    expected = null + cells * added
    noise = expected + expected**2 / members.shapes[member * CLASSES] + (null * sd) ** 2
    blur = members.blur[member, size]
    return least + draw_within_class(stream, added - least, blur, cells, count - expected, noise)


@kernel
def _draw_response(job: Job, sample: int, node: int) -> float:
    """Draw a strength, the members that respond, and the sum of what they add."""
    room, stream, members = job.room, job.room.stream, range(job.members.least.size)
    left, strength = sum_of(in_lanes(room.some)[node]) * uniform(stream), 1
    for g in range(1, CLASSES):
        if left > 0.0:
            left, strength = left - room.some[node * CLASSES + g], g
    place = node * CLASSES + strength
    # One draw among the ways to have some response finds the first member that has one.
    left, none, net = uniform(stream) * room.some[place] / room.whole[place], 1.0, 0.0
    for member in members:
        chance = room.chance[node, member * CLASSES + strength]
        if net:
            responds = uniform(stream) < chance
        else:
            left, none = left - none * chance, none * (1.0 - chance)
            responds = left < 0.0
        if responds:
            net += _draw_net(job, sample, node, member, strength)
    return net


@kernel
def _draw_nets(job: Job, sample: int) -> None:
    """Fill a sample's draws. They take the nodes in turn, each as often as it is probable."""
    room, nets, draw, reached = job.room, job.found.nets[sample], 0, 0.0
    room.stream[0] = job.wells.seeds[sample]
    for node in range(room.scale.size):
        reached += room.scale[node] * sum_of(in_lanes(room.some)[node])
        while draw < nets.size and draw + 0.5 < reached * nets.size:
            nets[draw] = _draw_response(job, sample, node)
            draw += 1


@entry
def integrate(whole: Job) -> None:
    """Fill ``found``."""
    job = by_reference(whole)
    for sample in range(job.found.null.size):
        for node in range(job.room.null.size):
            _evaluate_node(job, sample, node)
        _sum_nodes(job, sample)
        _draw_nets(job, sample)
