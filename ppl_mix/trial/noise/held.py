"""Run stage one, and arrange what it finds as the constants of stage two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_mix.distributions.priors import Default, Prior
from ppl_mix.trial import classes
from ppl_mix.trial.noise.backgrounds import Controls, estimate_backgrounds
from ppl_mix.trial.noise.mode import Mode, Values
from ppl_mix.trial.noise.shifts import Negatives, estimate_shifts
from ppl_mix.trial.noise.wells import Teachers, estimate_wells
from ppl_mix.trial.parameters import BACKGROUNDS, SHIFTS, WELLS, in_stage, shape_of
from ppl_mix.trial.structure import Structure

# Noise that is taken too low costs more false calls than noise that is taken too high costs true
# ones. So these estimates are raised by so many standard errors, which vanishes as the data grow.
_MARGINS = {"sigma_ratio": 0.2, "well_scale": 0.2, "shift": 0.5, "shift_sigma": 0.4}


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


@dataclass(frozen=True)
class Noise:
    """The result of stage one."""

    values: Values  # by the names in the table of parameters, with `derived` ones
    draws: Values  # from the normal approximation to their posterior
    held: Held
    teachers: Teachers
    unsettled: list[str]  # the parts whose search did not converge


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
    controls = Controls(structure.coded, noise["sigma"])
    controls.settle(noise, 12)
    return controls.backgrounds(noise)


def _hold(structure: Structure, values: Values) -> Held:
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
        aberrant_mean=classes.ABERRANT_MEAN,
        aberrant_sd=classes.ABERRANT_SD,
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


def _widened(mode: Mode, names: set[str]) -> Values:
    """Raise some of a mode's estimates on the log scale, on which ``shift`` is already."""
    values = dict(mode.values)
    for name in names & _MARGINS.keys() & values.keys():
        logs = mode.draws[name] if name == "shift" else np.log(mode.draws[name])
        step = _MARGINS[name] * np.minimum(logs.std(axis=0), 0.7)
        values[name] = values[name] + step if name == "shift" else values[name] * np.exp(step)
    return values


def _gamma_factor(sigma: np.ndarray) -> np.ndarray:
    """Turn the SD of the log-normal noise that was estimated into the negative binomial's sigma.

    That law's noise is gamma, whose upper tail is shorter, so a small sigma is raised until the two
    agree at 2.5 standard deviations. The gamma's lower tail is far longer, so a large sigma is
    lowered until the logs have the same variance. It then never exceeds the root of two.
    """
    raised = 1.0 + 0.35 * np.minimum(sigma, 0.35)
    return raised / np.sqrt(1.0 + 0.5 * (raised * sigma) ** 2)


def estimate_noise(structure: Structure, priors: Mapping[str, Prior]) -> Noise:
    """Estimate the wells' noise, then the backgrounds, then the shifts."""

    def unknown(stage: str) -> tuple[dict[str, Prior], Values]:
        rows = in_stage(stage)
        start = {
            name: np.full(shape_of(name, structure), row.start if name in priors else row.absent)
            for name, row in rows.items()
        }
        if stage == WELLS and "sigma_scale" not in priors:
            start["sigma_ratio"] *= rows["sigma_scale"].start
        return {name: priors[name] for name in rows if name in priors}, start

    modes: dict[str, Mode] = {}
    modes[WELLS], teachers = estimate_wells(structure.coded, *unknown(WELLS))
    # A prior of the user's own says how cautious to be, and may have bounds.
    usual = {name for name, prior in priors.items() if isinstance(prior.stated, Default)}
    if "sigma_scale" not in usual:
        usual.discard("sigma_ratio")
    values = _widened(modes[WELLS], usual)
    if "sigma_ratio" in usual:
        values["sigma_ratio"] *= _gamma_factor(derived(values)["sigma"])
    values |= derived(values)
    controls = Controls(structure.coded, values["sigma"])
    modes[BACKGROUNDS] = estimate_backgrounds(controls, *unknown(BACKGROUNDS))
    values |= modes[BACKGROUNDS].values
    if structure.shifted.any():
        negatives = Negatives(structure, values, *control_backgrounds(structure, values))
        modes[SHIFTS] = estimate_shifts(structure, negatives, *unknown(SHIFTS))
        values |= _widened(modes[SHIFTS], usual)
    draws = {name: x for mode in modes.values() for name, x in mode.draws.items()}
    unsettled = [stage for stage, mode in modes.items() if not mode.converged]
    held = _hold(structure, values)
    return Noise(values | derived(values), draws | derived(draws), held, teachers, unsettled)
