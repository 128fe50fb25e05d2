"""Give a term's normal the mean and the covariance of its effects, rather than their mode.

Where their density is skewed, the two move differently with the parameters. It is the moments that
a chart must follow, if the standardised effects are to say nothing about the parameters.
"""

from functools import partial

import numpy as np

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.patterns import standardised
from ppl_mix.steps.groups.rules import rule_size
from ppl_mix.steps.groups.tangents import Refit
from ppl_mix.steps.kernels.integral import Rules
from ppl_mix.steps.kernels.normals import Normals

_MOST_EFFECTS, _LEVELS = 4, (2, 1)
_MOST_NODES = 81, 2 * 10**6  # of a term, and of all
_KEPT = 1e-3  # the share of the old covariance that stays, so that the new one is never singular


def _by_term(
    term: np.ndarray, x: np.ndarray, shares: np.ndarray, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each term's mean and covariance of x [effect, node]. One without mass stays standard."""
    mass = np.bincount(term, shares, terms)
    found = mass > 1e-250
    weighted = x * (shares / np.where(found, mass, np.inf)[term])
    mean = np.array([np.bincount(term, row, terms) for row in weighted]).T
    squares = np.array([[np.bincount(term, a * b, terms) for a in weighted] for b in x]).T
    covariance = squares - mean[:, :, None] * mean[:, None, :]
    return mean, np.where(found[:, None, None], covariance, np.eye(len(x)))


def _matched(likelihood: Likelihood, rules: Rules, theta: np.ndarray, normals: Normals) -> Normals:
    """Find the moments at theta by a rule around these normals. They are smooth in theta."""
    # Terms of equal height all get the finest rule.
    alike = normals._replace(
        height=np.where(normals.height > -np.inf, 0.0, -np.inf), twin=0 * normals.twin - 1
    )
    term, x, shares = likelihood.nodes(theta, alike, rules)
    terms, effects = normals.mode.shape
    standard = standardised(normals, term, x[:effects].T)
    mean, covariance = _by_term(term, standard.T, shares, terms)
    covariance += _KEPT * (np.eye(effects) - covariance)
    upper = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
    mode = normals.mode + np.einsum("tab,tb->ta", normals.root, mean)
    return normals._replace(mode=mode, root=normals.root @ upper)


def by_moments(likelihood: Likelihood, terms: int) -> Refit | None:
    """Return a way to match the normals of so many `terms`, unless that would take too long."""
    effects, most = likelihood.most_effects, min(_MOST_NODES[0], _MOST_NODES[1] / max(terms, 1))
    levels = [level for level in _LEVELS if rule_size(effects, level) <= most]
    if not (levels and 0 < effects <= _MOST_EFFECTS):
        return None
    unsloped = Likelihood(likelihood.structure, False, likelihood.axes)
    return partial(_matched, unsloped, likelihood.rules(levels[0]))
