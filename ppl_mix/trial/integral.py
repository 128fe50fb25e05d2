"""Integrate the likelihood of an endpoint's stimulated counts, given only the sample's controls.

The controls give each log background a normal law. The stimulated well differs from them by the two
wells' effects, whose law is their prior. No other stimulated count of the sample has any part.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from ppl_mix.noise.constants import LOGISTIC_SCALE
from ppl_mix.numerics.lane_arrays import new_lanes
from ppl_mix.trial.classes import size_blur
from ppl_mix.trial.kernels import endpoint as kernel
from ppl_mix.trial.noise.backgrounds import Controls
from ppl_mix.trial.padding import as_lanes, saturated
from ppl_mix.trial_table.coding import CodedTrial

_REACH, _STEP, _FINE_STEP = 6.0, 0.75, 0.4  # of the ordinary nodes, in standard deviations
_ABERRANT = np.arange(-2.5, 3.1, 0.5)  # likewise
_SHIFTS = np.arange(-2.0, 4.1, 1.0)


def _nodes(held: Any, wells: int, step: float, shift_spread: float) -> kernel.Nodes:
    """Make the nodes. Two aberrant wells of one antigen are too rare to be given any."""
    ordinary = np.arange(-_REACH, _REACH + step / 2, step)
    density = expit(ordinary / LOGISTIC_SCALE) * expit(-ordinary / LOGISTIC_SCALE)
    usual = (1.0 - held.aberrant) * density / density.sum()
    odd = np.tile(held.aberrant * softmax(-0.5 * _ABERRANT**2), wells)
    effects = np.kron(np.eye(wells), held.aberrant_mean + held.aberrant_sd * _ABERRANT).T
    effects, weights = np.vstack([np.zeros((usual.size, wells)), effects]), np.r_[usual, odd]
    shifts = _SHIFTS if shift_spread else np.zeros(1)
    well, shift = np.nonzero(weights := np.outer(weights, softmax(-0.5 * shifts**2)))
    return kernel.Nodes(
        ordinary=np.pad(ordinary, (0, odd.size))[well],
        aberrant=effects[well],
        is_aberrant=well >= usual.size,
        shift=np.exp(shift_spread * shifts[shift]),
        log_weights=np.log(weights[well, shift] / weights.sum()),
    )


def _room(nodes: int, members: int) -> kernel.Room:
    return kernel.Room(
        logs=new_lanes(kernel.GRID.size),
        by_size=new_lanes(nodes, members),
        chance=new_lanes(nodes, members),
        some=new_lanes(nodes),
        whole=new_lanes(nodes),
        scale=np.zeros(nodes),
        null=np.zeros(nodes),
        stream=np.zeros(1, np.uint64),
    )


class Integrator:
    """A trial's counts, with the constants `held` of its first stage."""

    def __init__(self, coded: CodedTrial, held: Any) -> None:
        self.coded, self.held = coded, held
        self._counts, self._totals = (coded.in_slots(coded.fitted[x]).T for x in ("count", "total"))
        self._is_bound = coded.in_slots(coded.censored[coded.fitted.index]).T > 0
        noise = {name: getattr(held, name) for name in ("beta", "psi", "loadings")}
        controls = Controls(coded, held.sigma).settled(noise)
        self._guess, self._doubt = controls.backgrounds(noise)
        self._shared = controls.shared_errors(noise, coded.parent)
        counts, totals = coded.pooled("count").T, coded.pooled("total").T
        # Without control cells, a count is low if it is not above the background to be expected.
        control = np.where(
            totals[:, -1] > 0, counts[:, -1] / np.maximum(totals[:, -1], 1.0), np.exp(self._guess)
        )
        self.is_low = counts[:, :-1] <= totals[:, :-1] * control[:, None]
        self.measured = totals[:, :-1] > 0
        squares = np.add.reduceat(self._totals**2, coded.slots[:-1], axis=1)
        # The variance of the pooled wells' effect, in units of one well's.
        self._pooling = np.where(totals > 0, squares / np.maximum(totals, 1.0) ** 2, 1.0)

    def alike(
        self, antigen: int, features: Any, samples: Any = slice(None)
    ) -> Iterator[tuple[np.ndarray, list[int]]]:
        """Sort some samples by which of these features they have. Yield their places, and those."""
        members = np.arange(self.coded.shape[0])[features]
        measured = self.measured[samples, antigen][:, members]
        patterns, kind = np.unique(measured, axis=0, return_inverse=True)
        for k in np.flatnonzero(patterns.any(axis=1)):
            yield np.flatnonzero(kind.ravel() == k), members[patterns[k]].tolist()

    def some(self, weights: np.ndarray, members: list[int]) -> float:
        """Return the prior probability that some member responds, in a block that may."""
        return self.held.strength_chances @ (1.0 - weights[members, 0].prod(axis=0))

    def _wells(
        self, samples: np.ndarray, antigen: int, members: list[int], slope: float
    ) -> tuple[kernel.Wells, np.ndarray]:
        """Arrange the wells. Also return the shapes, which allow for the replicates' effects."""
        held, slots, own = self.held, self.coded.slots, np.ix_(samples, members)
        wells = np.ix_(samples, np.arange(slots[antigen], slots[antigen + 1]), members)
        well_variance, pooling = (held.well_scale * held.well_ratio[members]) ** 2, self._pooling
        shared = self._shared[own] ** 2
        between = well_variance * (pooling[:, antigen][own] + pooling[:, -1][own])
        within = well_variance * (1.0 - 1.0 / wells[1].size)
        shapes = 1.0 / (1.0 / held.shape[antigen, members] + within[:, None])
        growth = np.exp(slope * (self._guess - held.centre)[own])[..., None]
        added = held.least[members, None] + growth * np.exp(held.log_sizes[members])
        exact = self._counts[wells] * ~self._is_bound[wells]
        places = self.coded.visit[samples] * len(slots) + antigen
        found = kernel.Wells(
            counts=self._counts[wells],
            totals=self._totals[wells],
            is_bound=self._is_bound[wells],
            saturated=saturated(exact, np.array([0, wells[1].size]), shapes[None])[:, 0],
            is_low=self.is_low[:, antigen][own],
            centre=self._guess[own],
            shared_sd=np.sqrt(shared + between),
            own_sd=np.sqrt(np.maximum(self._doubt[own] - shared, 0.0)),
            added=as_lanes(added * (held.strength_chances > 0)),
            # Equal counts give equal draws, but those of two visits or antigens are independent.
            seeds=np.random.SeedSequence(0).generate_state(places.max() + 1, np.uint64)[places],
        )
        return kernel.Wells._make(map(np.ascontiguousarray, found)), shapes

    def __call__(
        self,
        samples: np.ndarray,
        antigen: int,
        members: Sequence[int],
        weights: np.ndarray,
        slope: float = 0.0,
        rise: Any = 0.0,
        draws: int = 0,
    ) -> kernel.Found:
        """Integrate some samples' counts of an endpoint, under one antigen.

        `weights` has P(size class | strength class) as [feature, size class, strength class], and
        `slope` is the ``background_slope``. The antigen raises the log backgrounds by `rise`.
        """
        held, members = self.held, list(members)
        wells, shapes = self._wells(samples, antigen, members, slope)
        shifted = (held.shift_fold + held.shift_fixed)[antigen, members].any()
        step = _FINE_STEP if len(members) > 1 and not shifted else _STEP
        nodes = _nodes(held, wells.counts.shape[1], step, held.shift_spread[antigen] * shifted)
        about = kernel.Members(
            shapes=as_lanes(shapes),
            weights=as_lanes(weights[members]),
            blur=size_blur(held.log_sizes[members]),
            least=held.least[members],
            well_ratio=held.well_ratio[members],
            lowered=held.lowered[antigen, members] * np.exp(rise),
            shift_fold=held.shift_fold[antigen, members],
            shift_fixed=held.shift_fixed[antigen, members],
            strength_chances=as_lanes(held.strength_chances[None]),
        )
        size, nets = len(samples), np.zeros((len(samples), draws), np.float32)
        found = kernel.Found(np.zeros(size), np.zeros(size), np.zeros((size, len(members))), nets)
        kernel.integrate(
            kernel.Job(wells, about, nodes, _room(nodes.shift.size, len(members)), found)
        )
        found.responding[:] -= np.log(self.some(weights, members))
        return found


def class_weights(by_subset: np.ndarray, by_size: np.ndarray) -> np.ndarray:
    """Join the results of `equations.class_chances` as [..., size class, strength class]."""
    responding = np.swapaxes(by_subset[..., None] * by_size, -1, -2)
    weights = np.concatenate([1.0 - by_subset[..., None, :], responding], axis=-2)
    without = np.broadcast_to(np.eye(weights.shape[-2], 1), (*weights.shape[:-1], 1))
    return np.concatenate([without, weights], axis=-1)
