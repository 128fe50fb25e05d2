"""Profile-likelihood intervals for the parameters of a graph by groups."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import FitWarning, InputError, listing, suggestion
from ppl_mix.inference.machine import one_thread
from ppl_mix.numerics.profile import Profiler
from ppl_mix.steps.em import GUARD_SD
from ppl_mix.steps.groups.likelihood import Likelihood, Objective
from ppl_mix.steps.groups.refinement import polish, with_all_modes
from ppl_mix.steps.groups.search import Peak, Search
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.tape.cells import Cells, UnrecordableError
from ppl_mix.steps.tape.dependence import depending_on
from ppl_mix.steps.tape.layout import Outputs
from ppl_mix.steps.variables import packing_of

_VANISHING = 2e-3  # of the upper end, below which the lower end of a positive quantity is zero


def _quantities(fit: Any, structure: Structure, name: str | None) -> dict[str, Cells]:
    """Find the cell of each row that is asked for."""
    recorded, graph, rows = structure.recorded, fit.graph, {}
    for variable in (str(x) for x in fit.estimates if name or x in structure.parameters):
        try:
            cells = recorded.cells(graph[variable])
        except UnrecordableError:
            continue
        labels = packing_of(graph, {variable: cells}, [variable]).labels
        rows[variable] = dict(zip(labels, cells.ravel(), strict=True))
    every = {label: cell for own in rows.values() for label, cell in own.items()}
    if name is not None and name not in rows and name not in every:
        raise InputError(f"The fit has no parameter {name!r}. {suggestion(name, [*rows, *every])}")
    return every if name is None else rows.get(name) or {name: every[name]}


def _peak(fit: Any, search: Search) -> Peak:
    point = search.evaluate_start(np.array(fit.info["optimum"]), np.random.default_rng(0))
    if point.finite:
        peak = with_all_modes(
            search, search.at_level(search.measured(point, 0), fit.info["level"])
        )[0]
        peak = polish(search, search.measured(peak.point, peak.level))
        if abs(peak.point.value + fit.log_likelihood) < 0.5:
            return peak
    raise InputError("The graph or its data have changed since this fit. Fit it again.")


def profile(fit: Any, name: str | None) -> pd.DataFrame:
    """Find the ends of the intervals of one variable, one row or all the parameters."""
    if "optimum" not in fit.info or fit.info.get("posterior_mode"):
        raise InputError(
            "A profile needs a likelihood that 'ml' can compute. Fit by 'ml' if it applies, or "
            "else take the intervals of a sampler."
        )
    if fit.graph is None:
        raise InputError("A saved fit does not hold your graph. Build it again, and fit by 'ml'.")
    structure = Structure(fit.graph, fit.info["latent"], priors=False)
    quantities, tape = _quantities(fit, structure, name), structure.recorded.tape
    search = Search(Likelihood(structure), structure.bounded / GUARD_SD**2)
    with one_thread(), np.errstate(all="ignore"):
        peak = _peak(fit, search)
        seen = (
            np.diag(peak.hessian) != search.guard
            if peak.hessian is not None
            else peak.point.gradient != search.guard * peak.point.x
        )
        likelihood = Objective(search.likelihood, peak.point.table, peak.level, 0.0 * search.guard)
        # Along a log that has run off to its boundary, a standard error is far too long a step.
        errors = np.sqrt(np.diag(peak.inverse))
        shrinking = np.where(structure.bounded, np.minimum(2.0 / errors, 1.0), 1.0)
        axes = np.zeros((seen.size, seen.sum()))
        axes[seen] = shrinking[seen, None] * np.linalg.cholesky(peak.inverse[np.ix_(seen, seen)])
        profiler = Profiler(likelihood, likelihood(peak.point.x), axes)
        informed, rows = depending_on(tape, structure.theta_inputs[seen]), {}
        for label, cell in quantities.items():
            quantity = partial(_value, Outputs(tape, np.array([cell]), structure.theta_inputs))
            ends = [
                profiler.end(quantity, x) if informed[cell] else quantity(peak.point.x)
                for x in (-1.0, 1.0)
            ]
            if tape.low[cell] >= 0.0 and ends[0] < min(
                _VANISHING * ends[1], 0.1 * fit.summary()["se"].get(label, 0)
            ):
                ends[0] = 0.0
            rows[label] = [fit.summary()["estimate"].get(label, quantity(peak.point.x)), *ends]
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])
    if open_ended := list(table.index[table.isna().any(axis=1)]):
        warnings.warn(
            f"The likelihood does not fall far enough to give both ends for {listing(open_ended)}.",
            FitWarning,
            stacklevel=4,
        )
    return table.rename_axis("parameter")


def _value(outputs: Outputs, theta: np.ndarray) -> float:
    return float(outputs(theta)[0])
