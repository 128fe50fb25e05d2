"""Arrange what stage one finds as the constants of stage two."""

from typing import NamedTuple

import numpy as np

from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD
from ppl_mix.noise.laws import WellLaw
from ppl_mix.noise.mode import Values
from ppl_mix.trial import classes
from ppl_mix.trial.noise.backgrounds import Controls
from ppl_mix.trial.structure import Structure


class Held(NamedTuple):
    """All that stage two takes as known about the population. A fit saves it."""

    sigma: np.ndarray  # [feature]
    beta: np.ndarray  # [feature]
    psi: np.ndarray  # [feature]
    loadings: np.ndarray  # [factor, feature]
    well_scale: float
    well_ratio: np.ndarray  # [feature]
    aberrant: float
    aberrant_mean: float
    aberrant_sd: float
    lowered: np.ndarray  # [antigen or control, feature]: the share of the background that is left
    shift_fold: np.ndarray  # likewise: the part of the shift that multiplies the background
    shift_fixed: np.ndarray  # likewise: the part that does not
    shift_spread: np.ndarray  # [antigen or control]
    shape: np.ndarray  # [antigen or control, feature, size class]: of the negative binomial law
    centre: np.ndarray  # [feature]: the log of a typical background
    least: np.ndarray  # [feature]: what every response adds
    log_sizes: np.ndarray  # [feature, size class]: what a class adds besides
    edges: np.ndarray  # [feature, 14]: between those classes
    strengths: np.ndarray  # [strength class]
    strength_chances: np.ndarray
    leak: float


def well_law(held: Held) -> WellLaw:
    """Return the law of a well's effect."""
    return WellLaw(held.well_scale, held.aberrant, held.aberrant_mean, held.aberrant_sd)


def derived(values: Values) -> Values:
    """Compute each feature's standard deviations. The arrays may have further axes in front."""
    found = {
        "sigma": values["sigma_scale"][..., None] * values["sigma_ratio"],
        "well_sd": values["well_scale"][..., None] * values["well_ratio"],
    }
    if "psi" in values:
        shared = (values["loadings"] ** 2).sum(axis=-2)
        found["background_sd"] = np.sqrt(values["psi"] ** 2 + shared)
    return found


def control_backgrounds(structure: Structure, noise: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each log background, given the sample's controls."""
    return Controls(structure.coded, noise["sigma"]).settled(noise).backgrounds(noise)


def hold(structure: Structure, values: Values) -> Held:
    """Derive the constants from the estimates."""
    shifted = np.pad(structure.shifted, [(0, 1), (0, 0)])
    shift, added = np.zeros((2, *shifted.shape))
    spread, shift_sigma = np.zeros((2, len(shifted)))
    if shifted.any():
        shift[shifted], added[shifted] = np.exp(values["shift"]), values["shift_added"]
        spread[shifted.any(axis=1)] = values["shift_spread"]
        shift_sigma[shifted.any(axis=1)] = values["shift_sigma"]
    typical = np.exp(structure.centre)
    # A response must show above the overdispersion too, or any sample could be said to have one.
    least = np.hypot(structure.least, values["sigma"] * typical)
    log_sizes = classes.log_sizes(least)
    variance = values["sigma"] ** 2 + (shift_sigma[:, None] * shift / (shift + typical)) ** 2
    excess = np.exp(log_sizes)
    rate = (typical + shift + least)[..., None] + excess
    blur = classes.size_blur(log_sizes) * excess / rate
    return Held(
        sigma=values["sigma"],
        beta=values["beta"],
        psi=values["psi"],
        loadings=values["loadings"],
        well_scale=float(values["well_scale"]),
        well_ratio=values["well_ratio"],
        aberrant=float(values["aberrant"]),
        aberrant_mean=ABERRANT_MEAN,
        aberrant_sd=ABERRANT_SD,
        lowered=np.exp(-np.pad(values["lowering"], [(0, 1), (0, 0)])),
        shift_fold=shift * (1.0 - added) / typical,
        shift_fixed=shift * added,
        shift_spread=spread,
        shape=1.0 / np.maximum(variance[..., None] + blur**2, 1e-10),
        centre=structure.centre,
        least=least,
        log_sizes=log_sizes,
        edges=classes.size_edges(log_sizes),
        strengths=classes.STRENGTHS,
        strength_chances=classes.STRENGTH_CHANCES,
        leak=classes.LEAK,
    )
