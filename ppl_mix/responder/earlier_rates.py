"""The rates of a fit that was saved in format 3 or before, as its own release gave them.

They rest on all of a subject's subsets, since such a fit has no evidence from each subset alone.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit, softmax

from ppl_mix.assay.arms import arm_masks
from ppl_mix.assay.calls import subject_table
from ppl_mix.responder.joint_draws import JointDraws

_RATE_DRAWS = 8000
# Rates of equal weight under Jeffreys's prior.
_GRID = np.sin(0.5 * np.pi * (np.arange(400) + 0.5) / 400) ** 2


def _own_share(
    rng: np.random.Generator, z: np.ndarray, prob: np.ndarray, pooled: float
) -> tuple[np.ndarray, np.ndarray]:
    """An arm's z and probabilities, as if it had its own share of subjects who respond at all.

    The model gives all arms one share, `pooled`, so a subject with weak evidence would pull its
    arm's rate toward the whole trial's. Dividing by the pooled odds leaves each subject's
    likelihood ratio, and from those the arm's share has a posterior of its own. The last column of
    `prob` is that of any response.
    """
    before = np.clip(prob[:, -1], 1e-12, 1.0 - 1e-12)
    log_odds = logit(_GRID)[:, None] + logit(before) - logit(pooled)
    weights = softmax((np.logaddexp(0.0, log_odds) + np.log1p(-_GRID)[:, None]).sum(axis=1))
    after, given_any = expit(log_odds), np.minimum(prob / before[:, None], 1.0)
    given_any[:, -1] = 1.0
    # Each draw keeps as many of its subjects as the new probabilities allow.
    drawn, chance = after[rng.choice(len(_GRID), len(z), p=weights)], rng.random(z.shape[:2])
    stays = z[..., -1] & (chance * before < drawn)
    joins = ~z[..., -1] & (chance * (1.0 - before) < drawn - before)
    new = joins[..., None] & (rng.random(z.shape, np.float32) < given_any)
    return (z & stays[..., None]) | new, given_any * (weights @ after)[:, None]


def earlier_rates(
    draws: JointDraws, summary: xr.Dataset, arm: str | None
) -> dict[Any, dict[str, Any]]:
    """For each arm: its subjects, its mean probability, and draws of its population's rate."""
    own = summary.sel(subset=draws.spec.coded.subsets)
    every, measured = draws.arrays["z"].astype(bool), own["tested"].to_numpy()
    every = np.dstack([every, every.any(axis=2)])
    probs = np.column_stack([own["prob"], subject_table(summary)["prob"]])
    measured, found = np.column_stack([measured, measured.any(axis=1)]), {}
    rng, copies = np.random.default_rng(0), -(-_RATE_DRAWS // len(every))
    arms = arm_masks(draws.counts, draws.spec.coded.subjects, arm)
    for level, members in arms.items():
        z, prob, chosen = every[:, members], probs[members], measured[members]
        if len(arms) > 1:
            z, prob = _own_share(rng, z, prob, (probs[:, -1].sum() + 1.0) / (len(probs) + 2.0))
        subjects, responders = chosen.sum(axis=0), np.tile((z & chosen).sum(axis=1), (copies, 1))
        with np.errstate(invalid="ignore"):
            mean = (prob * chosen).sum(axis=0) / subjects
        # Jeffreys's beta adds the sampling of subjects to the doubt about who responded.
        rates = rng.beta(responders + 0.5, subjects - responders + 0.5) + 0.0 * mean
        found[level] = {"subjects": subjects, "estimate": mean, "draws": rates}
    return found
