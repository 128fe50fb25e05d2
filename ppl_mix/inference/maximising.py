"""The EM loop: burn-in, a growing sample, averaging and the stopping rule."""

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ppl_mix.inference.last_steps import last_steps
from ppl_mix.inference.maximum import Maximum, to_fit
from ppl_mix.inference.progress import progress_bar
from ppl_mix.inference.sampling import Settings
from ppl_mix.inference.timing import timed
from ppl_mix.results.fit import Fit
from ppl_mix.steps.em import BURN_IN, Penalty, Problem, analyse, sample_size
from ppl_mix.steps.exact import EXACT_FLOOR, ExactProblem
from ppl_mix.steps.prior_penalty import PriorPenalty

_WINDOW = 14  # iterations that are averaged
_ITERATIONS, _EXACT_ITERATIONS = 120, 2000
_MOST_WORK = 5e8  # for one iteration, in a problem's rough nanoseconds
_DEAR_DRAW = 2e6
_LEAST_SIZE = 300
_LEAST_SHARE = 0.003
_MOST_GAIN = 0.5
_MOST_LAST_STEPS = 10
_NEAR = 0.2  # in standard errors: a distance from the maximum that any tolerance allows
_OUTSIDE = "The posterior mode lies on a bound of a prior, where EM cannot find it. Use a sampler."


@dataclass
class _Path:
    """The iterates, with the sample size, the step and the standard errors behind each."""

    iterates: list[np.ndarray] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    steps: list[np.ndarray] = field(default_factory=list)  # before any shortening
    errors: list[np.ndarray] = field(default_factory=list)
    lasting: np.ndarray | float = 0.0  # the error that the iterates have in common
    least_size: int = 0  # of the samples to come
    quiet: int = 0  # the latest iterations, in which the problem has been settled

    def window(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest iterates and their weights. An average of all would carry the start."""
        count = min(_WINDOW, (len(self.sizes) + 1) // 2)
        # Once the samples can grow no more, only a longer average is more precise.
        count = max(count, min(self.sizes.count(self.sizes[-1]), self.quiet) // 2)
        sizes = np.array(self.sizes[-count:], dtype=float)
        return np.array(self.iterates[-count:]), sizes / sizes.sum()

    def average(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its Monte Carlo error."""
        iterates, weights = self.window()
        mean = weights @ iterates
        deviations = (iterates - mean) * np.sqrt(weights)[:, None]
        squares = (deviations**2).sum(axis=0)
        memory = (deviations[1:] * deviations[:-1]).sum(axis=0) / np.maximum(squares, 1e-300)
        memory = np.clip(memory + 1.0 / len(weights), 0.0, 0.85)
        variance = squares / max(len(weights) - 1, 1) * (1 + memory) / (1 - memory)
        return mean, np.sqrt(variance + self.lasting**2)

    def unrest(self, problem: Problem) -> np.ndarray:
        """The larger of each parameter's noise and its drift, in standard errors."""
        iterates, weights = self.window()
        errors = weights @ np.array(self.errors[-len(weights) :])
        steps = np.array(self.steps[-len(weights) :])
        # Steps, unlike iterates, do not count a slow wander along a ridge of the likelihood.
        noise = np.diff(iterates, axis=0).std(axis=0) / np.sqrt(2.0 * len(weights))
        drift = np.abs(steps.sum(axis=0)) - 2.5 * steps.std(axis=0) * np.sqrt(len(steps))
        unrest = np.max(
            [np.hypot(noise, self.lasting), drift / 2.0, self.average()[1] / 3.0], axis=0
        )
        bound = ((iterates <= problem.lower) | (iterates >= problem.upper)).any(axis=0)
        exempt = bound | problem.on_edge(errors)[0] | problem.undetermined(errors)
        # A parameter that is held has no error, beside which even rounding would be unrest.
        exempt |= ~problem.estimated
        return np.where(exempt, 0.0, unrest / np.maximum(errors, 1e-300))


def _affordable(problem: Problem, iterations: float) -> int:
    """The most draws that the work of so many iterations buys."""
    return max(int(iterations * _MOST_WORK / problem.cost), 30)


def _exhausted(limit: int) -> str:
    return (
        f"EM did not converge in {limit} iterations. Raise max_iterations or tolerance, or "
        "simplify the model."
    )


def _climb(
    problem: Problem,
    penalty: Penalty | None,
    tolerance: float,
    limit: int,
    path: _Path,
    report: Callable[[str, float], None],
) -> bool:
    """Iterate until the stopping rule is met; return whether it was."""
    largest, path.quiet = _affordable(problem, 1.0), 0
    for iteration in range(len(path.sizes), limit):
        size = min(max(sample_size(iteration), path.least_size), largest)
        spectrum, floor = problem.iterate(iteration, size, penalty)
        path.iterates.append(problem.theta)
        path.sizes.append(size)
        path.steps.append(spectrum.step(floor))
        path.lasting = spectrum.lasting_errors(floor)
        path.errors.append(spectrum.errors(floor))
        path.quiet = path.quiet + 1 if problem.settled else 0
        share = 0.0
        if (
            iteration >= BURN_IN + _WINDOW
            and path.quiet >= _WINDOW
            and size >= min(_LEAST_SIZE, _affordable(problem, 0.1))
        ):
            share = tolerance / max(path.unrest(problem).max(), 1e-300)
            if share >= 1.0:
                return True
        report(f"EM iteration {iteration + 1}, {size} draws", share**2)
    return False


def _concluded(
    problem: Problem,
    penalty: Penalty | None,
    path: _Path,
    allowed: float,
    failure: str | None,
    interrupted: bool,
) -> Maximum | None:
    """Average the path, or return None if the maximum is further from there than `allowed`."""
    (estimate, mcse), (iterates, weights) = path.average(), path.window()
    for bound in (problem.lower, problem.upper):
        estimate = np.where(weights @ (iterates == bound) > 0.5, bound, estimate)
    problem.theta, problem.thorough = np.where(problem.estimated, estimate, problem.theta), True
    size = min(max(min(path.sizes[-1], 10_000), problem.final_draws), _affordable(problem, 4.0))
    size = min(size, 100) if interrupted else size
    floor = max(0.3 / np.sqrt(size), _LEAST_SHARE)
    # Precise standard errors are of no use where the estimates are not.
    last = last_steps(problem, penalty, size, floor, 1 if failure else _MOST_LAST_STEPS, allowed)
    if failure is None and last.distance.max() > allowed:
        # Where nearly all information is missing, small samples hid the slope.
        problem.thorough, path.least_size = False, size
        return None
    spectrum = last.spectrum
    # What one plain EM step would still gain: a check that spares no parameter.
    gain = 0.5 * spectrum.score @ spectrum.score
    if failure is None and not gain < _MOST_GAIN * (1.0 + 0.02 * spectrum.score.size):
        failure = "EM came to rest short of a maximum. Try another seed, or simplify the model."
    mcse = np.maximum(mcse, last.distance * spectrum.errors(floor))
    weighted = (iterates - estimate) * np.sqrt(weights)[:, None]
    traces = {"sample_size": path.sizes[: len(path.iterates)]}
    return Maximum(
        spectrum, floor, path.iterates, traces, weighted, mcse, failure, interrupted, last.noise
    )


def _by_monte_carlo(
    problem: Problem, penalty: Penalty | None, tolerance: float | None, limit: int, progress: bool
) -> Maximum:
    # The rule looks at the worst parameter, which is the further from typical the more there are.
    # And where a draw is dear, the data are so many that a tenth of a standard error is nothing.
    wanted = max(0.02 * problem.estimated.sum() / 12, 0.1 * problem.cost / _DEAR_DRAW)
    tolerance, path = tolerance or float(np.clip(wanted, 0.02, 0.1)), _Path()
    allowed, found = max(2.0 * tolerance, _NEAR), None
    with progress_bar(progress) as report:
        while found is None:
            try:
                settled = _climb(problem, penalty, tolerance, limit, path, report)
                failure = None if settled else _exhausted(limit)
                found = _concluded(problem, penalty, path, allowed, failure, interrupted=False)
            except KeyboardInterrupt:
                if len(path.errors) < BURN_IN:
                    raise
                failure = f"Interrupted after {len(path.errors)} iterations."
                found = _concluded(problem, penalty, path, allowed, failure, interrupted=True)
    return found


def _exactly(problem: ExactProblem, penalty: Penalty | None, limit: int) -> Maximum:
    iterates: list[np.ndarray] = []
    heights, still = [-np.inf], 0
    while still < 2 and len(iterates) < limit:
        problem.iterate(len(iterates), 0, penalty)
        rise = problem.height - heights[-1]
        still = still + 1 if len(iterates) > 3 and rise < 1e-10 + 1e-14 * abs(problem.height) else 0
        iterates.append(problem.theta)
        heights.append(problem.height)
    problem.thorough = True
    spectrum, zeros = analyse(problem, problem.expect(0, 0), penalty), np.zeros(problem.theta.size)
    failure = None if still == 2 else _exhausted(limit)
    if penalty and not spectrum.score @ spectrum.score < 1e-2:
        failure = failure or _OUTSIDE
    traces = {"log_posterior" if penalty else "log_likelihood": heights[1:]}
    return Maximum(spectrum, EXACT_FLOOR, iterates, traces, zeros[None], zeros, failure, False)


def maximise(
    new_problem: Callable[[], Problem],
    method: str,
    settings: Settings,
    *,
    max_iterations: int | None,
    tolerance: float | None,
    posterior_mode: bool,
) -> Fit:
    """Run EM. With Monte Carlo, until the estimates' noise is `tolerance` standard errors."""
    declared, problem = time.perf_counter(), new_problem()
    problem.penalised = posterior_mode
    building = time.perf_counter() - declared

    def run() -> Fit:
        problem.begin(np.random.default_rng(settings.seed))
        # Only now has the problem settled what theta stands for.
        penalty = PriorPenalty(problem) if posterior_mode else None
        if isinstance(problem, ExactProblem) and problem.exact:
            found = _exactly(problem, penalty, max_iterations or _EXACT_ITERATIONS)
        else:
            limit = max_iterations or _ITERATIONS
            found = _by_monte_carlo(problem, penalty, tolerance, limit, settings.progress)
        if penalty and not np.isfinite(penalty.value(problem.theta)):
            found = dataclasses.replace(found, failure=_OUTSIDE)
        return to_fit(problem, method, found)

    fit = timed(run)
    fit.info["compile_seconds"] += building
    fit.info["posterior_mode"] = posterior_mode
    return fit
