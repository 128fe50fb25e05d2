"""Draw from a responder model, and simulate whole trials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ppl_mix.distributions.ising import draw_indicators
from ppl_mix.errors import InputError, check_choice, check_count
from ppl_mix.responder.coding import CodedCounts, code_counts

# A trial like RV144: its subsets and their reported covariance, with plausible other values.
SUBSETS = ["CD154", "IFNg", "IL2", "IL4", "IL17a", "MIP1B", "TNFa"]
INTERCEPTS = np.array([-8.2, -8.8, -8.0, -8.6, -9.2, -7.0, -7.6])
SHIFTS = np.array([1.3, 1.1, 1.2, 0.6, 0.5, 0.4, 0.9])
COVARIANCE = np.array(
    [
        [0.63, 0.53, 0.39, 0.55, 0.44, 0.38, 0.47],
        [0.53, 0.69, 0.44, 0.31, 0.29, 0.20, 0.53],
        [0.39, 0.44, 0.39, 0.13, 0.23, 0.11, 0.47],
        [0.55, 0.31, 0.13, 3.13, 0.95, 0.61, 0.18],
        [0.44, 0.29, 0.23, 0.95, 0.75, 0.38, 0.36],
        [0.38, 0.20, 0.11, 0.61, 0.38, 1.47, 0.21],
        [0.47, 0.53, 0.47, 0.18, 0.36, 0.21, 0.68],
    ]
)
_FIELDS = np.array([0.2, -0.8, -0.2, -2.0, -2.4, -2.2, -1.0])
_COUPLING = 0.4


def draw_latent(
    rng: np.random.Generator, shape: tuple[int, int], parameters: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Draw each subject's z and nu and, for an additive response, its size less the mean."""
    subjects, subsets = shape
    if "eta" in parameters:
        prior = (parameters.get(name) for name in ("gamma", "pi"))
        z = draw_indicators(rng, subjects, parameters["eta"], *prior)
    else:
        z = np.tile(rng.random((subjects, 1)) < parameters["pi"], subsets).astype(np.int64)
    root = np.linalg.cholesky(parameters["Sigma"])
    latent = {"z": z, "nu": rng.normal(size=(subjects, len(root))) @ root.T}
    if "spread" in parameters:
        latent["deviation"] = parameters["spread"] * rng.normal(size=shape)
    return latent


def well_proportions(
    coded: CodedCounts, values: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected proportion without a response, and as it is."""
    pair = coded.subject, coded.subset
    baseline = (coded.baseline * values["beta"][coded.subset]).sum(axis=1)
    baseline += np.broadcast_to(values["nu"], coded.shape)[pair]
    if "w" in values:
        baseline += values["w"][coded.subject, coded.well]
    response = (coded.response * values["tau"][coded.subset]).sum(axis=1)
    background, z = expit(baseline), values["z"][pair]
    if "deviation" not in values:
        return background, expit(baseline + z * response)
    added = z * coded.stimulated * expit(response + values["deviation"][pair])
    return background, background + added * (1.0 - background)


def draw_counts(
    rng: np.random.Generator, coded: CodedCounts, values: Mapping[str, Any]
) -> np.ndarray:
    """Draw a count for each row, given the parameters and the latent variables."""
    p = well_proportions(coded, values)[1]
    if "sigma" in values:
        shape = values["sigma"][coded.subset] ** -2.0
        p = rng.beta(shape, shape * np.maximum((1.0 - p) / np.maximum(p, 1e-100), 1e-100))
    return rng.binomial(coded.total, p)


def simulate_trial(
    subjects: int = 262,
    *,
    subsets: int = 7,
    vaccinees: float = 226 / 262,
    level: str = "subset",
    effect: str = "additive",
    overdispersion: bool = True,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a vaccine trial from the responder model, by default one like RV144.

    Parameters
    ----------
    subjects, subsets : int
        The size of the trial. Past seven subsets, further independent sets of seven are added.
    vaccinees : float
        The share of subjects who get the vaccine. All of them respond in at least one subset, and
        nobody else does.
    level, effect, overdispersion
        As in :class:`ResponderModel`.
    seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        A tidy table of counts, with the columns ``truth`` (z) and ``vaccine``.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_trial(30, subsets=2, vaccinees=0.7, seed=1)
    >>> counts[["subject", "subset", "stimulated", "truth", "vaccine"]].head(2)
      subject subset  stimulated  truth  vaccine
    0     s01  CD154           0      1        1
    1     s01  CD154           1      1        1
    """
    subjects = check_count("subjects", subjects, 1)
    subsets = check_count("subsets", subsets, 1)
    seed = check_count("seed", seed, 0)
    check_choice("level", level, ["subset", "subject"])
    check_choice("effect", effect, ["additive", "logit"])
    if not 0 <= vaccinees <= 1:
        raise InputError(f"vaccinees is a share between 0 and 1, not {vaccinees!r}.")
    rng = np.random.default_rng(seed)
    copy, kind = np.divmod(np.arange(subsets), len(SUBSETS))
    values: dict[str, Any] = {
        "beta": INTERCEPTS[kind, None],
        "tau": SHIFTS[kind, None],
        "Sigma": COVARIANCE[np.ix_(kind, kind)] * (copy[:, None] == copy),
        "pi": 1.0,
    }
    if level == "subset":
        values |= {"eta": _FIELDS[kind], "gamma": _COUPLING * min(1.0, len(SUBSETS) / subsets)}
    if effect == "additive":
        values |= {"tau": values["beta"] + values["tau"], "spread": np.ones(subsets)}
    if overdispersion:
        values["sigma"] = np.full(subsets, 0.2)
    values |= draw_latent(rng, (subjects, subsets), values)
    vaccine = rng.permutation(subjects) < round(vaccinees * subjects)
    values["z"] *= vaccine[:, None]

    subject, subset, stimulated = np.indices((subjects, subsets, 2)).reshape(3, -1)
    names = [SUBSETS[k] + (f"_{c + 1}" if c else "") for c, k in zip(copy, kind, strict=True)]
    totals = np.clip(rng.lognormal(np.log(60_000), 0.4, (subjects, 2)), 20_000, 200_000)
    table = pd.DataFrame(
        {
            "subject": [f"s{i + 1:0{len(str(subjects))}}" for i in subject],
            "subset": np.array(names)[subset],
            "stimulated": stimulated,
            "count": 0,
            "total": totals.astype(np.int64)[subject, stimulated],
            "truth": values["z"][subject, subset],
            "vaccine": vaccine[subject].astype(np.int64),
        }
    )
    return table.assign(count=draw_counts(rng, code_counts(table, "1", "stimulated", True), values))
