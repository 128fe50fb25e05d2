"""Turn the draws of stage two into a trial's fit: add stage one, the tables and the warnings."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule
from ppl_mix.data.packing import Packing
from ppl_mix.errors import listing
from ppl_mix.results.fit import Fit
from ppl_mix.trial import (
    joint_draws,
    negative_check,
    printing,
    quality,
    rates,
    saved,
    scores,
    uncalled,
)
from ppl_mix.trial.insensitive import insensitive_blocks
from ppl_mix.trial.parameters import PARAMETERS
from ppl_mix.trial.spec import TrialSpec
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.checks import table_warnings
from ppl_mix.trial_table.coding import BLOCK
from ppl_mix.trial_table.negatives import rule_values

_FEWEST_NULL_WELLS = 8


def _add_stage_one(fit: Fit, spec: TrialSpec) -> None:
    """Put what was held into the summary, and as constants among the draws."""
    noise, coords = spec.noise, spec.structure.coords
    reported, every = Packing(coords), Packing(coords)
    for name, dims in spec.held_dims.items():
        every.add(name, dims)
        if name not in PARAMETERS or PARAMETERS[name].reported:
            reported.add(name, dims)
    estimate, draws = reported.flatten(noise.values), reported.flatten(noise.draws)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"estimate": estimate, "se": draws.std(axis=0, ddof=1)}
    columns |= {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
    table = pd.DataFrame(columns, pd.Index(reported.labels, name="parameter"))
    fit.tables["summary"] = pd.concat([table, fit.tables["summary"]])
    for group, column in [("estimates", "estimate"), ("standard_errors", "se")]:
        added = reported.dataset(columns[column])
        fit.datasets[group] = fit.datasets[group].assign(added.data_vars)
    posterior = fit.datasets["posterior"]
    constants = every.dataset(every.flatten(noise.values))
    constants = constants.expand_dims(chain=posterior["chain"], draw=posterior["draw"])
    fit.datasets["posterior"] = posterior.assign(constants.data_vars)


def _stage_one_warnings(fit: Fit, spec: TrialSpec) -> list[str]:
    noise, found = spec.noise, []
    if noise.unsettled:
        fit.converged = False
        found.append(
            f"The first stage of the fit did not converge for the {listing(noise.unsettled)}, so "
            "the noise may be misjudged. Look for extreme counts in the controls, and check any "
            "priors that you gave for the noise."
        )
    if noise.teachers.replicate_controls + noise.teachers.stimulated_wells < _FEWEST_NULL_WELLS:
        found.append(
            f"Fewer than {_FEWEST_NULL_WELLS} wells show how much wells differ without a response, "
            "so the noise is mostly that of the priors. If you know your assay's coefficient of "
            "variation, give it as a prior for sigma."
        )
    return found


def summarise_draws(fit: Fit, structure: Structure, samples: np.ndarray) -> None:
    """Reduce the draws of these samples' net responses to the intervals that the tables show."""
    if "joint_draws" not in fit.datasets:
        return
    levels = joint_draws.levels_of(fit)
    found = rates.summarise_nets(levels) | scores.summarise(structure.coded, levels, samples)
    fit.datasets["latent_summary"] = fit.datasets["latent_summary"].assign(found)


def check_calls(fit: Fit, structure: Structure) -> None:
    """List the doubtful wells, and warn of all that is odd in the table or in the calls."""
    coded, summary = structure.coded, fit.datasets["latent_summary"]
    held, wells = saved.held_of(fit), coded.fitted.drop_duplicates(["well", "parent"])
    blocks = uncalled.uncalled_blocks(coded, summary, held)
    more = (wells.merge(x, on=BLOCK) for x in (blocks, insensitive_blocks(coded, summary, held)))
    fit.tables["quality"] = quality.flagged_wells(coded, summary, quality.LIMITS, *more)
    fit.warnings += table_warnings(coded)
    fit.warnings += negative_check.negative_warnings(structure, summary)
    fit.warnings += uncalled.warning(blocks)


def _plain_rule(rule: Any) -> Any:
    """Write the declaration of the negatives as text, by which rows are matched in any case."""
    if rule is None or isinstance(rule, str):
        return rule
    return {name: list(map(str, rule_values(values))) for name, values in rule.items()}


def finish(fit: Fit, model: Any) -> None:
    """Give the fit all that it needs without its model, and check it against the counts."""
    spec, structure = model.spec, model.spec.structure
    fit.set_aside, fit.tables["counts"] = dict(spec.set_aside), structure.coded.table
    saved.keep_structure(fit, structure)
    saved.keep_held(fit, spec.held)
    fit.info["declaration"] |= {
        "model_version": saved.MODEL_VERSION,
        "known_negative": _plain_rule(spec.known_negative),
        "exclusions": spec.exclusions,
        "teachers": printing.teachers(spec),
    }
    _add_stage_one(fit, spec)
    summarise_draws(fit, structure, np.arange(structure.coded.shape[2]))
    fit.datasets["latent_summary"].attrs |= Rule().attributes
    fit.tables["shifts"] = negative_check.largest_shifts(structure, fit.estimates)
    fit.warnings += _stage_one_warnings(fit, spec)
    check_calls(fit, structure)
