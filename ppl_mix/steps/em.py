"""One EM iteration for any model, accelerated by Louis's identity.

An E-step gives the mean complete-data score, its curvature, and the information that the latent
variables withhold. The plain M-step is one scoring step, which for a covariance matrix or a
proportion is the exact maximum. It falls short of the Newton step on the marginal likelihood by
the share of information that is observed, direction by direction, so we divide by that share
(Louis 1982). The share is noisy, and is held above a floor that sinks as the sample grows.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg

from ppl_mix.steps.engine import Engine, Stateful, Values
from ppl_mix.steps.proposal import log_mean

BURN_IN = 30
GUARD_SD = 30.0  # of a linear predictor
_FIRST_SIZE, _GROWTH = 12, 1.12
_LOWEST_FLOOR = 0.02
_MOST_HALVINGS = 60
_DETAILED_GROUP_DRAWS = 20_000
_LIKELIHOOD_ERROR, _LIKELIHOOD_WORK = 0.03, 5e8
_LARGEST_STEP_SIZE = 200  # under pm.sample, where the iterations are as many as the user likes


class Batches(NamedTuple):
    """The score and the observed information, from each batch of an E-step's draws."""

    scores: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Expectation:
    """What an E-step finds about the parameters that are being estimated."""

    score: np.ndarray
    curvature: np.ndarray  # positive definite
    missing: np.ndarray  # the curvature less the observed information
    lasting: np.ndarray | None = None  # the covariance of an error in the score that will recur
    batches: Batches | None = None


class Problem(Stateful):
    """A likelihood with latent variables, in the form that the EM loop can maximise."""

    theta: np.ndarray  # the current iterate
    accelerated = True
    share_noise = 1.5  # of a share of observed information from one draw, with a margin
    final_draws = 1000  # the fewest for the standard errors
    exact = False  # whether the E-step has no Monte Carlo error
    settled = True  # False while the problem is still choosing which parameters to estimate
    thorough = False  # True for the last E-steps, which give the standard errors
    # Whether parameters along which the likelihood is flat get infinite standard errors, and not
    # the least that they can have. In a user's graph, that bound can be far too low.
    unlimited_if_flat = False
    penalised = False  # True if the priors will be added to the likelihood
    observations: int  # the sample size of BIC

    keeps_covariance = False  # whether the fit gets the covariance matrix of all its parameters

    def set_limits(self, size: int | None = None) -> None:
        """Declare that all `size` entries of theta are estimated, with no bounds and no guard."""
        self.positive, self.proportion = np.zeros((2, len(self.packing.labels)), bool)
        size = size or len(self.packing.labels)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.estimated = np.ones(size, bool)
        # A normal penalty too wide to matter, except that it keeps a separated fit finite.
        self.guard_centre = np.zeros(size)
        self.guard: list[tuple[np.ndarray, np.ndarray]] = []  # positions, and their precision

    @abstractmethod
    def expect(self, size: int, iteration: int) -> Expectation:
        """Run the E-step at the current iterate, with about `size` draws."""

    @abstractmethod
    def log_likelihood(self) -> tuple[float, float]:
        """The marginal log-likelihood at the iterate, and its Monte Carlo error."""

    @abstractmethod
    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""

    def iterate(
        self, iteration: int, size: int, penalty: "Penalty | None"
    ) -> tuple["Spectrum", float]:
        """One E-step and one M-step. Returns what the E-step found, and the floor that suits it."""
        spectrum = analyse(self, self.expect(size, iteration), penalty)
        lowest = floor = float(np.clip(self.share_noise / np.sqrt(size), _LOWEST_FLOOR, 1.0))
        if iteration < BURN_IN // 3 or not self.accelerated:
            floor = 1.0
        while (length := self.stride(step := spectrum.step(floor))) > 1.0 and floor < 1.0:
            floor = min(2.0 * floor, 1.0)
        for _ in range(_MOST_HALVINGS):
            if not length > 1.0:
                break
            length = self.stride(step := 0.5 * step)
        self.theta = self.moved(step)
        return spectrum, lowest

    def publish(self, theta: np.ndarray) -> np.ndarray:
        """Convert theta to the parameters that are reported, which may be on other scales."""
        return theta

    def failure(self) -> str | None:
        """Return the reason why the iterate is not a proper maximum, or None if it is one."""
        return None

    def detail(self, size: int, groups: int) -> float:
        """Return the share of an E-step's draws that is used for the missing information."""
        draws = np.clip(_DETAILED_GROUP_DRAWS / groups, 4, 128) * (40 if self.thorough else 1)
        return float(min(draws / size, 1.0))

    def stride(self, step: np.ndarray) -> float:
        """Measure a step's length. A length above 1 is too long to trust."""
        return 0.0

    def moved(self, step: np.ndarray) -> np.ndarray:
        """Return the iterate after a step, kept within the bounds."""
        moved = self.theta + step
        for bound in (self.lower, self.upper):
            moved = np.where(np.isclose(moved, bound, rtol=1e-9, atol=0.0), bound, moved)
        return np.clip(moved, self.lower, self.upper)

    def undetermined(self, errors: np.ndarray) -> np.ndarray:
        """Mark the parameters about which the data say too little for them to come to rest."""
        return np.zeros(self.theta.size, bool)

    def on_edge(self, errors: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Mark the parameters on a boundary that is not a simple bound, and give a warning."""
        return np.zeros(self.theta.size, bool), []

    def acceptance_rates(self) -> dict[str, float]:
        """Return the share of proposals that the latest E-step accepted, by kind of move."""
        return {}

    def remarks(self) -> list[str]:
        """Return any further warnings about the fit."""
        return []


def sample_size(iteration: int) -> int:
    """The Monte Carlo sample of an iteration: small in the burn-in, then growing."""
    return int(_FIRST_SIZE * _GROWTH ** min(max(iteration - BURN_IN, 0), 200))


def combine_replicates(replicate: Callable[[], np.ndarray], cost: float) -> tuple[float, float]:
    """Average unbiased estimates of each group's likelihood, given in logs, and add up the logs.

    Goes on until the sum is precise or has cost enough. Returns it with its Monte Carlo error.
    """
    found = [replicate() for _ in range(4)]
    while True:
        logs, share = np.array(found), 1.0 / len(found)
        # The error of a mean of log-normals. The estimates' own relative variance will not do:
        # it stops at 1 when one of them outweighs the rest, however wrong they all are.
        spread = logs.var(axis=0, ddof=1)
        variance = (spread + np.log1p((1.0 - share) * np.expm1(-spread))).sum()
        if not variance > _LIKELIHOOD_ERROR**2 or 2 * len(found) * cost > _LIKELIHOOD_WORK:
            # Groups may share an error, as from an estimated normaliser.
            shared = share * (logs.sum(axis=1).var(ddof=1) - spread.sum())
            return float(log_mean(logs).sum()), float(np.sqrt(variance + max(shared, 0.0)))
        found += [replicate() for _ in range(len(found))]


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive semidefinite matrix whose rows have very different scales."""
    scale = 1.0 / np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    scaled = matrix * np.outer(scale, scale) + 1e-13 * np.eye(len(matrix))
    result = np.linalg.inv(scaled) * np.outer(scale, scale)
    return 0.5 * (result + result.T)


@dataclass(frozen=True)
class Spectrum:
    """The eigenvectors of the missing information, along which EM's step is lengthened.

    Each direction has a share: the part of its complete-data information that is observed.
    """

    directions: np.ndarray  # [parameter, direction], of unit complete-data information
    shares: np.ndarray
    score: np.ndarray  # along the directions
    held: np.ndarray  # on a bound, with the likelihood rising beyond it
    held_errors: np.ndarray  # as if all information were observed
    room: tuple[np.ndarray, np.ndarray]  # the longest steps down and up that the bounds allow
    lasting: np.ndarray | None  # along the directions

    def step(self, floor: float) -> np.ndarray:
        """The accelerated step, within the bounds. A floor of 1 gives the plain M-step."""
        gains = 1.0 / np.clip(self.shares, floor, 1.0)
        step = free = self.directions @ (gains * self.score)
        pinned, target = np.zeros(step.size, bool), np.zeros(step.size)
        # Merely cutting one entry short can send its correlated partners downhill. So pin the first
        # to meet its bound, and solve again for the others.
        while (over := ~pinned & ((allowed := np.clip(step, *self.room)) != step)).any():
            first = np.flatnonzero(over)[np.argmin(allowed[over] / step[over])]
            pinned[first], target[first] = True, allowed[first]
            links = (self.directions * gains) @ self.directions[pinned].T
            step = free + links @ inverse(links[pinned]) @ (target - free)[pinned]
        return np.where(pinned, target, step)

    def lasting_errors(self, floor: float) -> np.ndarray:
        """The errors of the estimates that come from draws which are used again and again."""
        if self.lasting is None:
            return np.zeros(len(self.directions))
        gains = self.directions / np.maximum(self.shares, floor)
        return np.sqrt(np.abs(((gains @ self.lasting) * gains).sum(axis=1)))

    def covariance(self, floor: float) -> np.ndarray:
        """The inverse of the observed information."""
        return (self.directions / np.maximum(self.shares, floor)) @ self.directions.T

    def errors(self, floor: float) -> np.ndarray:
        """The standard errors."""
        variances = (self.directions**2 / np.maximum(self.shares, floor)).sum(axis=1)
        return np.where(self.held, self.held_errors, np.sqrt(variances))


class Penalty(Protocol):
    """A log prior to add to the likelihood."""

    def value(self, theta: np.ndarray) -> float:
        """The log prior."""

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log prior's gradient and its negative Hessian."""


def analyse(problem: Problem, found: Expectation, penalty: Penalty | None) -> Spectrum:
    """Add the guard and any prior to an E-step's result, and decompose it into directions."""
    theta, index = problem.theta, np.flatnonzero(problem.estimated)
    score, curvature = found.score.copy(), found.curvature.copy()
    for positions, precision in problem.guard:
        own = np.searchsorted(index, positions)
        score[own] -= precision @ (theta - problem.guard_centre)[positions]
        curvature[np.ix_(own, own)] += precision
    if penalty:
        gradient, precision = penalty.derivatives(theta)
        score, curvature = score + gradient[index], curvature + precision[np.ix_(index, index)]
    at = theta[index]
    free = ~np.where(score < 0, at <= problem.lower[index], at >= problem.upper[index])
    scale = 1.0 / np.sqrt(np.diag(curvature))
    block, scales = np.ix_(free, free), np.outer(scale[free], scale[free])
    complete = curvature[block] * scales + 1e-12 * np.eye(free.sum())
    withheld, vectors = scipy.linalg.eigh(found.missing[block] * scales, complete)
    directions = np.zeros((theta.size, free.sum()))
    directions[index[free]] = vectors * scale[free, None]
    held, held_errors = np.zeros(theta.size, bool), np.zeros(theta.size)
    held[index], held_errors[index] = ~free, scale
    along, room = directions[index].T @ score, (problem.lower - theta, problem.upper - theta)
    lasting = (
        None if found.lasting is None else directions[index].T @ found.lasting @ directions[index]
    )
    return Spectrum(directions, 1.0 - withheld, along, held, held_errors, room, lasting)


class EMEngine(Engine):
    """EM as a chain, so that it runs as a PyMC step. Its draws are the iterates."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.packing, self.owned, self.stream = problem.packing, problem.owned, problem.stream
        self._iteration = np.zeros(1, np.int64)
        self.adapted = (self._iteration, *problem.adapted)

    def start(self, rng: np.random.Generator) -> Values:
        """Starting values for the graph's free variables."""
        return self.problem.start(rng)

    def load(self, values: Values) -> None:
        """Set the state from values of the graph's free variables."""
        self.problem.load(values)

    def values(self) -> Values:
        """Return the state as values of the graph's free variables."""
        return self.problem.values()

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        """Make iterations: a row holds the parameters, then the acceptance rate."""
        out = np.empty((draws, len(self.packing.labels) + 1))
        for row in out:
            iteration = int(self._iteration[0])
            self.problem.iterate(iteration, min(sample_size(iteration), _LARGEST_STEP_SIZE), None)
            self._iteration += 1
            row[:-1] = self.problem.publish(self.problem.theta)
            row[-1] = next(iter(self.problem.acceptance_rates().values()), 1.0)
        return out
