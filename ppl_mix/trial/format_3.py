"""Use a trial's fit that was saved in format 3.

Its model had an indicator for the whole sample, with the rate ``pi`` of its visit. Given that, a
block responded at the rate ``rho`` of its antigen and parent, which a trial of one block lacked.
"""

import numpy as np
import xarray as xr

from ppl_mix.trial import drawing, equations
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial.structure import Structure

MODEL_VERSION = 2
_BLOCK = "antigen", "parent"


def with_rates_by_block(posterior: xr.Dataset) -> xr.Dataset:
    """Give the draws today's ``pi``, which is the product of the two rates."""
    rates = posterior["pi"] * posterior.get("rho", xr.DataArray([[1.0]], dims=_BLOCK))
    return posterior.assign(pi=rates.transpose(..., "visit", *_BLOCK))


def new_counts(
    rng: np.random.Generator, known: equations.Known, *, structure: Structure, held: Held
) -> np.ndarray:
    """Draw new samples and their counts from that model, with the random numbers in its order."""
    declared, visit = np.moveaxis(structure.coded.declared, -1, 0), structure.visits[1]
    by_subset, by_size = equations.class_chances(np, structure, held, known)
    drawn = {**known, **drawing.draw_continuous(rng, structure, held)}
    strengths = rng.choice(len(held.strengths), declared.shape, p=held.strength_chances)
    drawn["strength_class"] = strengths - 1
    able = drawing.toss(rng, known["pi"] @ visit.astype(float) + ~visit.any(axis=0))
    by_block = np.where(declared, held.leak, known.get("rho", 1.0))
    drawn["z_block"] = able[:, None, None] * drawing.toss(rng, by_block)
    drawn["z_subset"] = drawing.toss(rng, equations.under_strength(structure, by_subset, drawn))
    drawn["size_class"] = drawing.choose(rng, equations.under_strength(structure, by_size, drawn))
    law = equations.count_law(np, structure, held, drawn, drawn["u"])
    return drawing.negative_binomial(rng, *law)
