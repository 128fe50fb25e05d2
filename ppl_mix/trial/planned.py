"""New samples like a pilot's, at other numbers of cells and wells, judged under its frozen fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError
from ppl_mix.trial import drawing, equations, joint_draws, saved
from ppl_mix.trial.integral import Integrator
from ppl_mix.trial.noise.held import well_law
from ppl_mix.trial.own_counts import is_above
from ppl_mix.trial.replicates import Wells
from ppl_mix.trial.result import endpoints_of
from ppl_mix.trial_table.coding import CONTROL, CodedTrial

_SAMPLES = 1500  # with a response, and as many without
_FEWEST_RESPONDERS = 3
_BY_ANTIGEN = "lowered", "shift_fold", "shift_fixed", "shift_spread", "shape"


class Judged(NamedTuple):
    """What the counts of the new samples say. The arrays are [responds, sample]."""

    log_ratio: np.ndarray
    above: np.ndarray
    source: np.ndarray  # the place, among the pilot's samples, of the one that it is like
    cells: int
    replicates: int


class Pilot:
    """Some samples of a fitted trial, under one antigen and one endpoint."""

    def __init__(self, fit: Any, samples: np.ndarray, antigen: int, members: list[int]) -> None:
        structure = saved.structure_of(fit)
        self._wells, coded = Wells(fit, structure), structure.coded
        totals = coded.with_wild_controls.in_slots(coded.with_wild_controls.fitted["total"]).T
        own, controls = (
            totals[:, slice(*coded.slots[k : k + 2])] for k in (antigen, coded.shape[1])
        )
        measured = own[:, :, members].any(axis=(1, 2)) & controls[:, :, members].any(axis=(1, 2))
        self.samples, self._members, self._parent = (
            samples[measured[samples]],
            members,
            coded.parent,
        )
        present = [x[self.samples][:, :, members].any(axis=2).sum(axis=1) for x in (own, controls)]
        self._levels = joint_draws.levels_of(fit)[:, self.samples, antigen][:, :, members]
        if (self._levels.any(axis=2).mean(axis=0) > 0.5).sum() < _FEWEST_RESPONDERS:
            raise InputError(
                f"The pilot has fewer than {_FEWEST_RESPONDERS} likely responders there, which "
                "cannot show how large a response is. Choose another visit, antigen or endpoint."
            )
        self._replicates = [int(np.median(x)) for x in present]
        self._cells = own[self.samples][:, :, members].max(axis=2).sum(axis=1) / present[0]
        # The wells of the other parents keep their sizes beside this one's.
        largest = controls[self.samples].max(axis=1)
        self._relative = largest / largest[:, members].max(axis=1, keepdims=True)
        self._relative[:, members] = 1.0
        held = self._wells.held
        self._held = held._replace(**{x: getattr(held, x)[[antigen, -1]] for x in _BY_ANTIGEN})
        self._sizes = endpoints_of(fit).sizes(antigen)

    def _responses(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Choose the samples to copy, and the shares of cells [sample, feature] that they add."""
        responding = np.argwhere(self._levels.any(axis=2).T)
        sample, draw = responding[np.linspace(0, len(responding) - 1, _SAMPLES).astype(int)].T
        added = np.zeros((2 * _SAMPLES, len(self._parent)))
        added[_SAMPLES:, self._members] = joint_draws.PERCENT[self._levels[draw, sample]] / 100.0
        return np.r_[np.arange(_SAMPLES) % len(self.samples), sample], added

    def _table(self, counts: np.ndarray, totals: np.ndarray, stimulated: int) -> CodedTrial:
        sample, slot, feature = np.indices(counts.shape).reshape(3, -1)
        rows = {"sample": sample, "slot": slot, "feature": feature, "parent": self._parent[feature]}
        rows |= {"antigen": np.where(slot < stimulated, 0, CONTROL)}
        rows |= {"count": counts.ravel(), "total": totals.ravel()}
        return CodedTrial(pd.DataFrame(), {}, pd.DataFrame(rows), len(self._parent))

    def judged(self, rng: np.random.Generator, cells: int | None, replicates: int | None) -> Judged:
        """Simulate the samples, and integrate the likelihood of each as a study does."""
        held, (source, added) = self._held, self._responses(rng)
        stimulated, controls = self._replicates if replicates is None else (replicates, replicates)
        antigen, like = np.repeat([0, 1], [stimulated, controls]), self.samples[source]
        u = rng.normal(self._wells.background[like], self._wells.doubt[like])[:, None]
        strength = np.exp(held.shift_spread[antigen, None] * rng.normal(size=(len(like), 1, 1)))
        w = well_law(held).draw(rng, (len(like), len(antigen)))[..., None]
        rate = equations.with_antigen(held, antigen, np.exp(u + w * held.well_ratio), strength)
        rate[:, :stimulated] += added[:, None]
        sizes = self._cells[source, None] if cells is None else cells
        totals = np.broadcast_to((sizes * self._relative[source]).round()[:, None], rate.shape)
        shapes = np.broadcast_to(held.shape[antigen, :, 0], rate.shape)
        counts = np.minimum(drawing.negative_binomial(rng, totals * rate, shapes), totals)
        integrate = Integrator(self._table(counts, totals, stimulated), held)
        found = integrate(np.arange(len(like)), 0, self._members, *self._sizes)
        above = is_above(found.inside, ~integrate.is_low[:, 0, self._members])
        log_ratio = (found.responding - found.null).clip(-30.0, 30.0)
        log_ratio, above, source = (x.reshape(2, -1) for x in (log_ratio, above, source))
        return Judged(log_ratio, above, source, cells or int(np.median(self._cells)), stimulated)
