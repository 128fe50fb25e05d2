"""Run the parts of stage one in turn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ppl_mix.distributions.priors import Default, Prior
from ppl_mix.noise.mode import Mode, Values
from ppl_mix.noise.wells import Teachers, estimate_wells
from ppl_mix.trial.noise.backgrounds import Controls, estimate_backgrounds
from ppl_mix.trial.noise.held import Held, control_backgrounds, derived, hold
from ppl_mix.trial.noise.rises import estimate_rises
from ppl_mix.trial.noise.shifts import Negatives, estimate_shifts
from ppl_mix.trial.parameters import BACKGROUNDS, SHIFTS, WELLS, in_stage, shape_of
from ppl_mix.trial.structure import Structure

# Noise that is taken too low costs more false calls than noise that is taken too high costs true
# ones. So these estimates are raised by so many standard errors, which vanishes as the data grow.
_MARGINS = {"sigma_ratio": 0.2, "well_scale": 0.2, "shift": 0.5, "shift_sigma": 0.4}


@dataclass(frozen=True)
class Noise:
    """The result of stage one."""

    values: Values  # by the names in the table of parameters, with `derived` ones
    draws: Values  # from the normal approximation to their posterior
    held: Held
    teachers: Teachers
    unsettled: list[str]  # the parts whose search did not converge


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


def _given_rises(
    structure: Structure, priors: Mapping[str, Prior], rises: np.ndarray, near: Mode | None = None
) -> tuple[Noise, Mode]:
    """Estimate the wells' noise, then the backgrounds, then the shifts.

    Also return the mode of the first of those, `near` which a later search can start.
    """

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
    counts = structure.coded.with_wild_controls.fitted
    modes[WELLS], teachers = estimate_wells(counts, rises, *unknown(WELLS), near)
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
    held = hold(structure, values)
    found = Noise(values | derived(values), draws | derived(draws), held, teachers, unsettled)
    return found, modes[WELLS]


def estimate_noise(structure: Structure, priors: Mapping[str, Prior]) -> Noise:
    """Run all of stage one. A small rise in everyone is given as a negative ``lowering``."""
    noise, wells = _given_rises(structure, priors, np.zeros(structure.shifted.shape))
    if not isinstance(priors["lowering"].stated, Default):
        return noise
    if not (rises := estimate_rises(structure, noise.held)).any():
        return noise
    # A rise thins the lower half of the differences, from which the noise was learned.
    noise = _given_rises(structure, priors, rises, wells)[0]
    values, draws = (x | {"lowering": x["lowering"] - rises} for x in (noise.values, noise.draws))
    return replace(noise, values=values, draws=draws, held=hold(structure, values))
