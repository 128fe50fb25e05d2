"""The one rule by which a probability of response becomes a call.

A call is a measurement, so it must not rest on the prior alone. Where nine in ten respond, a sample
with few cells is probably a responder whatever its counts, and a pooled false discovery rate has
room for it. So the row's own evidence, its posterior odds over its prior odds, must count too.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ppl_mix.errors import check_fdr

LEAST_PROBABILITY, LEAST_EVIDENCE = 0.5, 1.25
_CERTAIN = 1e-9  # how near to 0 or 1 an average of draws can show a probability to be


def q_values(prob: np.ndarray) -> np.ndarray:
    """For each probability, the mean of 1 - prob over all that are at least as large."""
    _, place, times = np.unique(-prob, return_inverse=True, return_counts=True)
    false = np.bincount(place, 1.0 - prob)
    return (np.cumsum(false) / np.cumsum(times))[place]


def pooled_q_values(prob: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Give the rows in the pool their q-values, and any other that of one more row among them."""
    ranked = np.sort(prob[pool])[::-1]
    better = np.searchsorted(-ranked, -prob, side="right")
    q = (np.r_[0.0, np.cumsum(1.0 - ranked)][better] + 1.0 - prob) / (better + 1.0)
    q[pool] = q_values(prob[pool])
    return q


def odds_ratio(prob: Any, prior: Any) -> np.ndarray:
    """Divide posterior odds by prior odds."""
    prob, prior = (np.clip(x, _CERTAIN, 1.0 - _CERTAIN) for x in (prob, prior))
    return np.asarray(prob / (1.0 - prob) * (1.0 - prior) / prior)


def evidence_among(prob: np.ndarray, kind: Any, visit: Any, teaching: np.ndarray) -> np.ndarray:
    """Find the rows' evidence, given a fit in which those of one `kind` and `visit` share a prior.

    That prior is the mean probability of the `teaching` rows, by Laplace's rule. Where a visit has
    none, it is the mean over the other visits.
    """

    def totals(group: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(group, x)[group] for x in (prob * teaching, teaching)])

    kind, visit = (np.broadcast_to(x, prob.shape) for x in (kind, visit))
    own, overall = totals(kind * (visit.max(initial=0) + 1) + visit), totals(kind)
    responders, rows = np.where(own[1] > 0, own, overall)
    return odds_ratio(prob, (responders + 1.0) / (rows + 2.0))


@dataclass(frozen=True)
class Rule:
    """The thresholds of a call, beside that of its q-value. A fit saves those it was made with."""

    least_probability: float = LEAST_PROBABILITY
    least_evidence: float = LEAST_EVIDENCE

    @classmethod
    def saved_in(cls, attributes: Mapping[str, Any]) -> "Rule":
        """Read a fit's thresholds. One that its release did not have is zero."""
        return cls(*(float(attributes.get(each.name, 0.0)) for each in fields(cls)))

    @property
    def attributes(self) -> dict[str, float]:
        """The thresholds, as a fit saves them."""
        return asdict(self)

    @property
    def columns(self) -> list[str]:
        """The column that a table of calls has only if the rule heeds it."""
        return ["evidence"] if self.least_evidence else []

    def passes(self, fdr: Any, q_value: Any, prob: Any, evidence: Any) -> np.ndarray:
        """Mark the rows that are called."""
        likely = (prob >= self.least_probability) & (evidence >= self.least_evidence)
        return np.asarray((q_value <= fdr) & likely)

    def call(
        self, fdr: float, prob: np.ndarray, evidence: Any, above: np.ndarray, pool: Any = True
    ) -> dict[str, np.ndarray]:
        """Return the columns ``q_value`` and ``responder``.

        A row that is not `above` its control has a q-value of 1. The others have theirs among the
        rows that are both above and in the `pool`.
        """
        check_fdr(fdr)
        q = np.where(above, pooled_q_values(prob, above & pool), 1.0)
        return {"q_value": q, "responder": above & self.passes(fdr, q, prob, evidence)}
