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
    """For the update of one subset's beta and tau. `revisits` takes part in the same move."""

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
    top: Floats  # the largest log-likelihood over the states
    interaction: Floats  # between two subsets' flips, through the prior of nu
    left: Floats  # of a uniform draw, as the states' probabilities are taken from it
    state: Floats  # the number of the state that was drawn


class IsingParameters(NamedTuple):
    """For the Hamiltonian update of eta, gamma and pi. `revisits` reads the gradient."""

    active: Floats  # the number of subsets that respond
    mass: Floats  # the likelihood with z summed out, and then its reciprocal
    log_mass: Floats
    statistics: Floats  # [parameter]: the sufficient statistics of z, or their expectation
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


class Revisits(NamedTuple):
    """For the joint step of one subset's tau and eta."""

    chance: Floats  # of a response, given all else
    others: Floats  # the number of other subsets that respond
    evidence: Floats  # the log-likelihood ratio of a response
    term: Floats  # of the log density with z summed out
    zeros: Floats
    scores: Floats  # [column and eta, subject]
    factor: Floats  # [column and eta] squared: the Cholesky factor of the curvature
    drift: Floats  # [column and eta]: the gradient divided by that factor
    step: Floats  # [column and eta]
    proposal: Floats  # [column]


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
    ising: IsingParameters
    noise: Noise
    revisits: Revisits
    scales: Scales
    translation: Translation
    collapsed: Collapsed
    walk: VectorWalk
    scores: Scores
    e_step_class: Floats  # z, the same for all subjects
    e_step_constant: Floats  # the part of the likelihood that depends only on sigma
    density_constant: Floats  # likewise
    sweep_others: Floats  # the number of subsets before the last that respond


def new_scratch(subjects: int, subsets: int, columns: int, parameters: int) -> Scratch:
    """Allocate the scratch space for a design with so many columns and Ising parameters."""

    def room(kind: Any, **shapes: Any) -> Any:
        return kind(*(np.zeros(shapes.get(name, subjects)) for name in kind._fields))

    def newton(size: int) -> dict[str, Any]:
        return {"factor": (size, size), "drift": size, "step": size, "proposal": columns}

    pairs, by_column = (subsets, subjects), (columns, subjects)
    return Scratch(
        room(Effects),
        room(Coefficients, drags=by_column, directions=by_column, **newton(columns)),
        room(Flips, pressure=pairs, halfway=pairs),
        room(Indicators),
        room(IsingParameters, **dict.fromkeys(IsingParameters._fields[3:], parameters)),
        room(Noise),
        room(Revisits, scores=(columns + 1, subjects), **newton(columns + 1)),
        room(Scales),
        room(Translation, factor=(subsets, subsets), sums=subsets, step=subsets),
        room(Collapsed),
        room(VectorWalk, step=pairs, proposal=pairs),
        room(Scores),
        *np.zeros((4, subjects)),
    )
