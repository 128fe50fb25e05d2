"""The marginal likelihood of any graph, by importance sampling.

Latent elements that share no term of the log density, even through others, are independent, and
each such component is integrated apart. That keeps the error small however many groups there are.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from ppl_mix.generic.structure import Terms, add_touched
from ppl_mix.steps.em import combine_replicates
from ppl_mix.steps.proposal import log_mean, logistic_points

_POINTS = 256


def _components(
    terms: Terms, draws: np.ndarray, categories: np.ndarray, ends: np.ndarray
) -> list[np.ndarray]:
    """The component of each element, and of each term."""
    touched: list[set[int]] = [set() for _ in categories]
    for position in draws[:: len(draws) // 4 + 1]:
        add_touched(touched, terms, position, categories, ends)
    links = np.array([(k, len(touched) + term) for k, own in enumerate(touched) for term in own])
    size = len(touched) + len(terms(draws[0]))
    graph = scipy.sparse.coo_array((np.ones(len(links)), links.T), (size, size))
    return np.split(connected_components(graph, directed=False)[1], [len(touched)])


def _root(
    draws: np.ndarray, component: np.ndarray, guess: np.ndarray | None
) -> scipy.sparse.csr_array:
    """A block-diagonal root of the draws' covariance, shrunk toward a `guess` or its diagonal."""
    root = scipy.sparse.lil_array((len(component), len(component)))
    order = np.argsort(component, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(component[order])) + 1) if len(order) else []:
        covariance = np.atleast_2d(np.cov(draws[:, own].T))
        target = np.diag(np.diag(covariance)) if guess is None else guess[np.ix_(own, own)]
        trust = len(draws) / (len(draws) + len(own) * (5 if guess is None else len(own)))
        shrunk = trust * covariance + (1.0 - trust) * target + 1e-12 * np.eye(len(own))
        root[np.ix_(own, own)] = np.linalg.cholesky(shrunk)
    return root.tocsr()


def _discrete(
    rng: np.random.Generator, draws: np.ndarray, categories: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points for the discrete elements from about their marginals, and their log probabilities."""
    uniform = (np.arange(_POINTS)[:, None] + rng.random((_POINTS, len(categories)))) / _POINTS
    uniform = rng.permuted(uniform, axis=0)
    mean, width = draws.mean(axis=0), 0.6 * draws.std(axis=0) + 0.15
    points = np.rint(mean + width * np.log(uniform / (1.0 - uniform)))
    gap = np.abs(points - mean)
    chance = expit((0.5 - gap) / width) - expit((-0.5 - gap) / width)
    for k in np.flatnonzero(categories):
        shares = np.bincount(draws[:, k].astype(int), minlength=categories[k]) + 0.01 * len(draws)
        shares /= shares.sum()
        points[:, k] = picked = np.searchsorted(np.cumsum(shares)[:-1], uniform[:, k])
        chance[:, k] = shares[picked]
    return points, np.log(chance)


def marginal_likelihood(
    rng: np.random.Generator,
    terms: Terms,
    draws: np.ndarray,
    categories: np.ndarray,
    ends: np.ndarray,
    guess: np.ndarray | None = None,
) -> tuple[float, float]:
    """The log-likelihood and its error, from posterior draws whose last columns are discrete.

    `ends` has their least and greatest values.
    `guess` is an approximation to the covariance of the other columns.
    """
    split = draws.shape[1] - len(categories)
    every = np.c_[np.outer([-np.inf, np.inf], np.ones(split)), ends]
    of_element, of_term = _components(terms, draws, np.r_[np.zeros(split, int), categories], every)
    count, continuous = 1 + max(of_element.max(), of_term.max()), of_element[:split]
    mean, root = draws[:, :split].mean(axis=0), _root(draws[:, :split], continuous, guess)
    order = np.argsort(continuous, kind="stable")
    rank, column = np.empty(split, int), np.unique(continuous, return_inverse=True)[1]
    rank[order] = np.arange(split) - np.searchsorted(continuous[order], continuous[order])

    def replicate() -> np.ndarray:
        shape = int(rank.max(initial=0)) + 1, int(column.max(initial=0)) + 1
        noise, density = (x[:, rank, column] for x in logistic_points(rng, _POINTS, *shape))
        labels, chance = _discrete(rng, draws[:, split:], categories)
        # A point outside the support gets no weight, and is not evaluated there.
        labels, chance = (
            np.clip(labels, *ends),
            np.where(np.clip(labels, *ends) == labels, chance, 1e200),
        )
        points = np.hstack([mean + (root @ noise.T).T, labels])
        proposal = np.hstack([density - np.log(root.diagonal()), chance])
        with np.errstate(all="ignore"):
            found = np.nan_to_num(
                [terms(np.ascontiguousarray(x)) for x in points], nan=-1e200, neginf=-1e200
            )
        pairs = zip(found, proposal, strict=True)
        return log_mean(
            np.array(
                [
                    np.bincount(of_term, a, count) - np.bincount(of_element, b, count)
                    for a, b in pairs
                ]
            )
        )

    return combine_replicates(replicate, _POINTS * (3e4 + 50.0 * len(of_term)))
