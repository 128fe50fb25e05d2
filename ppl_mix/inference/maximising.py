"""The EM loop: burn-in, a growing sample, averaging, the stopping rule and standard errors."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ppl_mix.errors import listing
from ppl_mix.graphs.layout import labelled
from ppl_mix.inference.progress import progress_bar
from ppl_mix.inference.sampling import Settings, latent_summary
from ppl_mix.kernels.random import new_stream
from ppl_mix.results.fit import Z_95, Fit
from ppl_mix.steps.em import BURN_IN, Penalty, Problem, Spectrum, analyse, iterate, sample_size
from ppl_mix.steps.prior_penalty import prior_penalty

_WINDOW = 14  # iterations that are averaged
_ITERATIONS = 120
_MOST_WORK = 5e8  # for one iteration, in a problem's rough nanoseconds
_LEAST_SIZE, _LEAST_FINAL_SIZE = 300, 1000
_LEAST_SHARE = 0.003
_MOST_GAIN = 0.5


@dataclass
class _Path:
    """The iterates, with the sample size, the step and the standard errors behind each."""

    iterates: list[np.ndarray] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    steps: list[np.ndarray] = field(default_factory=list)  # before any shortening
    errors: list[np.ndarray] = field(default_factory=list)

    def window(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest iterates and their weights. An average of all would carry the start."""
        count = min(_WINDOW, (len(self.sizes) + 1) // 2)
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
        return mean, np.sqrt(squares / max(len(weights) - 1, 1) * (1 + memory) / (1 - memory))

    def unrest(self, problem: Problem) -> np.ndarray:
        """The larger of each parameter's noise and its drift, in standard errors."""
        iterates, weights = self.window()
        errors = weights @ np.array(self.errors[-len(weights) :])
        steps = np.array(self.steps[-len(weights) :])
        # Steps, unlike iterates, do not count a slow wander along a ridge of the likelihood.
        noise = np.diff(iterates, axis=0).std(axis=0) / np.sqrt(2.0 * len(weights))
        drift = np.abs(steps.sum(axis=0)) - 2.5 * steps.std(axis=0) * np.sqrt(len(steps))
        unrest = np.max([noise, drift / 2.0, self.average()[1] / 3.0], axis=0)
        bound = ((iterates <= problem.lower) | (iterates >= problem.upper)).any(axis=0)
        exempt = bound | problem.on_edge(errors)[0] | problem.undetermined(errors)
        return np.where(exempt, 0.0, unrest / np.maximum(errors, 1e-300))


def _climb(
    problem: Problem,
    penalty: Penalty | None,
    tolerance: float,
    limit: int,
    path: _Path,
    report: Callable[[str, float], None],
) -> bool:
    """Iterate until the stopping rule is met; return whether it was."""
    largest, quiet = max(int(_MOST_WORK / problem.cost), _LEAST_SIZE), 0
    for iteration in range(limit):
        size = min(sample_size(iteration), largest)
        spectrum, floor = iterate(problem, iteration, size, penalty)
        path.iterates.append(problem.theta)
        path.sizes.append(size)
        path.steps.append(spectrum.step(floor))
        path.errors.append(spectrum.errors(floor))
        quiet = quiet + 1 if problem.settled else 0
        share = 0.0
        if iteration >= BURN_IN + _WINDOW and quiet >= _WINDOW and size >= _LEAST_SIZE:
            share = tolerance / max(path.unrest(problem).max(), 1e-300)
            if share >= 1.0:
                return True
        report(f"EM iteration {iteration + 1}, {size} draws", share**2)
    return False


def _intervals(problem: Problem, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals: on the log or logit scale where there is one, unless on its very edge."""
    theta, half = problem.theta, Z_95 * errors * np.array([[-1.0], [1.0]])
    lowest = np.where(problem.positive | problem.proportion, 0.0, -np.inf)
    ends = np.clip(theta + half, lowest, np.where(problem.proportion, 1.0, np.inf))
    logged = problem.positive & (errors < theta)
    ends[:, logged] = theta[logged] * np.exp(half[:, logged] / theta[logged])
    inner = problem.proportion & (errors < theta * (1.0 - theta))
    ends[:, inner] = expit(logit(theta[inner]) + half[:, inner] / (theta * (1.0 - theta))[inner])
    return ends[0], ends[1]


def _boundaries(
    problem: Problem, spectrum: Spectrum, floor: float, errors: np.ndarray
) -> list[str]:
    """What to say of estimates that the data do not hold in place."""
    labels, theta = np.array(problem.layout.labels), problem.theta
    on_edge, found = problem.on_edge(errors)
    near = np.minimum(theta - problem.lower, problem.upper - theta) <= 0.1 * errors
    bound = (spectrum.held | near) & problem.estimated
    if bound.any():
        found.append(
            f"{listing(labels[bound], 5)} ended on a boundary: the likelihood has no maximum "
            "inside it. Their standard errors mean little. A sampler's priors would hold them."
        )
    guarded, covariance = np.zeros(theta.size, bool), spectrum.covariance(floor)
    for positions, precision in problem.guard:
        own = covariance[np.ix_(positions, positions)]
        guarded[positions] = np.diag(own @ precision @ own) > 0.03 * np.diag(own)
    if guarded.any():
        found.append(
            f"The data put no limit on {listing(labels[guarded], 5)} (separation, or no cells to "
            "learn from). The estimates are held finite, but their values mean little."
        )
    flat = spectrum.directions[:, spectrum.shares < floor]
    weak = ((flat**2).sum(axis=1) / floor > 0.5 * errors**2) | problem.undetermined(errors)
    weak &= ~(bound | guarded | on_edge)
    if weak.any():
        found.append(
            f"The likelihood is nearly flat along {listing(labels[weak], 5)}. Their estimates "
            "are arbitrary within wide limits, which may be wider than their standard errors."
        )
    return found


def to_fit(
    problem: Problem,
    method: str,
    spectrum: Spectrum,
    floor: float,
    path: np.ndarray,
    mcse: np.ndarray,
    failure: str | None,
) -> Fit:
    """The fit at the problem's iterate, where `spectrum` was measured."""
    layout, errors = problem.layout, spectrum.errors(floor)
    lower, upper = _intervals(problem, errors)
    columns = {
        "estimate": problem.theta,
        "se": errors,
        "lower": lower,
        "upper": upper,
        "mcse": mcse,
    }
    groups = {
        "estimates": layout.dataset(problem.theta),
        "standard_errors": layout.dataset(errors),
        "iterates": layout.dataset(path, ("iteration",)),
    }
    if averages := problem.averages():
        groups["latent_summary"] = latent_summary(labelled(averages, layout.coords))
    if latent := problem.latent():
        groups["latent"] = labelled(latent, layout.coords).expand_dims(chain=[0])
    log_likelihood, error = problem.log_likelihood()
    messages = _boundaries(problem, spectrum, floor, errors) + problem.remarks()
    return Fit(
        method=method,
        converged=failure is None,
        warnings=[failure, *messages] if failure else messages,
        log_likelihood=log_likelihood,
        acceptance_rates=problem.acceptance_rates(),
        info={
            "iterations": len(path),
            "log_likelihood_mcse": error,
            "parameters": problem.degrees_of_freedom(),
            "observations": problem.observations,
        },
        _table=pd.DataFrame(columns, index=pd.Index(layout.labels, name="parameter")),
        _groups=groups,
    )


def maximise(
    problem: Problem,
    method: str,
    settings: Settings,
    *,
    max_iterations: int | None,
    tolerance: float | None,
    posterior_mode: bool,
) -> Fit:
    """Run Monte Carlo EM until the estimates' noise is `tolerance` of their standard errors."""
    rng = np.random.default_rng(settings.seed)
    problem.stream[:] = new_stream(rng)
    problem.load(problem.start(rng))
    penalty = prior_penalty(problem) if posterior_mode else None
    # The rule looks at the worst parameter, which is the further from typical the more there are.
    tolerance = tolerance or float(np.clip(0.02 * problem.estimated.sum() / 12, 0.02, 0.1))
    limit, path, interrupted = max_iterations or _ITERATIONS, _Path(), False
    begun = time.process_time()
    failure: str | None = (
        f"EM did not converge in {limit} iterations. Raise max_iterations or tolerance, or "
        "simplify the model."
    )
    with progress_bar(settings.progress) as report:
        try:
            if _climb(problem, penalty, tolerance, limit, path, report):
                failure = None
        except KeyboardInterrupt:
            if len(path.errors) < BURN_IN:
                raise
            interrupted, failure = True, f"Interrupted after {len(path.errors)} iterations."
    estimate, mcse = path.average()
    iterates, weights = path.window()
    for bound in (problem.lower, problem.upper):
        estimate = np.where(weights @ (iterates == bound) > 0.5, bound, estimate)
    problem.theta = np.where(problem.estimated, estimate, problem.theta)
    size = 100 if interrupted else max(min(path.sizes[-1], 10_000), _LEAST_FINAL_SIZE)
    problem.thorough = True
    spectrum = analyse(problem, problem.expect(size, 10**6), penalty)
    # What one plain EM step would still gain: a check that spares no parameter.
    gain = 0.5 * spectrum.score @ spectrum.score
    if failure is None and not gain < _MOST_GAIN * (1.0 + 0.02 * spectrum.score.size):
        failure = "EM came to rest short of a maximum. Try another seed, or simplify the model."
    floor = max(0.3 / np.sqrt(size), _LEAST_SHARE)
    fit = to_fit(problem, method, spectrum, floor, np.array(path.iterates), mcse, failure)
    fit._groups["iterates"]["sample_size"] = "iteration", path.sizes[: len(path.iterates)]
    fit.interrupted = interrupted
    fit.info |= {"tolerance": tolerance, "cpu_seconds": time.process_time() - begun}
    return fit
