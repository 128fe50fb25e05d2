"""Open a trial's fit that was saved in format 2, with the tables that it had.

That format relied on the constants and the equations of its release, so they are written out here
and must not follow today's. Its model learned the noise together with the responses.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from ppl_mix.results.fit import Fit
from ppl_mix.trial import negative_check, quality, saved
from ppl_mix.trial.drawing import negative_binomial
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.coding import CodedTrial
from ppl_mix.trial_table.quality import Limits

MODEL_VERSION = 1
LACKING_COLUMNS = ["sample_share", "sample_implied_fdr"]  # of ``negative_controls``
_FEWEST_NEGATIVES, _LEAK, _LEAST_PROBABILITY = 5, 0.01, 0.5
_LIMITS = Limits(few_cells=0.2, weak=0.1, clear=4.0)


def _centre_and_least(coded: CodedTrial) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's typical log background, and its smallest response."""
    stimulated = coded.pooled("total")[:, :-1]
    count, total = (coded.pooled(name)[:, -1] for name in ("count", "total"))
    overall = (count.sum(axis=1) + 0.5) / np.where(total.any(axis=1), total.sum(axis=1), 1e4)
    centre = np.median(np.log((count + 0.5) / (total + 0.5 / overall[:, None])), axis=1)
    cells = np.array([np.median(x[x > 0]) if x.any() else stimulated.max() for x in stimulated])
    share = [
        np.median(y[n > 0] / n[n > 0]) if n.any() else 0.0
        for y, n in zip(count, total, strict=True)
    ]
    return centre, (0.5 + np.sqrt(2.0 * cells * share)) / cells


def upgrade(fit: Fit, version: int) -> None:
    """Work out, by the rules of format 2, all that later formats save."""
    if version > 2:
        return
    coded, summary = saved.coding_of(fit), fit.datasets["latent_summary"]
    centre, least = _centre_and_least(coded)
    shifted = (coded.declared & Structure(coded).blocks).sum(axis=2) >= _FEWEST_NEGATIVES
    structure = Structure(coded, {"centre": centre, "shifted_blocks": shifted})
    saved.keep_structure(fit, structure, saved_least=least)
    fit.info["declaration"] |= {"model_version": MODEL_VERSION, "exclusions": {}}
    summary.attrs["least_probability"] = _LEAST_PROBABILITY
    fit.tables["shifts"] = negative_check.largest_shifts(structure, fit.estimates)
    fit.tables["quality"] = quality.flagged_wells(coded, summary, _LIMITS)


def _shifts(structure: Structure, known: Mapping[str, Any], h: np.ndarray, rate: np.ndarray) -> Any:
    """Return what the antigens add to the rows, whose backgrounds are `rate`."""
    rows, shifted = structure.coded.fitted, structure.shifted
    if not shifted.any():
        return 0.0
    antigen, feature = rows["antigen"].to_numpy(), rows["feature"].to_numpy()
    (shift, added), spread = np.zeros((2, *shifted.shape)), np.zeros(len(shifted))
    shift[shifted], added[shifted] = np.exp(known["shift"]), known["shift_added"]
    spread[shifted.any(axis=1)] = known["shift_spread"]
    strength = np.zeros(structure.blocks.shape)
    strength[structure.shifted_blocks] = h.T
    growth = np.exp(spread[antigen] * strength[antigen, rows["parent"], rows["sample"]])
    share, relative = added[antigen, feature], rate / np.exp(structure.centre[feature])
    return (antigen >= 0) * shift[antigen, feature] * growth * (share + (1.0 - share) * relative)


def new_counts(
    rng: np.random.Generator, known: Mapping[str, Any], *, structure: Structure
) -> np.ndarray:
    """Draw new samples and their counts from that model, with the random numbers in its order."""
    coded, rows, wells = structure.coded, structure.coded.fitted, structure.wells.sum()
    (features, antigens, samples), parent = coded.shape, coded.parent
    loadings = known.get("loadings", np.zeros((0, features)))
    factors = rng.normal(size=(samples, len(loadings)))
    u = rng.normal(known["beta"] + factors @ loadings, known["psi"])
    aberrant, w = rng.random(wells) < known["aberrant"], np.zeros(structure.wells.shape)
    effects = rng.normal(0.0, known["well_scale"], wells)
    effects[aberrant] = rng.logistic(0.5, 1.0, aberrant.sum())
    w[structure.wells] = effects
    g = rng.normal(size=(samples, antigens, parent[-1] + 1))[..., parent]
    h = rng.normal(size=(samples, structure.shifted_blocks.sum()))
    mean = known["tau"] + known["background_slope"][:, None] * (u - structure.centre)[:, None]
    mean += known.get("strength_slope", np.zeros(antigens))[:, None] * g
    size = structure.settled["saved_least"] + np.exp(rng.normal(mean, known["spread"]))

    visit, declared = structure.visits[1], np.moveaxis(coded.declared, -1, 0)
    able = rng.random(samples) < np.where(visit.any(axis=0), known["pi"][visit.argmax(axis=0)], 1)
    block = rng.random(declared.shape) < np.where(declared, _LEAK, known.get("rho", 1.0))
    fields = known["eta"] + known["kappa"][:, None] * g if "eta" in known else np.inf
    z = able[:, None, None] & block[..., parent] & (rng.random(g.shape) < expit(fields))

    sample, antigen, feature = (rows[x].to_numpy() for x in ("sample", "antigen", "feature"))
    ratio = known.get("well_ratio", np.ones(features))[feature]
    rate = np.exp(u[sample, feature] + ratio * w[rows["slot"], sample])
    rate += _shifts(structure, known, h, rate)
    rate += (antigen >= 0) * (z * size)[sample, antigen, feature]
    return negative_binomial(rng, rows["total"].to_numpy() * rate, known["sigma"][feature] ** -2.0)
