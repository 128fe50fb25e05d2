"""Choose starts: scattered around the best maximum so far, or with one of its classes split.

A graph does not say which of its parameters belong to a class. A variable that has an axis as long
as the number of classes is taken to have a value for each. Where that is wrong, a start is wasted.
"""

import numpy as np

from ppl_mix.steps.groups.climbing import Climber, Peak
from ppl_mix.steps.tape.dependence import needed_by
from ppl_mix.steps.variables import PROPORTIONS

_EMPTY = 1.5  # units, of which a prior can supply one
_IDLE = 1e-4  # the information on a class, as a share of that on another
_SCALED = 0.03  # a spread below which a parameter is taken for the slope of a large covariate
COLLAPSE = 5.0  # a fall in the log of a scale
_VAGUE_SCALE, _VAGUE_PROPORTION = 0.3, 1.0  # standard errors of a log, and of log odds
_NEAR_STARTS, _WIDEST = 3, 2.5
_FEWEST_UNITS, _SPIKE = 5.0, 0.1  # of a class, and its scale as a share of the largest


class Starts:
    """`own` is the graph's start. `neutral` is zero wherever the user gave no initval."""

    def __init__(self, climber: Climber) -> None:
        self._climber, structure = climber, climber.structure.whole
        self._structure, recorded = structure, structure.recorded
        self.own = recorded.start[structure.theta_inputs]
        self._given = structure.marked(lambda each: each.has_initval)
        self.neutral = np.where(self._given, self.own, 0.0)
        self._proportions = structure.marked(lambda each: each.transform in PROPORTIONS)
        self._units = max(structure.groups or sum(each.size for each in recorded.observed), 1)
        variables = [recorded.variables[name] for name in structure.parameters]
        self._places = [(x, np.searchsorted(structure.theta_inputs, x.inputs)) for x in variables]
        labels = (structure.high - structure.low + 1.0)[recorded.is_label[structure.layout.labels]]
        sizes = {x.values.shape[-1] for x in variables if x.transform == "simplex"}
        sizes |= {2 for x in variables if x.transform == "logodds" and not structure.groups}
        self.classes = sorted((sizes | {int(size) for size in np.unique(labels)}) - {1})
        self._spikes: dict[bytes, bool] = {}
        self.mixing = self._find_mixing()
        weights = [x.name for x in variables if x.transform == "simplex" and x.values.ndim == 1]
        self._weights = [structure.outputs([name], structure.theta_inputs) for name in weights]

    def _find_mixing(self) -> np.ndarray:
        """Mark the entries of theta that matter only to the sizes of the classes."""
        structure, recorded = self._structure, self._structure.recorded
        labels = [name for name in structure.latent if recorded.variables[name].is_label]
        if not labels:
            return structure.marked(lambda x: x.transform == "simplex" and not structure.groups)
        others = [name for name in recorded.named if name not in labels + structure.parameters]
        by_labels, by_others = (
            needed_by(recorded.tape, recorded.densities(x)) for x in (labels, others)
        )
        return (by_labels & ~by_others)[structure.theta_inputs]

    def from_initvals(self, theta: np.ndarray) -> float:
        """The distance of theta from the initvals, in the entries that have one."""
        return float(np.linalg.norm((theta - self.own)[self._given]))

    def blind(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Scatter more and more widely, while no maximum is known."""
        noise = rng.normal(0.0, min(0.1 * number, 2.0), self.own.size)
        return (self.neutral if number % 2 else self.own) + noise * ~(self._given & (number < 4))

    def _by_class(self, count: int) -> np.ndarray:
        """The entries [class, entry] of theta that seem to belong to each of so many classes."""
        parts = [np.zeros((count, 0), int)]
        for variable, places in self._places:
            if count in places.shape and variable.transform in (None, "log", "logodds", "interval"):
                parts.append(np.moveaxis(places, places.shape.index(count), 0).reshape(count, -1))
        entries = np.hstack(parts)
        return entries[:, ~self.mixing[entries].any(axis=0)]

    def _idle(self, peak: Peak, count: int) -> np.ndarray:
        """Mark the classes that are as good as empty, or on which the data say next to nothing."""
        idle, entries = np.zeros(count, bool), self._by_class(count)
        for sizes in (weights(peak.point.x) * self._units for weights in self._weights):
            idle |= sizes < _EMPTY if sizes.size == count else False
        # The guard or a prior informs a scale, even that of an empty class.
        if (locations := ~self._structure.bounded[entries[0]]).any():
            entries = entries[:, locations]
        if peak.hessian is not None and entries.size:
            information = np.abs(np.diag(peak.hessian) - self._climber.guard)[entries]
            idle |= (information < _IDLE * information.max(axis=0)).all(axis=1)
        return idle & ~idle.all()

    def has_idle_class(self, peak: Peak) -> bool:
        """Tell whether some class is as good as empty."""
        return any(self._idle(peak, count).any() for count in self.classes)

    def has_dwindled(self, peak: Peak) -> bool:
        """Tell whether a scale or a proportion may be on its way to a boundary."""
        variances = np.diag(peak.inverse)
        vague = variances > np.where(self._proportions, _VAGUE_PROPORTION, _VAGUE_SCALE) ** 2
        # One that only the guard holds is a hyperprior's.
        vague &= variances * self._climber.guard < 0.9
        return bool((vague | (peak.point.x < self.own - COLLAPSE))[self._structure.bounded].any())

    def is_spike(self, theta: np.ndarray) -> bool:
        """Tell whether a class has shrunk onto a few units, where the likelihood has no bound."""
        if (key := theta.tobytes()) not in self._spikes:
            self._spikes[key] = self._find_spike(theta)
        return self._spikes[key]

    def _find_spike(self, theta: np.ndarray) -> bool:
        for sizes in (weights(theta) * self._units for weights in self._weights):
            for variable, places in self._places:
                if variable.transform == "log" and places.shape == sizes.shape:
                    narrow = theta[places] < theta[places].max() + np.log(_SPIKE)
                    if (narrow & (sizes < _FEWEST_UNITS) & (sizes > 0.5)).any():
                        return True
        return False

    def _split(
        self, peak: Peak, centre: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Move the idle classes, or else one at random, onto another. Then all but those stay."""
        count = int(rng.choice(self.classes))
        entries, idle = self._by_class(count), self._idle(peak, count)
        donor = rng.choice(np.flatnonzero(~idle))
        if not idle.any():
            idle[(donor + rng.integers(1, count)) % count] = True
        centre[entries[idle]], spread[entries[idle]] = (
            centre[entries[donor]],
            spread[entries[donor]],
        )
        for variable, places in self._places:
            if variable.transform == "ordered" and places.shape == (count,):
                values = np.cumsum(np.r_[centre[places[0]], np.exp(centre[places[1:]])])
                moved = idle if rng.random() < 0.5 else np.ones(count, bool)
                values[moved] = values[donor] + spread[places[0]] * rng.standard_normal(moved.sum())
                values.sort()
                centre[places], spread[places] = (
                    np.r_[values[0], np.log(np.diff(values) + 1e-6)],
                    0.0,
                )

    def around(self, best: Peak, number: int, rng: np.random.Generator) -> np.ndarray:
        """Scatter by about as much as an estimate from a single group would."""
        structure, centre = self._structure, best.point.x.copy()
        assert best.hessian is not None
        information = np.maximum(np.abs(np.diag(best.hessian)), 1e-200) / self._units
        spread = np.exp(rng.uniform(-1.0, 1.2)) / np.sqrt(information)
        wide = np.zeros(centre.size, bool)
        if self.classes and (number % 3 == 2 or self.has_idle_class(best)):
            self._split(best, centre, spread, rng)
            spread *= np.where(structure.bounded, 0.2, 0.7)
        elif number == 3:
            centre = np.where(structure.transformed, centre, 2.0 * self.own - centre)  # other signs
        elif number % 2 == 0 or (number > _NEAR_STARTS and not self.classes):
            # The other maxima of a nonlinear model lie whole units away, however precise the data.
            centre = self.own if number % 4 == 0 else centre
            wide = (spread > _SCALED) & ~structure.transformed
        # The best maximum so far may be a trap, in which a variance or a proportion has dwindled.
        centre = np.where(self._proportions, centre.clip(-3.0, 3.0), centre)
        dwindled = structure.bounded & (np.diag(best.inverse) > 4.0)
        centre = np.where(dwindled, np.maximum(centre, self.own - 3.0), centre)
        spread = np.minimum(spread, 0.5 * self._climber.reach(centre))
        spread = np.where(wide, np.maximum(spread, min(0.5 * number, _WIDEST)), spread)
        return np.where(self.mixing, self.own, centre + spread * rng.standard_normal(centre.size))
