"""Call new samples under a finished fit, whose parameters and thresholds stay as they are.

The new samples are put below the fit's own table, and follow its draws of the parameters just as
the known negatives' undeclared copies do during a fit. The earlier samples stay in the result,
shown or not, because their probabilities set the thresholds.
"""

import warnings
from copy import deepcopy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.counts import check_counts
from ppl_mix.data.packing import Packing
from ppl_mix.errors import FitWarning
from ppl_mix.inference.machine import available_cores, one_thread
from ppl_mix.inference.sampling import Settings, sample_engines
from ppl_mix.results.fit import Fit
from ppl_mix.steps.engine import Values
from ppl_mix.trial import finishing, saved
from ppl_mix.trial.sampler import TrialEngine
from ppl_mix.trial.spec import TrialSpec
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.coding import CodedTrial
from ppl_mix.trial_table.extending import extend, samples_of

F = TypeVar("F", bound=Fit)


class _Follower(TrialEngine):
    """A chain of new samples, which takes each draw's parameters from a finished fit."""

    tune, thin, statistics = 30, 2, ()

    def __init__(self, spec: TrialSpec, later: np.ndarray, draws: Values) -> None:
        super().__init__(spec, set(), later)
        # The run watches the probabilities. Of the parameters, one is enough to stand for all.
        self.packing, self.extras = Packing({}), Packing({})
        self.packing.add("mean_pi", ())
        self._draws = draws

    def begin(self, rng: np.random.Generator) -> None:
        self.stream[:] = rng.integers(2**63)

    def run(self, draws: int, thin: int, tuning: bool) -> np.ndarray:
        chosen = self.generator().integers(len(self._draws["pi"]), size=draws)
        for k in chosen:
            self.load_parameters({name: x[k] for name, x in self._draws.items()})
            super().run(thin, 0, tuning)
        return np.c_[self._draws["pi"][chosen].mean(axis=(1, 2, 3)), np.ones(draws)]


def _places(earlier: CodedTrial, now: CodedTrial, name: str) -> np.ndarray:
    """Return the number that each earlier sample or slot has in the extended table."""
    # A control that serves several batches has a row in each.
    old, new = (x.rows.assign(copy=x.rows.groupby("row").cumcount()) for x in (earlier, now))
    both = old[old[name] >= 0].merge(new, on=["row", "copy"], suffixes=("_before", ""))
    return both.groupby(f"{name}_before")[name].first().to_numpy()


def _extended(earlier: Structure, coded: CodedTrial) -> Structure:
    """Give the extended table the fit's own structure."""
    old = earlier.coded
    names, weights = earlier.visits[0], np.tile(earlier.usual_visit[:, None], coded.shape[2])
    visit_of = coded.visit[_places(old, coded, "sample")]
    for sample in np.flatnonzero(earlier.visits[1].any(axis=0)):
        weights[:, coded.visit == visit_of[sample]] = earlier.visits[1][:, [sample]]
    weights *= (Structure(coded).blocks & ~coded.declared).any(axis=(0, 1))
    return Structure(coded, {**earlier.settled, "visits": (names, weights)})


def _in_order(old: xr.Dataset, new: xr.Dataset, earlier: CodedTrial, now: Structure) -> xr.Dataset:
    """Put the earlier and the new samples' values in the order of the extended table."""
    places = _places(earlier, now.coded, "sample")
    both = old.assign_coords(specimen=places)
    if new:
        labels = {dim: old[dim] for dim in old.coords if dim not in ("specimen", "slot")}
        later = np.setdiff1d(range(now.coded.shape[2]), places)
        new = new[list(old)].assign_coords(labels | {"specimen": later})
        both = xr.concat([both, new], "specimen", join="exact").sortby("specimen")
    return both.assign_coords(specimen=now.coords["specimen"])


def _merged(old: xr.Dataset, new: xr.Dataset, earlier: CodedTrial, now: Structure) -> xr.Dataset:
    """Do that for the probabilities, and mark the samples that came ``later`` than the fit."""
    old = old.drop_vars("shown", errors="ignore")
    old = old.assign_coords(slot=_places(earlier, now.coded, "slot"))
    old = old.reindex(slot=range(now.coded.slots[-1]), fill_value=0.0)
    old["later"] = old.get("later", xr.zeros_like(old["prob_any"], bool))
    if new:
        new = new.assign(later=xr.ones_like(new["prob_any"], bool))
    return _in_order(old, new, earlier, now)


def _follow(fit: Fit, structure: Structure, later: np.ndarray, cores: int | None) -> Fit:
    spec = TrialSpec(structure, {}, {})
    vars(spec)["held"] = saved.held_of(fit)
    settings = Settings(fit.info["seed"], None, None, None, cores or available_cores(), False)
    engines = [_Follower(spec, later, saved.draws_of(fit)) for _ in range(4)]
    found = sample_engines(engines, "gibbs", settings)
    finishing.summarise_draws(found, structure, later)
    return found


def apply_to(fit: F, counts: pd.DataFrame, cores: int | None) -> F:
    """Return the fit of these counts under the parameters and thresholds of `fit`."""
    earlier, given = saved.structure_of(fit), check_counts(counts)
    negatives, rules = (fit.info["declaration"][x] for x in ("known_negative", "exclusions"))
    coded, samples = extend(earlier.coded, given, negatives, rules)
    structure, before = _extended(earlier, coded), len(earlier.coded.table)
    later = np.unique(coded.rows.loc[coded.rows["row"] >= before, "sample"])

    result = replace(fit, info=deepcopy(fit.info), datasets=dict(fit.datasets), warnings=[])
    result.tables = fit.tables | {"counts": given, "all_counts": coded.table}
    result.datasets.pop("latent", None)
    new = xr.Dataset()
    if len(later):
        with one_thread():
            found = _follow(fit, structure, later, cores)
        new, result.warnings = found.datasets["latent_summary"], found.warnings
        result.converged, result.interrupted = fit.converged and found.converged, found.interrupted
        if "joint_draws" in fit.datasets:
            old, drawn = fit.datasets["joint_draws"], found.datasets["joint_draws"]
            # The new draws are cut or repeated to the fit's number of chains.
            drawn = drawn.isel(chain=np.arange(old.sizes["chain"]) % drawn.sizes["chain"])
            result.datasets["joint_draws"] = _in_order(old, drawn, earlier.coded, structure)
    if not fit.converged:
        result.warnings.insert(0, "The fit whose parameters are applied here had not converged.")
    summary = _merged(fit.datasets["latent_summary"], new, earlier.coded, structure)
    first_rows = coded.table.iloc[coded.rows.groupby("sample")["row"].first()]
    summary["shown"] = "specimen", samples_of(first_rows, coded).isin(set(samples)).to_numpy()
    result.datasets["latent_summary"] = summary
    saved.keep_structure(result, structure)
    finishing.check_calls(result, structure)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result
