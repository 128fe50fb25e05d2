"""From probabilities of response to calls at a false discovery rate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_mix.assay.scores import score_weights
from ppl_mix.errors import check_fdr
from ppl_mix.lazy import module

if TYPE_CHECKING:
    import xarray as xr

ANY_SUBSET = "(any)"  # in place of a subset's name
stats = module("scipy.stats")


def q_values(prob: np.ndarray) -> np.ndarray:
    """For each probability, the mean of 1 - prob over all that are at least as large."""
    _, place, times = np.unique(-prob, return_inverse=True, return_counts=True)
    false = np.bincount(place, 1.0 - prob)
    return (np.cumsum(false) / np.cumsum(times))[place]


def responder_table(subjects: "xr.Dataset", fdr: float) -> pd.DataFrame:
    """A row for each subject and subset that was measured."""
    check_fdr(fdr)
    pairs = subjects[["prob", "measured", "tested"]].to_dataframe(["subject", "subset"])
    pairs = pairs[pairs["measured"]].reset_index()
    tested, q = pairs["tested"].to_numpy(), np.ones(len(pairs))
    q[tested] = q_values(pairs["prob"].to_numpy()[tested])
    return pairs[["subject", "subset", "prob"]].assign(q_value=q, responder=tested & (q <= fdr))


def subject_table(subjects: "xr.Dataset") -> pd.DataFrame:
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


def fisher_p(pairs: pd.DataFrame) -> np.ndarray:
    """Make Fisher's one-sided exact test of each stimulated count against its control's."""
    count, total = pairs["count"], pairs["total"]
    both = total + pairs["control_total"], count + pairs["control_count"]
    return np.clip(np.nan_to_num(stats.hypergeom.sf(count - 1, *both, total), nan=1.0), 0.0, 1.0)


def holm(p: pd.Series, family: pd.Series) -> pd.Series:
    """Adjust p-values by Holm's method, within each family."""
    ordered = p.sort_values(kind="stable")
    families = family[ordered.index]
    left = ordered.groupby(families).cumcount(ascending=False) + 1
    return (ordered * left).groupby(families).cummax().clip(upper=1.0)[p.index]


def fisher_columns(pairs: pd.DataFrame, tested: Any, fdr: float) -> dict[str, np.ndarray]:
    """Make Fisher's one-sided exact test of each pair, adjusted by Benjamini and Hochberg."""
    p = fisher_p(pairs)
    q, tested = np.ones(len(p)), np.asarray(tested)
    q[tested] = stats.false_discovery_control(p[tested])
    return {"fisher_p": p, "fisher_q": q, "fisher_responder": q <= fdr}
