"""The share of subjects who respond, in the whole trial and in each arm."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit, softmax

from ppl_mix.assay.arms import arm_masks
from ppl_mix.assay.calls import ANY_SUBSET, subject_table
from ppl_mix.errors import InputError
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.responses import with_estimate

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


def _rates(draws: JointDraws, summary: xr.Dataset, arm: str | None) -> dict[Any, dict[str, Any]]:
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


def response_rates(draws: JointDraws, summary: xr.Dataset, arm: str | None) -> pd.DataFrame:
    """The share of responders in each subset and arm."""
    subsets, parts = [*draws.spec.coded.subsets, ANY_SUBSET], []
    for level, found in _rates(draws, summary, arm).items():
        keys = {"subset": subsets} | ({} if arm is None else {"arm": level})
        rate = with_estimate(found["estimate"], found["draws"])
        parts.append(pd.DataFrame({**keys, "subjects": found["subjects"], **rate}))
    return pd.concat(parts, ignore_index=True)


def rate_differences(draws: JointDraws, summary: xr.Dataset, arm: str) -> pd.DataFrame:
    """Each arm's response rates less the first arm's."""
    (reference, first), *others = _rates(draws, summary, arm).items()
    if not others:
        raise InputError(f"{arm!r} has only one value, so there are no arms to compare.")
    parts = []
    for level, found in others:
        gaps = (found[key] - first[key] for key in ("estimate", "draws"))
        keys = {
            "subset": [*draws.spec.coded.subsets, ANY_SUBSET],
            "arm": level,
            "reference": reference,
        }
        parts.append(pd.DataFrame({**keys, **with_estimate(*gaps)}))
    return pd.concat(parts, ignore_index=True)
