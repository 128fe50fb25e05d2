"""Profile-likelihood intervals for the parameters of a graph by groups."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import FitWarning, InputError, listing, suggestion
from ppl_mix.inference.machine import one_thread
from ppl_mix.numerics.profile import FALL, Profiler
from ppl_mix.steps.em import GUARD_SD
from ppl_mix.steps.groups.collinear import on_better_axes
from ppl_mix.steps.groups.likelihood import Likelihood, Objective
from ppl_mix.steps.groups.refinement import polish, with_all_modes
from ppl_mix.steps.groups.search import Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.tape.cells import Cells, UnrecordableError
from ppl_mix.steps.tape.dependence import depending_on
from ppl_mix.steps.tape.layout import Outputs
from ppl_mix.steps.variables import packing_of

_VANISHING = 1e-3  # of its estimate, below which the lower end of a positive quantity is zero
_NEAR, _FAR = 8.0, 40.0  # steps of a log toward its boundary: one to test, and one to report


def _quantities(fit: Any, structure: Structure, names: list[str]) -> dict[str, Cells]:
    """Find the cell of each row that is asked for."""
    recorded, graph, rows = structure.recorded, fit.graph, {}
    for variable in (str(x) for x in fit.estimates if names or x in structure.parameters):
        try:
            cells = recorded.cells(graph[variable])
        except UnrecordableError:
            continue
        labels = packing_of(graph, {variable: cells}, [variable]).labels
        rows[variable] = dict(zip(labels, cells.ravel(), strict=True))
    every = {label: cell for own in rows.values() for label, cell in own.items()}
    if unknown := [name for name in names if name not in rows and name not in every]:
        hint = suggestion(unknown[0], [*rows, *every])
        raise InputError(f"The fit has no parameter {unknown[0]!r}. {hint}")
    return {label: every[label] for name in names for label in rows.get(name, [name])} or every


class _Profile:
    """The likelihood around a fit's maximum."""

    def __init__(self, fit: Any, structure: Structure) -> None:
        self.structure = structure
        search = Search(Likelihood(structure.marginal), structure.bounded / GUARD_SD**2)
        start = search.evaluate_start(np.array(fit.info["optimum"]), np.random.default_rng(0))
        peak = search.at_level(search.measured(start, 0), fit.info["level"])
        peak = polish(search, with_all_modes(search, peak)[0])
        peak = search.measured(peak.point, peak.level)
        self.seen = ~np.isclose(np.diag(peak.hessian), search.guard, rtol=1e-12, atol=0.0)  # type: ignore[arg-type]
        if better := on_better_axes(search, peak, self.seen):
            peak = search.climb(better)
        self._parameters = search.likelihood.parameters
        likelihood = Objective(search.likelihood, peak.point.table, peak.level, 0.0 * search.guard)
        # Along a log that has run off to its boundary, a standard error is far too long a step.
        errors, seen = np.sqrt(np.diag(peak.inverse)), self.seen
        shrinking = np.where(structure.bounded, np.minimum(2.0 / errors, 1.0), 1.0)
        axes = np.zeros((seen.size, seen.sum()))
        axes[seen] = shrinking[seen, None] * np.linalg.cholesky(peak.inverse[np.ix_(seen, seen)])
        self.theta, best = peak.point.x, likelihood(peak.point.x)
        self._profiler = Profiler(likelihood, best, axes, rough=bool(structure.effects.any()))
        # A boundary that the interval reaches lies at infinity, where no search would end.
        steps = np.eye(seen.size)[structure.bounded & seen & (errors > 0.5)]
        near = [
            x
            for x in (*steps, *-steps)
            if likelihood(self.theta + _NEAR * x).value < best.value + FALL
        ]
        self._limits = [self.theta + _FAR * x for x in near]

    def interval(self, cell: Cells) -> list[float]:
        """The least and the greatest value of a cell within the region."""
        tape, inputs = self.structure.recorded.tape, self.structure.theta_inputs
        outputs = Outputs(tape, np.array([cell]), inputs)

        def quantity(theta: np.ndarray) -> float:
            return float(outputs(self._parameters(theta))[0])

        here, ends = quantity(self.theta), []
        if not depending_on(tape, inputs[self.seen])[cell]:
            return [here, here]
        for sign in (-1.0, 1.0):
            found = [sign * self._profiler.end(quantity, sign)]
            found += [sign * x for x in map(quantity, self._limits) if sign * (x - here) > 0.0]
            ends.append(sign * np.fmax.reduce(found))
        if tape.low[cell] >= 0.0 and ends[0] < _VANISHING * here:
            ends[0] = 0.0
        return [np.sign(x) * np.inf if abs(x) > 1e10 * (1.0 + abs(here)) else x for x in ends]


def profile(fit: Any, name: str | Sequence[str] | None) -> pd.DataFrame:
    """Find the ends of the intervals of some variables or rows, or of all the parameters."""
    if "optimum" not in fit.info or fit.info.get("posterior_mode"):
        raise InputError(
            "A profile needs a likelihood that 'ml' can compute. Fit by 'ml' if it applies, or "
            "else take the intervals of a sampler."
        )
    if fit.graph is None:
        raise InputError("A saved fit does not hold your graph. Build it again, and fit by 'ml'.")
    structure = Structure(fit.graph, fit.info["latent"], priors=False)
    if structure.digest != fit.info["graph_digest"]:
        raise InputError("The graph or its data have changed since this fit. Fit it again.")
    cells = _quantities(fit, structure, [name] if isinstance(name, str) else list(name or []))
    with one_thread(), np.errstate(all="ignore"):
        region = _Profile(fit, structure)
        ends = [region.interval(cell) for cell in cells.values()]
    table = pd.DataFrame(ends, pd.Index(cells, name="parameter"), ["lower", "upper"])
    estimates = Outputs(
        structure.recorded.tape, np.array([*cells.values()]), structure.theta_inputs
    )
    table.insert(0, "estimate", estimates(np.array(fit.info["optimum"])))
    if open_ended := list(table.index[table.isna().any(axis=1)]):
        warnings.warn(
            f"The likelihood does not fall far enough to give both ends for {listing(open_ended)}.",
            FitWarning,
            stacklevel=4,
        )
    return table
