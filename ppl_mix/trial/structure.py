"""What a trial's table settles about its model: the levels that it has, and their typical wells."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.assay.screening import detection_limits, typical_wells
from ppl_mix.trial_table.coding import CodedTrial

FEWEST_NEGATIVES = 5  # samples, from which an antigen's shift is learned


@dataclass(frozen=True)
class Structure:
    """What the table settles about the model."""

    coded: CodedTrial
    # Values for the properties below, which a saved fit brings along in place of today's rules.
    settled: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update(self.settled)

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

    @property
    def shift_numbers(self) -> np.ndarray:
        """The place of each shifted antigen and feature in the graph's ``shift``."""
        return np.cumsum(self.shifted).reshape(self.shifted.shape) - 1

    @cached_property
    def visits(self) -> tuple[list[str], np.ndarray]:
        """The visits that have undeclared samples, and which of those belong to each."""
        undeclared = (self.blocks & ~self.coded.declared).any(axis=(0, 1))
        visit = np.array(self.coded.names("sample", ["visit"]), object)
        names = list(dict.fromkeys(visit[undeclared]))
        return names, np.array([(visit == name) & undeclared for name in names])

    @cached_property
    def usual_visit(self) -> np.ndarray:
        """The visits' shares of the undeclared samples, which give the trial's average of pi."""
        return self.visits[1].sum(axis=1) / self.visits[1].sum()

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
        feature, antigen = coded.feature_names[:features], coded.names("antigen", ["antigen"])
        parent = coded.names("parent", ["parent"])[: coded.parents]
        specimen = coded.names("sample", ["subject", "visit"])
        if coded.batch:
            parts = np.arange(len(specimen)) - coded.leading[coded.whole] + 1
            specimen = [f"{name} / batch {k}" for name, k in zip(specimen, parts, strict=True)]
        return {
            # ArviZ keeps the name "sample" for draws.
            "specimen": specimen,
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

    def by_item(self, values: Any, dims: tuple[str, ...]) -> Any:
        """Spread an array or a tensor whose last dimension is the parent over the features."""
        return values[..., self.coded.parent] if dims[-1] == "parent" else values
