"""Everything that one chain of a responder model reads and writes.

A chain is a named tuple of arrays. ``data`` and ``priors`` never change. ``state`` holds the
unknowns, ``tuning`` what warm-up adapts, and ``work`` the caches that every move must leave
current.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Flags, Floats
from ppl_mix.numerics.covariance import Covariance, CovariancePrior
from ppl_mix.numerics.ising import Ising
from ppl_mix.numerics.random import Stream
from ppl_mix.responder.kernels.scratch import IsingParameters, Scratch, Translation, room

# What is cached for each well: the log-likelihood, its slope and negative curvature in the log
# odds and, for an additive response, the slopes of the log odds in the two linear predictors.
VALUE, SCORE, INFORMATION, BY_BASELINE, BY_RESPONSE = range(5)


class Data(NamedTuple):
    """The counts and the model's switches. Absent wells are padded with a total of zero."""

    counts: Floats  # [subset, well, subject]
    totals: Floats
    stimulated: Floats
    first_stimulated: int  # the wells before it are all controls
    design: Floats  # [subset, column, well, subject]: the baseline's columns, then the response's
    baseline_columns: int
    intercept: bool  # whether the first column is one
    between: Floats  # [column, subject]: the values of columns that vary only between subjects
    is_between: Flags  # [column]
    background: Floats  # [subset, subject]: rough log odds of the control wells
    by_subject: bool  # one indicator a subject
    shared: bool  # one random effect for several subsets
    additive: bool
    overdispersed: bool
    well_scale: float  # of the effect that a well's subsets share, or 0 without one
    aberrant: float


class Priors(NamedTuple):
    """The priors' constants. Whatever is not `free` is left to another step."""

    coefficient_free: Flags  # [column]
    coefficient_mean: Floats  # [subset, column]
    coefficient_precision: Floats
    coefficient_lower: Floats
    covariance: CovariancePrior
    ising_free: Flags  # [Ising parameter]
    ising_mean: Floats
    ising_precision: Floats  # of a normal
    ising_rate: Floats  # of a Laplace
    pi_counts: Floats  # the two shapes of a beta
    scale_free: Flags  # [spread or noise]
    scale_mean: Floats  # [spread or noise, subset]: of a normal on the log
    scale_precision: Floats


SPREAD, NOISE = range(2)


class State(NamedTuple):
    """The unknowns. The population parameters are views of `theta`."""

    theta: Floats
    coefficients: Floats  # [subset, column]: beta, then tau
    covariance: Covariance
    ising_parameters: Floats  # eta, gamma, logit pi
    scales: Floats  # [spread or noise, subset]
    nu: Floats  # [effect, subject]
    size: Floats  # [subset, subject]: a response's log odds, less their mean
    z: Floats  # [subset, subject]
    w: Floats  # [well, subject], with no rows in a model without a well effect


class Tuning(NamedTuple):
    """All that adapts. The last axis of a tuner is described in `kernels.adaptation`."""

    effects: Floats  # [effect, tuner]
    coefficients: Floats  # [subset, column, tuner]
    stretch: Floats  # [effect, tuner]
    scales: Floats  # [spread or noise, subset, tuner]
    headings: Floats  # [subset]: the way that the walk of the noise is going


class Population(NamedTuple):
    """What the moves of the parameters given nu and z need. Both samplers have these moves."""

    between: Floats  # as in `Data`
    paired: bool  # whether the first column varies only between subjects
    shared: bool
    tuner: Floats  # of the Ising parameters' step
    metric: Floats  # the Cholesky factor of their mass matrix
    gradient_squares: Floats  # sums toward the next one
    ising: IsingParameters
    translation: Translation


class Work(NamedTuple):
    """What the moves hand on to one another: cached likelihood terms, and a prepared flip."""

    predictors: Floats  # [subset, baseline or response, well, subject]
    proposed_predictors: Floats  # [baseline or response, well, subject]
    terms: Floats  # [subset, term, well, subject]
    proposed_terms: Floats
    weight: Floats  # [subset, well, subject]: a well's information, guessed from its count
    observed: Floats  # [subset, well, subject]: a well's log odds, read off its count
    probability: Floats  # [subset, subject]: of z = 1, given all else, in the last update
    gain: Floats  # [subset, subject]: the log-likelihood of the paired state less the current
    drag: Floats  # [subset, subject]: how much lower nu is with a response than without
    previous: Floats  # [subset, subject]: z when the states were paired
    ones: Floats  # [subject]


class Chain(NamedTuple):
    """The one argument of every move."""

    data: Data
    priors: Priors
    ising: Ising
    state: State
    population: Population
    tuning: Tuning
    work: Work
    scratch: Scratch
    stream: Stream


# Either sampler's chain. Each has `priors`, `ising`, `state`, `population` and `stream`.
AnyChain = Any


def new_state(data: Data, ising: Ising) -> State:
    """A state of the right shapes, all zero."""
    subsets, columns, wells, subjects = data.design.shape
    effects = 1 if data.shared else subsets
    shapes = [(subsets, columns), (effects, effects), (effects,), ising.moments.shape, (2, subsets)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    theta = np.zeros(ends[-1])
    coefficients, matrix, mixing_variables, ising_parameters, scales = (
        part.reshape(shape) for part, shape in zip(np.split(theta, ends[:-1]), shapes, strict=True)
    )
    scratch = np.zeros((2, effects, effects))
    covariance = Covariance(matrix, np.zeros_like(matrix), mixing_variables, scratch)
    nu, size, z = (np.zeros((rows, subjects)) for rows in (effects, subsets, subsets))
    w = np.zeros((wells if data.well_scale else 0, subjects))
    return State(theta, coefficients, covariance, ising_parameters, scales, nu, size, z, w)


def new_tuning(data: Data) -> Tuning:
    """Proposal scales that work without tuning, if slowly."""
    subsets, columns, _, subjects = data.design.shape
    effects = 1 if data.shared else subsets

    def tuners(scale: float, *shape: int) -> Floats:
        return np.tile([np.log(scale), 0.0], (*shape, 1))

    step = 1.0 / np.sqrt(subjects)
    return Tuning(
        tuners(0.5, effects),
        tuners(step, subsets, columns),
        tuners(step, effects),
        tuners(2.0 * step, 2, subsets),
        np.ones(subsets),
    )


def new_population(data: Data, priors: Priors, ising: Ising) -> Population:
    """Allocate the room for the moves of the parameters, with a rough mass matrix."""
    subsets, _, _, subjects = data.design.shape
    parameters = ising.moments.size if ising.probability.size or not ising.pairwise else 0
    information = np.full(parameters, 0.25 * subjects + 1.0)
    if not ising.pairwise and parameters > subsets + 1:
        information[subsets] *= max(subsets**3 / 8, 1.0)
    information += (priors.ising_precision + priors.ising_rate**2)[:parameters]
    return Population(
        data.between,
        bool(data.is_between[0]),
        data.shared,
        np.array([np.log(0.4), 0.0]),
        np.diag(np.sqrt(information)),
        np.zeros((parameters, parameters)),
        room(IsingParameters, ising.moments.size, active=subjects),
        room(Translation, subsets, column=subjects, factor=(subsets, subsets)),
    )


def new_work(data: Data) -> Work:
    """Allocate the caches."""
    subsets, _, wells, subjects = data.design.shape
    terms = (subsets, 5 if data.additive else 3, wells, subjects)
    return Work(
        np.zeros((subsets, 2, wells, subjects)),
        np.zeros((2, wells, subjects)),
        np.zeros(terms),
        np.zeros(terms),
        np.zeros((subsets, wells, subjects)),
        np.zeros((subsets, wells, subjects)),
        np.zeros((subsets, subjects)),
        np.zeros((subsets, subjects)),
        np.zeros((subsets, subjects)),
        np.zeros((subsets, subjects)),
        np.ones(subjects),
    )
