"""The one table of a trial model's parameters.

The priors, the graph's variables, the kernels' arrays, the starting values and the summary's rows
all follow from it. docs/models.md says what each parameter means.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Default, Prior, check_names, default
from ppl_mix.noise.laws import PRIORS
from ppl_mix.trial.structure import Structure

# The three parts of stage one, and stage two.
WELLS, BACKGROUNDS, SHIFTS, RESPONSES = "wells", "backgrounds", "shifts", "responses"
_BLOCK, _ITEM = ("antigen", "parent"), ("antigen", "feature")


def _always(structure: Structure) -> bool:
    return True


def _several_features(structure: Structure) -> bool:
    return structure.coded.shape[0] > 1


# A level with a single member cannot be told from the level above it.
def _several_subsets(structure: Structure) -> bool:
    return structure.coded.shape[0] > structure.blocks.shape[1]


def _shifted(structure: Structure) -> bool:
    return bool(structure.shifted.any())


def _normal(mean: Any, sd: float) -> Default:
    return default("Normal", mu=mean, sigma=sd)


def _log_normal(median: float, sd: float) -> Default:
    return default("LogNormal", mu=np.log(median), sigma=sd)


def _beta(alpha: float, beta: float) -> Default:
    return default("Beta", alpha=alpha, beta=beta)


def _faint(structure: Structure) -> Default:
    return _normal(structure.limits[np.nonzero(structure.shifted)[1]] - 2.5, 2.0)


def _just_visible(structure: Structure) -> Default:
    return _normal(structure.limits + 0.5, 0.7)


@dataclass(frozen=True)
class Parameter:
    """One row of the table."""

    stage: str
    dims: tuple[str, ...]
    prior: Default | Callable[[Structure], Default]
    start: float  # of a search or a chain, unless the prior is normal
    present: Callable[[Structure], bool] = _always
    absent: float = 0.0  # its value in a model that does not have it
    reported: bool = True  # or else it is identified only through `equations.derived`
    pooled_in: str = ""  # the parameter to whose default prior mean this one is added


PARAMETERS = {
    "beta": Parameter(BACKGROUNDS, ("feature",), _normal(-6.0, 5.0), -6.0),
    "psi": Parameter(BACKGROUNDS, ("feature",), _log_normal(0.5, 0.35), 0.5, reported=False),
    "loadings": Parameter(
        BACKGROUNDS,
        ("factor", "feature"),
        _normal(0.0, 0.5),
        0.0,
        _several_features,
        reported=False,
    ),
    "sigma_scale": Parameter(WELLS, (), PRIORS["sigma_scale"], 0.2, absent=1.0, reported=False),
    "sigma_ratio": Parameter(WELLS, ("feature",), PRIORS["sigma_ratio"], 1.0, reported=False),
    "well_scale": Parameter(WELLS, (), PRIORS["well_scale"], 0.1, reported=False),
    "well_ratio": Parameter(
        WELLS, ("feature",), _log_normal(1.0, 0.3), 1.0, _several_features, 1.0, reported=False
    ),
    "aberrant": Parameter(WELLS, (), PRIORS["aberrant"], 0.01),
    "lowering": Parameter(WELLS, _ITEM, PRIORS["lowering"], 0.0),
    "shift": Parameter(SHIFTS, ("shifted",), _faint, 0.0, _shifted),
    "shift_added": Parameter(SHIFTS, ("shifted",), _beta(1.0, 1.0), 0.5, _shifted),
    "shift_spread": Parameter(SHIFTS, ("shifted_antigen",), _log_normal(0.5, 0.6), 0.5, _shifted),
    "shift_sigma": Parameter(SHIFTS, ("shifted_antigen",), _log_normal(0.25, 0.6), 0.25, _shifted),
    # At many visits nobody responds to many antigens, and a flat prior would make calls there.
    "pi": Parameter(RESPONSES, ("visit", *_BLOCK), _beta(0.5, 1.0), 0.5),
    "eta": Parameter(RESPONSES, _ITEM, _normal(0.3, 1.0), 0.0, _several_subsets, 25.0),
    "eta_subset": Parameter(
        RESPONSES, ("feature",), _normal(0.0, 1.0), 0.0, _several_subsets, pooled_in="eta"
    ),
    "eta_block": Parameter(
        RESPONSES, _BLOCK, _normal(0.0, 0.6), 0.0, _several_subsets, pooled_in="eta"
    ),
    # With a long tail, weak strengths could turn every subset off, and stand in for no response.
    "kappa": Parameter(
        RESPONSES,
        ("antigen",),
        default("TruncatedNormal", mu=1.5, sigma=0.35, lower=0.0),
        1.5,
        _several_subsets,
    ),
    "tau": Parameter(RESPONSES, _ITEM, _just_visible, 0.0),
    "tau_subset": Parameter(RESPONSES, ("feature",), _normal(0.0, 0.9), 0.0, pooled_in="tau"),
    "tau_block": Parameter(RESPONSES, _BLOCK, _normal(0.0, 0.8), 0.0, pooled_in="tau"),
    "strength_slope": Parameter(
        RESPONSES, ("antigen",), _log_normal(0.5, 0.6), 0.5, _several_subsets
    ),
    "background_slope": Parameter(RESPONSES, ("antigen",), _normal(0.0, 0.4), 0.0),
    "spread": Parameter(RESPONSES, _ITEM, _log_normal(0.7, 0.3), 0.7),
}


def in_stage(stage: str) -> dict[str, Parameter]:
    """Return the rows of the table that one stage estimates."""
    return {name: row for name, row in PARAMETERS.items() if row.stage == stage}


def shape_of(name: str, structure: Structure) -> tuple[int, ...]:
    """Return the shape that a parameter has in a trial."""
    return tuple(len(structure.coords[dim]) for dim in PARAMETERS[name].dims)


def declare_priors(structure: Structure, priors: Mapping[str, Any] | None) -> dict[str, Prior]:
    """Combine the user's priors with the defaults for the other parameters."""
    names = {name: name for name, row in PARAMETERS.items() if row.present(structure)}
    given = check_names(priors, [*names, "sigma"])
    # A prior of the user's own replaces the default together with all that it pools.
    if "sigma" in given:
        del names["sigma_scale"]
        names["sigma_ratio"] = "sigma"
    names = {own: name for own, name in names.items() if PARAMETERS[own].pooled_in not in given}
    check_names(given, list(names.values()))
    chosen = {}
    for own, name in names.items():
        usual = PARAMETERS[own].prior
        stated = given.get(name, usual(structure) if callable(usual) else usual)
        chosen[own] = Prior(name, stated, shape_of(own, structure))
    return chosen
