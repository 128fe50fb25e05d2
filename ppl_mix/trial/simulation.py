"""Draw new samples from a trial model, and simulate whole trials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from ppl_mix.errors import InputError, check_count
from ppl_mix.lazy import module
from ppl_mix.results.replicates import predictive_data, thinned
from ppl_mix.trial.spec import LEAK, Structure

_chain = module("ppl_mix.trial.kernels.chain")  # which imports the compiler


def indicator_chances(structure: Structure, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return the prior probabilities of the three levels of indicators, given the rest."""
    declared, visit = np.moveaxis(structure.coded.declared, -1, 0), structure.visits[1]
    fields = np.full(structure.measured.T.shape, np.inf)
    if "eta" in values:
        fields = values["eta"] + values["kappa"][:, None] * values["g"][..., structure.coded.parent]
    return {
        "z_sample": np.where(visit.any(axis=0), values["pi"][visit.argmax(axis=0)], 1.0),
        "z_block": np.where(declared, LEAK, values.get("rho", 1.0)),
        "z_subset": expit(fields),
    }


def draw_latent(
    rng: np.random.Generator, structure: Structure, known: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Draw the per-sample variables from their prior, given the graph's parameters."""
    (features, antigens, samples), parent = structure.coded.shape, structure.coded.parent
    loadings, wells = known.get("loadings", np.zeros((0, features))), structure.wells.sum()
    factors = rng.normal(size=(samples, len(loadings)))
    u = rng.normal(known["beta"] + factors @ loadings, known["psi"])
    aberrant = rng.random(wells) < known["aberrant"]
    w = rng.normal(0.0, known["well_scale"], wells)
    w[aberrant] = rng.logistic(_chain.ABERRANT_CENTRE, _chain.ABERRANT_SCALE, aberrant.sum())
    g = rng.normal(size=(samples, antigens, parent[-1] + 1))
    h = rng.normal(size=(samples, structure.shifted_blocks.sum()))
    mean = known["tau"] + known["background_slope"][:, None] * (u - structure.centre)[:, None]
    mean += known.get("strength_slope", np.zeros(antigens))[:, None] * g[..., parent]
    drawn = {"u": u, "factors": factors, "w": w, "g": g, "h": h}
    drawn["size"] = rng.normal(mean, known["spread"])
    chances = indicator_chances(structure, {**known, "g": g})
    return drawn | {name: (rng.random(x.shape) < x).astype(np.int64) for name, x in chances.items()}


def row_means(structure: Structure, values: Mapping[str, Any]) -> np.ndarray:
    """Compute the expected count of each fitted row, given all of the graph's variables."""
    rows = structure.coded.fitted
    sample, antigen, feature, parent, slot = (
        rows[x].to_numpy() for x in ("sample", "antigen", "feature", "parent", "slot")
    )
    w = np.zeros(structure.wells.shape)
    w[structure.wells] = values["w"]
    ratio = values.get("well_ratio", np.ones(len(structure.centre)))
    rate = np.exp(values["u"][sample, feature] + ratio[feature] * w[slot, sample])
    if structure.shifted.any():
        (shift, added), spread = (
            np.zeros((2, *structure.shifted.shape)),
            np.zeros(len(structure.shifted)),
        )
        h = np.zeros(structure.blocks.shape)
        shift[structure.shifted], added[structure.shifted] = (
            np.exp(values["shift"]),
            values["shift_added"],
        )
        spread[structure.shifted.any(axis=1)], h[structure.shifted_blocks] = (
            values["shift_spread"],
            values["h"].T,
        )
        own = (
            (antigen >= 0)
            * shift[antigen, feature]
            * np.exp(spread[antigen] * h[antigen, parent, sample])
        )
        share = added[antigen, feature]
        rate = rate + own * (share + (1.0 - share) * rate / np.exp(structure.centre[feature]))
    z = (antigen >= 0) * values["z_sample"][sample]
    z = z * (values["z_block"][sample, antigen, parent] if "z_block" in values else 1)
    z = z * (values["z_subset"][sample, antigen, feature] if "z_subset" in values else 1)
    response = (structure.least + np.exp(values["size"]))[sample, antigen, feature]
    return rows["total"].to_numpy() * (rate + z * response)


def draw_counts(
    rng: np.random.Generator, structure: Structure, values: Mapping[str, Any]
) -> np.ndarray:
    """Draw a count for each fitted row, given all of the graph's variables and ``sigma``."""
    shape = values["sigma"][structure.coded.fitted["feature"].to_numpy()] ** -2.0
    return rng.poisson(np.minimum(row_means(structure, values) * rng.gamma(shape) / shape, 1e15))


def replicates(structure: Structure, datasets: dict[str, xr.Dataset], seed: int | None) -> Any:
    """Draw new samples and their counts at some of a fit's draws, as ArviZ data."""
    rows, rng = structure.coded.fitted, np.random.default_rng(seed)
    draws = datasets["posterior"]
    draws = thinned(
        draws.isel(draw=slice(None, None, max(draws.sizes["draw"] // 100, 1))), len(rows)
    )
    arrays = {str(name): x.to_numpy() for name, x in draws.items()}
    counts = np.empty((draws.sizes["chain"], draws.sizes["draw"], len(rows)), np.int64)
    for at in np.ndindex(counts.shape[:2]):
        known = {name: x[at] for name, x in arrays.items()}
        counts[at] = draw_counts(rng, structure, known | draw_latent(rng, structure, known))
    observed = xr.DataArray(rows["count"].to_numpy(), {"row": rows["row"].to_numpy()}, name="count")
    return predictive_data(draws, counts, observed)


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
    log_odds = (
        -7.6
        - 0.5 * (subset % 3)
        + rng.normal(0, 0.4, (*shape[:2], 1, 1, 1))
        + rng.normal(0, 0.4, (subjects, 1, 1, *shape[3:]))
    )
    share = np.exp(log_odds + rng.normal(0, 0.12, wells) + rng.normal(0, 0.12, shape)) * np.where(
        subset % 2, 1.0, fold
    )
    vaccine, strength = (
        (rng.permutation(subjects) < round(vaccinees * subjects))[subject],
        rng.normal(size=blocks),
    )
    z = (
        vaccine
        & (visit == 1)
        & (rng.random(blocks) < rate / (1 + parent))
        & (rng.random(shape) < expit(1.0 + strength))
    )
    share += z * np.exp(rng.normal(-6.9 + 0.5 * strength, 0.6, shape))
    failed = (subject == subjects // 2) & (visit == 1)
    share += ((names == "SEB") & ~failed) * rng.lognormal(-4.0, 0.4, shape)
    total = (rng.lognormal(np.log(70_000), 0.3, wells) / (1 + parent)).astype(np.int64)
    columns = {
        "subject": np.array([f"s{i + 1:0{len(str(subjects))}}" for i in range(subjects)])[subject],
        "visit": np.array(["day0", "day28"])[visit],
        "antigen": names,
        "parent": np.array(["CD4", "CD8"])[parent],
        "subset": np.array([_SUBSETS[k % 7] + f"_{k // 7 + 1}" * (k >= 7) for k in range(subsets)])[
            subset
        ],
        "stimulated": (well >= 2).astype(np.int64),
        "count": rng.binomial(total, np.minimum(share, 0.5)),
        "total": total,
        "arm": np.where(vaccine, "vaccine", "placebo"),
        "truth": z.astype(np.int64),
    }
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
