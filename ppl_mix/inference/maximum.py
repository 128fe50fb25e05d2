"""Turn the end of an EM run into a `Fit`, with standard errors, intervals and warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppl_mix.data.packing import labelled
from ppl_mix.errors import listing
from ppl_mix.inference.sampling import latent_summary
from ppl_mix.results.fit import Fit
from ppl_mix.results.wald import wald_intervals
from ppl_mix.steps.em import Problem, Spectrum

_ROUGH = 0.1  # the Monte Carlo error of a standard error, as a share of it
_WIDE_LIMITS = (
    "Their estimates are arbitrary within wide limits, which may be wider than their standard "
    "errors."
)
_UNLIMITED = (
    "The fit found no limits for them, so their standard errors are given as infinite. Centre the "
    "covariates, simplify the model, or use a sampler."
)


@dataclass(frozen=True)
class Maximum:
    """How a run ended. The estimate is the problem's iterate."""

    spectrum: Spectrum  # at the estimate
    floor: float
    iterates: list[np.ndarray]
    traces: dict[str, list]  # of what else was recorded at each iteration
    deviations: np.ndarray  # of the averaged iterates, which show how their errors correlate
    mcse: np.ndarray
    failure: str | None
    interrupted: bool
    noise: np.ndarray | float = 0.0  # the standard errors' Monte Carlo errors, as shares of them


def _jacobian(problem: Problem, errors: np.ndarray) -> np.ndarray:
    """The slopes of the published parameters in theta."""
    theta, nudges = problem.theta, 1e-3 * np.clip(errors, 1e-6, 1.0)
    changes = [
        problem.publish(theta + row) - problem.publish(theta - row) for row in np.diag(nudges)
    ]
    return np.array(changes).T / (2.0 * nudges)


def _boundaries(
    problem: Problem, found: Maximum, jacobian: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Warn of estimates that the data do not determine, and mark those with infinite errors."""
    spectrum, floor, theta = found.spectrum, found.floor, problem.theta
    labels, errors = np.array(problem.packing.labels), spectrum.errors(floor)

    def published(flags: np.ndarray) -> np.ndarray:
        return (np.abs(jacobian[:, flags]) > 0).any(axis=1)

    on_edge, messages = problem.on_edge(errors)
    near = np.minimum(theta - problem.lower, problem.upper - theta) <= 0.1 * errors
    bound = published((spectrum.held | near) & problem.estimated)
    linked = jacobian @ spectrum.covariance(floor)
    variances, by_guard = (linked * jacobian).sum(axis=1), np.zeros(labels.size)
    for positions, precision in problem.guard:
        pulls = linked[:, positions] * ~on_edge[positions]
        by_guard += ((pulls @ precision) * pulls).sum(axis=1)
    guarded = (by_guard > 0.03 * variances) & ~published(on_edge)
    flat = jacobian @ spectrum.directions[:, spectrum.shares < floor]
    weak = ((flat**2).sum(axis=1) / floor > 0.5 * variances) | published(
        problem.undetermined(errors)
    )
    weak &= ~(bound | guarded | published(on_edge))
    if bound.any():
        messages.append(
            f"{listing(labels[bound], 5)} ended on a boundary: the likelihood has no maximum "
            "inside it. Their standard errors mean little. A sampler's priors would hold them."
        )
    if guarded.any():
        messages.append(
            f"The data put no limit on {listing(labels[guarded], 5)} (separation, or nothing to "
            "learn from). The estimates are held finite, but their values mean little."
        )
    if weak.any():
        limits = _UNLIMITED if problem.unlimited_if_flat else _WIDE_LIMITS
        messages.append(f"The likelihood is nearly flat along {listing(labels[weak], 5)}. {limits}")
    rough = published(np.broadcast_to(found.noise, theta.size) > _ROUGH) & ~(bound | guarded | weak)
    if rough.any():
        messages.append(
            f"The standard errors of {listing(labels[rough], 5)} are rough, with Monte Carlo "
            f"errors of more than {_ROUGH:.0%}. Take their intervals from a sampler."
        )
    return messages, weak & problem.unlimited_if_flat


def _table(
    problem: Problem, found: Maximum, jacobian: np.ndarray, unlimited: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the summary, and the covariance matrix of its rows."""
    spectrum, estimate = found.spectrum, problem.publish(problem.theta)
    covariance = spectrum.covariance(found.floor)
    # An entry held on its bound has an error only to show, which must not spread to others.
    if estimate.size == problem.theta.size:
        covariance += np.diag(spectrum.held * spectrum.held_errors**2)
    errors = np.sqrt(np.abs(((jacobian @ covariance) * jacobian).sum(axis=1)))
    errors[unlimited] = np.inf
    scaled = found.deviations * found.mcse / (np.linalg.norm(found.deviations, axis=0) + 1e-300)
    lower, upper = wald_intervals(estimate, errors, problem.positive, problem.proportion)
    columns = {"estimate": estimate, "se": errors, "lower": lower, "upper": upper}
    columns["mcse"] = np.linalg.norm(scaled @ jacobian.T, axis=0)
    table = pd.DataFrame(columns, index=pd.Index(problem.packing.labels, name="parameter"))
    return table, jacobian @ covariance @ jacobian.T


def to_fit(problem: Problem, method: str, found: Maximum) -> Fit:
    """Make the fit whose estimates are the problem's current iterate."""
    packing, jacobian = problem.packing, _jacobian(problem, found.spectrum.errors(found.floor))
    messages, unlimited = _boundaries(problem, found, jacobian)
    table, covariance = _table(problem, found, jacobian, unlimited)
    path = packing.dataset(np.array([problem.publish(x) for x in found.iterates]), ("iteration",))
    groups = {
        "estimates": packing.dataset(table["estimate"].to_numpy()),
        "standard_errors": packing.dataset(table["se"].to_numpy()),
        "iterates": path.assign({name: ("iteration", x) for name, x in found.traces.items()}),
    }
    if problem.keeps_covariance:
        dims = "parameter", "parameter2"
        groups["covariance"] = labelled({"covariance": (dims, covariance)}, {})
    if averages := problem.averages():
        groups["latent_summary"] = latent_summary(labelled(averages, packing.coords))
    if latent := problem.latent():
        groups["latent"] = labelled(latent, packing.coords).expand_dims(chain=[0])
    log_likelihood, error = problem.log_likelihood()
    failure = problem.failure() or found.failure
    messages += problem.remarks()
    if error > 1.0:
        messages.append(
            f"The log-likelihood is rough: its Monte Carlo error is at least {error:.1f}."
        )
    noise = float(np.max(found.noise))
    return Fit(
        method=method,
        converged=failure is None,
        warnings=[failure, *messages] if failure else messages,
        interrupted=found.interrupted,
        log_likelihood=log_likelihood,
        acceptance_rates=problem.acceptance_rates(),
        info={
            "iterations": len(found.iterates),
            "log_likelihood_mcse": error,
            "parameters": int(problem.estimated.sum()),
            "observations": problem.observations,
            **({"se_relative_mcse": noise} if noise else {}),
            **problem.about(),
        },
        tables={"summary": table},
        datasets=groups,
    )
