"""The endpoints of a fit that was saved in format 2 or 3, as its own release judged them.

The probabilities that such a fit averaged are more precise than its joint draws, so they are used
where they apply, and hold the draws' frequencies in place elsewhere. Format 2 has no draws.
"""

from typing import Any

import numpy as np

from ppl_mix.errors import listing
from ppl_mix.study.counts import Columns
from ppl_mix.study.endpoints import Endpoint
from ppl_mix.study.posterior import Posterior
from ppl_mix.trial import joint_draws
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial_table.coding import CodedTrial

_NETS = joint_draws.PERCENT.astype(np.float32)
_PREDATES = (
    "This fit predates a correction to the model. Its calls lean on each sample's other antigens "
    "and subsets, which can show a difference between arms or visits where there is none. Fit its "
    "counts again before you compare them."
)
_NO_DRAWS = (
    "This fit was saved without its joint draws (format 2), so it cannot give {}. Fit again."
)


def _at_least(number: int, chances: np.ndarray, draws: np.ndarray) -> np.ndarray:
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


class EarlierPosterior(Posterior):
    """Judges each endpoint by the fit's probabilities, which rest on all of a sample's counts."""

    def __init__(self, fit: TrialFit, coded: CodedTrial) -> None:
        super().__init__(fit, coded)
        has_draws = "joint_draws" in fit.datasets
        self.levels = self._of_whole_samples(joint_draws.levels_of(fit)) if has_draws else None
        self.measured = self._of_whole_samples((coded.pooled("total")[:, :-1] > 0).T)
        self.subsets = self._array("prob", "feature") * self.measured
        self.above, items = np.zeros(self.subsets.shape, bool), coded.comparisons.query("fitted")
        self.above[coded.whole[items["sample"]], items["antigen"], items["feature"]] = items[
            "above"
        ]

    def _of_whole_samples(self, values: np.ndarray) -> np.ndarray:
        """Take each antigen from its own batch. The values are [..., sample, antigen, any]."""
        owner = self.coded.owner
        return values[..., owner, np.arange(owner.shape[1]), :] if self.coded.batch else values

    def _array(self, name: str, last: str) -> np.ndarray:
        values = self.summary[name].transpose("specimen", "antigen", last).to_numpy()
        return self._of_whole_samples(values).clip(0.0, 1.0)

    def nets(self, endpoint: Endpoint) -> np.ndarray | None:
        """Return draws of the sum of the members' true net responses, [draw, sample, antigen]."""
        if self.levels is None:
            return None
        found = np.zeros(self.levels.shape[:-1], np.float32)
        for k in self.fitted(endpoint):
            found += _NETS[self.levels[..., k]] * self.measured[..., k]
        return found

    def _probability(self, endpoint: Endpoint) -> np.ndarray | None:
        """Return the probability that some member responds, or None if the fit cannot give it."""
        members = self.fitted(endpoint)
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
        return np.minimum(_at_least(1, self.subsets[..., members], draws), block)

    def judge(self, endpoint: Endpoint) -> Columns:
        """Return the same columns. The rule of such a fit does not heed the evidence."""
        members, prob = self.fitted(endpoint), self._probability(endpoint)
        own = self.subsets[..., members]
        least = own.max(axis=-1, keepdims=True, initial=0.0).clip(max=self.rule.least_probability)
        above = ((own >= least) & self.above[..., members]).any(axis=-1)
        prob = self._zeros() + np.nan if prob is None else prob
        return {"prob": prob, "evidence": self._zeros(), "above": above}

    def of_a_group(
        self, endpoint: Endpoint, antigens: list[int], number: int, tested: Any
    ) -> Columns:
        """Judge that so many of some antigens respond, by the joint draws."""
        found = {"prob": self._zeros()[:, 0] + np.nan, "evidence": self._zeros()[:, 0]}
        if (nets := self.nets(endpoint)) is not None:
            chances = self.judge(endpoint)["prob"][:, antigens] * tested
            found["prob"] = _at_least(number, chances, (nets[..., antigens] > 0) & tested)
        return found

    def score(self, endpoint: Endpoint) -> np.ndarray:
        """Return the posterior mean of a score."""
        return np.asarray(self.subsets[..., self.fitted(endpoint)] @ self._weights(endpoint))

    def score_variance(self, endpoint: Endpoint) -> np.ndarray:
        """Take a score as exact, since such a fit does not hold its variance."""
        return self._zeros()

    def limits(self, lacking: list[Any], boosts: bool) -> list[str]:
        """Say that the fit predates the correction, and what one without draws cannot give."""
        wanted = [f"the model's calls of {listing(lacking)}"] if lacking else []
        if boosts and self.levels is None:
            wanted.append("the call 'boosted'")
        return [_PREDATES, _NO_DRAWS.format(" or ".join(wanted))] if wanted else [_PREDATES]
