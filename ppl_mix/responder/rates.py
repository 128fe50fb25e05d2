"""The share of subjects who respond, in the trial and in each arm, by each subset's own counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from ppl_mix.assay.arms import arm_masks
from ppl_mix.assay.calls import ANY_SUBSET, subject_table
from ppl_mix.assay.prevalence import RATES, log_likelihoods, posterior_chances
from ppl_mix.assay.rule import evidence_among
from ppl_mix.errors import InputError
from ppl_mix.responder.earlier_rates import earlier_rates
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.responses import with_estimate

_RATE_DRAWS = 8000


def _in_arm(
    rng: np.random.Generator, log_ratio: np.ndarray, tested: np.ndarray
) -> dict[str, np.ndarray]:
    """Give one arm's rate in each column a posterior of its own, under Jeffreys's prior."""
    estimate, draws = (
        np.full(tested.shape[1], np.nan),
        np.full((_RATE_DRAWS, tested.shape[1]), np.nan),
    )
    for column in np.flatnonzero(tested.any(axis=0)):
        own = log_ratio[tested[:, column], column]
        weights = softmax(log_likelihoods(own).sum(axis=0))
        estimate[column] = posterior_chances(own[:, None], RATES).mean(axis=0) @ weights
        draws[:, column] = rng.choice(RATES, _RATE_DRAWS, p=weights)
    return {"subjects": tested.sum(axis=0), "estimate": estimate, "draws": draws}


def _rates(draws: JointDraws, summary: xr.Dataset, arm: str | None) -> dict[Any, dict[str, Any]]:
    """For each arm: its subjects, its mean probability, and draws of its population's rate.

    The last column is for any subset.
    """
    if "log_ratio" not in summary:
        return earlier_rates(draws, summary, arm)
    own, rng = summary.sel(subset=draws.spec.coded.subsets), np.random.default_rng(0)
    tested = np.column_stack([own["tested"], own["tested"].any("subset")])
    prob_any = subject_table(summary)["prob"].to_numpy()
    of_any = np.log(evidence_among(prob_any, 0, 0, tested[:, -1]))
    # Where a subject's subsets respond together, each of them has all the counts for its own.
    apart = (
        of_any[:, None] * np.ones(own["tested"].shape)
        if draws.spec.options.by_subject
        else own["log_ratio"]
    )
    log_ratio = np.column_stack([apart, of_any])
    arms = arm_masks(draws.counts, draws.spec.coded.subjects, arm)
    return {level: _in_arm(rng, log_ratio[x], tested[x]) for level, x in arms.items()}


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
