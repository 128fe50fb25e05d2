"""From probabilities of response to calls at a false discovery rate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule, evidence_among
from ppl_mix.assay.scores import score_weights
from ppl_mix.lazy import module

if TYPE_CHECKING:
    import xarray as xr

ANY_SUBSET = "(any)"  # in place of a subset's name
stats = module("scipy.stats")


def responder_table(subjects: "xr.Dataset", fdr: float) -> pd.DataFrame:
    """A row for each subject and subset that was measured."""
    # A fit from before format 4 did not ask for a share above the control's.
    subjects = subjects.assign(above=subjects.get("above", subjects["tested"]))
    pairs = subjects[["prob", "measured", "tested", "above"]].to_dataframe(["subject", "subset"])
    pairs, rule = pairs[pairs["measured"]].reset_index(), Rule.saved_in(subjects.attrs)
    prob, tested, above = (pairs[name].to_numpy() for name in ("prob", "tested", "above"))
    evidence = evidence_among(prob, pd.factorize(pairs["subset"])[0], 0, tested)
    pairs = pairs.assign(**rule.call(fdr, prob, evidence, above), evidence=evidence)
    return pairs[["subject", "subset", "prob", "q_value", "responder", *rule.columns]]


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
