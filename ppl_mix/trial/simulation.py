"""Simulate whole trials, for examples and demonstrations."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ppl_mix.errors import InputError, check_count

_SUBSETS = ["IFNg", "IL2", "TNFa", "CD154", "IL4", "IL17a", "MIP1B"]
# For each stimulation: the share of vaccinees whose CD4 cells respond, and the rise in everyone.
_WELLS = {
    "negctrl 1": (0.0, 1.0),
    "negctrl 2": (0.0, 1.0),
    "Env": (0.85, 1.7),
    "Gag": (0.45, 1.0),
    "SEB": (0.0, 1.0),
}


def simulate_whole_trial(
    subjects: int = 40, *, subsets: int = 4, vaccinees: float = 0.75, seed: int | None = None
) -> pd.DataFrame:
    """Simulate a vaccine trial with two visits, two antigens, and CD4 and CD8 cells.

    Each sample has two negative controls and the positive control SEB, which fails in one sample.
    A well's subsets share some noise. Env raises every second subset in everyone, even on day 0,
    so the table shows what known negatives are for.

    Parameters
    ----------
    subjects, subsets : int
        The number of subjects, and of cell subsets in each parent.
    vaccinees : float
        The share of the subjects who get the vaccine. Only they can respond, and only on day 28.
    seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        A tidy table of counts with the columns ``visit``, ``antigen``, ``parent`` and ``arm``, and
        with ``truth``, which is 1 for a real response.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(seed=1)
    >>> counts[["subject", "visit", "antigen", "parent", "subset", "count", "total"]].head(2)
      subject visit    antigen parent subset  count  total
    0     s01  day0  negctrl 1    CD4   IFNg     33  63382
    1     s01  day0  negctrl 1    CD4    IL2     27  63382
    """
    subjects = check_count("subjects", subjects, 1)
    subsets = check_count("subsets", subsets, 1)
    seed = check_count("seed", seed, 0)
    if not 0 <= vaccinees <= 1:
        raise InputError(f"vaccinees is a share between 0 and 1, not {vaccinees!r}.")
    rng, shape = np.random.default_rng(seed), (subjects, 2, len(_WELLS), 2, subsets)
    subject, visit, well, parent, subset = np.indices(shape, sparse=True)
    (rate, fold), names = np.array(list(_WELLS.values())).T[:, well], np.array(list(_WELLS))[well]
    wells, blocks = (*shape[:3], 1, 1), (*shape[:4], 1)
    log_odds = -7.6 - 0.5 * (subset % 3) + rng.normal(0, 0.4, (*shape[:2], 1, 1, 1))
    log_odds = log_odds + rng.normal(0, 0.4, (subjects, 1, 1, *shape[3:]))
    share = np.exp(log_odds + rng.normal(0, 0.12, wells) + rng.normal(0, 0.12, shape))
    share *= np.where(subset % 2, 1.0, fold)
    vaccine = (rng.permutation(subjects) < round(vaccinees * subjects))[subject]
    strength = rng.normal(size=blocks)
    responds = vaccine & (visit == 1) & (rng.random(blocks) < rate / (1 + parent))
    z = responds & (rng.random(shape) < expit(1.0 + strength))
    share += z * np.exp(rng.normal(-6.9 + 0.5 * strength, 0.6, shape))
    failed = (subject == subjects // 2) & (visit == 1)
    share += ((names == "SEB") & ~failed) * rng.lognormal(-4.0, 0.4, shape)
    total = (rng.lognormal(np.log(70_000), 0.3, wells) / (1 + parent)).astype(np.int64)
    gates = [_SUBSETS[k % 7] + (f"_{k // 7 + 1}" if k >= 7 else "") for k in range(subsets)]
    columns = {
        "subject": np.array([f"s{i + 1:0{len(str(subjects))}}" for i in range(subjects)])[subject],
        "visit": np.array(["day0", "day28"])[visit],
        "antigen": names,
        "parent": np.array(["CD4", "CD8"])[parent],
        "subset": np.array(gates)[subset],
        "stimulated": (well >= 2).astype(np.int64),
        "count": rng.binomial(total, np.minimum(share, 0.5)),
        "total": total,
        "arm": np.where(vaccine, "vaccine", "placebo"),
        "truth": z.astype(np.int64),
    }
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
