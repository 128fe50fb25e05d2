"""Decide whether a sampler's chains can be trusted, and say what to do if they cannot."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import counted, listing

# A run of the default length goes on until it meets the goals, if that takes no great work. At any
# size and length, a fit has converged only within the limits and the probabilities' error.
GOALS, PROBABILITY_ERROR = (1.01, 400), 0.02
LIMITS = R_HAT_LIMIT, ESS_LIMIT = 1.05, 100
_PROBABILITY_GAP = 0.5


def _split_probabilities(averages: xr.Dataset) -> int:
    """In how many probabilities of response the chains plainly differ."""
    if "prob" not in averages:
        return 0
    return int((np.ptp(averages["prob"].to_numpy(), axis=0) > _PROBABILITY_GAP).sum())


def _extent(table: pd.DataFrame, averages: xr.Dataset) -> str:
    """Say how far a disagreement reaches, in a model with probabilities of response."""
    if "prob" not in averages or averages.sizes["chain"] < 2:
        return ""
    gaps = np.ptp(averages["prob"].to_numpy(), axis=0)
    return (
        f"It is over {R_HAT_LIMIT} for {(table['r_hat'] > R_HAT_LIMIT).sum()} of {len(table)} "
        f"parameters, and two chains differ by over 0.2 in {(gaps > 0.2).sum()} of {gaps.size} "
        "probabilities of response. "
    )


def meets(goals: tuple[float, int], table: pd.DataFrame, averages: xr.Dataset) -> bool:
    """Whether the chains agree, within a largest R-hat and a smallest effective sample size."""
    return not (
        _split_probabilities(averages)
        or (table["r_hat"] >= goals[0]).any()
        or (table["ess_bulk"] < goals[1]).any()
    )


def _longer_warm_up() -> str:
    return "Run again with a longer warm-up, such as tune=1000 (--tune)."


def divergences(
    diverging: np.ndarray, subject: str = "The sampler", advice: Callable[[], str] = _longer_warm_up
) -> list[str]:
    """Warn of draws whose Hamiltonian trajectory diverged."""
    if not diverging.any():
        return []
    return [
        f"{subject} diverged in {counted(int(diverging.sum()), 'draw')}, so it may miss a part of "
        f"the posterior. {advice()}"
    ]


def problems(
    draws: np.ndarray, table: pd.DataFrame, averages: xr.Dataset, error: float, sweeps: int
) -> list[str]:
    """Return a warning for each check of convergence that the chains fail.

    `error` is the largest Monte Carlo error of a probability, and `sweeps` each chain's length.
    """
    found = []
    shortfall = np.nanmax([2.0, 2.0 * (error / PROBABILITY_ERROR) ** 2])
    length = 1000 * math.ceil(max(sweeps * shortfall, 4000) / 1000)
    longer = f"Run longer, for example with draws={length} (--draws {length})."
    if not np.isfinite(draws).all():
        return ["The sampler produced values that are not finite. Check the priors and the data."]
    # ArviZ gives a constant chain a perfect effective sample size, so look for it apart.
    # A discrete variable may rightly keep one value, as long as something else moves.
    constant, whole = np.ptp(draws, axis=1) == 0, (draws % 1 == 0).all(axis=(0, 1))
    stuck = list(
        table.index[(constant & (~whole | constant.all(axis=1, keepdims=True))).any(axis=0)]
    )
    if "random_effect" in averages:
        square = averages["random_effect_square"]
        frozen = square - averages["random_effect"] ** 2 < 1e-12 * square
        if frozen.any():
            stuck.append("a random effect")
    if stuck:
        found.append(
            f"A chain is stuck: {listing(stuck, 3)} never moved. Raise tune, and check that the "
            "priors allow what the data show."
        )
    if table["r_hat"].isna().all():
        return [*found, "There are too few draws to check convergence. Raise draws."]
    if table["r_hat"].max() > R_HAT_LIMIT:
        worst = table["r_hat"].idxmax()
        found.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.2f} for {worst}. "
            f"{_extent(table, averages)}{longer}"
        )
    elif table["ess_bulk"].min() < ESS_LIMIT:
        worst, size = table["ess_bulk"].idxmin(), table["ess_bulk"].min()
        found.append(f"The effective sample size is only {size:.0f} for {worst}. {longer}")
    if split := _split_probabilities(averages):
        found.append(f"The chains disagree on {split} probabilities of response. {longer}")
    if error >= PROBABILITY_ERROR and not found:
        found.append(
            f"A probability of response has a Monte Carlo error of {error:.3f}, which should be "
            f"under {PROBABILITY_ERROR}, so another seed may change some calls. {longer}"
        )
    return found
