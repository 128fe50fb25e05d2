"""What a fit says of each endpoint: whether it responds, on what evidence, and by how much."""

from typing import Any

import numpy as np

from ppl_mix.assay.prevalence import posterior_chances
from ppl_mix.assay.rule import Rule, odds_ratio
from ppl_mix.study.counts import Columns
from ppl_mix.study.endpoints import Endpoint
from ppl_mix.trial.result import TrialFit, endpoints_of
from ppl_mix.trial_table.coding import CodedTrial

_DRAWS = 400  # of the nets


def sample_marks(coded: CodedTrial, summary: Any, name: str, absent: bool) -> np.ndarray:
    """Return a mark that ``apply_to`` gives each sample, or `absent` for a fit without it."""
    return np.broadcast_to(summary.get(name, absent), coded.shape[2])[coded.leading].astype(bool)


def _at_least(number: int, chances: np.ndarray) -> np.ndarray:
    """Return the probability that so many of the independent events [sample, event] happen."""
    fewer = np.eye(number, 1) * np.ones(len(chances))
    for chance in chances.T:
        fewer = fewer * (1.0 - chance) + np.vstack([0.0 * chance, fewer[:-1]]) * chance
    return 1.0 - fewer.sum(axis=0)


class Posterior:
    """Judges each endpoint by its own counts. The arrays are [sample, antigen]."""

    def __init__(self, fit: TrialFit, coded: CodedTrial) -> None:
        self.coded, self.summary = coded, fit.datasets["latent_summary"]
        self.rule, self._endpoints = Rule.saved_in(self.summary.attrs), endpoints_of(fit)
        # The samples that `apply_to` has added are judged by what the others have settled.
        self.is_own = ~sample_marks(coded, self.summary, "later", False)
        self.shown = sample_marks(coded, self.summary, "shown", True)

    def fitted(self, endpoint: Endpoint) -> list[int]:
        """List the members that were not set aside."""
        return sorted(k for k in endpoint.members if k < self.coded.fitted_features)

    def _weights(self, endpoint: Endpoint) -> np.ndarray:
        weights = dict(zip(endpoint.members, np.asarray(endpoint.weights), strict=True))
        return np.array([weights[k] for k in self.fitted(endpoint)])

    def _zeros(self) -> np.ndarray:
        return np.zeros(self.coded.owner.shape)

    def judge(self, endpoint: Endpoint) -> Columns:
        """Return ``prob`` and ``evidence``, and whether the likeliest members are ``above``."""
        if not (members := self.fitted(endpoint)):
            return {"prob": self._zeros(), "evidence": self._zeros(), "above": self._zeros() > 0}
        found = self._endpoints.judge(members)
        prob = self._endpoints.probabilities(found)
        return {"prob": prob, "evidence": np.exp(found.log_ratio), "above": found.above}

    def of_a_group(
        self, endpoint: Endpoint, antigens: list[int], number: int, tested: Any
    ) -> Columns:
        """Judge that so many of some antigens respond, of those that a sample has `tested`.

        The antigens go together in ways that their own rates do not show, so the group has its own.
        """
        if not (members := self.fitted(endpoint)):
            return {"prob": self._zeros()[:, 0], "evidence": self._zeros()[:, 0]}
        found = self._endpoints.judge(members)
        prior = self._endpoints.priors(found.log_ratio, found.teaching)
        prob = posterior_chances(found.log_ratio, prior)
        evidence = odds_ratio(*(_at_least(number, x[:, antigens] * tested) for x in (prob, prior)))
        teaching = found.teaching[:, antigens].sum(axis=1) >= number
        rate = self._endpoints.priors(np.log(evidence)[:, None], teaching[:, None])[:, 0]
        return {"prob": posterior_chances(np.log(evidence), rate), "evidence": evidence}

    def nets(self, endpoint: Endpoint) -> np.ndarray | None:
        """Return draws of the sum of the members' true net responses, [draw, sample, antigen]."""
        if not (members := self.fitted(endpoint)):
            return np.zeros((_DRAWS, *self.coded.owner.shape), np.float32)
        found, visit = self._endpoints.judge(members, _DRAWS), self.coded.visit[self.coded.leading]
        # Evenly spread chances, in an order of their own for each visit and antigen.
        grid = np.tile(np.arange(_DRAWS), (visit.max() + 1, self.coded.shape[1], 1))
        order, ranks = (np.random.default_rng(k).permuted(grid, axis=2)[visit] for k in (0, 1))
        responds = ranks + 0.5 < _DRAWS * self._endpoints.probabilities(found)[..., None]
        return np.moveaxis(np.take_along_axis(found.nets, order, 2) * responds, 2, 0)

    def score(self, endpoint: Endpoint) -> np.ndarray:
        """Return the posterior mean of a score.

        A rank test would see any difference between two visits' priors, so all visits have one.
        """
        if not (members := self.fitted(endpoint)):
            return self._zeros()
        found = self._endpoints.judge(members)
        prob = self._endpoints.probabilities(found, by_visit=False)
        return np.asarray(prob * (found.inside @ self._weights(endpoint)))

    def score_variance(self, endpoint: Endpoint) -> np.ndarray:
        """Return its variance, as if the members were independent once some of them responds."""
        if not (members := self.fitted(endpoint)):
            return self._zeros()
        found, weights = self._endpoints.judge(members), self._weights(endpoint)
        prob = self._endpoints.probabilities(found, by_visit=False)
        within = (found.inside * (1.0 - found.inside)) @ weights**2
        return np.asarray(prob * (within + (1.0 - prob) * (found.inside @ weights) ** 2))

    def limits(self, lacking: list[Any], boosts: bool) -> list[str]:
        """Warn of what the fit cannot give. `lacking` names the endpoints and groups concerned."""
        return []
