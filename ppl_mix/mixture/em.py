"""EM for finite mixtures, exact or with drawn labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_mix.errors import check_count
from ppl_mix.lazy import pm
from ppl_mix.mixture.spec import MixtureSpec, finest_scale
from ppl_mix.steps.em import Expectation
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.exact import ExactProblem, as_expectation

_LEAST_SIGMA = 1e-6  # of the data's standard deviation
_LEAST_WEIGHT = 1e-12
_SHORT_RUN_ITERATIONS = 60
_ENOUGH = 5000  # observations, for a rough fit


def memberships(spec: MixtureSpec, values: Values) -> tuple[np.ndarray, float]:
    """Each observation's probabilities [..., component, observation], and the log-likelihood."""
    logs = spec.log_joint(values)
    top = logs.max(axis=-2, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=-2, keepdims=True)
    return shares / total, float((top + np.log(total)).sum())


def maximised(spec: MixtureSpec, shares: np.ndarray) -> Values:
    """The M-step, with the means in order."""
    counts = shares.sum(axis=1) + _LEAST_WEIGHT
    values = {"weights": counts / counts.sum()}
    if spec.known is not None:
        return values
    values["mu"] = (shares @ spec.y + _LEAST_WEIGHT * spec.y.mean()) / counts
    if spec.noise:
        squares = (shares * (spec.y - values["mu"][:, None]) ** 2).sum(axis=1)
        variance = squares / counts if spec.noise.prior.shape else squares.sum() / counts.sum()
        values["sigma"] = np.maximum(np.sqrt(variance), _LEAST_SIGMA * spec.y.std())
    order = np.argsort(values["mu"])
    return {name: value[order] if value.ndim else value for name, value in values.items()}


def is_collapsed(spec: MixtureSpec, values: Values) -> bool:
    """Whether a component has shrunk onto a point, or onto a few that happen to lie close."""
    sigma = values.get("sigma", np.ones(()) * spec.y.std())
    spike = (values["weights"] * len(spec.y) < 5.0) & (sigma < 0.1 * sigma.max())
    return bool((spike | (sigma < 10.0 * _LEAST_SIGMA * spec.y.std())).any())


def best_start(spec: MixtureSpec, rng: np.random.Generator, starts: int = 10) -> Values:
    """The best of some short runs of EM, among those in which no component collapses."""
    found = []
    for number in range(starts if spec.known is None else 1):
        values = spec.quantile_start()
        if number:
            # Each mean is drawn far from those before it, as in k-means++.
            means = [rng.choice(spec.y)]
            while len(means) < spec.components:
                distance = np.abs(spec.y - np.array(means)[:, None]).min(axis=0) ** (1 + number % 2)
                means.append(rng.choice(spec.y, p=distance / distance.sum()))
            values["mu"] = np.sort(means)
        previous = -np.inf
        for _ in range(_SHORT_RUN_ITERATIONS if starts > 1 and spec.known is None else 0):
            shares, height = memberships(spec, values)
            if height - previous < 1e-3:
                break
            values, previous = maximised(spec, shares), height
        found.append((not is_collapsed(spec, values), previous, values))
    return max(found, key=lambda each: each[:2])[2]


def with_sigma_in_scale(spec: MixtureSpec) -> MixtureSpec:
    """Raise the default prior of sigma to half of the narrowest component that EM finds."""
    assert spec.noise
    some = replace(spec, y=np.sort(spec.y)[:: 1 + len(spec.y) // _ENOUGH])
    if len(np.unique(some.y)) <= spec.components:
        return spec
    if is_collapsed(some, values := best_start(some, np.random.default_rng(0))):
        return spec
    scale = max(finest_scale(spec.y, spec.components), 0.5 * values["sigma"].min())
    prior = replace(spec.noise.prior, stated=pm.Gamma.dist(1.0, scale**2))
    return replace(spec, noise=replace(spec.noise, prior=prior))


class MixtureProblem(ExactProblem):
    """theta is the log odds of the weights against the last, then standardised mu and log sigma."""

    def __init__(self, spec: MixtureSpec, exact: bool, *, starts: int = 10) -> None:
        starts = check_count("starts", starts, 1)
        self.spec, self.packing, self.exact, self.starts = spec, spec.packing, exact, starts
        self.owned = list(spec.graph_values(spec.quantile_start()))
        self.observations, self.stream = len(spec.y), np.zeros(1, np.uint64)
        self.cost = 100.0  # labels are drawn as multinomial counts, whatever their number
        self._centre, self._scale = spec.y.mean(), spec.y.std()
        self.set_limits(len(self.packing.labels) - 1)
        self.proportion[self.packing.places["weights"]] = True
        self.positive[self.packing.places.get("sigma", [])] = True
        self.lower[: spec.components - 1], self.upper[: spec.components - 1] = -25.0, 25.0
        self.lower[2 * spec.components - 1 :] = np.log(_LEAST_SIGMA)

    def _unpack(self, theta: Any) -> dict[str, Any]:
        """The parameters, from an array or a tensor."""
        count = self.spec.components
        odds = np.e ** (np.eye(count, count - 1) @ theta[: count - 1])
        values = {"weights": odds / odds.sum()}
        if self.spec.known is None:
            values["mu"] = self._centre + self._scale * theta[count - 1 : 2 * count - 1]
        if self.spec.noise:
            logs = theta[2 * count - 1 :] if self.spec.noise.prior.shape else theta[-1]
            values["sigma"] = self._scale * np.e**logs
        return values

    def _sigmas(self, values: Values) -> np.ndarray:
        return np.ones(self.spec.components) * (self.spec.sigma or values["sigma"])

    def _pack(self, values: Values) -> np.ndarray:
        logs = np.log(values["weights"])
        parts = [logs[:-1] - logs[-1]]
        parts += [(values["mu"] - self._centre) / self._scale] if "mu" in values else []
        parts += [np.log(values["sigma"] / self._scale)] if "sigma" in values else []
        return np.clip(np.hstack(parts), self.lower, self.upper)

    def start(self, rng: np.random.Generator) -> Values:
        """The best of several starts."""
        return self.spec.graph_values(best_start(self.spec, rng, self.starts))

    def load(self, values: Values) -> None:
        """Take the graph's free variables as the iterate."""
        self.theta = self._pack(self.spec.parameters(values))

    def values(self) -> Values:
        """The iterate, as the graph's free variables."""
        return self.spec.graph_values(self._unpack(self.theta))

    def publish(self, theta: np.ndarray) -> np.ndarray:
        """The parameters on their own scales."""
        return self.packing.flatten(self._unpack(theta))

    def value_at(self, theta: np.ndarray) -> float:
        """The log-likelihood."""
        return memberships(self.spec, self._unpack(theta))[1]

    def em_step(self) -> np.ndarray:
        """The iterate after a plain E-step and M-step."""
        return self._pack(maximised(self.spec, memberships(self.spec, self._unpack(self.theta))[0]))

    def expect(self, size: int, iteration: int) -> Expectation:
        """The E-step, exact or from `size` draws of each label."""
        spec, values, count = self.spec, self._unpack(self.theta), self.spec.components
        shares = memberships(spec, values)[0]
        if not self.exact:
            rng = self.generator()
            shares = rng.multinomial(size, shares.T).T / size
        weights, total = values["weights"][:-1], self.theta.size
        curvature, missing = np.zeros((total, total)), np.zeros((total, total))
        curvature[: count - 1, : count - 1] = len(spec.y) * (
            np.diag(weights) - np.outer(weights, weights)
        )
        mean = np.zeros((total, len(spec.y)))
        for k, share in enumerate(shares):
            scores = np.zeros_like(mean)
            scores[: count - 1] = ((np.arange(count - 1) == k) - weights)[:, None]
            if spec.known is None:
                sigma = self._sigmas(values)[k]
                residual, slope, place = (
                    (spec.y - values["mu"][k]) / sigma,
                    self._scale / sigma,
                    count - 1 + k,
                )
                scores[place] = residual * slope
                curvature[place, place] = share.sum() * slope**2
            if spec.noise:
                spread = min(place + count, total - 1)
                scores[spread] = residual**2 - 1.0
                curvature[spread, spread] += 2.0 * share.sum()
                # The true curvature in log sigma, less the expected one above.
                missing[spread, spread] -= 2.0 * share @ scores[spread]
                missing[place, spread] = missing[spread, place] = (
                    missing[place, spread] - 2.0 * share @ scores[place]
                )
            mean += share * scores
            missing += (share * scores) @ scores.T
        missing -= mean @ mean.T
        if self.exact:
            return as_expectation(mean.sum(axis=1), curvature - missing)
        return Expectation(mean.sum(axis=1), curvature + 1e-6 * np.eye(total), missing)

    def stride(self, step: np.ndarray) -> float:
        """Measure a step's length. A length above 1 is too long to trust."""
        now, count = self._unpack(self.theta), self.spec.components
        reach = np.full(step.size, 0.5)
        reach[: count - 1] = 1.5
        if "mu" in now:
            reach[count - 1 : 2 * count - 1] *= self._sigmas(now) / self._scale
        return float(np.abs(step / reach).max())

    def moved(self, step: np.ndarray) -> np.ndarray:
        """The iterate after a step, with its means in order."""
        values = self._unpack(super().moved(step))
        order = np.argsort(values.get("mu", np.arange(self.spec.components)))
        return self._pack({name: x[order] if np.ndim(x) else x for name, x in values.items()})

    def log_prior(self, theta: Any) -> Any:
        """The log prior density of theta, a tensor."""
        values, noise = self._unpack(theta), self.spec.noise
        parts = [
            pm.logp(p.distribution, values[name]).sum() for name, p in self.spec.priors.items()
        ]
        return sum(parts) + (noise.log_prior(values["sigma"]) if noise else 0.0)

    def averages(self) -> Labelled:
        """The membership probabilities."""
        shares = memberships(self.spec, self._unpack(self.theta))[0]
        return {"membership": (("observation", "component"), shares.T)}

    def failure(self) -> str | None:
        """Return the reason why the iterate is not a proper maximum, or None if it is one."""
        if not is_collapsed(self.spec, self._unpack(self.theta)):
            return None
        return (
            "A component collapsed onto a point or a few, where the likelihood has no limit. Use "
            "sigma='common', fewer components or a sampler."
        )

    def remarks(self) -> list[str]:
        """Return any further warnings about the fit."""
        values = self._unpack(self.theta)
        spare = values["weights"] * self.observations < 0.05
        if "mu" in values:
            spare[1:] |= np.diff(values["mu"]) < 1e-3 * self._sigmas(values).min()
        return [
            f"Component {k} ended on a boundary: it is empty, or the same as another. Fewer "
            "components would fit as well, and the standard errors mean little."
            for k in np.flatnonzero(spare)
        ]
