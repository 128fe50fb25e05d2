"""From probabilities of response to calls at a false discovery rate."""

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.markers import score_weights
from ppl_mix.errors import check_fdr


def q_values(prob: np.ndarray) -> np.ndarray:
    """For each probability, the mean of 1 - prob over all that are at least as large."""
    _, place, times = np.unique(-prob, return_inverse=True, return_counts=True)
    false = np.bincount(place, 1.0 - prob)
    return (np.cumsum(false) / np.cumsum(times))[place]


def responder_table(subjects: xr.Dataset, fdr: float) -> pd.DataFrame:
    """A row for each subject and subset that was measured."""
    check_fdr(fdr)
    pairs = subjects[["prob", "measured", "tested"]].to_dataframe(["subject", "subset"])
    pairs = pairs[pairs["measured"]].reset_index()
    tested, q = pairs["tested"].to_numpy(), np.ones(len(pairs))
    q[tested] = q_values(pairs["prob"].to_numpy()[tested])
    return pairs[["subject", "subset", "prob"]].assign(q_value=q, responder=tested & (q <= fdr))


def subject_table(subjects: xr.Dataset) -> pd.DataFrame:
    """A row for each subject."""
    prob, measured = subjects["prob"].to_numpy(), subjects["measured"].to_numpy()
    weights = score_weights(list(subjects["subset"].to_numpy()), measured)
    return pd.DataFrame(
        {
            "subject": subjects["subject"].to_numpy(),
            "prob": np.maximum(subjects["prob_any"].to_numpy(), prob.max(axis=1)),
            **{name: (prob * weight).sum(axis=1) for name, weight in weights.items()},
        }
    )
