"""Give a term's normal the mean and the covariance of its effects, rather than their mode.

Where their density is skewed, the two move differently with the parameters. It is the moments that
a chart must follow, if the standardised effects are to say nothing about the parameters.
"""

import numpy as np

from ppl_mix.steps.groups.likelihood import Likelihood
from ppl_mix.steps.groups.rules import rule_size
from ppl_mix.steps.kernels.normals import Normals

_MOST_EFFECTS, _LEVELS = 4, (2, 1)
_MOST_NODES = 81, 2 * 10**6  # of a term, and of all
_KEPT = 1e-3  # the share of the old covariance that stays, so that the new one is never singular


class Moments:
    """Matches the normals of so many `terms`, if it is `affordable`."""

    def __init__(self, likelihood: Likelihood, terms: int) -> None:
        effects, most = likelihood.most_effects, min(_MOST_NODES[0], _MOST_NODES[1] / max(terms, 1))
        levels = [level for level in _LEVELS if rule_size(effects, level) <= most]
        self.affordable = bool(levels) and 0 < effects <= _MOST_EFFECTS
        if self.affordable:
            self._likelihood = Likelihood(likelihood.structure, False, likelihood.axes)
            self._rules = likelihood.rules(levels[0])

    def matched(self, theta: np.ndarray, normals: Normals) -> Normals:
        """Find the moments at theta by a rule around these normals. They are smooth in theta."""
        # Terms of equal height all get the finest rule.
        alike = normals._replace(
            height=np.where(normals.height > -np.inf, 0.0, -np.inf), twin=0 * normals.twin - 1
        )
        term, x, shares = self._likelihood.nodes(theta, alike, self._rules)
        size, effects = normals.mode.shape
        present = np.diagonal(normals.root, axis1=1, axis2=2) > 0.0
        gaps = (x[:effects] - normals.mode.T[:, term]) * present.T[:, term]
        mass = np.bincount(term, shares, size)
        found = mass > 1e-250
        weighted = gaps * (shares / np.where(found, mass, 1.0)[term])
        shift = np.array([np.bincount(term, row, size) for row in weighted]).T
        squares = np.array([[np.bincount(term, a * b, size) for a in weighted] for b in gaps]).T
        old = normals.root @ normals.root.mT
        new = squares - shift[:, :, None] * shift[:, None, :]
        covariance = np.where(found[:, None, None], new + _KEPT * (old - new), old)
        covariance += np.eye(effects) * ~present[:, None, :]
        root = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1] * present[:, None, :]
        return normals._replace(mode=normals.mode + shift, root=np.ascontiguousarray(root))
