"""The methods for a model with latent classes. All but "ml" start from its maximum.

The graph's engines leave the classes in any order. Each draw or iterate is published in the order
that brings its classes nearest to those of the maximum.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_mix.errors import InputError, check_count
from ppl_mix.families import Methods
from ppl_mix.mixed.classes import graph
from ppl_mix.mixed.classes.maximum import maximum, search_notes
from ppl_mix.mixed.classes.search import Search
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.steps.engine import Engine, Values
from ppl_mix.steps.groups.grouping import NoGroupsError
from ppl_mix.steps.groups.posterior import Posterior
from ppl_mix.steps.groups.problem import GroupProblem
from ppl_mix.steps.groups.sampler import GroupEngine
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.summed import Summed
from ppl_mix.steps.variables import packing_of


class _Pivot:
    """The maximum, from which the other methods start, and by which they order the classes."""

    def __init__(self, spec: ClassSpec, starts: int | None = None) -> None:
        self.spec, self.search = spec, Search(spec, 0).run(starts)
        self.found = self.search.finish()
        self.parameters = self.found.criterion.parameters(self.found.state.x)

    def _features(self, at: Parameters) -> np.ndarray:
        """Describe each class by its fitted values and its spreads, on one scale."""
        spec = self.spec
        spreads = (np.diagonal(at.matrix, 0, -2, -1) * (spec.z**2).mean(axis=0)) ** 0.5
        parts = np.concatenate([at.beta @ spec.triangle.T, spreads], axis=-1) / spec.base.scale
        return np.concatenate([parts, 0.5 * np.log(at.value.clip(1e-9, 1e9))[..., None]], axis=-1)

    def publish(self, values: Values) -> np.ndarray:
        """Take values [draw, ...] of the graph's parameters to rows of the summary's."""
        at = graph.parameters_of(self.spec, values)
        if self.spec.classes.exchangeable and len(at.beta):
            gaps = self._features(self.parameters)[:, None] - self._features(at)[:, None]
            costs = np.nan_to_num((gaps**2).sum(axis=-1), posinf=1e300)
            order = np.array([linear_sum_assignment(each)[1] for each in costs])
            at = Parameters(*(each[np.arange(len(order))[:, None], order] for each in at))
        return self.spec.publish(at)


def _structure(model: Any, pivot: _Pivot, priors: bool) -> Structure:
    """Find the graph's groups, and make the maximum its first start."""
    latent = [name for name in graph.LATENT if name in model.graph.named_vars]
    try:
        structure = Structure(model.graph, latent, priors)
    except NoGroupsError as error:
        raise InputError(f"This method does not apply, because {error}. Use 'ml'.") from None
    recorded, values = structure.recorded, structure.starting_values()
    start = recorded.unconstrained(values | graph.graph_values(pivot.spec, pivot.parameters))
    usable = np.isfinite(start)  # a prior may rule the maximum out
    recorded.start[usable] = start[usable]
    return structure


class _ClassEngine(GroupEngine):
    """The sampler by groups, with the graph's own parameters among its extras."""

    def __init__(self, posterior: Posterior, pivot: _Pivot) -> None:
        super().__init__(posterior)
        recorded, self._pivot, self._own = self.structure.recorded, pivot, self.packing
        names = [*self._own.dims, *self.extras.dims]
        self.packing = pivot.spec.packing
        self.extras = packing_of(recorded.graph, recorded.shapes, names)

    def shown(self, rows: np.ndarray) -> np.ndarray:
        published = self._pivot.publish(self._own.unflatten(rows))
        return np.hstack([published, rows[:, : len(self.extras.labels)]])

    def doubts(self, engines: Sequence[Any], draws: np.ndarray) -> list[str]:
        return self.doubts_of(self._own.labels, engines, draws[..., len(self.packing.labels) :])


class _ClassProblem(GroupProblem):
    """The E-step by groups."""

    keeps_covariance = True

    def __init__(self, structure: Structure, pivot: _Pivot) -> None:
        self._pivot = pivot
        super().__init__(structure, 1)

    def _estimate(self, seen: np.ndarray) -> None:
        super()._estimate(seen)
        self._own, self.packing = self.packing, self._pivot.spec.packing
        self.positive, self.proportion = self._pivot.spec.proper_scales()

    def publish(self, theta: np.ndarray) -> np.ndarray:
        return self._pivot.publish(self._own.unflatten(super().publish(theta)[None]))[0]

    def remarks(self) -> list[str]:
        return search_notes(self._pivot.search)

    def about(self) -> dict[str, Any]:
        search = self._pivot.search
        return {"starts": search.starts, "starts_at_maximum": search.agreeing}


class _Recorder(Engine):
    """Gives NUTS its starts, and publishes its draws."""

    latent_draws = 0

    def __init__(self, pivot: _Pivot) -> None:
        self._pivot, self.packing, self.stream = pivot, pivot.spec.packing, np.zeros(1, np.uint64)

    def start(self, rng: np.random.Generator) -> Values:
        found, spec = self._pivot.found, self._pivot.spec
        root = np.linalg.cholesky(found.curvature.safe_inverse())
        x = found.state.x + (root @ rng.normal(size=len(root))).clip(-0.5, 0.5)
        values = graph.graph_values(spec, found.criterion.parameters(x))
        return values | {
            "u_centred": rng.normal(size=found.criterion.integrate.found.mode.shape[1:])
        }

    def load(self, values: Values) -> None:
        self._values = values

    def values(self) -> Values:
        return self._values

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        row = self._pivot.publish({name: x[None] for name, x in self._values.items()})
        return np.column_stack([row, [1.0]])


class _ClassMethods:
    """Makes the engines and problems of one model. What its chains share is made once."""

    def __init__(self, model: Any) -> None:
        self.model, self.spec = model, model.spec

    @cached_property
    def _pivot(self) -> _Pivot:
        return _Pivot(self.spec)

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(_structure(self.model, self._pivot, True))

    def gibbs(self) -> Engine:
        return _ClassEngine(self._posterior, self._pivot)

    def em(self, *, starts: int | None = None) -> GroupProblem:
        pivot = _Pivot(self.spec, check_count("starts", starts, 1))
        return _ClassProblem(_structure(self.model, pivot, False), pivot)

    def nuts(self) -> Summed:
        summed = graph.build_summed_graph(self.spec, self._pivot.parameters)
        return Summed(summed, partial(_Recorder, self._pivot), retries=(0.95,))


def methods(model: Any, released: set[str]) -> Methods:
    """Offer the methods that can fit a model with classes."""
    own = _ClassMethods(model)
    found: Methods = {"gibbs": own.gibbs, "ml": partial(maximum, model.spec), "nuts": own.nuts}
    found |= {"sem": own.em, "mcem": own.em, "em": "its E-step would be that of 'ml'"}
    return found | {"reml": "a mixture has no restricted likelihood"}
