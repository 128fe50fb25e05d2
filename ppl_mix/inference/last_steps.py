"""The E-steps at the estimate, which give its standard errors and check that it is the maximum."""

from dataclasses import dataclass

import numpy as np

from ppl_mix.steps.em import Expectation, Penalty, Problem, Spectrum, analyse

_ERROR_NOISE = 0.03  # a share of a standard error
_MARGIN = 3.0  # in Monte Carlo errors


@dataclass(frozen=True)
class LastSteps:
    """What they found. Both arrays are zero if the E-step cannot tell its own precision."""

    spectrum: Spectrum
    noise: np.ndarray  # the standard errors' Monte Carlo errors, as shares of them
    distance: np.ndarray  # the least that each estimate is from the maximum, in standard errors


def _error_of_mean(batches: np.ndarray) -> np.ndarray:
    return batches.std(axis=0, ddof=1) / np.sqrt(len(batches))


def _judged(problem: Problem, found: Expectation, spectrum: Spectrum, floor: float) -> LastSteps:
    assert found.batches is not None
    links = spectrum.covariance(floor)[:, problem.estimated]
    errors = np.maximum(spectrum.errors(floor), 1e-150)
    variances = np.einsum("ki,bij,kj->bk", links, found.batches.information, links, optimize=True)
    noise = 0.5 * _error_of_mean(variances) / errors**2
    margin = _MARGIN * _error_of_mean(found.batches.scores @ links.T)
    distance = np.maximum(np.abs(spectrum.step(floor)) - margin, 0.0) / errors
    inside = ~problem.on_edge(errors)[0]
    return LastSteps(spectrum, inside * noise, inside * distance)


def last_steps(
    problem: Problem, penalty: Penalty | None, size: int, floor: float, most: int, allowed: float
) -> LastSteps:
    """Repeat the E-step until the errors are precise, or the distance is more than `allowed`."""
    zeros = np.zeros(problem.theta.size)
    for number in range(1, most + 1):
        spectrum = analyse(problem, found := problem.expect(size, 10**6), penalty)
        if found.batches is None or len(found.batches.scores) < 2:
            return LastSteps(spectrum, zeros, zeros)
        last = _judged(problem, found, spectrum, floor)
        if number > 1 and (last.noise.max() < _ERROR_NOISE or last.distance.max() > allowed):
            break
    return last
