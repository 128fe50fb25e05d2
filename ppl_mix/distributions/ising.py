"""The Ising prior of the indicators, as a graph and as a sampler for simulation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from ppl_mix.lazy import function, pt, pytensor

squareform = function("scipy.spatial.distance.squareform")

# Free couplings have an exact normaliser up to this many subsets.
ENUMERATION_LIMIT = 12
_IMPOSSIBLE = -1e30  # stands for log 0, whose gradient would be NaN


def all_states(subsets: int) -> np.ndarray:
    """Every vector of indicators, the first subset in the lowest bit."""
    return (np.arange(2**subsets)[:, None] >> np.arange(subsets) & 1).astype(float)


def energy(z: Any, eta: Any, gamma: Any, subsets: int) -> Any:
    """The unnormalised log prior of each row of z, for arrays or tensors.

    `gamma` is None, a scalar that all pairs share, or a vector in the order of ``np.triu_indices``.
    """
    value = (z * eta).sum(axis=-1)
    if gamma is None:
        return value
    if gamma.ndim == 0:
        active = z.sum(axis=-1)
        return value + gamma * (active * (active - 1) / 2)
    first, second = np.triu_indices(subsets, 1)
    return value + (gamma * (z[..., first] * z[..., second])).sum(axis=-1)


def log_normaliser(eta: Any, gamma: Any, subsets: int, *, without_zero: bool) -> Any:
    """log C(eta, gamma), or the log of C less the state in which no subset responds."""
    skip = int(without_zero)
    if gamma is None:
        whole = pt.softplus(eta).sum()
        return whole + pt.log(-pt.expm1(-whole)) if without_zero else whole
    if subsets <= ENUMERATION_LIMIT:
        return pt.logsumexp(energy(pt.constant(all_states(subsets)[skip:]), eta, gamma, subsets))

    def add_subset(field: Any, log_sums: Any) -> Any:
        return log_sums[1:].set(pt.logaddexp(log_sums[1:], log_sums[:-1] + field))

    # The elementary symmetric polynomials of exp(eta), one subset at a time.
    start = pt.as_tensor(np.r_[0.0, np.full(subsets, _IMPOSSIBLE)])
    log_sums = pytensor.scan(add_subset, [eta], [start], return_updates=False)[-1]
    active = np.arange(subsets + 1.0)
    return pt.logsumexp((log_sums + gamma * (active * (active - 1) / 2))[skip:])


def log_prior(z: Any, eta: Any, gamma: Any, pi: Any, subsets: int) -> Any:
    """log P(z) for each subject. With `pi`, z = 0 has probability 1 - pi."""
    value = energy(z, eta, gamma, subsets)
    value = value - log_normaliser(eta, gamma, subsets, without_zero=pi is not None)
    if pi is None:
        return value
    return pt.where(z.sum(axis=-1) > 0, value + pt.log(pi), pt.log1p(-pi))


def log_mean_gain(gain: Any, eta: Any, gamma: Any, pi: Any, subsets: int) -> Any:
    """log E exp(gain z) under the prior, for each row of `gain`. Without eta, z is all or none."""
    if eta is None:
        return pt.logaddexp(pt.log1p(-pi), pt.log(pi) + gain.sum(axis=1))
    if gamma is None and pi is None:
        return (pt.softplus(eta + gain) - pt.softplus(eta)).sum(axis=1)
    states = pt.constant(all_states(subsets)[int(pi is not None) :])
    prior = pt.special.softmax(energy(states, eta, gamma, subsets), axis=0)
    prior = prior if pi is None else pt.concatenate([[1.0 - pi], pi * prior])
    # exp(gain z) is a product over two halves of the subsets, each of which has few states.
    half, top = subsets // 2, pytensor.gradient.disconnected_grad(pt.maximum(gain, 0.0))
    low, high = (
        pt.exp(gain[:, part] @ all_states(size).T - top[:, part].sum(axis=1, keepdims=True))
        for part, size in [(slice(half), half), (slice(half, None), subsets - half)]
    )
    return pt.log(((high @ prior.reshape((-1, 2**half))) * low).sum(axis=1)) + top.sum(axis=1)


def symmetric_polynomials(fields: np.ndarray) -> Iterator[np.ndarray]:
    """The logs of those of exp(fields) by degree, for none of the subsets, then one, up to all."""
    log_sums = np.full((len(fields) + 1, *fields.shape[1:]), _IMPOSSIBLE)
    log_sums[0] = 0.0
    yield log_sums.copy()
    for k, field in enumerate(fields):
        log_sums[1 : k + 2] = np.logaddexp(log_sums[1 : k + 2], log_sums[: k + 1] + field)
        yield log_sums.copy()


def _draw_by_recursion(
    rng: np.random.Generator, subjects: int, eta: np.ndarray, gamma: float, skip: int
) -> np.ndarray:
    """Draw how many subsets respond, then which ones, from the last subset to the first."""
    log_sums = np.array(list(symmetric_polynomials(eta)))
    active = np.arange(skip, len(eta) + 1)
    weights = softmax(log_sums[-1, skip:] + gamma * active * (active - 1) / 2)
    left = rng.choice(active, subjects, p=weights)
    z = np.zeros((subjects, len(eta)), dtype=np.int64)
    for k in reversed(range(len(eta))):
        log_odds = log_sums[k, left - 1] + eta[k] - log_sums[k, left]
        z[:, k] = (left > 0) & (rng.random(subjects) < expit(log_odds))
        left = left - z[:, k]
    return z


def _draw_by_gibbs(
    rng: np.random.Generator, subjects: int, eta: np.ndarray, gamma: np.ndarray, skip: int
) -> np.ndarray:
    """Approximate draws, for free couplings among too many subsets to list."""
    couplings = squareform(gamma)
    z = rng.integers(0, 2, (subjects, len(eta)))
    for _ in range(200):
        for k, field in enumerate(eta):
            only = skip & (z.sum(axis=1) == z[:, k])
            z[:, k] = only | (rng.random(subjects) < expit(field + z @ couplings[k]))
    return z


def draw_indicators(
    rng: np.random.Generator, subjects: int, eta: np.ndarray, gamma: Any = None, pi: Any = None
) -> np.ndarray:
    """Draw the indicators of so many subjects from the prior."""
    skip = int(pi is not None)
    if np.ndim(gamma) == 0:
        z = _draw_by_recursion(rng, subjects, eta, 0.0 if gamma is None else float(gamma), skip)
    elif len(eta) > ENUMERATION_LIMIT:
        z = _draw_by_gibbs(rng, subjects, eta, gamma, skip)
    else:
        states = all_states(len(eta))[skip:]
        z = rng.choice(states, subjects, p=softmax(energy(states, eta, gamma, len(eta))))
    responds = True if pi is None else rng.random((subjects, 1)) < pi
    return (z * responds).astype(np.int64)
