"""Room for the moves' intermediate results, so that no move has to allocate.

Each class belongs to the kernel file of the same name, and only that file writes to it. A field has
one entry for each subject unless its comment gives another shape. Nothing here outlives a move.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats


class Effects(NamedTuple):
    """For the update of one random effect, or of one subset's response sizes."""

    pull: Floats  # the negative gradient of the log prior
    gradient: Floats  # of the log posterior
    forward: Floats  # the curvature at the current value
    backward: Floats  # the curvature at the proposal
    step: Floats
    proposal: Floats
    ratio: Floats  # the log acceptance ratio, and then 1 where the proposal is accepted


class Coefficients(NamedTuple):
    """For the update of one subset's beta and tau."""

    pull: Floats  # the negative gradient of the log prior of nu
    change: Floats  # each subject's part of the log acceptance ratio
    nu: Floats  # as proposed
    shift: Floats  # the proposed nu less the current one
    weight: Floats  # the information in one well
    information: Floats  # in all wells and the prior together
    drags: Floats  # [column, subject]: the fall in nu for a unit rise of each coefficient
    directions: Floats  # [column, subject]: the slope of a well's log odds along the drags
    factor: Floats  # [column, column]: the Cholesky factor of the curvature
    drift: Floats  # [column]: the gradient divided by that factor
    step: Floats  # [column]
    proposal: Floats  # [column]


class Flips(NamedTuple):
    """For pairing each state of z with a value of nu."""

    information: Floats  # a guess at the conditional precision of nu
    pull: Floats  # the negative gradient of the log prior of nu
    nu: Floats  # of the paired state
    z: Floats  # of the paired state
    step: Floats  # from the current nu to the paired one
    pressure: Floats  # [subset, subject]: how hard a response pushes nu down
    halfway: Floats  # [subset, subject]: nu in the middle of the step


class Indicators(NamedTuple):
    """For the draws of z."""

    odds: Floats  # of a response, or against one, as each function says
    uniform: Floats
    active: Floats  # the number of subsets that respond
    z: Floats  # as drawn
    ratio: Floats  # the log acceptance ratio of flipping several subsets together


class IsingParameters(NamedTuple):
    """For the Hamiltonian update of eta, gamma and pi."""

    active: Floats  # the number of subsets that respond
    statistics: Floats  # [parameter]: the sufficient statistics of z
    gradient: Floats  # [parameter]
    position: Floats  # [parameter]
    momentum: Floats  # [parameter]
    solved: Floats  # [parameter]: a vector divided by the metric's factor


class Noise(NamedTuple):
    """For the update of sigma, which carries nu and the sizes along."""

    pull: Floats  # the negative gradient of the log prior of what is carried
    nu: Floats  # as proposed
    size: Floats  # as proposed
    share: Floats  # of a well's cells that bear on what is carried
    target: Floats  # the value that one well alone would suggest
    old_precision: Floats  # of the normal approximation under the current sigma
    old_sum: Floats  # that precision times the approximation's mean
    new_precision: Floats
    new_sum: Floats
    step: Floats
    ratio: Floats  # the log of the Jacobian and of the prior's ratio
    constant: Floats  # the change in the part of the likelihood that depends only on sigma


class Scales(NamedTuple):
    """For stretching nu or the sizes together with their standard deviation."""

    stretched: Floats
    odds: Floats  # exp(nu)


class Translation(NamedTuple):
    """For the draw of one column of beta against nu."""

    column: Floats  # the covariate, less its mean
    factor: Floats  # [effect, effect]: the Cholesky factor of the shift's precision
    sums: Floats  # [effect]: of the covariate times nu
    step: Floats  # [effect]


class Collapsed(NamedTuple):
    """For the joint draw of one subset's z and nu."""

    active: Floats  # the number of subsets that respond
    odds: Floats  # the log odds of a response, with nu integrated out
    pull: Floats  # of the other effects on this one, through the prior
    z: Floats  # as proposed
    nu: Floats  # as proposed
    ratio: Floats  # the log acceptance ratio, and then 1 where the proposal is accepted


class VectorWalk(NamedTuple):
    """For the random walk on all of a subject's effects at once."""

    noise: Floats
    pull: Floats  # the negative gradient of the log prior, halfway along the step
    ratio: Floats  # the log acceptance ratio, and then 1 where the proposal is accepted
    step: Floats  # [effect, subject]
    proposal: Floats  # [effect, subject]


class Wells(NamedTuple):
    """For the updates of w."""

    steps: Floats  # [well, subject]: of the walk
    ratios: Floats  # [well, subject]: its log acceptance ratios, and then 1 where it is accepted
    step: Floats  # the same two for the other moves
    ratio: Floats
    uniform: Floats
    centre: Floats  # the w that would explain a well without a response
    precision: Floats  # of w, roughly
    doubt: Floats  # the root of the chance that a step to the other reading was accepted
    drag: Floats  # the fall in nu for a unit rise in w, and then for the proposed one
    seen: Floats  # the stimulated count
    expected: Floats  # without a response
    cells: Floats
    level: Floats  # T tau, times the cells
    quiet: Floats  # the proposal's own chance of no response at all
    fields: Floats  # [subset]: the prior log odds of a response
    odds: Floats  # [subset, subject], like the rest: the proposal's log odds of one
    size_mean: Floats
    size_sd: Floats
    nu: Floats  # as proposed
    size: Floats
    z: Floats


class Scores(NamedTuple):
    """For the complete-data statistics of EM."""

    information: Floats  # of one well, times the draw's weight
    score: Floats  # likewise
    across: Floats  # the second derivative in the baseline and the response together
    value: Floats  # the log-likelihood under a nudged sigma


class Scratch(NamedTuple):
    """The scratch space of all moves."""

    effects: Effects
    coefficients: Coefficients
    flips: Flips
    indicators: Indicators
    noise: Noise
    scales: Scales
    collapsed: Collapsed
    walk: VectorWalk
    wells: Wells
    scores: Scores
    e_step_class: Floats  # z, the same for all subjects
    e_step_constant: Floats  # the part of the likelihood that depends only on sigma
    density_constant: Floats  # likewise
    sweep_others: Floats  # the number of subsets before the last that respond


def room(kind: Any, usual: int, **shapes: Any) -> Any:
    """Allocate one of these classes. A field that `shapes` does not name has the `usual` length."""
    return kind(*(np.zeros(shapes.get(name, usual)) for name in kind._fields))


def new_scratch(subjects: int, subsets: int, columns: int, wells: int) -> Scratch:
    """Allocate the scratch space for a design with so many columns."""
    pairs, by_column = (subsets, subjects), (columns, subjects)
    newton = dict.fromkeys(["drift", "step", "proposal"], columns) | {"factor": (columns, columns)}
    by_well = dict.fromkeys(["steps", "ratios"], (wells, subjects))
    readings = dict.fromkeys(["odds", "size_mean", "size_sd", "nu", "size", "z"], pairs)
    return Scratch(
        room(Effects, subjects),
        room(Coefficients, subjects, drags=by_column, directions=by_column, **newton),
        room(Flips, subjects, pressure=pairs, halfway=pairs),
        room(Indicators, subjects),
        room(Noise, subjects),
        room(Scales, subjects),
        room(Collapsed, subjects),
        room(VectorWalk, subjects, step=pairs, proposal=pairs),
        room(Wells, subjects, fields=subsets, **by_well, **readings),
        room(Scores, subjects),
        *np.zeros((4, subjects)),
    )
