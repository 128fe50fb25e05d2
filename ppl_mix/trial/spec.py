"""A trial model as plain data: its table, which levels it has, and its priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.assay.screening import detection_limits, typical_wells
from ppl_mix.distributions.priors import Prior, check_names, default
from ppl_mix.trial.coding import CodedTrial

LEAK = 0.01  # the prior chance that a known negative responds to an antigen after all
FEWEST_NEGATIVES = 5  # samples, from which an antigen's shift is learned
_PAIR = ("antigen", "feature")
DIMS = {
    "beta": ("feature",),
    "psi": ("feature",),
    "loadings": ("factor", "feature"),
    "sigma_scale": (),
    "sigma_ratio": ("feature",),
    "well_scale": (),
    "well_ratio": ("feature",),
    "aberrant": (),
    "pi": ("visit",),
    "rho": ("antigen", "parent"),
    "eta": _PAIR,
    "kappa": ("antigen",),
    "tau": _PAIR,
    "strength_slope": ("antigen",),
    "background_slope": ("antigen",),
    "spread": _PAIR,
    "shift": ("shifted",),
    "shift_added": ("shifted",),
    "shift_spread": ("shifted_antigen",),
}
# The value of a parameter that a model does not have.
ABSENT = {"sigma_scale": 1.0, "well_ratio": 1.0, "rho": 1.0, "eta": 60.0}


@dataclass(frozen=True)
class Structure:
    """What the table settles about the model."""

    coded: CodedTrial

    @cached_property
    def measured(self) -> np.ndarray:
        """Mark where some stimulated well has cells, as [feature, antigen, sample]."""
        return self.coded.pooled("total")[:, :-1] > 0

    @cached_property
    def blocks(self) -> np.ndarray:
        """Mark the same for each block, as [antigen, parent, sample]."""
        return np.logical_or.reduceat(self.measured, self.first_features[:-1]).swapaxes(0, 1)

    @cached_property
    def first_features(self) -> np.ndarray:
        """The first feature of each parent, and the number of features."""
        return np.r_[0, np.cumsum(np.bincount(self.coded.parent))]

    @cached_property
    def shifted_blocks(self) -> np.ndarray:
        """Mark each antigen and parent that has enough known negatives to have a shift."""
        return (self.coded.declared & self.blocks).sum(axis=2) >= FEWEST_NEGATIVES

    @property
    def shifted(self) -> np.ndarray:
        """Mark the same for each antigen and feature."""
        return self.shifted_blocks[:, self.coded.parent]

    @cached_property
    def visits(self) -> tuple[list[str], np.ndarray]:
        """The visits that have undeclared samples, and which of those belong to each."""
        undeclared = (self.blocks & ~self.coded.declared).any(axis=(0, 1))
        visit = np.array(self.coded.names("sample", ["visit"]), object)
        names = list(dict.fromkeys(visit[undeclared]))
        return names, np.array([(visit == name) & undeclared for name in names])

    @cached_property
    def centre(self) -> np.ndarray:
        """The log of each feature's typical background, from its controls."""
        count, total = (self.coded.pooled(name)[:, -1] for name in ("count", "total"))
        overall = (count.sum(axis=1) + 0.5) / np.where(total.any(axis=1), total.sum(axis=1), 1e4)
        return np.median(np.log((count + 0.5) / (total + 0.5 / overall[:, None])), axis=1)

    @cached_property
    def _typical(self) -> tuple[np.ndarray, np.ndarray]:
        count, total = (self.coded.pooled(name) for name in ("count", "total"))
        return typical_wells(
            count[:, -1].T, total[:, -1].T, total[:, :-1].reshape(len(total), -1).T
        )

    @property
    def limits(self) -> np.ndarray:
        """The log of each feature's smallest visible response."""
        return detection_limits(*self._typical)

    @property
    def least(self) -> np.ndarray:
        """The smallest response that each feature can have: the counting noise of two wells.

        Without it, any sample could be said to respond by too little to see, at no cost in
        likelihood, and the prevalence could run to one. It vanishes as the wells grow.
        """
        cells, background = self._typical
        return (0.5 + np.sqrt(2.0 * background)) / cells

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of each dimension."""
        coded, features = self.coded, self.coded.shape[0]
        feature, antigen = (
            coded.names("feature", ["parent", "subset"])[:features],
            coded.names("antigen", ["antigen"]),
        )
        parent = coded.names("parent", ["parent"])[: coded.parent[-1] + 1]
        return {
            # ArviZ keeps the name "sample" for draws.
            "specimen": coded.names("sample", ["subject", "visit"]),
            "visit": self.visits[0],
            "antigen": antigen,
            "parent": parent,
            "feature": feature,
            "factor": list(range(int(np.searchsorted([2, 5, 12], features, side="right")))),
            "well": list(range(int(self.wells.sum()))),
            "shifted": [f"{antigen[a]}, {feature[k]}" for a, k in np.argwhere(self.shifted)],
            "shifted_block": [
                f"{antigen[a]}, {parent[p]}" for a, p in np.argwhere(self.shifted_blocks)
            ],
            "shifted_antigen": [antigen[a] for a in np.flatnonzero(self.shifted.any(axis=1))],
        }

    @cached_property
    def wells(self) -> np.ndarray:
        """Mark the slots that hold a well, as [slot, sample]. The graph's w lists them in order."""
        return self.coded.in_slots(1.0).any(axis=0)

    def mask(self, name: str) -> Any:
        """Select, from the kernels' array of a parameter, the entries that the graph has."""
        return {"shifted": self.shifted, "shifted_antigen": self.shifted.any(axis=1)}.get(
            "".join(DIMS[name]), ...
        )


def _default_priors(structure: Structure) -> dict[str, Any]:
    features, antigens, _ = structure.coded.shape
    limit, parents = structure.limits, len(structure.first_features) - 1
    priors = {
        "beta": default("Normal", mu=-6.0, sigma=5.0),
        "psi": default("LogNormal", mu=np.log(0.5), sigma=0.6),
        "sigma_scale": default("LogNormal", mu=np.log(0.2), sigma=0.4),
        # One noisy subset among quiet ones must be free to be noisy, or its noise becomes
        # responses.
        "sigma_ratio": default("LogNormal", mu=0.0, sigma=0.7),
        "well_scale": default("LogNormal", mu=np.log(0.08), sigma=1.0),
        "aberrant": default("Beta", alpha=1.5, beta=120.0),
        "pi": default("Beta", alpha=1.0, beta=1.0),
        "tau": default("Normal", mu=limit + 0.5, sigma=1.5),
        "background_slope": default("Normal", mu=0.0, sigma=0.4),
        "spread": default("LogNormal", mu=np.log(0.8), sigma=0.3),
    }
    if features > 1:
        priors |= {
            "loadings": default("Normal", mu=0.0, sigma=0.5),
            "well_ratio": default("LogNormal", mu=0.0, sigma=0.25),
        }
    # A level with a single member cannot be told from the level above it.
    if antigens * parents > 1:
        priors["rho"] = default("Beta", alpha=1.0, beta=1.0)
    if features > parents:
        priors["eta"], priors["kappa"] = (
            default("Normal", mu=0.3, sigma=1.5),
            default("LogNormal", mu=np.log(1.5), sigma=0.3),
        )
        priors["strength_slope"] = default("TruncatedNormal", mu=0.5, sigma=0.5, lower=0.0)
    if structure.shifted.any():
        priors["shift"] = default(
            "Normal", mu=limit[np.nonzero(structure.shifted)[1]] - 2.5, sigma=2.0
        )
        priors["shift_added"] = default("Beta", alpha=1.0, beta=1.0)
        priors["shift_spread"] = default("LogNormal", mu=np.log(0.5), sigma=0.6)
    return {name: priors[name] for name in DIMS if name in priors}


@dataclass(frozen=True)
class TrialSpec:
    """A trial model, from which its graph and its kernels' arrays are built."""

    structure: Structure
    set_aside: dict[object, str]
    priors: dict[str, Prior]  # by the kernels' name for the parameter


def declare_priors(structure: Structure, priors: Mapping[str, Any] | None) -> dict[str, Prior]:
    """Combine the user's priors with the defaults for the other variables."""
    chosen = _default_priors(structure)
    given, names = check_names(priors, [*chosen, "sigma"]), {name: name for name in chosen}
    if "sigma" in given:
        # A prior on each subset's sigma replaces the default, which pools them.
        check_names(given, [name for name in [*chosen, "sigma"] if not name.startswith("sigma_")])
        del names["sigma_scale"]
        names["sigma_ratio"] = "sigma"
    return {
        own: Prior(
            name, given.get(name, chosen[own]), tuple(len(structure.coords[x]) for x in DIMS[own])
        )
        for own, name in names.items()
    }
