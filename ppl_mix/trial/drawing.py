"""Draw the samples' unknowns and their counts from a trial model, given its parameters."""

from typing import Any

import numpy as np
import xarray as xr

from ppl_mix.results.replicates import predictive_data, thinned
from ppl_mix.trial import equations
from ppl_mix.trial.equations import Known
from ppl_mix.trial.noise.held import Held, well_law
from ppl_mix.trial.structure import Structure


def choose(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    """Draw a class from each row of probabilities."""
    return (chances.cumsum(axis=-1)[..., :-1] < rng.random((*chances.shape[:-1], 1))).sum(axis=-1)


def toss(rng: np.random.Generator, chance: np.ndarray) -> np.ndarray:
    """Draw an indicator with each of these probabilities."""
    return (rng.random(chance.shape) < chance).astype(np.int64)


def draw_discrete(
    rng: np.random.Generator,
    structure: Structure,
    held: Held,
    known: Known,
    strength: Any = 0,
) -> dict[str, np.ndarray]:
    """Draw the indicators and classes from their prior. A `strength` class above 0 is kept."""
    by_block = equations.block_chances(np, structure, held, known)
    by_subset, by_size = equations.class_chances(np, structure, held, known)
    fresh = rng.choice(len(held.strengths), by_block.shape, p=held.strength_chances)
    drawn = {"strength_class": np.where(strength, strength, fresh) - 1}
    return drawn | {
        "z_block": toss(rng, by_block),
        "z_subset": toss(rng, equations.under_strength(structure, by_subset, drawn)),
        "size_class": choose(rng, equations.under_strength(structure, by_size, drawn)),
    }


def draw_continuous(
    rng: np.random.Generator, structure: Structure, held: Held
) -> dict[str, np.ndarray]:
    """Draw the other per-sample variables from their prior."""
    samples, wells = structure.coded.shape[2], structure.wells.sum()
    factors = rng.normal(size=(samples, len(held.loadings)))
    drawn = {
        "factors": factors,
        "u": rng.normal(held.beta + factors @ held.loadings, held.psi),
        "w": well_law(held).draw(rng, wells),
    }
    if shifted := structure.shifted_blocks.sum():
        drawn["h"] = rng.normal(size=(samples, shifted))
    return drawn


def negative_binomial(rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Draw counts with these means and shapes."""
    return rng.poisson(np.minimum(mean * rng.gamma(shape) / shape, 1e15))


def replicates(structure: Structure, posterior: xr.Dataset, draw: Any, seed: int | None) -> Any:
    """Have `draw` simulate the fitted rows at some of a fit's draws. Return them as ArviZ data."""
    rows, rng = structure.coded.fitted, np.random.default_rng(seed)
    every = max(posterior.sizes["draw"] // 100, 1)
    draws = thinned(posterior.isel(draw=slice(None, None, every)), len(rows))
    arrays = {str(name): x.to_numpy() for name, x in draws.items()}
    counts = np.empty((draws.sizes["chain"], draws.sizes["draw"], len(rows)), np.int64)
    for at in np.ndindex(counts.shape[:2]):
        counts[at] = draw(rng, {name: x[at] for name, x in arrays.items()})
    observed = xr.DataArray(rows["count"].to_numpy(), {"row": rows["row"].to_numpy()}, name="count")
    return predictive_data(draws, counts, observed)
