"""What a fit says of each endpoint: that some member responds, and by how much.

The probabilities that a fit averages are more precise than its joint draws, so they are used where
they apply, and hold the draws' frequencies in place elsewhere.
"""

from typing import Any

import numpy as np

from ppl_mix.results.fit import Fit
from ppl_mix.study.endpoints import Endpoint
from ppl_mix.trial import joint_draws
from ppl_mix.trial_table.coding import CodedTrial

_NETS = joint_draws.PERCENT.astype(np.float32)


def at_least(number: int, chances: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the probability that so many events happen. The events are along the last axis.

    `chances` has each one's own probability, and `draws` has one more axis in front.
    """
    found = (draws.sum(axis=-1, dtype=np.int16) >= number).mean(axis=0)
    if number > 1:
        return np.minimum(found, chances.sum(axis=-1) / number)
    # The draws' error in the likeliest event is known, and is much of their error in the union.
    errors = draws.mean(axis=0) - chances
    found -= np.take_along_axis(errors, chances.argmax(axis=-1)[..., None], -1)[..., 0]
    return np.clip(found, chances.max(axis=-1), np.minimum(chances.sum(axis=-1), 1.0))


def sample_marks(coded: CodedTrial, summary: Any, name: str, absent: bool) -> np.ndarray:
    """Return a mark that ``apply_to`` gives each sample, or `absent` for a fit without it."""
    return np.broadcast_to(summary.get(name, absent), coded.shape[2])[coded.leading].astype(bool)


class Posterior:
    """A fit's probabilities and joint draws. A fit of format 2 has no draws."""

    def __init__(self, fit: Fit, coded: CodedTrial) -> None:
        self.coded, self.summary = coded, fit.datasets["latent_summary"]
        has_draws = "joint_draws" in fit.datasets
        self.levels = self._of_whole_samples(joint_draws.levels_of(fit)) if has_draws else None
        self.measured = self._of_whole_samples((coded.pooled("total")[:, :-1] > 0).T)
        self.subsets = self._array("prob", "feature") * self.measured
        # The samples that `apply_to` has added are judged by what the others have settled.
        self.is_own = ~sample_marks(coded, self.summary, "later", False)
        self.shown = sample_marks(coded, self.summary, "shown", True)

    def _of_whole_samples(self, values: np.ndarray) -> np.ndarray:
        """Take each antigen from its own batch. The values are [..., sample, antigen, any]."""
        owner = self.coded.owner
        return values[..., owner, np.arange(owner.shape[1]), :] if self.coded.batch else values

    def _array(self, name: str, last: str) -> np.ndarray:
        values = self.summary[name].transpose("specimen", "antigen", last).to_numpy()
        return self._of_whole_samples(values).clip(0.0, 1.0)

    def _fitted(self, endpoint: Endpoint) -> list[int]:
        return [k for k in endpoint.members if k < self.coded.fitted_features]

    def nets(self, endpoint: Endpoint) -> np.ndarray | None:
        """Return draws of the sum of the members' true net responses, [draw, sample, antigen]."""
        if self.levels is None:
            return None
        found = np.zeros(self.levels.shape[:-1], np.float32)
        for k in self._fitted(endpoint):
            found += _NETS[self.levels[..., k]] * self.measured[..., k]
        return found

    def probability(self, endpoint: Endpoint) -> np.ndarray | None:
        """Return the probability that some member responds, or None if the fit cannot give it."""
        members = sorted(self._fitted(endpoint))
        if len(members) < 2:
            return self.subsets[..., members].sum(axis=-1)
        block = self._array("prob_block", "parent")[..., endpoint.parent]
        if members == np.flatnonzero(self.coded.parent == endpoint.parent).tolist():
            return block * self.measured[..., members].any(axis=-1)
        for k, union in enumerate(self.coded.unions):
            if members == sorted(union.parts):
                return self._array("prob_union", "union")[..., k]
        if self.levels is None:
            return None
        draws = (self.levels[..., members] > 0) & self.measured[..., members]
        return np.minimum(at_least(1, self.subsets[..., members], draws), block)

    def leading(self, endpoint: Endpoint, least: float) -> tuple[list[int], np.ndarray]:
        """Return the fitted members, and mark the likeliest and any of at least `least`."""
        members = self._fitted(endpoint)
        prob = self.subsets[..., members]
        return members, prob >= prob.max(axis=-1, keepdims=True, initial=0.0).clip(max=least)

    def score(self, endpoint: Endpoint) -> np.ndarray:
        """Return the posterior mean of a score."""
        fitted = np.less(endpoint.members, self.coded.fitted_features)
        return self.subsets[..., self._fitted(endpoint)] @ np.compress(fitted, endpoint.weights)  # type: ignore[arg-type]
