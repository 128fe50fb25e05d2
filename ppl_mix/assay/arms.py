"""The arms of a trial. They label results, and never enter a fit."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.counts import require_columns
from ppl_mix.data.labels import as_factor
from ppl_mix.errors import InputError, listing

MISSING = "(missing)"  # stands for the arm of subjects who have none


def arm_masks(counts: pd.DataFrame, subjects: Any, arm: str | None) -> dict[Any, np.ndarray]:
    """Which of `subjects` have each value of a subject-level column."""
    if arm is None:
        return {None: np.ones(len(subjects), bool)}
    require_columns(counts, [arm])
    values = counts[arm].groupby(counts["subject"], observed=True)
    if (varies := values.nunique() > 1).any():
        subject = varies.idxmax()
        raise InputError(
            f"{arm!r} is not a subject-level column: it varies within {str(subject)!r}, who has "
            f"{listing(values.get_group(subject).dropna().unique())}. Correct those rows, or give "
            "each subject one value in a table of subjects (--samples)."
        )
    factor = as_factor(values.first().reindex(subjects))
    arms = {level: factor.codes == k for k, level in enumerate(factor.categories)}
    return arms | ({MISSING: factor.codes < 0} if (factor.codes < 0).any() else {})


def arm_name(arm: str | None, level: object) -> str:
    """An arm as a label. A bare 0 or 1 would not say what it is."""
    return level if isinstance(level, str) and len(level) > 1 else f"{arm} = {level}"


def members_of(counts: pd.DataFrame, arm: str | None) -> dict[Any, pd.Index]:
    """The subjects of each arm."""
    subjects = pd.Index(counts["subject"].unique())
    return {level: subjects[own] for level, own in arm_masks(counts, subjects, arm).items()}


def lacking_arms(counts: pd.DataFrame, arm: str | None) -> list[str]:
    """Name the subjects who have no arm."""
    lacking = members_of(counts, arm).get(MISSING, [])
    return [f"There is no arm for {listing(lacking)}."] if len(lacking) else []
